"""A worker's last few accepted iterates.

A worker moves to an iterate before the coordinator knows that all workers could. A run that is
interrupted in between must report the previous one, or its local and shared values would not match.
"""

from collections import deque
from collections.abc import Sequence

from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.newton import AcceptedIterate

# Between two rows of the history a worker may enter restoration, step, leave it and step again.
LENGTH = 4


class RecentIterates:
    def __init__(self) -> None:
        self._iterates: deque[tuple[int, list[AcceptedIterate | None]]] = deque(maxlen=LENGTH)

    @property
    def last(self) -> list[AcceptedIterate | None]:
        """The latest iterate of each batch, or empty before the first request."""
        return self._iterates[-1][1] if self._iterates else []

    def mark(self, round: int, parts: Sequence[BatchState]) -> None:
        """Record the iterates. A repeated point keeps its first round and latest multipliers."""
        now = [part.accepted for part in parts]
        pairs = zip(now, self.last, strict=False)
        if self._iterates and all(new and old and new.point is old.point for new, old in pairs):
            round = self._iterates.pop()[0]
        self._iterates.append((round, now))

    def go_back(self, round: int) -> None:
        while len(self._iterates) > 1 and self._iterates[-1][0] > round:
            self._iterates.pop()
