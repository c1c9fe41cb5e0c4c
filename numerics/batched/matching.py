"""A matching of least cost, by shortest augmenting paths, as in Duff and Koster's MC64.

A search touches only the columns that it reaches. SciPy's clears them all for each row, which takes
seconds on 30,000 rows.
"""

from typing import Any

import numpy as np

from coopt.numerics.compiler.kernels import kernel
from coopt.numerics.compiler.parts import helper
from coopt.numerics.linalg.sparse import Floats, Indices

FREE = -1


class NoMatching(ValueError):
    """Some row can have no column of its own."""


def cheapest_matching(
    rows: Indices, columns: Indices, costs: Floats, shape: tuple[int, int]
) -> Indices:
    """The column of each row, given the entries sorted by row."""
    starts = np.searchsorted(rows, np.arange(shape[0] + 1))
    column_of, by_column = np.full(shape[0], FREE), np.full((4, shape[1]), FREE)
    prices, distances = np.zeros(shape[1]), np.full(shape[1], np.inf)
    heap = np.empty((len(columns) + 1, 2))
    entries = starts, np.array(columns, np.int64), np.array(costs, np.float64)
    if not _match(*entries, column_of, by_column, np.zeros(shape[0]), prices, distances, heap):
        raise NoMatching("no full matching exists")
    return column_of


@kernel
def _match(
    starts: Any,
    columns: Any,
    costs: Any,
    column_of: Any,
    by_column: Any,
    row_prices: Any,
    prices: Any,
    distances: Any,
    heap: Any,
) -> bool:
    """Dijkstra's search from each row in turn. The prices keep its costs from being negative."""
    row_of, reached_from = by_column[0], by_column[1]
    settled_by, reached = by_column[2], by_column[3]
    for root in range(len(column_of)):
        row, distance, column = root, 0.0, 0
        size, count = 0, 0
        while row != FREE:
            for entry in range(starts[row], starts[row + 1]):
                column = columns[entry]
                through = distance + costs[entry] - row_prices[row] - prices[column]
                if through < distances[column] and settled_by[column] != root:
                    if distances[column] == np.inf:
                        reached[count] = column
                        count += 1
                    distances[column], reached_from[column] = through, row
                    # Among equals, a free column comes first. Costs are whole numbers.
                    _push(heap, size, through - 0.5 * (row_of[column] == FREE), column)
                    size += 1
            while True:
                if not size:
                    return False
                column = _pop(heap, size)
                size -= 1
                if settled_by[column] != root:
                    break
            settled_by[column], distance, row = root, distances[column], row_of[column]
        row_prices[root] = distance
        for k in range(count):
            other = reached[k]
            if settled_by[other] == root and other != column:
                prices[other] -= distance - distances[other]
                row_prices[row_of[other]] += distance - distances[other]
            distances[other] = np.inf
        while column != FREE:
            row = row_of[column] = reached_from[column]
            column_of[row], column = column, column_of[row]
    return True


@helper
def _push(heap: Any, size: int, key: float, column: int) -> None:
    while size and heap[(size - 1) // 2, 0] > key:
        parent = (size - 1) // 2
        heap[size, 0], heap[size, 1], size = heap[parent, 0], heap[parent, 1], parent
    heap[size, 0], heap[size, 1] = key, column


@helper
def _pop(heap: Any, size: int) -> Any:
    least, key, column, at = int(heap[0, 1]), heap[size - 1, 0], heap[size - 1, 1], 0
    while 2 * at + 1 < size - 1:
        child = 2 * at + 1 + (2 * at + 2 < size - 1 and heap[2 * at + 2, 0] < heap[2 * at + 1, 0])
        if heap[child, 0] >= key:
            break
        heap[at, 0], heap[at, 1], at = heap[child, 0], heap[child, 1], child
    heap[at, 0], heap[at, 1] = key, column
    return least
