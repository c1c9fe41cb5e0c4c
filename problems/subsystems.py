"""A ring of linear subsystems with quadratic costs, each of which feeds the next.

It is the example of Wierzbicki, "A primal-dual large scale optimization method based on augmented
Lagrange functions and interaction shift prediction", (20). He gives its sizes and no numbers.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coopt import Constraint, Coupling, Discipline, Objective, Problem, ProblemError, Variable
from coopt.problems.settings import UNTRACED, check_count, derivative_arguments

Named = dict[str, Any]
Floats = NDArray[np.float64]

STATES, CONTROLS = 5, 3
PARTS = {"states": slice(0, STATES), "controls": slice(STATES, -1), "input": slice(-1, None)}


@dataclass(frozen=True)
class Subsystem:
    """Minimise ½ yᵀ curvature y where equations y = demand, for y = (states, controls, input).
    Its output is `reading` y."""

    curvature: Floats
    equations: Floats
    demand: Floats
    reading: Floats

    def __call__(self, v: Named) -> Named:
        y = _joined(v)
        return {
            "cost": y @ self.curvature @ y / 2,
            "balance": self.equations @ y,
            "output": self.reading @ y,
        }

    def jacobian(self, v: Named) -> Named:
        return {
            "cost": _by_input((self.curvature @ _joined(v))[None]),
            "balance": _by_input(self.equations),
            "output": _by_input(self.reading[None]),
        }

    def hessian(self, v: Named, weights: Named) -> Named:
        weighted = weights["cost"] * self.curvature
        return {name: {name: weighted[at, at]} for name, at in PARTS.items()}


def subsystems(
    count: int = 10, case: str = "A", seed: int = 0, derivatives: str = "exact"
) -> Problem:
    """In `case` A each cost is convex, in B only where its own equations hold, and in C only where
    the interactions hold too."""
    ring = ring_of(count, case, seed)
    interactions = [Variable(f"w.{j}", start=0) for j in range(count)]
    return Problem(
        Discipline(
            f"subsystem.{j}",
            system,
            shared=[interactions[j]],
            local=[Variable("states", STATES, start=0), Variable("controls", CONTROLS, start=0)],
            outputs=[
                Objective("cost"),
                Constraint("balance", STATES, equals=system.demand),
                Coupling(interactions[(j + 1) % count]),
            ],
            rename={"input": f"w.{j}", "output": f"w.{(j + 1) % count}"},
            version=f"case {case}, seed {seed}",
            **derivative_arguments(
                "subsystems", derivatives, system.jacobian, system.hessian, UNTRACED
            ),
        )
        for j, system in enumerate(ring)
    )


def ring_of(count: int = 10, case: str = "A", seed: int = 0) -> list[Subsystem]:
    check_count("subsystems", "count", count, 2)
    check_count("subsystems", "seed", seed, 0)
    if case not in ("A", "B", "C"):
        raise ProblemError(f"subsystems: case takes one of A, B, C, not {case!r}")
    random = np.random.default_rng(seed)
    return [_subsystem(random, case) for _ in range(count)]


def _subsystem(random: np.random.Generator, case: str) -> Subsystem:
    """Curvatures lie in [1, 2], and the equations are near to states = demand."""
    size = STATES + CONTROLS + 1
    curvature = random.uniform(1, 2, size)
    equations = np.eye(STATES, size) + random.uniform(-0.2, 0.2, (STATES, size))
    reading = np.zeros(size)
    reading[:STATES] = random.uniform(-0.5, 0.5, STATES)
    if case == "B":
        curvature[0] *= -0.5
    if case == "C":
        curvature[-1] *= -0.5
    return Subsystem(np.diag(curvature), equations, random.uniform(-1, 1, STATES), reading)


def _joined(v: Named) -> Any:
    return np.concatenate([v["states"], v["controls"], [v["input"]]])


def _by_input(matrix: Floats) -> Named:
    return {name: matrix[:, at] for name, at in PARTS.items()}
