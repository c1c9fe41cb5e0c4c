"""A batch's Newton system: assembles it, and has a back end eliminate its local unknowns.

The unknowns lie as: local variables, rows, one for each low-rank term of the Hessian, and then
the border, which is shared variables and links. Rigid rows (linalg/rigid.py) join the border at
its end.
"""

import threading
from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

import numpy as np

from coopt.numerics.linalg.factors import Factors
from coopt.numerics.linalg.ldl import DENSE_ORDER
from coopt.numerics.linalg.pivoted import Partition, PivotedFactors
from coopt.numerics.linalg.rigid import DEPENDENT, SINGULAR, dense_rigid_rows, sparse_rigid_rows
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern, Sparse
from coopt.numerics.linalg.unreduced import Unreduced
from coopt.numerics.nlp.model import Hessian, Region
from coopt.records import record

if TYPE_CHECKING:
    from coopt.numerics.batched.fixed_pivots import FixedFactors, FixedPivots

NO_ROWS = np.zeros(0, dtype=np.int64)
MAX_PARTITIONS = 16
# A matrix is sent unreduced if its Schur complement would have this many times its entries.
MAX_FILL = 10

# Batches of one pattern share a plan while any uses it. It adapts, so threads do not.
_PLANS: WeakValueDictionary[Hashable, "FixedPivots"] = WeakValueDictionary()


@record
class Eliminated:
    """Lanes that were factored together, and so have the same rigid rows."""

    lanes: Indices | slice
    border: Indices
    factors: Factors
    excess: int  # negative eigenvalues of the local matrices, less the number that is right


class Kkt:
    """Keeps the patterns and orderings of one batch, for every problem that is posed on it."""

    def __init__(self, region: Region, shared: int, links: int, batched: bool) -> None:
        self.variables, self.rows = len(region.lower), len(region.row_lower)
        self.shared, self.links = shared, links
        self._equal = region.row_lower[:, 0] == region.row_upper[:, 0]
        self._equalities = np.flatnonzero(self._equal)
        self.discloses = False  # whether the master may get local matrices, where that pays
        self._batched = batched
        self._structure: tuple[Pattern | None, Pattern, int] | None = None

    def order_with(self, hessian: Hessian | None) -> int:
        terms = 0 if hessian is None or hessian.signs is None else len(hessian.signs)
        return self.variables + self.rows + terms + self.shared + self.links

    def eliminate(
        self,
        hessian: Hessian | None,
        jacobian: Sparse,
        diagonal: Floats,
        careful: bool,
        rhs: tuple[Floats, Floats] | None = None,
    ) -> list[Eliminated] | None:
        """Factor every lane, or return None if the local matrix of one is singular.

        `rhs` are two right-hand sides whose forward substitution is about to be asked for.
        """
        parts = self._assemble(hessian, jacobian, diagonal)
        lanes = np.arange(diagonal.shape[1])
        if self._is_wide():
            return [self._unreduced(parts, lane) for lane in lanes.tolist()]
        groups: list[Eliminated] = []
        static = None
        if self._batched and not careful:
            static = (
                self._plan.factor(*parts, rhs=rhs)
                if self._plan
                else self._first_factors(parts, jacobian)
            )
            groups, lanes = self._in_vector_lanes(parts, static)
        elif self._plan:
            self._plan.may_grow = False
        for lane in lanes.tolist():
            column = np.concatenate([part[:, lane : lane + 1] for part in parts])
            group = self._with_pivoting(column, jacobian, diagonal, lane, careful)
            if group is None:
                return None
            if static and self._plan and static.stable[lane] and self._agrees(static, lane, group):
                self._plan.may_grow = True
            groups.append(group)
        return groups

    def _assemble(
        self, hessian: Hessian | None, jacobian: Sparse, diagonal: Floats
    ) -> list[Floats]:
        """The values of `pattern`, in parts."""
        lanes = diagonal.shape[1]
        parts = [diagonal, jacobian.values]
        pattern, terms, self._negative_terms = None, 0, 0
        if hessian is not None:
            pattern = hessian.triangle.pattern
            parts.append(hessian.triangle.values)
            if hessian.columns is not None and hessian.signs is not None:
                # ±u·uᵀ is what eliminating t from [0 u; uᵀ ∓1] leaves.
                terms = len(hessian.signs)
                self._negative_terms = int((hessian.signs > 0).sum())
                parts.append(hessian.columns.reshape(-1, lanes))
                parts.append(np.repeat(-hessian.signs[:, None], lanes, axis=1))
        if self._structure != (pattern, jacobian.pattern, terms):
            self._lay_out(pattern, jacobian.pattern, terms)
        return parts

    def _lay_out(self, hessian: Pattern | None, jacobian: Pattern, terms: int) -> None:
        self._structure = (hessian, jacobian, terms)
        own = self.variables + self.rows
        self.first_border = own + terms
        self.order = self.first_border + self.shared + self.links
        unknown = np.arange(self.order)
        self._border = unknown[self.first_border :]
        of_point = np.concatenate([unknown[: self.variables], self._border[: self.shared]])
        of_row = np.concatenate([unknown[self.variables : own], self._border[self.shared :]])
        of_term = unknown[own : self.first_border]
        rows = [unknown[:own], of_row[jacobian.rows]]
        columns = [unknown[:own], of_point[jacobian.columns]]
        if hessian is not None:
            rows += [of_point[hessian.rows], np.repeat(of_term, len(of_point)), of_term]
            columns += [of_point[hessian.columns], np.tile(of_point, terms), of_term]
        self.pattern = Pattern(
            (self.order, self.order), np.concatenate(rows), np.concatenate(columns)
        )
        self._partitions: dict[bytes, Partition] = {}
        self._pivoted: dict[int, PivotedFactors] = {}
        self._known_rigid: dict[int, Indices] = {}
        self._plan: FixedPivots | None = None

    def _is_wide(self) -> bool:
        border = len(self._border) + max(int(self._equal.sum()) - self.variables, 0)
        fill = border**2 / 2 / max(len(self.pattern.rows), 1)
        return self.discloses and border > DENSE_ORDER and fill > MAX_FILL

    def _unreduced(self, parts: list[Floats], lane: int) -> Eliminated:
        column = np.concatenate([part[:, lane : lane + 1] for part in parts])
        border = np.concatenate([self._border, np.arange(self.first_border)])
        factors = Unreduced(Sparse(self.pattern, column), border)
        return Eliminated(slice(lane, lane + 1), border, factors, -self._right_negative(border))

    def _in_vector_lanes(
        self, parts: list[Floats], factors: "FixedFactors"
    ) -> tuple[list[Eliminated], Indices]:
        """The lanes that fixed pivots can factor, and the numbers of the others."""
        assert self._plan is not None
        plan, border = self._plan, self._plan.border
        lanes: Indices | slice = slice(None)
        others = NO_ROWS
        if not factors.healthy.all():
            healthy, others = np.flatnonzero(factors.healthy), np.flatnonzero(~factors.healthy)
            if not len(healthy):
                return [], others
            lanes, factors = healthy, plan.factor(*(part[:, healthy] for part in parts))
            if not factors.healthy.all():  # the plan has changed meanwhile
                return [], np.arange(parts[0].shape[1])
        excess = int((factors.negative - self._right_negative(border)).sum())
        return [Eliminated(lanes, border, factors, excess)], others

    def _agrees(self, static: "FixedFactors", lane: int, group: Eliminated) -> bool:
        """Whether pivoting, which takes many times as long, has found just what they had."""
        excess = static.negative[lane] - self._right_negative(group.border)
        return np.array_equal(group.border, static.plan.border) and bool(excess == group.excess)

    def _first_factors(self, parts: list[Floats], jacobian: Sparse) -> "FixedFactors":
        """Reuse the pivot order of an earlier batch with this pattern, or else make a new one."""
        from coopt.numerics.batched.fixed_pivots import FixedPivots
        from coopt.numerics.batched.matching import NoMatching

        arrays = (self.pattern.rows, self.pattern.columns, self._equal, self._border)
        key = (threading.get_ident(), self.variables, *(array.tobytes() for array in arrays))
        plan = self._plan = _PLANS.get(key)
        if plan is not None:
            self.pattern = plan.pattern  # the same, and held once
            if (factors := plan.factor(*parts)).healthy.all():
                return factors

        def factored(rigid: Indices) -> "FixedFactors":
            plan, border = self._plan, np.concatenate([self._border, rigid + self.variables])
            if plan is None or not np.array_equal(border, plan.border):
                kept = np.delete(self._equalities, np.searchsorted(self._equalities, rigid))
                values, kept = np.concatenate(parts), kept + self.variables
                plan = FixedPivots(self.pattern, values, self.variables, kept, border)
                self._plan = _PLANS[key] = plan
            return plan.factor(*parts)

        hopeful = None
        if plan is None and self._may_have_no_rigid_row(jacobian):
            with suppress(NoMatching):
                if (hopeful := factored(NO_ROWS)).healthy.all():
                    return hopeful
        rigid = self._rigid_equalities(jacobian, 0, SINGULAR)
        return hopeful if hopeful and not len(rigid) else factored(rigid)

    def _with_pivoting(
        self, column: Floats, jacobian: Sparse, diagonal: Floats, lane: int, careful: bool
    ) -> Eliminated | None:
        if self.variables + self.rows <= DENSE_ORDER:
            return self._factored(column, lane, self._rigid_small(jacobian, diagonal, lane))
        hopeful = None
        if not careful:
            # The search is dear in a large lane: try its last rigid rows, or another lane's, first.
            known = self._known_rigid.get(lane, next(iter(self._known_rigid.values()), None))
            if known is not None and (group := self._factored(column, lane, known)):
                return group
            if known is None and self._may_have_no_rigid_row(jacobian):
                hopeful = self._factored(column, lane, NO_ROWS)
                if hopeful and self._pivoted[lane].is_far_from_singular():
                    self._known_rigid[lane] = NO_ROWS
                    return hopeful
        rigid = self._rigid_equalities(jacobian, lane, DEPENDENT if careful else SINGULAR)
        self._known_rigid[lane] = rigid
        return hopeful if hopeful and not len(rigid) else self._factored(column, lane, rigid)

    def _factored(self, values: Floats, lane: int, rigid: Indices) -> Eliminated | None:
        partition = self._partitions.get(rigid.tobytes())
        if partition is None:
            if len(self._partitions) >= MAX_PARTITIONS:
                self._partitions.clear()
            border = np.concatenate([self._border, rigid + self.variables])
            partition = self._partitions[rigid.tobytes()] = Partition(self.pattern, border)
        factors = self._pivoted.get(lane)
        if factors is None or factors.partition is not partition:
            factors = self._pivoted[lane] = PivotedFactors(partition)
        factors.factor(values)
        if factors.singular:
            return None
        excess = factors.negative - self._right_negative(partition.border)
        return Eliminated(slice(lane, lane + 1), partition.border, factors, excess)

    def _right_negative(self, border: Indices) -> int:
        return self.rows - (len(border) - len(self._border)) + self._negative_terms

    def _rigid_small(self, jacobian: Sparse, diagonal: Floats, lane: int) -> Indices:
        """A small lane's rigid rows, among its equalities and active inequalities. A variable on a
        bound has a large diagonal, and so cannot help to meet a row."""
        pattern, variables = jacobian.pattern, self.variables
        softness = -diagonal[variables:, lane]
        stiff = np.flatnonzero(self._equal | (softness < DEPENDENT))
        if not len(stiff):
            return NO_ROWS
        height, width = pattern.shape
        dense = np.bincount(
            pattern.rows * width + pattern.columns, jacobian.values[:, lane], height * width
        )
        rows = dense.reshape(height, width)[stiff].astype(np.float64, copy=False)
        rows[:, :variables] /= np.sqrt(1.0 + diagonal[:variables, lane])
        norms = np.sqrt((rows * rows).sum(axis=1))
        rigid = stiff[dense_rigid_rows(rows[:, :variables] / (norms[:, None] + 1e-300))]
        # An inequality's slack keeps the local matrix regular, so it need not move to the border.
        # Move only the most active ones, and no more than there are shared variables.
        loose = rigid[~self._equal[rigid]]
        if len(loose) > self.shared:
            return np.setdiff1d(rigid, loose[np.argsort(softness[loose])[self.shared :]])
        return rigid

    def _may_have_no_rigid_row(self, jacobian: Sparse) -> bool:
        """By the pattern. If so, factoring first is likely to save the search, which costs more."""
        rows, columns = jacobian.pattern.rows, jacobian.pattern.columns
        local = np.bincount(rows[columns < self.variables], minlength=self.rows)
        return len(self._equalities) <= self.variables and bool(local[self._equalities].all())

    def _rigid_equalities(self, jacobian: Sparse, lane: int, threshold: float) -> Indices:
        equalities = self._equalities
        if not len(equalities) or not self.variables:
            return equalities
        pattern, values = jacobian.pattern, jacobian.values[:, lane]
        place = np.full(pattern.shape[0], -1)
        place[equalities] = np.arange(len(equalities))
        norms = np.sqrt(np.bincount(pattern.rows, values * values, pattern.shape[0]))
        at = (place[pattern.rows] >= 0) & (pattern.columns < self.variables) & (values != 0)
        local = Pattern(
            (len(equalities), self.variables), place[pattern.rows[at]], pattern.columns[at]
        )
        return equalities[sparse_rigid_rows(local, values[at] / norms[pattern.rows[at]], threshold)]
