"""A sparse convex quadratic program of two systems, built backwards from its solution.

It has the structure of the example in DeMiguel and Nogales, "On the relationship between bilevel
decomposition algorithms and direct interior-point methods".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from coopt import Constraint, Discipline, Objective, Problem, Variable
from coopt.problems.settings import UNTRACED, check_count, derivative_arguments

Named = dict[str, Any]
Floats = NDArray[np.float64]

FEWEST_LOCALS = 4  # two rows: an active one and an inactive one


@dataclass(frozen=True)
class System:
    """Minimise ½ wᵀ curvature w + slopeᵀ w subject to rows w ≥ lower, where w = (x, y).

    `x`, `y` and `multipliers` are its part of the whole problem's solution.
    """

    curvature: sparse.csr_array
    slope: Floats
    rows: sparse.csr_array
    lower: Floats
    x: Floats
    y: Floats
    multipliers: Floats

    def __call__(self, v: Named) -> Named:
        w = np.concatenate([v["x"], v["y"]])
        return {"cost": w @ (self.curvature @ w / 2 + self.slope), "rows": self.rows @ w}

    def jacobian(self, v: Named) -> Named:
        gradient = self.curvature @ np.concatenate([v["x"], v["y"]]) + self.slope
        return {"cost": self._by_input(gradient[None]), "rows": self._by_input(self.rows)}

    def hessian(self, v: Named, weights: Named) -> Named:
        weighted, n = weights["cost"] * self.curvature, len(self.x)
        return {"x": self._by_input(weighted[:n]), "y": {"y": weighted[n:, n:]}}

    def _by_input(self, matrix: Any) -> Named:
        return {"x": matrix[:, : len(self.x)], "y": matrix[:, len(self.x) :]}


def two_system_qp(
    size: int = 200, shared: int = 10, seed: int = 0, derivatives: str = "exact"
) -> Problem:
    """`size` variables in all, of which `shared` are shared and the rest are split evenly."""
    return Problem(
        Discipline(
            name,
            system,
            shared=[Variable("x", shared, start=0)],
            local=[Variable("y", len(system.y), start=0)],
            outputs=[Objective("cost"), Constraint("rows", len(system.lower), lower=system.lower)],
            version=f"seed {seed}",
            **derivative_arguments(
                "two-system-qp", derivatives, system.jacobian, system.hessian, UNTRACED
            ),
        )
        for name, system in systems(size, shared, seed).items()
    )


def systems(size: int = 200, shared: int = 10, seed: int = 0) -> dict[str, System]:
    """The two systems by name, each with its part of the solution."""
    check_count("two-system-qp", "shared", shared, 1)
    check_count("two-system-qp", "size", size, shared + 2 * FEWEST_LOCALS)
    check_count("two-system-qp", "seed", seed, 0)
    random = np.random.default_rng(seed)
    x, pull = random.uniform(-1, 1, (2, shared))
    half = (size - shared) // 2
    return {
        "first": _system(random, x, pull, half),
        "second": _system(random, x, -pull, size - shared - half),
    }


def _system(random: np.random.Generator, x: Floats, pull: Floats, local: int) -> System:
    """A system whose Lagrangian has the gradient `pull` in x at the solution, and none in y."""
    y = random.uniform(-1, 1, local)
    w = np.concatenate([x, y])
    root = _rows(random, len(x), local, np.arange(local))
    curvature = sparse.csr_array(root.T @ root + sparse.eye_array(len(w)))
    rows = _rows(random, len(x), local, np.arange(0, local - 1, 2))
    # Every other row is active. Prices and margins stay well above zero: strict complementarity.
    active = np.arange(rows.shape[0]) % 2 == 0
    multipliers, margins = random.uniform(0.5, 1.5, (2, len(active))) * [active, ~active]
    slope = rows.T @ multipliers - curvature @ w + np.concatenate([pull, np.zeros(local)])
    return System(curvature, slope, rows, rows @ w - margins, x, y, multipliers)


def _rows(
    random: np.random.Generator, shared: int, local: int, own: NDArray[Any]
) -> sparse.csr_array:
    """Rows in one local variable of their `own`, the next two and one shared variable.

    A row's own variable dominates, so the local columns have full row rank: the paper's C.1.
    """
    columns = shared + (own[:, None] + np.arange(4)) % local
    columns[:, 3] = random.integers(shared, size=len(own))
    entries = random.uniform([1, -0.4, -0.4, -1], [2, 0.4, 0.4, 1], columns.shape)
    places = np.repeat(np.arange(len(own)), 4), columns.ravel()
    return sparse.csr_array((entries.ravel(), places), shape=(len(own), shared + local))
