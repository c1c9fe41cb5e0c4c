"""One discipline's QP, condensed onto its shared entries and a few nameless directions.

A *limit* is a row's or a local variable's. Each is *held* active at home, *posted* to the master,
or ignored. A solution that breaks an ignored limit, or prices a held one wrongly, gets it posted.
No limit is ever taken back, so that ends, and at a solution of the whole QP.
"""

from typing import NamedTuple

import numpy as np

from coopt.numerics.linalg import lapack
from coopt.numerics.linalg.pivoted import triangle
from coopt.numerics.linalg.rigid import DEPENDENT
from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.numerics.nlp.condensed_messages import CondensedQp, Entries
from coopt.records import record

# A direction whose curvature is below this fraction of the Hessian's largest entry is the master's.
FLAT = 1e-8
# Once this many solutions have failed, no limit is held any longer. A chain of limits would
# otherwise let go of one in each round.
MAX_HOLDING = 3
# After this many, all are posted.
MAX_IGNORING = 6
# With a broken limit are posted those whose distance the solution has cut to this fraction.
NEAR = 0.5
# A posted limit whose multiplier is above this fraction of its penalty is broken, and not active.
PAID = 0.99


@record
class DenseQp:
    """Its point is the local variables, then the shared entries. `slopes` and `constant` are of
    the limited rows, the local variables as rows, and then the links."""

    hessian: Floats
    gradient: Floats
    slopes: Floats
    constant: Floats
    lower: Floats  # by limit
    upper: Floats
    penalty: Floats
    rows: int
    cap: float  # on each entry of the point

    @property
    def variables(self) -> int:
        return len(self.lower) - self.rows


class Guess(NamedTuple):
    """By limit: 1 if it is held at its upper side and -1 at its lower, and which are posted."""

    held: Floats
    above: Mask
    below: Mask


class CondensedLane:
    """The `secrets` are factors near 1, two for each limit. They hide the local units."""

    block: CondensedQp
    point: Floats  # of the last solution that was checked
    multipliers: Floats  # likewise, by limit

    def __init__(self, qp: DenseQp, guess: Guess, secrets: Floats) -> None:
        self.qp, self._secrets, self._failures = qp, secrets, 0
        self._equal = qp.lower == qp.upper
        self._held, self._above, self._below = (
            guess.held.copy(),
            guess.above.copy(),
            guess.below.copy(),
        )
        self._condense()

    def holds(self, step: Floats, multipliers: Floats, tolerance: float, violation: float) -> bool:
        """Whether the master's solution solves the lane's whole QP. If not, there is a new `block`.

        Both vectors are in the block's order.
        """
        qp, held, limits = self.qp, self._held, len(self._held)
        links = len(qp.constant) - limits
        self.point = self._basis[:, 0] + self._basis[:, 1:] @ step
        posted = np.bincount(self._posted, multipliers[links:] * self._factors, limits)
        prices = np.concatenate([posted, multipliers[:links]], dtype=np.float64)
        slope = qp.hessian @ self.point + qp.gradient + prices @ qp.slopes
        prices[self._rows] = -slope[self._free] @ self._inverse
        slope += prices[self._rows] @ qp.slopes[self._rows]
        prices[self._fixed + qp.rows] -= slope[self._fixed]
        self.multipliers = prices = prices[:limits]
        self._values = values = (qp.constant + qp.slopes @ self.point)[:limits]
        wrong = (held * prices < -tolerance) & ~self._equal
        wrong |= (np.abs(prices) > qp.penalty) & (held != 0)
        over = (values > qp.upper + violation) & ~self._above & (held <= 0)
        under = (values < qp.lower - violation) & ~self._below & (held >= 0)
        if not (wrong | over | under).any():
            return True
        self._failures += 1
        before = qp.constant[:limits]
        over |= (qp.upper - values < NEAR * (qp.upper - before)) & (held == 0)
        under |= (values - qp.lower < NEAR * (before - qp.lower)) & (held == 0)
        if self._failures >= MAX_HOLDING:
            wrong = (held != 0) & (wrong | ~self._equal)
        if self._failures >= MAX_IGNORING:
            wrong, over, under = held != 0, np.isfinite(qp.upper), np.isfinite(qp.lower)
        self._above |= over
        self._below |= under
        self._release(np.flatnonzero(wrong))
        self._condense()
        return False

    def guess(self) -> Guess:
        """For a QP like this one: the limits that the last solution has active are held."""
        qp, prices = self.qp, self.multipliers
        slack = np.where(prices > 0, qp.upper - self._values, self._values - qp.lower)
        active = (np.abs(prices) > slack) & (np.abs(prices) < PAID * qp.penalty)
        held = np.where(self._held != 0, self._held, np.sign(prices) * active)
        paid = np.abs(prices) >= PAID * qp.penalty
        held = np.where(self._equal, ~paid, held)
        return Guess(held, paid & (self._equal | (prices > 0)), paid & (self._equal | (prices < 0)))

    def _release(self, limits: Indices) -> None:
        self._above[limits] |= (self._held[limits] > 0) | self._equal[limits]
        self._below[limits] |= (self._held[limits] < 0) | self._equal[limits]
        self._held[limits] = 0.0

    def _condense(self) -> None:
        qp, limits = self.qp, len(self._held)
        basis, loose = self._on_held_limits()
        upper, lower = np.flatnonzero(self._above), np.flatnonzero(self._below & ~self._equal)
        posted = self._posted = np.concatenate([upper, lower])
        factors = self._factors = np.where(posted < qp.rows, 1.0, self._secrets[posted])
        links = np.arange(limits, len(qp.constant))
        sent = qp.slopes[np.concatenate([links, posted])]
        basis = self._basis = self._least(basis, loose, sent)
        jacobian, costs = sent @ basis, qp.penalty[posted] / factors
        jacobian[:, 0] += np.concatenate([qp.constant[links], qp.constant[posted]])
        jacobian[len(links) :, 0] -= np.concatenate([qp.upper[upper], qp.lower[lower]])
        jacobian[len(links) :] *= factors[:, None]
        is_upper = np.arange(len(posted)) < len(upper)
        curved = qp.hessian @ basis
        curved[:, 0] += qp.gradient
        reduced = basis[:, 1:].T @ curved
        high, low = triangle(len(reduced))
        down, across = np.nonzero(jacobian[:, 1:])
        directions = len(reduced) - len(qp.gradient) + qp.variables
        reach = np.full(directions, 4 * qp.cap * qp.variables**0.5)  # beyond any step in the cap
        self.block = CondensedQp(
            Entries(high, low, reduced[high, low + 1]),
            reduced[:, 0],
            Entries(down, across, jacobian[down, across + 1]),
            jacobian[:, 0],
            costs * is_upper,
            costs * (~is_upper | self._equal[posted]),
            -reach,
            reach,
        )

    def _on_held_limits(self) -> tuple[Floats, Floats]:
        """The point as a function of (1, the shared entries), and the moves that stay free.

        Rigid rows, which the free local variables cannot hold, are posted.
        """
        qp, held, local = self.qp, self._held, self.qp.variables
        target = np.where(held > 0, qp.upper, qp.lower)
        fixed = self._fixed = np.flatnonzero(held[qp.rows :])
        free = self._free = np.flatnonzero(held[qp.rows :] == 0)
        shared = len(qp.gradient) - local
        basis = np.zeros((local + shared, 1 + shared))
        basis[fixed, 0], basis[local:, 1:] = target[qp.rows + fixed], np.eye(shared)
        rows = np.flatnonzero(held[: qp.rows])
        norms = np.linalg.norm(qp.slopes[rows], axis=1) + 1e-300
        turn, factor, order = _pivoted_qr(qp.slopes[np.ix_(rows, free)].T / norms)
        rank = int(np.count_nonzero(np.abs(factor.diagonal()) > DEPENDENT))
        self._release(rows[order[rank:]])
        rows = self._rows = rows[order[:rank]]
        self._inverse = turn[:, :0]
        if rank:
            inverse = lapack.dtrtri(np.triu(factor[:rank, :rank]))[0]
            self._inverse = turn[:, :rank] @ inverse.T / norms[order[:rank]]
            missed = qp.slopes[rows] @ basis
            missed[:, 0] += qp.constant[rows] - target[rows]
            basis[free] -= self._inverse @ missed
        loose = np.zeros((local + shared, len(free) - rank))
        loose[free] = turn[:, rank:]
        return basis, loose

    def _least(self, basis: Floats, loose: Floats, sent: Floats) -> Floats:
        """Minimise along the `loose` moves that change no `sent` row, where they curve upwards.
        The other moves join the basis, as directions."""
        if not loose.size:
            return basis
        hessian, felt = self.qp.hessian, sent @ loose
        if len(felt := felt[felt.any(axis=1)]):
            loose = loose @ _pivoted_qr(felt.T / np.linalg.norm(felt, axis=1))[0]
        kept, loose = loose[:, : len(felt)], loose[:, len(felt) :]
        curvatures, turn = np.linalg.eigh(loose.T @ hessian @ loose)
        loose, firm = loose @ turn, curvatures > FLAT * np.abs(hessian).max()
        kept = np.concatenate([kept, loose[:, ~firm]], axis=1)
        basis = np.concatenate([basis, kept * self._secrets[::-1][: kept.shape[1]]], axis=1)
        slopes = hessian @ basis
        slopes[:, 0] += self.qp.gradient
        loose = loose[:, firm]
        return np.asarray(basis - (loose / curvatures[firm]) @ (loose.T @ slopes))


def _pivoted_qr(matrix: Floats) -> tuple[Floats, Floats, Indices]:
    """The square Q, an array whose upper triangle is R, and the order of the columns."""
    height, width = matrix.shape
    if not matrix.size:
        return np.eye(height), matrix, np.arange(width)
    factors, order, scalars = lapack.dgeqp3(matrix)[:3]
    turn = np.zeros((height, height), order="F")
    turn[:, : len(scalars)] = factors[:, : len(scalars)]
    turn = lapack.dorgqr(turn, scalars, lwork=32 * height, overwrite_a=True)[0]
    return turn, factors, order.astype(np.int64) - 1
