"""The design's derivatives by differences of warm solves, for a problem without Hessians."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from coopt.coordinator.cases.names import Target
from coopt.coordinator.result import Result
from coopt.coordinator.sensitivity.optimum import Design
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.cases import Edit
from coopt.protocol.errors import ProblemError
from coopt.protocol.sensitivity import Lever
from coopt.protocol.tagged import tagged
from coopt.records import record

# Outputs with the relative noise r fix a design to about r^⅔, and the best step is the cube root of
# that. The first figure suits `TOLERANCE`, and beyond the second the same limits seldom hold.
SHORTEST, LONGEST = 2e-3, 5e-2
# The solves are held to this, since their error is divided by the step.
TOLERANCE = 1e-8
# A design is bent if its slope turns by this many times the relative step, and clear of the error.
BENT, CLEAR = 5.0, 10.0
# The step is then cut by this factor, at most this often.
CUT, MAX_CUTS = 10.0, 2

Levers = Sequence[tuple[Target, Lever]]


@record
class Resolving:
    """`solve` takes further edits, a warm start, and whether to hold to `TOLERANCE`.

    `noise` is the outputs', relative.
    """

    base: Result
    solve: Callable[[tuple[Edit, ...], Result, bool], Result]
    noise: float

    def design(self, levers: Levers) -> Design:
        """Where a limit begins or ceases to hold, it is one-sided: upwards, if there is room."""
        return _Line(self, levers).design()

    @property
    def share(self) -> float:
        """The relative step."""
        return float(np.clip(self.noise ** (2 / 9), SHORTEST, LONGEST))

    @property
    def clean(self) -> bool:
        return self.share == SHORTEST

    @cached_property
    def centre(self) -> Result:
        """The optimum, as accurate as those beside it."""
        again = self.solve((), self.base, True) if self.clean else self.base
        return again if again.success else self.base

    def filled(self, value: float) -> Design:
        return self.like(np.full_like(self.flat(self.base), value))

    def like(self, flat: Floats, one_sided: bool = False) -> Design:
        """By the names of the `base`."""
        used = 0

        def cut(like: float | Floats) -> float | Floats:
            nonlocal used
            first, used = used, used + np.size(like)
            return flat[first:used].reshape(np.shape(like)) if np.ndim(like) else float(flat[first])

        shared = {name: cut(value) for name, value in self.base.shared.items()}
        local = {who: {n: cut(v) for n, v in own.items()} for who, own in self.base.local.items()}
        return Design(shared, local, one_sided)

    def flat(self, result: Result) -> Floats:
        shared = (result.shared[name] for name in self.base.shared)
        local = (result.local[who][name] for who, own in self.base.local.items() for name in own)
        return np.concatenate([np.zeros(0), *map(np.ravel, (*shared, *local))])


class _Line:
    """The optima as the levers all move by one offset."""

    def __init__(self, resolving: Resolving, levers: Levers) -> None:
        self._resolving, self._levers = resolving, levers
        own = [lever for _, lever in levers]
        self._room = max(k.lowest - k.value for k in own), min(k.highest - k.value for k in own)
        self._grain = float(f"{max(k.resolution for k in own):.6g}")
        self._length = min(lever.length for lever in own)
        self._optima: dict[float, Floats | None] = {}
        self._failure = "its bounds leave it no room"

    def design(self) -> Design:
        resolving = self._resolving
        share, error = resolving.share, max(resolving.noise ** (2 / 3), TOLERANCE)
        cuts = MAX_CUTS if resolving.clean else 0  # noise would swamp a shorter step
        step, found = min(share * self._length, max(map(abs, self._room)) / 2), []
        for cut in range(cuts + 1):
            offsets = self._pair(step / CUT**cut, (1, -1, 2, -2, 0.5, -0.5))
            if len(offsets) == 2:
                slope, turn, size = self._parabola(offsets)
                reach = abs(offsets[0])
                smooth = (
                    BENT * share * np.abs(slope) * reach + BENT * (reach / self._length) ** 2 * size
                )
                if (np.abs(turn) * reach <= smooth + CLEAR * error * np.maximum(size, 1.0)).all():
                    return resolving.like(slope)
                found.append((offsets, slope, np.abs(turn).max()))
        if not found:
            raise ProblemError(f"no solve beside the optimum has succeeded: {self._failure}")
        offsets, slope, turn = found[-1]
        # Curvature turns the slope less over a shorter step. A kink at the optimum does not.
        if len(found) > 1 and turn > found[0][2] / CUT**0.5:
            onwards = self._pair(abs(found[0][0][0]), (1, 2) if self._room[1] > 0 else (-1, -2))
            if len(onwards) == 2:
                return resolving.like(self._parabola(onwards)[0], one_sided=True)
        return resolving.like(slope)

    def _pair(self, step: float, multiples: Sequence[float]) -> list[float]:
        """The first two offsets that fit, and at which a solve succeeds."""
        found: list[float] = []
        for offset in self._offsets(step, multiples):
            if offset not in found and self._optimum(offset) is not None:
                found.append(offset)
            if len(found) == 2:
                break
        return found

    def _offsets(self, step: float, multiples: Sequence[float]) -> Iterator[float]:
        grain = self._grain
        for offset in (multiple * max(step, grain) for multiple in multiples):
            offset = round(offset / grain) * grain if grain else offset
            if offset and self._room[0] <= offset <= self._room[1]:
                yield offset

    def _parabola(self, offsets: list[float]) -> tuple[Floats, Floats, Floats]:
        """Its slope at the optimum, how that turns between the offsets, and the design's sizes."""
        (near, far), here = offsets, self._resolving.flat(self._resolving.centre)
        first, second = ((np.asarray(self._optima[offset]) - here) / offset for offset in offsets)
        return (first * far - second * near) / (far - near), second - first, np.abs(here)

    def _optimum(self, offset: float) -> Floats | None:
        if offset not in self._optima:
            resolving = self._resolving
            edits = tuple(self._edit(*pair, offset) for pair in self._levers)
            try:
                result = resolving.solve(edits, resolving.centre, resolving.clean)
            except ProblemError as error:  # a worker started apart may refuse a wider limit
                result = Result("failed", str(error))
            self._optima[offset] = resolving.flat(result) if result.success else None
            self._failure = self._failure if result.success else result.message
        return self._optima[offset]

    def _edit(self, target: Target, lever: Lever, offset: float) -> Edit:
        value = lever.value + offset
        value = float(f"{value:.13g}") if self._grain else value  # a deck must hold it exactly
        place = target.discipline, target.role, target.name, target.entry
        if lever.moved == "value":
            return Edit(*place, value=tagged(value))
        lower, upper = (
            None if lever.moved == other else np.array([value]) for other in ("upper", "lower")
        )
        return Edit(*place, lower=lower, upper=upper)
