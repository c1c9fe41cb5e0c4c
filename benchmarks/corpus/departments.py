"""Departments with no derivatives: as disciplines for coopt, and run in turn for a peer."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from entrants import Run, solved
from programme import Programme

import coopt
from corpus.cases import Model


@dataclass(frozen=True)
class Department:
    """Its function reads the array "design", or else what it `needs` of earlier departments."""

    name: str
    function: Callable
    objective: str = ""
    margins: dict[str, int] = field(default_factory=dict)  # outputs that must be ≥ 0, with sizes
    gives: dict[str, float] = field(default_factory=dict)  # outputs for others, with first guesses
    needs: tuple[str, ...] = ()


def as_problem(departments, design):
    guesses = {name: guess for d in departments for name, guess in d.gives.items()}
    passed = {name: coopt.Variable(name, start=guess) for name, guess in guesses.items()}
    return coopt.Problem(
        coopt.Discipline(
            d.name,
            d.function,
            shared=[passed[name] for name in d.needs] or [design],
            outputs=[
                *([coopt.Objective(d.objective)] if d.objective else []),
                *(coopt.Constraint(name, size, lower=0) for name, size in d.margins.items()),
                *(coopt.Coupling(passed[name]) for name in d.gives),
            ],
        )
        for d in departments
    )


def study(departments, start, lower, upper, step):
    """The design's start and bounds, and the relative step of the peers' differences."""
    names = [d.objective for d in departments if d.objective]
    names += [name for d in departments for name in d.margins]
    rows = sum(size for d in departments for size in d.margins.values())

    def values(point):
        known = {"design": point}
        try:
            for department in departments:
                known |= department.function(known)
        except coopt.EvaluationError:
            return np.full(1 + rows, np.nan)
        return np.hstack([known[name] for name in names])

    def solve(mode, settings):
        design = coopt.Variable("design", len(start), start=start, lower=lower, upper=upper)
        result = solved(as_problem(departments, design), **settings)
        return Run.of(result, np.ravel(result.shared["design"]).tolist())

    uses = np.ones((1 + rows, len(start)), dtype=bool)
    limits = np.zeros(rows), np.full(rows, np.inf)
    return Model(Programme(values, None, None, uses, start, lower, upper, *limits), solve, step)
