"""Nonlinear branch and bound (Dakin, 1965; Gupta and Ravindran, 1985), with no I/O of its own.

A node's relaxation is the continuous problem within the values that the node has left. Its optimum
bounds every design below it. The search dives until it has an incumbent. Then it takes the node
with the least bound, and dives from there for as long as that is promising.
"""

import heapq
import itertools
import math
from dataclasses import replace
from typing import Protocol

from coopt.coordinator.choices.pseudo_costs import PseudoCosts
from coopt.coordinator.choices.space import Region
from coopt.coordinator.result import Result
from coopt.protocol.choices import Move, Split
from coopt.records import record

# A dive goes on while its bound is within this fraction of the way from the least to the incumbent.
DIVE = 0.25
# With more entries between values than this, a dive is long, so rounding them all is tried first.
SHORT_DIVE = 2
# A failed relaxation is branched on all the same, but after so many in a row its node is left open.
FAILURES = 3
# An `acceptable` objective is taken to be this many times less accurate than an `optimal` one.
INEXACT = 100.0


class Relaxations(Protocol):
    def solve(self, region: Region, start: Result | None) -> Result:
        """With no `start`, from the case's own."""
        ...

    def splits(self, region: Region, design: Result) -> list[Split]: ...

    def gap(self, objective: float) -> float:
        """The least difference from this objective that counts."""
        ...

    def found(self, incumbent: Result) -> None: ...


@record
class Node:
    region: Region
    bound: float = -math.inf  # its parent's, until it is solved
    parent: Result | None = None
    branch: tuple[Split, Move] | None = None
    failures: int = 0  # of the relaxations above it, in a row
    doubt: str = ""  # the message of the relaxation that gave the bound, if only `acceptable`


class Tree:
    def __init__(self, root: Region, relaxations: Relaxations) -> None:
        self.relaxation: Result | None = None  # the root's
        self.incumbent: Result | None = None
        self.rejected: Result | None = None  # the first catalogue design that was infeasible
        self.unsolved: list[tuple[float, str]] = []  # the bound and the message of each such node
        self.is_multimodal = False  # whether a relaxation has beaten its parent's
        self.root, self._relaxations, self._costs = root, relaxations, PseudoCosts()
        self._open: list[tuple[float, int, Node]] = []
        self._order = itertools.count(0, -1)  # among equal bounds, the latest node is first
        self._node: Node | None = Node(root)
        self._closed = math.inf  # the least bound of a closed node
        self._doubtful = math.inf, ""  # the least of those that have a doubt, and that doubt
        self._is_contradicted = False  # whether the relaxations leave no room for any incumbent

    @property
    def bound(self) -> float:
        """No catalogue design has a lower objective, as far as the relaxations tell."""
        bounds = [self._closed, *(bound for bound, _ in self.unsolved)]
        bounds += [bound for bound, _, _ in self._open[:1]]
        bounds += [self._node.bound] if self._node else []
        return min(*bounds, self.incumbent.objective if self.incumbent else math.inf)

    @property
    def doubt(self) -> str:
        """Why a closed node may yet hold a better design than the incumbent."""
        (bound, doubt), best = self._doubtful, self.incumbent
        if best and self._is_contradicted:
            return "a relaxation that holds this design ended `infeasible`, so others may be wrong"
        return doubt if best and bound < best.objective + self._margin(best.objective) else ""

    def search(self) -> None:
        while node := self._node:
            self._node = self._next(self._children(node))
        root, best = self.relaxation, self.incumbent
        assert root is not None
        self._is_contradicted = root.status == "infeasible" or not (best or self.unsolved)
        if best and root.success:
            self.is_multimodal |= best.objective < root.objective - self._margin(root.objective)
        if not (best or self.rejected) and root.id:
            self.round(self.root, root)  # to show what a catalogue design breaks

    def round(self, region: Region, design: Result) -> Result:
        """Solve with every entry at the value that is nearest in the `design`."""
        result = self._relaxations.solve(region.nearest(design), design)
        self.offer(result)
        return result

    def offer(self, result: Result) -> None:
        """Of a relaxation in which every entry was fixed."""
        design = result if result.success else result.best
        if design and design.id and self._beats(design):
            self.incumbent = design
            self._relaxations.found(design)
        if result.status == "infeasible":
            self.rejected = self.rejected or result

    def can_improve(self, bound: float) -> bool:
        best = self.incumbent
        return not best or bound < best.objective - self._relaxations.gap(best.objective)

    def _margin(self, objective: float) -> float:
        """A difference that no solve's inaccuracy explains."""
        return INEXACT**2 * self._relaxations.gap(math.hypot(objective, 1.0))

    def _beats(self, design: Result) -> bool:
        best = self.incumbent
        if best and best.success != design.success:  # only a real gain outweighs a verdict
            margin = self._relaxations.gap(best.objective) * (1 if design.success else -1)
            return design.objective < best.objective + margin
        return not best or design.objective < best.objective

    def _children(self, node: Node) -> list[Node]:
        """Solve a node. It has none if it is closed, or cannot be solved."""
        result = self._solved(node)
        if result.status == "infeasible":
            if not self.rejected and not self._relaxations.splits(node.region, result):
                self.offer(result)
            return []
        failures = 0 if result.success else node.failures + 1
        if result.success:
            doubt = "" if result.status == "optimal" else result.message
            node = replace(node, bound=result.objective, doubt=doubt)
        node = self._node = replace(node, failures=failures)
        if not self.can_improve(node.bound):
            return self._close(node)
        splits = self._relaxations.splits(node.region, result) if result.id else []
        if not splits:
            self.offer(result)
        if failures and (failures >= FAILURES or not splits):
            self.unsolved.append((node.bound, result.message))
            return []
        if not splits or self._is_attained(node, result, splits):
            return self._close(node)
        split, moves = self._costs.choose(splits)
        parent = replace(result, history=[], best=None)
        return [
            replace(
                node, region=node.region.branch(result, split, m), parent=parent, branch=(split, m)
            )
            for m in moves
        ]

    def _solved(self, node: Node) -> Result:
        result = self._relaxations.solve(node.region, node.parent)
        if node.parent and not (result.success or result.status == "infeasible"):
            again = self._relaxations.solve(node.region, None)
            result = again if again.success or not result.id else result
        self.relaxation = self.relaxation or result
        if node.branch and not node.failures and (result.success or result.status == "infeasible"):
            rise = result.objective - node.bound if result.success else None
            self._costs.learn(*node.branch, rise)
            self.is_multimodal |= (rise or 0.0) < -self._margin(node.bound)
        return result

    def _is_attained(self, node: Node, result: Result, splits: list[Split]) -> bool:
        """Whether rounding the node's design costs nothing. It is tried where that is likely."""
        between = sum(0 < split.fraction < 1 for split in splits)
        is_first = node.parent is None and self.incumbent is None
        if node.failures or (between and not (is_first and between > SHORT_DIVE)):
            return False
        rounded = self.round(node.region, result)
        if between or not rounded.success:
            return not self.can_improve(node.bound)
        exact = rounded.status == result.status == "optimal"
        gap = self._relaxations.gap(math.hypot(node.bound, 1.0)) * (1 if exact else INEXACT)
        return rounded.objective <= node.bound + gap

    def _close(self, node: Node) -> list[Node]:
        self._closed = min(self._closed, node.bound)
        if node.doubt:
            self._doubtful = min(self._doubtful, (node.bound, node.doubt))
        return []

    def _next(self, children: list[Node]) -> Node | None:
        for child in reversed(children):
            heapq.heappush(self._open, (child.bound, next(self._order), child))
        if not self._open:
            return None
        least = self._open[0][0]
        if not self.can_improve(least):
            while self._open:
                self._close(self._open.pop()[2])
            return None
        reach = DIVE * (self.incumbent.objective - least) if self.incumbent else math.inf
        if children and children[0].bound - least <= reach:
            self._open = [entry for entry in self._open if entry[2] is not children[0]]
            heapq.heapify(self._open)
            return children[0]
        return heapq.heappop(self._open)[2]
