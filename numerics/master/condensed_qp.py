"""The master's half of a QP that it solves itself, from the workers' condensed parts.

That takes one round to gather them, and one to check each solution. A worker that finds fault with
one posts more of its limits (numerics/worker/condensed_lane.py).
"""

from collections.abc import Sequence

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.master.small_qp import SmallQp, SmallSolution, solve_small
from coopt.numerics.nlp import condensed_messages as c
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler, BadReply, IndexMap, check
from coopt.numerics.nlp.condensed_qps import joined
from coopt.numerics.nlp.model import Region
from coopt.records import record

# An honest worker has posted every limit long before this many checks.
MAX_CHECKS = 30


@record
class Solved:
    """A QP's solution, scaled. The workers have `taken` it, unless that is None."""

    variables: Floats
    multipliers: Floats  # of the links
    gap: float
    met_concavity: bool
    concave: bool
    taken: list[m.QpSolutionTaken] | None


def solve_condensed(
    assembler: Assembler, region: Region, requests: Sequence[c.CondenseQp], corrected: bool
) -> Solved | None:
    """`region` is that of the steps. None if a worker is too large to condense its QP."""
    offers = [reply.qp for reply in assembler.team.ask(requests, c.Condensed)]
    parts = [offer for offer in offers if offer is not None]
    if len(parts) < len(offers):
        return None
    request = requests[0]
    for _ in range(MAX_CHECKS):
        whole = _Whole(assembler, region, parts, request.pose.penalty)
        with np.errstate(all="ignore"):
            found = solve_small(whole.qp, request.tolerance, request.violation)
        if not (np.isfinite(found.point).all() and np.isfinite(found.multipliers).all()):
            break
        if request.pose.allow_indefinite and found.concave and not found.solved:
            break  # the convex QP will serve
        replies = assembler.team.ask(whole.checks(found, corrected), c.Condensed)
        taken = [reply.taken for reply in replies if reply.taken is not None]
        if len(taken) == len(replies) and found.solved:
            return whole.solved(found, taken)
        if not any(reply.qp for reply in replies):
            break
        parts = [reply.qp or part for reply, part in zip(replies, parts, strict=True)]
    assembler.tell(c.WithdrawQp(), m.Done)
    return whole.solved(found, None)


class _Whole:
    """The unknowns are the shared entries, then each worker's directions. The rows are the links,
    each worker's posted rows, and then once more the links that have two limits."""

    def __init__(
        self, assembler: Assembler, region: Region, parts: Sequence[c.CondensedQp], penalty: float
    ) -> None:
        self._shared, self._links = assembler.shared, assembler.links
        for index_map, part in zip(assembler.index_maps, parts, strict=True):
            _check(index_map, part)
        common = ((index_map.shared, index_map.links) for index_map in assembler.index_maps)
        qp, self._places = joined(parts, common, self._shared, self._links)
        size, height = len(qp.gradient), len(qp.constant)
        down, across, slopes = qp.jacobian.rows, qp.jacobian.columns, qp.jacobian.values
        # A link with two limits has a second row, at the end, for its lower one.
        lower, upper = region.row_lower[:, 0], region.row_upper[:, 0]
        has_upper, has_lower = np.isfinite(upper), np.isfinite(lower)
        twice = self._twice = np.flatnonzero(has_upper & has_lower & (lower < upper))
        again = np.isin(down, twice)
        down = np.concatenate([down, height + np.searchsorted(twice, down[again])])
        across, slopes = np.append(across, across[again]), np.append(slopes, slopes[again])
        constant = np.concatenate([qp.constant, qp.constant[twice] - lower[twice]])
        constant[: self._links] -= np.where(has_upper, upper, lower)
        has_lower[twice] = False
        hessian, second = qp.hessian, np.ones(len(twice))
        self.qp = SmallQp(
            Sparse(Pattern((size, size), hessian.rows, hessian.columns), hessian.values[:, None]),
            qp.gradient,
            Sparse(Pattern((len(constant), size), down, across), slopes[:, None]),
            constant,
            np.concatenate([penalty * has_upper, qp.above, 0 * second]),
            np.concatenate([penalty * has_lower, qp.below, penalty * second]),
            np.concatenate([region.lower[:, 0], qp.lower]),
            np.concatenate([region.upper[:, 0], qp.upper]),
        )

    def checks(self, found: SmallSolution, corrected: bool) -> list[c.CheckQp]:
        multipliers = self._multipliers(found)
        return [
            c.CheckQp(found.point[columns], multipliers[rows], corrected)
            for columns, rows in self._places
        ]

    def solved(self, found: SmallSolution, taken: list[m.QpSolutionTaken] | None) -> Solved:
        step, links = found.point[: self._shared, None], self._multipliers(found)[: self._links]
        return Solved(step, links[:, None], found.gap, found.met_concavity, found.concave, taken)

    def _multipliers(self, found: SmallSolution) -> Floats:
        multipliers = found.multipliers.copy()
        multipliers[self._twice] += multipliers[len(multipliers) - len(self._twice) :]
        return multipliers


def _check(index_map: IndexMap, part: c.CondensedQp) -> None:
    size, height = len(index_map.shared) + part.lower.size, len(index_map.links) + part.above.size
    check(index_map, part.gradient, (size,))
    check(index_map, part.constant, (height,))
    costs = [check(index_map, each, (part.above.size,)) for each in (part.above, part.below)]
    sound = (np.minimum(*costs) >= 0).all() and (np.maximum(*costs) > 0).all()
    lower, upper = (check(index_map, each, (part.lower.size,)) for each in (part.lower, part.upper))
    sound &= (lower < upper).all()
    for matrix, count in ((part.hessian, size), (part.jacobian, height)):
        check(index_map, matrix.values, (matrix.values.size,))
        for places, end in ((matrix.rows, count), (matrix.columns, size)):
            sound &= places.shape == matrix.values.shape and ((places >= 0) & (places < end)).all()
    if not sound:
        raise BadReply(index_map.name, "a condensed QP whose parts do not fit together")
