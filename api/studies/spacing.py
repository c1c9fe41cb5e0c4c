"""Where a sweep's cases lie: which are near one another, and which are in a line."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from coopt.protocol.declarations import Floats
from coopt.protocol.tagged import tagged

# The sine of the angle within which cases are in a line.
_STRAIGHT = 1e-6
_DIGITS = 9  # to which distances are compared, so that rounding breaks no tie

_Path = tuple[str, ...]


class Spacing:
    """Each number runs from 0 to 1 over the cases. Any other difference is a distance of 1."""

    def __init__(self, cases: Sequence[Mapping[Any, Any]]) -> None:
        leaves = [dict(_leaves((), case)) for case in cases]
        axes, labels = [np.zeros((len(cases), 0))], [np.zeros((len(cases), 0), dtype=np.int64)]
        for path in {path: None for own in leaves for path in own}:
            values = [own.get(path) for own in leaves]
            # Numbers are comparable if they have the same shape.
            kinds = [repr(v.shape if isinstance(v, np.ndarray) else v) for v in values]
            codes = np.unique(kinds, return_inverse=True)[1]
            labels.append(codes[:, None])
            for code in np.unique(codes):
                rows = np.flatnonzero(codes == code)
                if isinstance(values[rows[0]], np.ndarray):
                    block = _normalised(
                        np.array([np.ravel(np.asarray(values[row])) for row in rows])
                    )
                    axes.append(np.zeros((len(cases), block.shape[1])))
                    axes[-1][rows] = block
        self._places, self._labels = np.hstack(axes), np.hstack(labels)

    def order(self) -> Iterator[int]:
        """From the first case, always to the nearest that is left: a grid is walked as a snake."""
        left, row = np.arange(1, len(self._places)), 0
        yield row
        while len(left):
            row = self.nearest(row, left)
            left = left[left != row]
            yield row

    def nearest(self, row: int, among: Sequence[int] | np.ndarray[Any, Any]) -> int:
        """Of those equally near, the first."""
        squares = np.square(self._places[among] - self._places[row]).sum(axis=1)
        squares += (self._labels[among] != self._labels[row]).sum(axis=1)
        return int(among[int(np.argmin(squares.round(_DIGITS)))])

    def line(self, row: int, through: int, among: Sequence[int]) -> dict[int, float]:
        """Those `among` that are in line with the two, each with its signed distance from `row`."""
        direction = self._places[through] - self._places[row]
        alike = (self._labels[among] == self._labels[row]).all(axis=1)
        if not direction.any() or (self._labels[through] != self._labels[row]).any():
            return {through: 1.0}
        direction /= np.linalg.norm(direction)
        moves = self._places[among] - self._places[row]
        along = moves @ direction
        across = np.linalg.norm(moves - np.outer(along, direction), axis=1)
        inside = np.flatnonzero(alike & (across <= _STRAIGHT * np.abs(along)))
        return {among[k]: float(along[k]) for k in inside.tolist()}


def _leaves(path: _Path, value: Any) -> Iterator[tuple[_Path, Any]]:
    """Finite numbers as arrays, and all else as text."""
    if isinstance(value, Mapping):
        for key, member in value.items():
            yield from _leaves((*path, repr(key)), member)
        return
    try:
        numbers = np.asarray(value)
    except ValueError:  # ragged
        numbers = np.array("")
    if numbers.dtype.kind in "iuf" and numbers.size and np.isfinite(numbers).all():
        yield path, numbers.astype(np.float64)
    else:
        yield path, tagged(value) if numbers.dtype.kind != "O" else repr(value)


def _normalised(block: Floats) -> Floats:
    """A series such as 1, 10, 100 is taken by its logarithm. An array counts as one number."""
    distinct = np.unique(block)
    if block.shape[1] == 1 and len(distinct) > 2 and distinct[0] > 0:
        plain, ratios = np.diff(distinct), np.diff(np.log(distinct))
        if ratios.max() * plain.min() * 2 < plain.max() * ratios.min():
            block = np.log(block)
    spread = np.ptp(block, axis=0)
    varied = spread > 0
    scaled = (block - block.min(axis=0))[:, varied] / spread[varied]
    return np.asarray(scaled / np.sqrt(max(varied.sum(), 1)))
