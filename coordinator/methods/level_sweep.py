"""The master's part in a sweep of `multilevel`: one trust-region substep for each level.

A level moves only in the null space of the Hessians of all levels above it. Workers eliminate their
local variables at each level, so the master works in the shared variables alone.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.methods import multilevel_messages as m
from coopt.numerics.methods.spectrum import Resolution, Spectrum
from coopt.numerics.nlp.assembler import Assembler, check
from coopt.numerics.nlp.bounds import EPSILON
from coopt.numerics.nlp.messages import Done
from coopt.numerics.nlp.termination import LARGEST_GRADIENT
from coopt.records import record

# An eigenvalue of an exact Hessian counts as zero below this fraction of the level's largest
# derivative.
ZERO_CURVATURE = 1e-10
# A finite-difference slope or curvature counts as zero below this many times its estimated error.
ERROR_MARGIN = 4.0
# A direction is left to the lower levels only if its slope is below this fraction of the tolerance.
LEVEL_SLOPE = 0.1
# A level's scale is at least this fraction of its largest derivative. So a direction of high
# curvature loosens the tolerance only as much as its rounding error requires.
MIN_RELATIVE_SCALE = 1e-8


@record
class Level:
    """One objective at the trial point, and its substep."""

    value: float
    correction: float  # Σ λᵀ∇f of the levels above: the change in value on reaching their valleys
    predicted: float  # its model's value, after the substeps down to its own
    noise: float  # the noise level of `value`
    unit: float  # the level's scale
    error: float  # the norm of its gradient along the valley of the levels above, over `unit`
    uncertainty: float  # of that gradient
    convex: bool  # whether it has no negative curvature along that valley
    reached: bool  # whether its substep is the full Newton step
    valley: bool  # whether it has a null space, in which the levels below can move
    length: float  # of its substep
    step: Floats  # in the shared variables: the sum of the substeps down to its own


class Sweeps:
    def __init__(self, assembler: Assembler, levels: int, tolerance: float) -> None:
        self._assembler, self._levels, self._tolerance = assembler, levels, tolerance
        self._first_sizes: dict[int, float] = {}

    def sweep(self, radius: float, equations: int) -> Iterator[Level]:
        """Yield each level with its substep, lazily. May raise `NoAnswer`.

        The first `equations` levels solve ∇f = 0, and the others minimise f.
        """
        assembler = self._assembler
        free, step, worst = np.eye(assembler.shared), np.zeros(assembler.shared), 0.0
        above: list[Spectrum] = []
        for number in range(self._levels):
            slope = free.T @ self._opened(number, above)
            (
                (value, correction, local, noise),
                (steepest, curvature_size, uncertainty, curvature_error),
            ) = self._measured()
            size = max(steepest, curvature_size)
            unit = self._unit(number, steepest, size)
            error = float(np.sqrt(local + slope @ slope)) / unit
            worst = max(worst, error)
            resolution = Resolution(
                curvature=ZERO_CURVATURE * max(size, unit) + ERROR_MARGIN * curvature_error,
                slope=max(LEVEL_SLOPE * self._tolerance * unit, ERROR_MARGIN * uncertainty),
                residual=worst * unit if worst <= self._tolerance else 0.0,
            )
            # ∇f = 0 also holds at a saddle point, so near any stationary point minimise instead.
            as_equation = number < equations and error > self._tolerance
            request = m.EliminateLevel(radius, as_equation, *vars(resolution).values())
            replies = assembler.tell(request, m.LevelEliminated)
            schur = self._summed([reply.schur for reply in replies])
            metric = self._summed([reply.metric for reply in replies]) + np.eye(assembler.shared)
            gradient = assembler.sum_shared([reply.gradient for reply in replies])[:, 0]
            above.append(Spectrum(schur, gradient, _orthonormal(free, metric), resolution))
            own = above[-1].substep(radius, as_equation)
            assembler.team.ask(
                [m.DescendLevel(own.step[index_map.shared]) for index_map in assembler.index_maps],
                Done,
            )
            free, step = above[-1].directions[:, above[-1].flat], step + own.step
            change, length = self._scalars(replies)
            change += float((gradient + schur @ own.step / 2) @ own.step)
            yield Level(
                value=value,
                correction=correction,
                predicted=value + correction + change,
                noise=noise + 10 * EPSILON * (abs(value) + unit),
                unit=unit,
                error=error,
                uncertainty=uncertainty / max(unit, size / LARGEST_GRADIENT),
                convex=not above[-1].falling.any() and all(reply.convex for reply in replies),
                reached=own.reached and all(reply.reached for reply in replies),
                valley=bool(free.size) or any(reply.valley for reply in replies),
                length=max(length, float(np.sqrt(abs(own.step @ metric @ own.step)))),
                step=step,
            )

    def _opened(self, number: int, above: Sequence[Spectrum]) -> Floats:
        """A level's Lagrangian gradient ∇f + Σ ∇²f_above·λ, with least-squares multipliers λ."""
        gradient = self._reduced_gradient([m.OpenLevel(number)] * len(self._assembler.index_maps))
        for spectrum in reversed(above):
            multiplier = -spectrum.solve(gradient)
            gradient = self._reduced_gradient(
                [m.BalanceLevel(multiplier[s.shared]) for s in self._assembler.index_maps]
            )
        return gradient

    def _reduced_gradient(self, requests: Sequence[object]) -> Floats:
        replies = self._assembler.team.ask(requests, m.LevelPull)
        self._raise_if_failed([reply.failure for reply in replies])
        return self._assembler.sum_shared([reply.gradient for reply in replies])[:, 0]

    def _measured(self) -> tuple[list[float], list[float]]:
        replies = self._assembler.tell(m.MeasureLevel(), m.LevelMeasured)
        self._raise_if_failed([reply.failure for reply in replies])
        pairs = list(zip(self._assembler.index_maps, replies, strict=True))
        sums = np.sum([check(index_map, reply.sums, (4,)) for index_map, reply in pairs], axis=0)
        largest = np.max(
            [check(index_map, reply.largest, (4,)) for index_map, reply in pairs], axis=0
        )
        return sums.tolist(), largest.tolist()

    def _scalars(self, replies: Sequence[m.LevelEliminated]) -> tuple[float, float]:
        pairs = zip(self._assembler.index_maps, replies, strict=True)
        table = np.array(
            [check(index_map, np.array([r.change, r.length]), (2,)) for index_map, r in pairs]
        )
        return float(table[:, 0].sum()), float(table[:, 1].max())

    def _summed(self, matrices: Sequence[Floats]) -> Floats:
        whole = np.zeros((self._assembler.shared,) * 2)
        for index_map, matrix in zip(self._assembler.index_maps, matrices, strict=True):
            whole[np.ix_(index_map.shared, index_map.shared)] += check(
                index_map, matrix, (len(index_map.shared),) * 2
            )
        return whole

    def _unit(self, number: int, steepest: float, size: float) -> float:
        """The level's own scale. It does not shrink merely because the derivatives have done so."""
        small = min(max(size, self._first_sizes.setdefault(number, size)), 1.0) or 1.0
        return max(small, steepest / LARGEST_GRADIENT, MIN_RELATIVE_SCALE * size)

    def _raise_if_failed(self, failures: Sequence[str]) -> None:
        if self._assembler.failed(failures):
            raise NoAnswer(self._assembler.last_failure)


def _orthonormal(basis: Floats, metric: Floats) -> Floats:
    """Orthonormalise `basis` in `metric`, so that a length includes the induced local steps."""
    squares, vectors = np.linalg.eigh(basis.T @ metric @ basis)
    least = EPSILON * squares.max(initial=0.0)
    return np.asarray(basis @ vectors / np.sqrt(np.maximum(squares, least)))
