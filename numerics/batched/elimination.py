"""Supernodal LDLᵀ with static pivots, on a *tile*: a symmetric matrix in each lane of a vector.

The factor overwrites the matrix in its panels. D⁻¹ is stored in place of L's unit diagonal. A 2×2
pivot has its off-diagonal entry above the diagonal, and a zero below it.
"""

from typing import Any

from coopt.numerics.batched.lanes import fma, if_less, load, read, spread, store
from coopt.numerics.batched.panels import SMALL_HEIGHT, SMALL_WIDTH
from coopt.numerics.batched.substitution import forward_in_panel
from coopt.numerics.compiler.parts import WIDTH, helper

# Each gets code of its own, with no loops over the columns.
_SMALL_WIDTHS = tuple(range(1, SMALL_WIDTH + 1))


@helper
def assemble(panels: Any, values: Any, lane: int, factor: Any) -> None:
    """Scatter the entries of the tile that begins at `lane` into the panels of `factor`."""
    for address in range(panels.base[-1]):
        store(factor, address, spread(0.0))
    entry = 0
    for part in values:
        for k in range(len(part)):
            address = panels.address[entry + k]
            store(factor, address, load(factor, address) + read(part, k, lane))
        entry += len(part)


@helper
def eliminate(panels: Any, factor: Any, scaled: Any, vectors: Any) -> Any:
    """Factorise in place, and return the number of negative eigenvalues of the eliminated block.

    The Schur complement is left in the border's panel. `scaled` is work space for -L·D of one
    panel. The `vectors`, end to end, get their forward substitution while each panel is at hand.
    """
    negative, listed = spread(0.0), 0
    for panel in range(len(panels.first) - 2):
        width = panels.first[panel + 1] - panels.first[panel]
        height = panels.row_start[panel + 1] - panels.row_start[panel]
        if width > SMALL_WIDTH or height - width > SMALL_HEIGHT:
            negative += _pivots(panels, factor, scaled, vectors, panel, width, height)
            for update in range(panels.update_start[panel], panels.update_start[panel + 1]):
                _update(panels, factor, scaled, panel, update, width, height)
            continue
        for small in _SMALL_WIDTHS:
            if width == small:
                negative += _pivots(panels, factor, scaled, vectors, panel, small, height)
                direct = panels.direct[listed:]
                listed += _update_directly(
                    direct, factor, scaled, panels.base[panel], small, height
                )
    return negative


@helper
def _pivots(
    panels: Any, factor: Any, scaled: Any, vectors: Any, panel: int, width: int, height: int
) -> Any:
    negative, first, base, column = spread(0.0), panels.first[panel], panels.base[panel], 0
    while column < width:
        if column + 1 < width and panels.paired[first + column]:
            negative += _double_pivot(factor, scaled, base, width, height, column)
            column += 2
        else:
            negative += _single_pivot(factor, scaled, base, width, height, column)
            column += 1
    at = 0
    while at < len(vectors):
        forward_in_panel(panels, factor, vectors[at:], panel, width)
        at += len(panels.order) * WIDTH
    return negative


@helper
def _update_directly(
    direct: Any, factor: Any, scaled: Any, base: int, width: int, height: int
) -> Any:
    """Subtract L·D·Lᵀ from the listed addresses, and return how many they were."""
    count = 0
    for row in range(width, height):
        for j in range(width, row + 1):
            address = direct[count]
            total = load(factor, address)
            for k in range(width):
                total = fma(
                    load(factor, base + row * width + k), load(scaled, j * width + k), total
                )
            store(factor, address, total)
            count += 1
    return count


@helper
def _single_pivot(factor: Any, scaled: Any, base: int, width: int, height: int, column: int) -> Any:
    zero = inverse = spread(0.0)
    for row in range(column, height):
        at = base + row * width
        entry = load(factor, at + column)
        for k in range(column):
            entry = fma(load(factor, at + k), load(scaled, column * width + k), entry)
        if row == column:
            inverse = spread(1.0) / entry
            store(factor, at + column, inverse)
        else:
            store(scaled, row * width + column, zero - entry)
            store(factor, at + column, entry * inverse)
    return if_less(inverse, zero, spread(1.0), zero)


@helper
def _two_entries(factor: Any, scaled: Any, at: int, width: int, column: int) -> Any:
    """One row's entries in two columns, with the updates from the panel's earlier columns."""
    left, right = load(factor, at + column), load(factor, at + column + 1)
    for k in range(column):
        multiplier = load(factor, at + k)
        left = fma(multiplier, load(scaled, column * width + k), left)
        right = fma(multiplier, load(scaled, (column + 1) * width + k), right)
    return left, right


@helper
def _double_pivot(factor: Any, scaled: Any, base: int, width: int, height: int, column: int) -> Any:
    zero = spread(0.0)
    top = base + column * width
    a, _ = _two_entries(factor, scaled, top, width, column)
    b, c = _two_entries(factor, scaled, top + width, width, column)
    inverse = spread(1.0) / (a * c - b * b)
    upper, across, lower = c * inverse, zero - b * inverse, a * inverse
    store(factor, top + column, upper)
    store(factor, top + column + 1, across)
    store(factor, top + width + column, zero)
    store(factor, top + width + column + 1, lower)
    for row in range(column + 2, height):
        at = base + row * width
        left, right = _two_entries(factor, scaled, at, width, column)
        store(scaled, row * width + column, zero - left)
        store(scaled, row * width + column + 1, zero - right)
        store(factor, at + column, fma(left, upper, right * across))
        store(factor, at + column + 1, fma(left, across, right * lower))
    return if_less(inverse, zero, spread(1.0), if_less(a, zero, spread(2.0), zero))


@helper
def _update(
    panels: Any, factor: Any, scaled: Any, panel: int, update: int, width: int, height: int
) -> None:
    """Subtract L·D·Lᵀ from one later panel, four rows at a time while there are that many."""
    begin, end = panels.updates[update, 0], panels.updates[update, 1]
    targets = panels.targets[panels.updates[update, 2] :]
    columns = panels.rows[panels.row_start[panel] :]
    row = begin
    while row < height:
        at = panels.base[panel] + row * width
        if row + 4 <= height:
            t0, t1 = targets[row - begin], targets[row - begin + 1]
            t2, t3 = targets[row - begin + 2], targets[row - begin + 3]
            for j in range(begin, min(end, row + 4)):
                column = columns[j]
                s0, s1 = load(factor, t0 + column), load(factor, t1 + column)
                s2, s3 = load(factor, t2 + column), load(factor, t3 + column)
                for k in range(width):
                    weight = load(scaled, j * width + k)
                    s0 = fma(load(factor, at + k), weight, s0)
                    s1 = fma(load(factor, at + width + k), weight, s1)
                    s2 = fma(load(factor, at + 2 * width + k), weight, s2)
                    s3 = fma(load(factor, at + 3 * width + k), weight, s3)
                store(factor, t0 + column, s0)
                store(factor, t1 + column, s1)
                store(factor, t2 + column, s2)
                store(factor, t3 + column, s3)
            row += 4
        else:
            for j in range(begin, min(end, row + 1)):
                address = targets[row - begin] + columns[j]
                total = load(factor, address)
                for k in range(width):
                    total = fma(load(factor, at + k), load(scaled, j * width + k), total)
                store(factor, address, total)
            row += 1
