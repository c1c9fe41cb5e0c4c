"""The worker's half of a QP that the master solves itself: condenses it, and checks solutions."""

import zlib
from collections.abc import Sequence

import numpy as np

from coopt.numerics.hessians.quasi_newton import MAX_DENSE
from coopt.numerics.linalg.pivoted import triangle
from coopt.numerics.linalg.sparse import Floats, Indices, dense
from coopt.numerics.nlp.condensed_messages import CheckQp, CondensedQp, CondenseQp, Entries
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.qp import Qp, QpPoint, step_region
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.condensed_lane import CondensedLane, DenseQp, Guess
from coopt.numerics.worker.sqp import SqpBlock

# Dense algebra, lane by lane, serves up to this many rows, and batches of this many lanes.
MAX_ROWS, MAX_LANES = 2000, 16
# A row is taken to be active if its last multiplier was above this, and a bound if it is this near.
ACTIVE = 1e-6


def is_small(part: BatchState) -> bool:
    entries, lanes = part.sqp_block.accepted.point.shape
    return entries <= MAX_DENSE and part.kkt.rows <= MAX_ROWS and lanes <= MAX_LANES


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
        size, height = self._shared, self._links
        self._places: list[tuple[Indices, Indices]] = []
        blocks, hessians, jacobians, reaches = [], [], [], []
        for part, lanes in zip(self._parts, self._lanes, strict=True):
            for k, lane in enumerate(lanes):
                blocks.append(block := lane.block)
                directions, posted = len(block.gradient) - len(part.shared), len(block.above)
                columns = np.concatenate([part.shared[:, k], size + np.arange(directions)])
                rows = np.concatenate([part.links[:, k], height + np.arange(posted)])
                size, height = size + directions, height + posted
                self._places.append((columns, rows))
                high, low = triangle(len(columns))
                hessians.append((columns[high], columns[low], block.hessian[high, low]))
                down, across = np.nonzero(block.jacobian)
                jacobians.append((rows[down], columns[across], block.jacobian[down, across]))
                reach = 4 * self.request.pose.cap * lane.qp.variables**0.5
                reaches.append(np.full(directions, reach))
        columns, rows = map(np.concatenate, zip(*self._places, strict=True))
        _, gradient, _, constant, above, below = zip(*blocks, strict=True)
        qp = CondensedQp(
            Entries(*map(np.concatenate, zip(*hessians, strict=True))),
            np.bincount(columns, np.concatenate(gradient), size).astype(np.float64),
            Entries(*map(np.concatenate, zip(*jacobians, strict=True))),
            np.bincount(rows, np.concatenate(constant), height).astype(np.float64),
            *map(np.concatenate, (above, below, reaches)),
        )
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
            part.sqp_block.guesses = [lane.guess() for lane in lanes]
            point = np.stack([lane.point for lane in lanes], axis=1)
            multipliers = np.stack([lane.multipliers[: part.kkt.rows] for lane in lanes], axis=1)
            found.append(QpPoint(point, model.values(point), multipliers))
        return found

    def withdraw(self) -> None:
        for part, (step, accepted) in zip(self._parts, self._before, strict=True):
            part.sqp_block.step, part.sqp_block.accepted = step, accepted


def _lanes(block: SqpBlock, request: CondenseQp) -> tuple[Qp, list[CondensedLane]]:
    pose, point = request.pose, block.accepted.point
    model, region = block.subproblem(pose)
    region = step_region(region, point[: block.kkt.variables], pose.cap)[0]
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
    hessian = dense(matrix.triangle, lane)
    hessian = hessian + hessian.T - np.diag(hessian.diagonal())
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
