"""A worker's last few iterates.

Workers move to an iterate before the coordinator knows that all of them could. A run that is broken
off in between must report the one before, or its local and shared values would not belong together.
"""

from collections import deque
from collections.abc import Sequence

from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.newton import AcceptedIterate

# Between two rows of the history a worker may enter restoration, step, leave it and step again.
LENGTH = 4


class RecentIterates:
    def __init__(self) -> None:
        self._stops: deque[tuple[int, list[AcceptedIterate | None]]] = deque(maxlen=LENGTH)

    @property
    def last(self) -> list[AcceptedIterate | None]:
        """By part, and empty before the first request."""
        return self._stops[-1][1] if self._stops else []

    def mark(self, round: int, parts: Sequence[BatchState]) -> None:
        """Each stop keeps the round that first reached it, and its latest multipliers."""
        now = [part.accepted for part in parts]
        pairs = zip(now, self.last, strict=False)
        if self._stops and all(new and old and new.point is old.point for new, old in pairs):
            round = self._stops.pop()[0]
        self._stops.append((round, now))

    def go_back(self, round: int) -> None:
        while len(self._stops) > 1 and self._stops[-1][0] > round:
            self._stops.pop()
