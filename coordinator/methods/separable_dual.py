"""Dual decomposition: solves Bertsekas' convexified problem (14) through its separable dual (2).

Each copy has a price (a multiplier), and the prices of one shared entry sum to zero. Each link row
has one price: the multiplier of its upper limit minus that of its lower limit.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import count, islice

import numpy as np

from coopt.coordinator.methods.copies import Copies, Solved
from coopt.coordinator.methods.master_problem import (
    Space,
    Subproblems,
    SumOfValues,
    region_of,
    sqp,
)
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.methods.copy_messages import PayPrices
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.qp import excess
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import optimality
from coopt.records import record

# Multiples of the tolerance: the subproblems' least barrier parameter, and the error allowed in an
# exact minimisation.
BARRIER, EXACT = 1e-4, 1e-2
# Give up after MAX_STEPS steps, or after MAX_TRIALS evaluations that do not reduce the disagreement
# by the factor PROGRESS. Newton's method on a smooth concave dual needs far fewer.
MAX_STEPS, MAX_TRIALS, PROGRESS = 20, 8, 0.9
# Accept a stalled dual if the copies differ by less than this fraction of their distance from the
# design.
HARMLESS = 1e-2


@record
class ProximalPoint:
    """x(y, c), whose local part the workers keep."""

    shared: Floats  # the mean of the copies
    distance: float  # |x - y|
    agreed: bool  # False if no prices were found that make the copies agree and the links hold


class _Stuck(Exception):
    """The disagreement has stopped falling, as when a subproblem jumps between local minima."""


class SeparableDual:
    """Its variables are the copies' prices, the links' prices, and the limits' multipliers."""

    def __init__(self, copies: Copies) -> None:
        self._copies, assembler, region = copies, copies.assembler, copies.prepared.region
        lower, upper = region.row_lower[:, 0], region.row_upper[:, 0]
        unequal = np.flatnonzero(lower < upper)
        above, below = (unequal[np.isfinite(limit[unequal])] for limit in (upper, lower))
        priced, parts = int(copies.is_copy.sum()), len(above) + len(below)
        self._links = priced + np.arange(assembler.links)
        size, row = (
            priced + assembler.links + parts,
            assembler.shared + np.cumsum(lower < upper) - 1,
        )
        rows = [copies.entry[copies.is_copy], row[unequal], row[above], row[below]]
        columns = [np.arange(priced), self._links[unequal], np.arange(size - parts, size)]
        signs = np.repeat([1.0, -1.0, 1.0], [priced + len(unequal), len(above), len(below)])
        zeros = np.zeros(assembler.shared + len(unequal))
        pattern = Pattern((len(zeros), size), np.concatenate(rows), np.concatenate(columns))
        least = np.append(np.full(size - parts, -np.inf), np.zeros(parts))
        variable = np.cumsum(copies.is_copy) - 1
        variable[copies.is_link] = self._links[copies.link]
        prices = region_of(least, np.full(size, np.inf), zeros, zeros)
        self._space = Space(prices, Sparse(pattern, signs[:, None]), variable)
        equal = np.where(lower == upper, upper, 0.0)
        costs = np.concatenate([np.zeros(priced), equal, upper[above], -lower[below]])
        self._costs = costs[:, None]
        self._prices, self._barrier, self._distance = np.zeros((size, 1)), np.inf, 1.0

    @property
    def link_multipliers(self) -> Floats:
        return self._prices[self._links]

    def solve(
        self, stiffness: float, users_units: bool, allowed: Callable[[float], float]
    ) -> ProximalPoint:
        """Maximise the dual for a proximal term of this `stiffness`. Raises `Unsolved`.

        `allowed` maps the distance moved to the error that is allowed.
        """
        copies, tolerance = self._copies, self._copies.prepared.tolerance
        # Use the allowed complementarity as the barrier parameter, which smooths the dual.
        self._barrier = max(min(self._barrier, allowed(self._distance)), BARRIER * tolerance)
        seen: list[tuple[float, Floats]] = []  # the disagreement at each set of prices

        def pay(prices: Floats) -> Solved:
            return copies.solve(
                lambda own: PayPrices(own(prices), stiffness, users_units, self._barrier),
                hessians=True,
            )

        def pay_while_it_helps(prices: Floats) -> Solved:
            if next(trials) >= MAX_TRIALS:
                raise _Stuck
            return pay(prices)

        subproblems, trials = Subproblems(copies, self._space, pay_while_it_helps), count()
        subproblems.at(self._prices)
        dual, start = SumOfValues(subproblems, -1.0, self._costs), Start(self._prices)
        with suppress(_Stuck):
            iterates = sqp(dual, self._space.region, start, EXACT * tolerance)
            for iterate in islice(iterates, MAX_STEPS):
                self._prices, solved = iterate.point, subproblems.at(iterate.point)
                enough = max(allowed(np.sqrt(solved.move)), EXACT * tolerance)
                if optimality(iterate.errors) <= enough:
                    return self._point(solved, agreed=True)
                disagreement = self._disagreement(solved)
                if all(disagreement < PROGRESS * earlier for earlier, _ in seen):
                    trials = count()
                seen.append((disagreement, iterate.point))
        least = min((disagreement for disagreement, _ in seen), default=0.0)
        self._prices = next(
            (at for disagreement, at in seen if disagreement <= 2 * least), self._prices
        )
        solved = pay(self._prices[self._space.variable, 0])
        harmless = max(tolerance, HARMLESS * min(np.sqrt(solved.move), 1.0))
        return self._point(solved, agreed=self._disagreement(solved) <= harmless)

    def _point(self, solved: Solved, agreed: bool) -> ProximalPoint:
        shared = self._copies.mean(solved.responses)[: self._copies.assembler.shared]
        self._distance = float(np.sqrt(solved.move))
        return ProximalPoint(shared, self._distance, agreed)

    def _disagreement(self, solved: Solved) -> float:
        """The larger of the copies' distance from their mean and the links' violation."""
        copies, responses = self._copies, solved.responses
        differences = (responses - copies.mean(responses)[copies.entry, 0])[copies.is_copy]
        totals = np.zeros((copies.assembler.links, 1))
        np.add.at(totals[:, 0], copies.link, responses[copies.is_link])
        return max(largest(differences), largest(excess(totals, copies.prepared.region)))
