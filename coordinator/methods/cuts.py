"""Cutting-plane models of the subproblems' optimal values, and the master problem over them."""

from dataclasses import dataclass

import numpy as np

from coopt.coordinator.methods.copies import Copies, Solved
from coopt.coordinator.methods.master_problem import Space, region_of
from coopt.numerics.hessians.quasi_newton import diagonal_pattern
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.nlp.model import Derivatives, Hessian
from coopt.numerics.nlp.qp import Qp
from coopt.numerics.nlp.start import Start
from coopt.numerics.subproblem import solve_alone
from coopt.records import record

# The subproblems' barrier parameter, over the tolerance. With a fixed barrier their optimal values
# are convex if the problem is, and agree with their own cuts to the last digits.
BARRIER = 1e-3
# A discipline keeps up to CUTS_PER_TARGET cuts per target, or MIN_CUTS if that is more.
CUTS_PER_TARGET, MIN_CUTS = 4, 20
# The master problem's tolerance, after scaling by the square root of the expected decrease.
TOLERANCE = 1e-9
# A cut is invalid if it exceeds a known value by more than this, relative to the size of its terms.
INVALID = 1e-6
# The bundle method lowers each cut by at least this times its squared distance from the centre.
# Otherwise a distant invalid cut could block the very steps that would expose it.
MIN_CONCAVITY = 1e-3


@record
class Probe:
    """A point of the master problem, and the subproblems' solutions there."""

    point: Floats
    solved: Solved

    @property
    def value(self) -> float:
        return float(self.solved.values.sum())

    @property
    def noise(self) -> float:
        return float(self.solved.noise.sum())


@dataclass(eq=False)
class _Cut:
    targets: Floats
    value: float
    gradient: Floats
    used: int  # the last master problem in which it was active


class Cuts:
    """Each discipline's optimality cuts: linear underestimates of its optimal value, if convex."""

    def __init__(self, copies: Copies, space: Space) -> None:
        self._places, self._space = copies.places, space
        self._cuts: list[list[_Cut]] = [[] for _ in copies.places]
        self._masters = 0
        self.invalid = False  # whether a cut has been seen above the value that it should bound
        # each subproblem's largest observed negative curvature
        self._concavity = np.full(len(copies.places), MIN_CONCAVITY)

    def add(self, probe: Probe) -> None:
        """Add a cut for each discipline. If its list is full, drop the longest inactive."""
        targets, solved = probe.point[self._space.variable, 0], probe.solved
        for k, (at, cuts) in enumerate(zip(self._places, self._cuts, strict=True)):
            new = _Cut(targets[at], solved.values[k], solved.gradient[at], self._masters + 1)
            for cut, other in (pair for old in cuts for pair in ((old, new), (new, old))):
                step = other.targets - cut.targets
                above = cut.value + cut.gradient @ step - other.value
                terms = 1.0 + abs(cut.value) + np.abs(cut.gradient) @ np.abs(step)
                if above > INVALID * terms + solved.noise[k] and step.any():
                    self.invalid, self._concavity[k] = (
                        True,
                        max(self._concavity[k], above / (step @ step)),
                    )
            if len(cuts) >= max(MIN_CUTS, CUTS_PER_TARGET * len(at)):
                cuts.remove(min(cuts, key=lambda cut: cut.used))
            cuts.append(new)

    def clear(self) -> None:
        self._cuts = [[] for _ in self._places]

    def solve_master(
        self, centre: Probe, expected: float, radius: float, stiffness: float = 0.0
    ) -> tuple[Floats, float]:
        """Solve the master (10): minimise Σ y_i over the cuts, in a box of relative `radius`.

        Returns the minimiser, and the decrease from the centre's value that the cuts predict there.
        A positive `stiffness` makes it a proximal bundle master: it adds stiffness/2·‖step‖², and
        lowers the cuts to allow for nonconvexity. The `expected` decrease only scales the problem.
        """
        space, size, count = self._space, self._space.size, len(self._cuts)
        unit, here = min(1.0, np.sqrt(expected)), centre.point[:, 0]
        errors, planes = self._planes(centre, lowered=stiffness > 0)
        links, region = space.rows, space.region
        pattern = Pattern(
            (len(errors) + links.pattern.shape[0], size + count),
            np.append(planes.pattern.rows, len(errors) + links.pattern.rows),
            np.append(planes.pattern.columns, links.pattern.columns),
        )
        costs = np.append(np.zeros(size), np.ones(count))[:, None]
        hessian = Sparse(diagonal_pattern(size + count), stiffness * unit * (1.0 - costs))
        derivatives = Derivatives(
            costs, Sparse(pattern, np.concatenate([planes.values, links.values]))
        )
        model = Qp(np.zeros((pattern.shape[0], 1)), derivatives, Hessian(hessian))
        half_width, free = radius * np.maximum(1.0, np.abs(here)), np.full(count, np.inf)
        totals = links.times(centre.point)
        steps = region_of(
            np.append(np.maximum(region.lower[:, 0] - here, -half_width), -free) / unit,
            np.append(np.minimum(region.upper[:, 0] - here, half_width), free) / unit,
            np.append(np.full(len(errors), -np.inf), region.row_lower - totals) / unit,
            np.append(errors, region.row_upper - totals) / unit,
        )
        solution = solve_alone(model, steps, Start(costs), newton=True, tolerance=TOLERANCE)
        self._masters += 1
        all_cuts = [cut for cuts in self._cuts for cut in cuts]
        for cut, multiplier in zip(all_cuts, solution.multipliers[:, 0], strict=False):
            if multiplier > np.sqrt(TOLERANCE):
                cut.used = self._masters
        point = np.clip(centre.point + unit * solution.point[:size], region.lower, region.upper)
        heights = planes.times(np.concatenate([point - centre.point, np.zeros((count, 1))]))
        firsts = np.cumsum([0, *map(len, self._cuts[:-1])])
        return point, -float(np.maximum.reduceat(heights[:, 0] - errors, firsts).sum())

    def _planes(self, centre: Probe, lowered: bool) -> tuple[Floats, Sparse]:
        """Each cut's linearisation error at the centre, and its row gradientᵀ step - y_i."""
        targets, size = centre.point[self._space.variable, 0], self._space.size
        errors, columns, values = [], [], []
        for k, (at, cuts) in enumerate(zip(self._places, self._cuts, strict=True)):
            for cut in cuts:
                step = targets[at] - cut.targets
                error = centre.solved.values[k] - cut.value - cut.gradient @ step
                errors.append(
                    max(abs(error), self._concavity[k] * (step @ step)) if lowered else error
                )
                columns.append(np.append(self._space.variable[at], size + k))
                values.append(np.append(cut.gradient, -1.0))
        rows = np.repeat(np.arange(len(errors)), [len(row) for row in columns])
        pattern = Pattern((len(errors), size + len(self._cuts)), rows, np.concatenate(columns))
        return np.array(errors), Sparse(pattern, np.concatenate(values)[:, None])
