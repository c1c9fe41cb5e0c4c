"""Learns what a branch on each entry costs, to choose the next branch with no run of a model.

These are the pseudo-costs of Bénichou and others (1971), with Achterberg's product score.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from statistics import fmean

from coopt.protocol.choices import Move, Split

MOVES: tuple[Move, Move] = ("down", "up")
# An infeasible branch counts as this many times the dearest feasible one.
INFEASIBLE = 2.0
# In a score, a branch that seems free counts as this fraction of the other, which then decides.
_FREE = 1e-6


class PseudoCosts:
    def __init__(self) -> None:
        # The objective's rises for a whole gap, by entry and move, and by move. None is infeasible.
        self._rises: dict[Hashable, list[float | None]] = defaultdict(list)
        self._dearest = 0.0

    def learn(self, split: Split, move: Move, rise: float | None) -> None:
        if distance := _distance(split, move):
            rate = None if rise is None else max(rise, 0.0) / distance
            self._dearest = max(self._dearest, rate or 0.0)
            for key in ((split.discipline, split.entry, move), move):
                self._rises[key].append(rate)

    def choose(self, splits: Sequence[Split]) -> tuple[Split, list[Move]]:
        """The entry whose branches both raise the bound most, and its moves, the cheaper first."""
        usual = {move: self._rate(move) for move in MOVES}
        default = next((rate for rate in usual.values() if rate is not None), 1.0)

        def rise(split: Split, move: Move) -> float:
            known = (self._rate((split.discipline, split.entry, move)), usual[move], default)
            return next(rate for rate in known if rate is not None) * _distance(split, move)

        def score(split: Split) -> tuple[bool, float, float]:
            least, most = sorted(rise(split, move) for move in MOVES)
            between = min(split.fraction, 1 - split.fraction)
            return between > 0, max(least, _FREE * most) * most, between

        split = max(splits, key=score)
        return split, sorted(MOVES, key=lambda move: (rise(split, move), _distance(split, move)))

    def _rate(self, key: Hashable) -> float | None:
        if key not in self._rises:
            return None
        infeasible = INFEASIBLE * self._dearest or 1.0
        return fmean(infeasible if rate is None else rate for rate in self._rises[key])


def _distance(split: Split, move: Move) -> float:
    return split.fraction if move == "down" else 1 - split.fraction
