"""The method `collaborative`: Braun's collaborative optimisation, in both of its forms.

DeMiguel and Murray, "An analysis of collaborative optimization methods", section 5. Each subproblem
(12) minimises its distance from the targets, subject to its own constraints. The master minimises
the sum of the objectives' targets, subject to compatibility constraints: each distance is zero
(11), or each copy equals its target (13).

Those constraints have no Lagrange multipliers at the solution (5.2.2), so no solver converges on
them. We relax them by a distance δ, and solve for a decreasing sequence of δ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np

from coopt.coordinator.methods.copies import UNBOUNDED, Copies, Run, Solved, Unsolved
from coopt.coordinator.methods.master_problem import (
    MasterIterate,
    Space,
    Subproblems,
    region_of,
    sqp,
)
from coopt.coordinator.methods.targets import extrapolated, keep_near, target_space
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern, Sparse
from coopt.numerics.methods.copy_messages import NearTargets
from coopt.numerics.nlp.measures import RUNNING, largest
from coopt.numerics.nlp.model import Derivatives, Hessian, Undefined
from coopt.numerics.nlp.start import Start

# The initial δ, its factor from one master problem to the next, and its minimum over the tolerance.
FIRST_DISTANCE, FALL, MIN_DISTANCE = 0.1, 0.1, 1e-3
# A master problem ends when its step and its violation are below this many δ, or after this many
# steps.
SETTLED, MAX_STEPS = 0.1, 60
# The move limit shrinks unless a step achieves this fraction of its predicted reduction in
# violation.
MIN_REDUCTION_RATIO = 0.25
# The subproblems' barrier parameter over δ, small enough not to perturb their solutions.
BARRIER = 1e-5
# The links' multipliers are divided by that of an objective's target, but by no less than this: a
# smaller one says nothing about them.
MIN_OBJECTIVE_MULTIPLIER = 1e-6


class Collaborative:
    @dataclass(frozen=True)
    class Options:
        form: Literal["distance", "copies"] = "distance"  # (11) or (13)

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._tolerance, self._copies = prepared.tolerance, Copies(prepared, objectives=True)
        self._space, self._start = target_space(self._copies)
        self._form = DistanceMaster if options.form == "distance" else CopiesMaster

    def run(self) -> Run:
        yield self._copies.design
        try:
            return (yield from self._solve_relaxations())
        except Unsolved as unsolved:
            return unsolved.outcome

    def snapshot(self) -> None:
        return None

    def _solve_relaxations(self) -> Run:
        copies, distance = self._copies, FIRST_DISTANCE
        path, multipliers = list[Floats](), None
        while distance >= MIN_DISTANCE * self._tolerance:
            master = self._form(copies, self._space, distance)
            point = extrapolated(path or [self._start], FALL, self._space)
            master.subproblems.at(point)
            iterates = sqp(master, master.region, Start(point, multipliers), SETTLED * distance)
            for number, iterate in enumerate(islice(iterates, MAX_STEPS)):
                step, point = master.accept(iterate), iterate.point
                self._hold(point, master.subproblems.at(point))
                yield copies.verified_if_near(suspected=distance <= self._tolerance)
                if copies.design.final:
                    return (yield from copies.conclude(""))
                if largest(point) > RUNNING:
                    return "failed", UNBOUNDED
                if number and max(step, iterate.errors.violation) <= SETTLED * distance:
                    break
            if iterate.errors.violation > distance / FALL:
                why = "the disciplines come no nearer to the targets (the constraints may conflict)"
                return (yield from copies.conclude(why))
            distance, path, multipliers = FALL * distance, [*path[-1:], point], iterate.multipliers
        return (yield from copies.conclude("the master's rows are too degenerate to go on"))

    def _hold(self, point: Floats, solved: Solved) -> None:
        copies, shared = self._copies, self._copies.assembler.shared
        factors = np.array(
            [min(solved.gradient[at[-1]], -MIN_OBJECTIVE_MULTIPLIER) for at in copies.places]
        )
        if trial := copies.attempt(1.0, point[:shared]):
            copies.hold(trial, copies.mean(solved.gradient / factors[copies.owner])[shared:])


class _Master(ABC):
    """The master problem as a `Model`, with what both forms share: the objective and the links.

    The subproblems are scaled by 1/δ, so that their multipliers do not vanish with δ (5.2.4).
    """

    def __init__(self, copies: Copies, space: Space, distance: float) -> None:
        def solve(targets: Floats) -> Solved:
            weight, barrier = 1 / distance, BARRIER * distance
            return copies.solve(
                lambda own: NearTargets(own(targets), weight, barrier), hessians=True
            )

        self.subproblems, self._distance = Subproblems(copies, space, solve), distance
        self._costs = np.zeros((space.size, 1))
        self._costs[space.variable[[at[-1] for at in copies.places]]] = 1.0
        self._places, self._limit = copies.places, np.inf
        self._shared = copies.assembler.shared
        self._last: MasterIterate | None = None
        own, self._links = space.region, space.rows
        rows, columns, lower, upper = self._layout(copies, space)
        links = self._links.pattern
        self._pattern = Pattern(
            (len(upper) + links.shape[0], space.size),
            np.append(rows, len(upper) + links.rows),
            np.append(columns, links.columns),
        )
        limits = np.append(lower, own.row_lower), np.append(upper, own.row_upper)
        self.region = region_of(own.lower[:, 0], own.upper[:, 0], *limits)

    def accept(self, iterate: MasterIterate) -> float:
        """Update the move limit from the step to `iterate`, and return that step's size.

        The distance function has a kink wherever the nearest feasible point jumps (5.2.3), and full
        steps would oscillate across it.
        """
        before, self._last = self._last or iterate, iterate
        step, miss = largest(iterate.point - before.point), before.errors.violation
        kept = iterate.errors.violation <= (1 - MIN_REDUCTION_RATIO * iterate.length) * miss
        if step:
            self._limit = 2 * self._limit if kept or miss <= self._distance else step / 2
        return step

    def values(self, point: Floats) -> Floats:
        if self._last:
            keep_near(self._last.point, point, self._shared)
            if largest(point - self._last.point) > self._limit:
                raise Undefined("a step beyond the master's move limit")
        rows = self._rows(self.subproblems.at(point))[:, None]
        return np.concatenate([rows, self._links.times(point), self._costs.T @ point])

    def derivatives(self, point: Floats) -> Derivatives:
        entries = np.append(self._jacobian(self.subproblems.at(point)), self._links.values)
        return Derivatives(self._costs, Sparse(self._pattern, entries[:, None]))

    def hessian(self, point: Floats, weights: Floats) -> Hessian:
        return self.subproblems.hessian(
            point, self._hessian_weights(self.subproblems.at(point), weights)
        )

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return False

    @abstractmethod
    def _layout(self, copies: Copies, space: Space) -> tuple[Indices, Indices, Floats, Floats]:
        """The rows and columns of the form's Jacobian, and its rows' limits."""

    @abstractmethod
    def _rows(self, solved: Solved) -> Floats: ...

    @abstractmethod
    def _jacobian(self, solved: Solved) -> Floats: ...

    @abstractmethod
    def _hessian_weights(self, solved: Solved, weights: Floats) -> Floats:
        """The weight of each subproblem's optimal value in the Lagrangian's Hessian."""


class DistanceMaster(_Master):
    """The master (11), relaxed to g_i*(z)/δ ≤ δ/2."""

    def _layout(self, copies: Copies, space: Space) -> tuple[Indices, Indices, Floats, Floats]:
        upper = np.full(len(copies.places), 0.5 * self._distance)
        return copies.owner, space.variable, upper - np.inf, upper

    def _rows(self, solved: Solved) -> Floats:
        return solved.values

    def _jacobian(self, solved: Solved) -> Floats:
        return solved.gradient

    def _hessian_weights(self, solved: Solved, weights: Floats) -> Floats:
        return weights[: len(solved.values), 0]


class CopiesMaster(_Master):
    """The master (13), relaxed to |x_i*(z) - z| ≤ δ.

    That difference is -∇g_i*, so its Jacobian (15) is -∇²g_i*.
    """

    def _layout(self, copies: Copies, space: Space) -> tuple[Indices, Indices, Floats, Floats]:
        rows = np.concatenate([np.repeat(at, len(at)) for at in copies.places])
        columns = np.concatenate([np.tile(space.variable[at], len(at)) for at in copies.places])
        upper = np.full(len(copies.entry), self._distance)
        return rows, columns, -upper, upper

    def _rows(self, solved: Solved) -> Floats:
        return -self._distance * solved.gradient

    def _jacobian(self, solved: Solved) -> Floats:
        return -self._distance * np.concatenate([own.ravel() for own in solved.hessians])

    def _hessian_weights(self, solved: Solved, weights: Floats) -> Floats:
        """Use the Hessians of (11), since those of (13) need third derivatives.

        The weights are such that both forms' constraints add gradients of equal norm to the
        Lagrangian.
        """
        factors = [
            np.linalg.norm(self._distance * own @ weights[at])
            / max(float(np.linalg.norm(solved.gradient[at])), 1.0)
            for at, own in zip(self._places, solved.hessians, strict=True)
        ]
        return np.array(factors)
