"""Static pivoting: Schur complements of a batch of KKT matrices, with one pivot order for all.

The matrix is K = [[M, K_mb], [K_bm, K_bb]], where b is the border. No lane searches for pivots, so
all lanes run in step. A test solve with M shows in which lanes the pivots were unstable.
"""

import math

import numpy as np

from coopt.numerics.batched.delays import cancelled, delayed
from coopt.numerics.batched.lanes import plain, scratch, vectors, width_for
from coopt.numerics.batched.ordering import elimination_order
from coopt.numerics.batched.panels import panels_of
from coopt.numerics.batched.pivots import Pivots, chosen_pivots
from coopt.numerics.batched.tiles import backward_tiles, factor_tiles, forward_tiles, residual_tiles
from coopt.numerics.linalg.factors import Factors, Residual
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern

# The largest relative residual of the test solve that is accepted. Iterative refinement gains about
# this factor in each round, so two rounds reach full precision.
MAX_RESIDUAL = 1e-4
# A pivot that is zero up to rounding leaves a small relative residual but a huge solution. So a
# row's terms may grow to only this, from a right-hand side of about 1.
MAX_GROWTH = 1e14
# Choose the pivots again when they fail in some lane, but only at the 1st, 2nd, 4th, ... failure
# and at most this many times, because a singular matrix fails with any pivots.
MAX_NEW_PLANS = 8
# Each time, pivots that cancel are delayed in at most this many rounds. One may hide another.
MAX_DELAYS = 8
# With more spoilt pivots than this, give up once the rounds that are left would not heal half.
MANY_SPOILT = 100
# The values come in up to this many arrays (a diagonal, a Jacobian, a Hessian and its low-rank
# terms), because concatenating them would cost a copy.
PARTS = 5


Pair = tuple[Floats, Floats]


class _Plan:
    """The symbolic factorisation for one choice of pivots, and the test solve's right-hand side."""

    def __init__(self, pattern: Pattern, pivots: Pivots, order: Indices, starts: Indices) -> None:
        self.pattern, self.pivots, self.starts = pattern, pivots, starts
        self.border = order[starts[-1] :]
        self.panels = panels_of(pattern, order, starts)
        largest_panel = np.diff(self.panels.base)[:-1].max(initial=0)
        self.scratch = 3 * len(order) + int(largest_panel)  # vectors of work space
        self.probe = 1 + np.arange(len(order)) * np.sqrt(2) % 1


class FixedFactors(Factors):
    """The factors of one batch. `values` is kept, not copied, and must not change meanwhile.

    `schur` is the lower triangle of K_bb - K_bm M⁻¹ K_mb in the order of `np.tril_indices`, and
    `negative` counts M's negative eigenvalues. Where a lane is not `healthy`, all its numbers are
    doubtful. Where it is not even `stable`, they are meaningless, and may be NaN.
    """

    def __init__(self, plan: _Plan, values: tuple[Floats, ...], rhs: Pair, may_grow: bool) -> None:
        self.plan, self._may_grow = plan, may_grow
        self._values, self._rhs = values, rhs
        lanes, border, base = values[0].shape[1], len(plan.border), plan.panels.base
        self._lanes, self._width = lanes, width_for(lanes)
        self._factors = vectors((lanes - 1) // self._width * base[-2] + base[-1], self._width)
        self.schur = np.empty((border * (border + 1) // 2, lanes))
        summary = np.empty((3, lanes))
        self._forward = np.empty(rhs[0].shape), np.empty(rhs[1].shape)
        given, found = (plain(rhs[0]), plain(rhs[1])), (self.schur, summary, self._forward)
        factor_tiles[lanes](
            plan.panels, values, plan.probe, given, self._factors, self._scratch(), found
        )
        self.negative = summary[0].astype(np.int64)
        self.stable = summary[1] <= MAX_RESIDUAL
        self.healthy = self.stable if may_grow else self.stable & (summary[2] <= MAX_GROWTH)

    def with_delays(self) -> "FixedFactors | None":
        """Factors in an order that delays the pivots which cancel in the first unhealthy lane."""
        plan = self.plan
        if not (order := delayed(plan.panels, plan.starts, self._unhealthy_factor())):
            return None
        return FixedFactors(
            _Plan(plan.pattern, plan.pivots, *order), self._values, self._rhs, self._may_grow
        )

    def spoilt(self) -> int:
        """The pivots of the first unhealthy lane that cancel, or follow one that does."""
        return int(cancelled(self.plan.panels, self.plan.starts, self._unhealthy_factor()).sum())

    def _unhealthy_factor(self) -> Floats:
        tile, lane = divmod(int(self.healthy.argmin()), self._width)
        first = tile * self._width * int(self.plan.panels.base[-2])
        return self._factors[first + lane :: self._width]

    def forward(self, rhs: Floats) -> Floats:
        """Forward elimination, linear in `rhs`. The border part is rhs_b - K_bm M⁻¹ rhs_m."""
        for given, known in zip(self._rhs, self._forward, strict=True):
            if rhs is given:
                return known
        work = np.empty(rhs.shape)
        forward_tiles[self._lanes](
            self.plan.panels, self._factors, plain(rhs), self._scratch(), work
        )
        return work

    def backward(self, work: Floats, border_step: Floats) -> Floats:
        """Back substitution: the solution with this border part. `work` comes from `forward`."""
        return self.backward_of_sum(work, 0.0, work, border_step)

    def backward_of_sum(
        self, work: Floats, weight: float, more: Floats, border_step: Floats
    ) -> Floats:
        solution, given = np.empty(work.shape), (plain(work), plain(more), plain(border_step))
        backward_tiles[self._lanes](
            self.plan.panels, self._factors, given, weight, self._scratch(), solution
        )
        return solution

    def times(self, vector: Floats) -> Floats:
        zero = np.zeros(vector.shape)
        return -self.residual(zero, 0.0, zero, vector, self.plan.border).whole

    def residual(
        self, rhs: Floats, weight: float, more: Floats, solution: Floats, border: Indices
    ) -> Residual:
        out, sizes = np.empty(rhs.shape), np.empty((3, self._lanes))
        given = plain(rhs), plain(more), plain(solution)
        residual_tiles[self._lanes](
            self.plan.panels, self._values, given, weight, self._scratch(), out, sizes
        )
        return Residual(out, *sizes.max(axis=1).tolist())

    def _scratch(self) -> Floats:
        return scratch(self.plan.scratch, self._lanes)


class FixedPivots:
    """Factorises matrices of one pattern, with pivots chosen from the sample `values`.

    The first `variables` unknowns are local variables. Each of `equalities` is paired with one as
    a 2×2 pivot, the `border` stays unfactored, and the other rows have a negative diagonal.
    """

    def __init__(
        self, pattern: Pattern, values: Floats, variables: int, equalities: Indices, border: Indices
    ) -> None:
        rows, columns = (np.array(index, np.int64) for index in (pattern.rows, pattern.columns))
        self.pattern = Pattern(pattern.shape, rows, columns)
        self._variables = variables
        self._equalities = np.array(equalities, np.int64)
        self.border = np.array(border, np.int64)
        self._plan = self._planned(self._pivots(values))
        self._failures = 0
        self.may_grow = False  # whether the matrices are known to be ill-conditioned, and regular

    def factor(self, *parts: Floats, rhs: Pair | None = None) -> FixedFactors:
        """Factorise the matrix whose values are the concatenation of up to `PARTS` arrays.

        The `forward` of the two `rhs` comes nearly free with it. They must not change meanwhile.
        """
        empty = np.empty((0, parts[0].shape[1]))
        values, rhs = (*map(plain, parts), *[empty] * (PARTS - len(parts))), rhs or (empty, empty)
        factors = FixedFactors(self._plan, values, rhs, self.may_grow)
        if factors.healthy.all():
            return factors
        self._failures += 1
        if self._failures.bit_count() > 1 or self._failures.bit_length() > MAX_NEW_PLANS:
            return factors
        pivots = self._pivots(np.concatenate(values))
        same = all(map(np.array_equal, pivots, self._plan.pivots))
        other: FixedFactors | None = (
            factors if same else FixedFactors(self._planned(pivots), values, rhs, self.may_grow)
        )
        spoilt = math.inf
        for left in range(MAX_DELAYS, -1, -1):
            if other is None:
                break
            if other.healthy.sum() > factors.healthy.sum():
                factors, self._plan = other, other.plan
            before, spoilt = spoilt, other.spoilt()
            hopeless = spoilt > MANY_SPOILT and left * (before - spoilt) < spoilt / 2
            if other.healthy.all() or not left or (hopeless and factors is not other):
                break
            other = other.with_delays()
        return factors

    def _pivots(self, values: Floats) -> Pivots:
        return chosen_pivots(self.pattern, values, self._variables, self._equalities)

    def _planned(self, pivots: Pivots) -> _Plan:
        pattern, border = self.pattern, self.border
        order = elimination_order(pattern, self._variables, self._equalities, pivots, border)
        return _Plan(pattern, pivots, *order)
