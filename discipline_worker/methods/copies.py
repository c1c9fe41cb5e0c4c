"""The worker's half of the methods in which each discipline has a copy of the shared variables.

A discipline's subproblem is over its local variables and its copies. The *design* is the current
point of the original problem, and is stored in the discipline's `BatchState`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from coopt.discipline_worker.discipline import has_hessian
from coopt.discipline_worker.methods.centred import Centre, centre, recentre
from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.hessians.estimated_hessian import TrackedHessian
from coopt.numerics.hessians.output_sr1 import OutputSr1
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.steps import Ending
from coopt.numerics.methods import copy_messages as c
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.measures import KktResiduals, Merit, residual_merit, total
from coopt.numerics.nlp.model import OVERFLOW, Derivatives, Hessian, Model, Region, Undefined
from coopt.numerics.nlp.qp import design_errors, excess
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import reached
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.handlers import NOTHING, WorkerHalf
from coopt.numerics.worker.newton import (
    AcceptedIterate,
    Linearisation,
    gradient_uncertainty,
    reported,
    row_terms,
)

# The longest step from the design towards the subproblems' solutions, which lie at length 1.
MAX_LENGTH = 2.0
ENDINGS = {Ending.INFEASIBLE: "infeasible", Ending.RUNAWAY: "unbounded"}


@dataclass
class Unsolved(Exception):
    ending: str
    discipline: str
    failure: str


class Subproblem(Model, Protocol):
    """A `Model` whose first variables and first constraints are those of its discipline."""

    def region(self) -> Region: ...

    def start(self, at: AcceptedIterate) -> Start: ...


# The solver caches by a pattern's identity, so a subproblem reuses the patterns that it derives.
Patterns = dict[tuple[str, Pattern], Pattern]


def with_diagonal(triangle: Sparse, first: int, diagonal: Floats, patterns: Patterns) -> Sparse:
    """Add `diagonal` to a Hessian's `triangle` from index `first` on, enlarging it to fit."""
    pattern, size = triangle.pattern, first + len(diagonal)
    if (key := ("hessian", pattern)) not in patterns:
        places = (np.append(at, np.arange(first, size)) for at in (pattern.rows, pattern.columns))
        patterns[key] = Pattern((size, size), *places)
    return Sparse(patterns[key], np.concatenate([triangle.values, diagonal]))


class ZeroHessian:
    """A `Model` with another's values and first derivatives, and a zero Hessian."""

    def __init__(self, model: Model, size: int) -> None:
        self._model, nowhere = model, np.zeros(0, np.int64)
        self._zero = Hessian(Sparse(Pattern((size, size), nowhere, nowhere), np.zeros((0, 1))))

    def values(self, point: Floats) -> Floats:
        return self._model.values(point)

    def derivatives(self, point: Floats) -> Derivatives:
        return self._model.derivatives(point)

    def hessian(self, point: Floats, weights: Floats) -> Hessian:
        return self._zero

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return self._model.refine_differences(point, confirming)


class Copy:
    """One discipline with its copies of the shared variables.

    `model` always has a Hessian, by SR1 if the discipline gives none. `region` bounds the local
    variables and the copies.
    """

    def __init__(self, part: BatchState, request: c.ListCopies) -> None:
        assert isinstance(part.model, ScaledModel)
        discipline = part.model.form.discipline
        self.name = discipline.name
        self.part, own, point = part, part.region, part.start.point
        self.local, self.rows = len(own.lower), len(own.row_lower)
        lower, upper, unit = (
            np.concatenate([getattr(own, field), getattr(request, field)[part.shared]])
            for field in ("lower", "upper", "unit")
        )
        self.region = replace(own, lower=lower, upper=upper, unit=unit)
        self.shares = np.concatenate([np.ones_like(own.lower), request.shares[part.shared]])
        values = part.model.values(point)
        weights = np.zeros_like(values)
        weights[-1] = 1.0
        self.model: Model = part.model
        self._estimate: OutputSr1 | None = None
        if not has_hessian(discipline):
            self._estimate = OutputSr1(np.ones_like(point), len(values))
            self.model = TrackedHessian(part.model, self._estimate, weights)
        part.hold(AcceptedIterate(point, values, weights))
        self._last: Centre | None = None  # the last subproblem that was solved
        self.solution = self._trial = self.design

    @property
    def design(self) -> AcceptedIterate:
        accepted = self.part.accepted
        assert accepted is not None
        return accepted

    def responses(self, point: Floats, values: Floats) -> Floats:
        return np.concatenate([point[self.local :], values[self.rows :]])

    def solve(self, subproblem: Subproblem, barrier: float, near: bool) -> Centre:
        """Solve `subproblem`, trying each start in turn. Raises `Unsolved`.

        With `near`, the first try is a warm start from the last subproblem's primal-dual solution.
        """
        unsolved, last = Unsolved("failed", self.name, ""), self._last if near else None
        starts: list[Centre | AcceptedIterate | None] = [last, self.design, self.solution]
        for start in filter(None, starts):
            try:
                if isinstance(start, Centre):
                    found = recentre(subproblem, subproblem.region(), start, barrier)
                else:
                    found = centre(
                        subproblem, subproblem.region(), subproblem.start(start), barrier
                    )
            except NoAnswer as error:
                unsolved = Unsolved("failed", self.name, f"it has no answer at its start: {error}")
                continue
            if found.solved:
                point, weights = found.point[: len(self.shares)], np.ones_like(self.design.weights)
                weights[: self.rows] = found.multipliers[: self.rows]
                self._last = found
                self.solution = AcceptedIterate(point, self.model.values(point), weights)
                return found
            ending = ENDINGS.get(found.ending or Ending.STALLED, "failed")
            unsolved = Unsolved(ending, self.name, _cause(found, ending))
            if start is not last and self._estimate:  # SR1 may be the cause
                self._estimate.reset(np.ones_like(self.shares))
        raise unsolved

    def longest(self) -> float:
        """The longest step towards the last solution that stays within the local bounds."""
        here, region = self.design.point[: self.local], self.part.region
        step = self.solution.point[: self.local] - here
        room = np.where(step > 0, region.upper, region.lower) - here
        return float((room / step)[step != 0].min(initial=MAX_LENGTH))

    def attempt(self, length: float, shared: Floats) -> tuple[Merit, Floats]:
        """Evaluate the trial point of `TryCopies`. Returns its merit and its link contributions."""
        here, there = self.design.point[: self.local], self.solution.point[: self.local]
        region = self.part.region
        local = np.clip(there + (length - 1.0) * (there - here), region.lower, region.upper)
        point = np.concatenate([local, shared])
        values = self.part.model.values(point)
        self._trial = AcceptedIterate(point, values, self.solution.weights)
        merit = residual_merit(excess(values[: self.rows], region), float(values[-1, 0]))
        return merit, values[self.rows : -1]

    def linearised(self, link_multipliers: Floats) -> tuple[AcceptedIterate, Linearisation]:
        """The last trial point and its KKT residuals, using the subproblem's multipliers."""
        point, values, local, rows = self._trial.point, self._trial.values, self.local, self.rows
        multipliers = self._trial.weights[:rows]
        weights = np.concatenate([multipliers, link_multipliers, np.ones((1, 1))])
        accepted, derivatives = (
            AcceptedIterate(point, values, weights),
            self.model.derivatives(point),
        )
        gradient, gradient_error = (
            derivatives.lagrangian_gradient(weights),
            gradient_uncertainty(derivatives, weights),
        )
        errors = design_errors(
            self.part.region,
            point[:local],
            values[:rows],
            multipliers,
            gradient[:local],
            terms=row_terms(derivatives, point, rows),
            noise=None if derivatives.noise is None else derivatives.noise[:rows],
            uncertainty=None if gradient_error is None else gradient_error[:local],
        )
        shared = None if gradient_error is None else gradient_error[local:]
        return accepted, reported(errors, derivatives, accepted, gradient[local:], shared)


def _cause(found: Centre, ending: str) -> str:
    """For a message: how the subproblem's solve ended, and why any evaluation failed."""
    errors, failure, causes = found.steps.errors, found.steps.assembler.last_failure, []
    if ending == "failed":
        how = "no step improved on it" if found.ending else "its iterations ran out"
        causes.append(f"{how}, at {reached(errors)}")
        if not failure:
            causes.append("look for wrong derivatives, or outputs that are noisy or have kinks")
    if failure:
        causes.append(f"the last failed evaluation was {failure}")
    return "; ".join(causes)


class CopiesHalf(WorkerHalf):
    def __init__(
        self, parts: Sequence[BatchState], shared: int, links: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(parts, shared, links)
        self.copies: list[Copy] = []
        self._flat = False
        self.handlers |= {
            c.Flatten: self._flatten,
            m.Begin: self._begin,
            c.ListCopies: self._list,
            c.TryCopies: self._try_copies,
            c.HoldCopies: self._hold,
        }

    def solved(self, solutions: Iterable[c.CopySolution]) -> c.CopiesSolved:
        """Build the reply. `solutions` is lazy: iterating over it solves the subproblems."""
        try:
            found = tuple(solutions)
        except Unsolved as unsolved:
            return c.CopiesSolved(unsolved.ending, unsolved.discipline, unsolved.failure, ())
        except Undefined as failure:
            return c.CopiesSolved("failed", "", str(failure), ())
        if not all(np.isfinite(field).all() for one in found for field in vars(one).values()):
            return c.CopiesSolved("failed", "", OVERFLOW, ())
        return c.CopiesSolved("solved", "", "", found)

    def _begin(self, request: m.Begin) -> m.Tried:
        """Start the SQP loop that verifies a design from that design and its multipliers."""
        for copy in self.copies:
            copy.part.start = Start(copy.design.point, copy.design.weights[: copy.rows])
        reply = self.tried(lambda part: part.begin(request.barrier))
        if self._flat and not reply.failure:
            for part in self.parts:
                part.sqp_block.model = ZeroHessian(part.model, len(part.start.point))
        self._flat = False
        return reply

    def _flatten(self, request: c.Flatten) -> m.Done:
        self._flat = True
        return m.Done()

    def _list(self, request: c.ListCopies) -> c.CopiesListed:
        self.copies = [Copy(part, request) for part in self.parts]
        return c.CopiesListed(
            tuple(
                c.CopyPlaces(
                    copy.part.shared[:, 0],
                    copy.part.links[:, 0],
                    copy.responses(copy.design.point, copy.design.values)[:, 0],
                )
                for copy in self.copies
            )
        )

    def _try_copies(self, request: c.TryCopies) -> c.CopiesTried:
        longest = min(copy.longest() for copy in self.copies)
        try:
            merits, links = zip(
                *(
                    one.attempt(request.length, request.shared[one.part.shared])
                    for one in self.copies
                ),
                strict=True,
            )
            merit, sums = total(merits), self.link_sums(links)
            if not np.isfinite([*vars(merit).values(), *sums]).all():
                raise Undefined(OVERFLOW)
        except Undefined as failure:
            return c.CopiesTried(m.Tried(str(failure), Merit(), NOTHING), longest)
        return c.CopiesTried(m.Tried("", merit, sums), longest)

    def _hold(self, request: c.HoldCopies) -> c.CopiesHeld:
        try:
            linearised = [
                copy.linearised(request.link_multipliers[copy.part.links]) for copy in self.copies
            ]
        except Undefined as failure:
            return c.CopiesHeld(m.Linearised(str(failure), KktResiduals(), NOTHING, NOTHING, None))
        for copy, (accepted, _) in zip(self.copies, linearised, strict=True):
            copy.part.hold(accepted)
        errors, gradient, uncertainty = self._gathered([report for _, report in linearised])
        return c.CopiesHeld(m.Linearised("", errors, gradient, uncertainty, None))
