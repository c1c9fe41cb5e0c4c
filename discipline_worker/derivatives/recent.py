"""A cache of the most recently used answers, bounded in number and in bytes."""

import hashlib
from collections import OrderedDict
from typing import Generic, TypeVar

from coopt.discipline_worker.derivatives.returned import Array

Answer = TypeVar("Answer")

# A worker may own thousands of disciplines, but few of them can be large.
BUDGET_BYTES = 8 * 2**20
# A line search returns to the iterate after this many trials at most, however large the answers.
ALWAYS_KEPT = 8


def key_of(point: Array) -> bytes:
    """The same for equal points only. Adding zero makes -0.0 and 0.0 one point."""
    return hashlib.sha256((point + 0.0).tobytes()).digest()


class Recent(Generic[Answer]):
    def __init__(self, count: int) -> None:
        self._count = count
        self._bytes = 0
        self._kept: OrderedDict[bytes, tuple[Answer, int]] = OrderedDict()

    def get(self, key: bytes) -> Answer | None:
        if key not in self._kept:
            return None
        self._kept.move_to_end(key)
        return self._kept[key][0]

    def put(self, key: bytes, answer: Answer, size: int) -> None:
        self._bytes += size - self._kept.pop(key, (None, 0))[1]
        self._kept[key] = answer, size
        while len(self._kept) > self._count or (
            self._bytes > BUDGET_BYTES and len(self._kept) > ALWAYS_KEPT
        ):
            self._bytes -= self._kept.popitem(last=False)[1][1]
