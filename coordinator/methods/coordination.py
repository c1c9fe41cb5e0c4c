"""The global level of `variable-metric`: the coordinator's saddle-point problem.

Wierzbicki, "A primal-dual large scale optimization method based on augmented Lagrange functions and
interaction shift prediction". The coordinator's φ is the Lagrangian at the subsystems' predicted
saddle points, (37a). Its v are the multipliers of the *interactions* (consensus and links): λ, or
ρ2·ϑ2. Its y are the targets w in case C, and empty in cases A and B. So it takes the same step as a
subsystem, with two metrics of its own.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from coopt.coordinator.methods.copies import Copies
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.methods.saddle_point import (
    Iterate,
    Limits,
    Metric,
    damping,
    positive,
    search_on_slope,
)
from coopt.numerics.methods.variable_metric_messages import PredictResponses, ResponsesPredicted
from coopt.numerics.nlp.assembler import BadReply, IndexMap, check
from coopt.numerics.nlp.measures import largest

# The eigenvalues of A_w are raised to at least this times ρ2/max(1, ‖w‖∞).
MIN_CURVATURE = 1e-6
# Repeat the step on the predictions until their residual is down to this fraction. Only the first
# MOVING_PASSES repetitions move w.
DISAGREEMENT_LEFT, MOVING_PASSES = 1e-2, 6
# The rounding error of a prediction, relative to the responses.
ROUNDING = 1e-13
# How many predictions are cached. A step reuses only its last few.
CACHE_SIZE = 4


class Coordination:
    """Holds w and v, and is the saddle function φ for their step.

    `counts` is each worker's number of subsystems. `learnt` selects quasi-Newton matrices, and
    `primal` (case C) the targets w.
    """

    def __init__(
        self, copies: Copies, counts: Sequence[int], *, learnt: bool, primal: bool
    ) -> None:
        owned = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        self._owned = dict(zip(copies.assembler.index_maps, owned, strict=True))
        self._copies, self._learnt = copies, learnt
        self._rows, self._limits = _interactions(copies)
        self.w = copies.design.variables[: None if primal else 0, 0]
        self.v = self._anchor = np.zeros(len(self._rows))
        self._damping = 0.0
        # maps w to responses
        self._spread = 1.0 * (copies.entry[:, None] == np.arange(len(self.w)))
        self._cache: dict[bytes, tuple[Floats, Floats]] = {}

    def reset(self, penalty: float) -> None:
        """Reset the metrics (11f). With V_v = ρ2, v's first step is section 2's penalty shift."""
        self._penalty = penalty
        self._metric_w = Metric(len(self.w))
        self._metric_v = Metric(len(self.v), 1 / (penalty or 1.0))

    @property
    def skipped(self) -> int:
        return self._metric_w.skipped + self._metric_v.skipped

    @property
    def link_multipliers(self) -> Floats:
        return self.v[len(self.v) - self._copies.assembler.links :, None]

    def step(self, passes: int, *, compensating: bool) -> None:
        """Update w, and v too if `compensating`, from the subsystems' predictions.

        Steps in both can cycle when the subsystems' active sets change. So the later passes fix w:
        the function is concave in v alone, and every step then improves it.
        """
        self._cache.clear()
        self._anchor = self.v
        left = self._disagreement(moving=True)
        self._damping = damping(left, self.v, self._penalty)
        enough = DISAGREEMENT_LEFT * max(left, DISAGREEMENT_LEFT * self._copies.prepared.tolerance)
        for number in range(passes):
            self._pass(compensating, moving := number < MOVING_PASSES)
            if self._disagreement(moving) <= enough:
                break

    def request(
        self, index_map: IndexMap, w: Floats, v: Floats, compensating: bool
    ) -> PredictResponses:
        places = [self._copies.places[k] for k in self._owned[index_map]]
        prices, targets = v @ self._rows, self._spread @ w
        return PredictResponses(
            tuple(prices[at] for at in places), tuple(targets[at] for at in places), compensating
        )

    def joined(self, responses: Sequence[Sequence[Floats]]) -> Floats:
        """Every worker's responses, in one vector."""
        each = [
            check(index_map, own, (size,))
            for index_map, own, size in self._by_discipline(responses)
        ]
        return np.concatenate(each)

    def gradient(self, move: Floats, v: Floats) -> Floats:
        if not len(move):
            return move
        missed = self._spread @ (self.w + move) - self._predicted(move, v)[0]
        return np.asarray(self._penalty * missed @ self._spread)

    def violation(self, move: Floats, v: Floats) -> Floats:
        """φ_v, the predicted violation of the interactions: (25a), (38b), (41)."""
        return self._rows @ self._predicted(move, v)[0] - self._damping * (v - self._anchor)

    def mixed(self, move: Floats, v: Floats) -> tuple[Floats, Floats]:
        sensitivity = self._rows @ self._predicted(move, v)[1]
        return (
            self._penalty * sensitivity @ self._spread,
            -sensitivity @ self._rows.T - self._damping * np.eye(len(v)),
        )

    def _pass(self, compensating: bool, moving: bool) -> None:
        still, free = np.zeros(len(self.w)), np.full(len(self.w), np.inf if moving else 0.0)
        iterate = Iterate(
            self.v,
            positive(
                self._curvature(), MIN_CURVATURE * self._penalty / max(1.0, largest(self.w)), -1
            ),
            Limits(self.w - free, self.w + free).of_steps(self.w),
            self._limits,
            self._metric_v.matrix + self._damping * np.eye(len(self.v)) if self._learnt else None,
            0.0,
        )
        step = iterate.step(self, compensating=compensating)
        direction, before = step.direction, self.gradient(still, step.v)
        move = direction * search_on_slope(
            lambda length: float(self.gradient(length * direction, step.v) @ direction),
            float(before @ direction),
        )
        if self._learnt:
            change, uncertainty = self.gradient(move, step.v) - before, self._rounding()
            self._metric_w.update(move, change, self._penalty * uncertainty)
            shift = step.v - self.v
            self._metric_v.update(shift, step.compensated - self._damping * shift, uncertainty)
        self.w, self.v = self.w + move, step.v

    def _curvature(self) -> Floats:
        """A_w of (37d)."""
        if self._learnt:
            return self._metric_w.matrix
        sensitivity = self._predicted(np.zeros(len(self.w)), self.v)[1] @ self._spread
        return np.asarray(
            self._penalty * self._spread.T @ (self._spread - self._penalty * sensitivity)
        )

    def _disagreement(self, moving: bool) -> float:
        """The predicted residual of the saddle-point conditions, in the responses' units."""
        still, limits = np.zeros(len(self.w)), self._limits
        values = self.violation(still, self.v)
        missed = values - np.clip(values + self.v, limits.lower, limits.upper)
        off_target = largest(self.gradient(still, self.v)) / (self._penalty or 1.0)
        return max(largest(missed), moving * off_target)

    def _rounding(self) -> float:
        return ROUNDING * max(1.0, largest(self._predicted(np.zeros(len(self.w)), self.v)[0]))

    def _predicted(self, move: Floats, v: Floats) -> tuple[Floats, Floats]:
        """The predicted responses, and -d(responses)/d(prices). Costs one round, unless cached."""
        w, copies = self.w + move, self._copies
        if (key := w.tobytes() + v.tobytes()) not in self._cache:
            replies = copies.assembler.ask(
                lambda s: self.request(s, w, v, True), ResponsesPredicted
            )
            sensitivities = np.zeros((len(copies.entry),) * 2 if not self._learnt else 0)
            blocks = self._by_discipline([reply.sensitivities for reply in replies])
            for at, (index_map, block, size) in zip(copies.places, blocks, strict=True):
                if not self._learnt:
                    sensitivities[np.ix_(at, at)] = check(index_map, block, (size, size))
            self._cache = dict(list(self._cache.items())[-CACHE_SIZE:])
            self._cache[key] = self.joined([reply.responses for reply in replies]), sensitivities
        return self._cache[key]

    def _by_discipline(
        self, replies: Sequence[Sequence[Floats]]
    ) -> Iterator[tuple[IndexMap, Floats, int]]:
        copies = self._copies
        for index_map, arrays in zip(copies.assembler.index_maps, replies, strict=True):
            if len(arrays) != len(self._owned[index_map]):
                raise BadReply(index_map.name, "responses that are not one for each discipline")
            for k, array in zip(self._owned[index_map], arrays, strict=True):
                yield index_map, array, len(copies.places[k])


def _interactions(copies: Copies) -> tuple[Floats, Limits]:
    """The interaction matrix B2 of (19c), with a column for each response, and its limits.

    Its rows are orthonormal differences between the copies of each shared entry, which must be
    zero, and then the links' sums.
    """
    rows = []
    for entry in range(copies.assembler.shared):
        places = np.flatnonzero(copies.entry == entry)
        for count in range(1, len(places)):
            row = np.zeros(len(copies.entry))
            row[places[:count]], row[places[count]] = 1.0, -count
            rows.append(row / np.linalg.norm(row))
    zeros, region = np.zeros(len(rows)), copies.prepared.region
    rows += [
        1.0 * (copies.entry == copies.assembler.shared + k) for k in range(copies.assembler.links)
    ]
    limits = Limits(np.append(zeros, region.row_lower), np.append(zeros, region.row_upper))
    return np.reshape(rows, (len(rows), len(copies.entry))), limits
