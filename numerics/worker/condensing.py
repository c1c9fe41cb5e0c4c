"""The worker's half of a QP that the master solves itself: condenses it, and checks solutions."""

import zlib
from collections.abc import Sequence

import numpy as np

from coopt.numerics.hessians.quasi_newton import MAX_DENSE
from coopt.numerics.linalg.sparse import Floats, dense
from coopt.numerics.nlp.condensed_messages import CheckQp, CondensedQp, CondenseQp
from coopt.numerics.nlp.condensed_qps import joined
from coopt.numerics.nlp.dense import dense_symmetric
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.qp import Qp, QpPoint, step_region
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.condensed_lane import CondensedLane, DenseQp, Guess
from coopt.numerics.worker.open_lane import OpenLane
from coopt.numerics.worker.sqp import SqpBlock

# Dense algebra, lane by lane, serves up to this many rows, and batches of this many lanes.
MAX_ROWS, MAX_LANES = 2000, 16
# Beyond this many entries in a worker's large Jacobians, the workers had better share the work.
MAX_ENTRIES = 1_000_000
# A row is taken to be active if its last multiplier was above this, and a bound if it is this near.
ACTIVE = 1e-6


def can_condense(parts: Sequence[BatchState]) -> bool:
    """A discipline that is too large for dense algebra can only send its whole QP."""
    large = [part.sqp_block for part in parts if not _is_small(part.sqp_block)]
    entries = sum(block.derivatives.jacobian.values.size for block in large if block.derivatives)
    return (
        all(part.shared.shape[1] <= MAX_LANES for part in parts)
        and all(block.kkt.discloses for block in large)
        and entries <= MAX_ENTRIES
    )


def _is_small(block: SqpBlock) -> bool:
    return len(block.accepted.point) <= MAX_DENSE and block.kkt.rows <= MAX_ROWS


class Condensation:
    """Of one QP, for all of a worker's batches. It has `shared` entries and `links` rows."""

    def __init__(
        self, parts: Sequence[BatchState], shared: int, links: int, request: CondenseQp
    ) -> None:
        self._parts, self._shared, self._links, self.request = parts, shared, links, request
        self._before = [(part.sqp_block.step, part.sqp_block.accepted) for part in parts]
        self._models, self._lanes = zip(
            *(_lanes(part.sqp_block, request) for part in parts), strict=True
        )

    def condensed(self) -> CondensedQp | None:
        """None if it has overflowed."""
        blocks = [lane.block for lanes in self._lanes for lane in lanes]
        common = (at for p in self._parts for at in zip(p.shared.T, p.links.T, strict=True))
        qp, self._places = joined(blocks, common, self._shared, self._links)
        arrays = qp.hessian.values, qp.gradient, qp.jacobian.values, qp.constant, qp.above, qp.below
        return qp if all(np.isfinite(array).all() for array in arrays) else None

    def solved(self, request: CheckQp) -> list[QpPoint] | None:
        """Each batch's part of the solution, or None if more limits have been posted."""
        self.withdraw()
        tolerances = self.request.tolerance, self.request.violation
        every = (lane for lanes in self._lanes for lane in lanes)
        verdicts = [
            lane.holds(request.step[columns], request.multipliers[rows], *tolerances)
            for lane, (columns, rows) in zip(every, self._places, strict=True)
        ]
        if not all(verdicts):
            return None
        found = []
        for part, model, lanes in zip(self._parts, self._models, self._lanes, strict=True):
            part.sqp_block.guesses = [x.guess() for x in lanes if isinstance(x, CondensedLane)]
            point = np.stack([lane.point for lane in lanes], axis=1)
            multipliers = np.stack([lane.multipliers[: part.kkt.rows] for lane in lanes], axis=1)
            found.append(QpPoint(point, model.values(point), multipliers))
        return found

    def withdraw(self) -> None:
        for part, (step, accepted) in zip(self._parts, self._before, strict=True):
            part.sqp_block.step, part.sqp_block.accepted = step, accepted


def _lanes(block: SqpBlock, request: CondenseQp) -> tuple[Qp, Sequence[CondensedLane | OpenLane]]:
    pose, point = request.pose, block.accepted.point
    model, region = block.subproblem(pose)
    region = step_region(region, point[: block.kkt.variables], pose.cap, request.floor)[0]
    if not _is_small(block):
        every = range(point.shape[1])
        return model, [OpenLane(model, region, lane, pose.penalty, pose.cap) for lane in every]
    random, lanes = np.random.default_rng(zlib.crc32(point.tobytes())), []
    for lane in range(point.shape[1]):
        qp = _dense_qp(model, region, lane, pose.penalty, pose.cap)
        prices = block.accepted.weights[: qp.rows, lane] / pose.magnitude
        guess = block.guesses[lane] if block.guesses else _first_guess(qp, prices)
        lanes.append(CondensedLane(qp, guess, random.uniform(0.5, 2, 2 * len(qp.lower))))
    return model, lanes


def _dense_qp(model: Qp, region: Region, lane: int, penalty: float, cap: float) -> DenseQp:
    """A bound's penalty is beyond any price that the rows can put on it."""
    local, rows, matrix = len(region.lower), len(region.row_lower), model.matrix
    hessian = dense_symmetric(matrix.triangle, lane)
    gradient, jacobian = model.base.gradient[:, lane], dense(model.base.jacobian, lane)
    highest = penalty * np.abs(jacobian).sum(axis=0) + cap * np.abs(hessian).sum(axis=0)
    highest = 2 * (highest + np.abs(gradient) + 1)
    constant = model.constant[:, lane]
    return DenseQp(
        hessian,
        gradient,
        np.concatenate([jacobian[:rows], np.eye(local, len(gradient)), jacobian[rows:]]),
        np.concatenate([constant[:rows], np.zeros(local), constant[rows:]]),
        np.concatenate([region.row_lower[:, lane], region.lower[:, lane]]),
        np.concatenate([region.row_upper[:, lane], region.upper[:, lane]]),
        np.concatenate([np.full(rows, penalty), highest[:local]]),
        rows,
        cap,
    )


def _first_guess(qp: DenseQp, prices: Floats) -> Guess:
    """From the iterate and its multipliers alone, so that a resumed run guesses the same."""
    values, equal = qp.constant[: len(qp.lower)], qp.lower == qp.upper
    above, below = values > qp.upper - ACTIVE, values < qp.lower + ACTIVE
    held = np.where(above, 1.0, -1.0 * below)
    held[: qp.rows] = np.sign(prices) * (np.abs(prices) > ACTIVE)
    held[np.isinf(np.where(held > 0, qp.upper, qp.lower))] = 0.0
    held[equal] = 1.0
    return Guess(held, above & (held == 0), below & (held == 0))
