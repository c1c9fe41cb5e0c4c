"""Forward and back substitution with a tile's LDLᵀ, in place on vectors in elimination order.

Most panels have one or two columns. Those get code of their own, with no loops over the columns.
"""

from typing import Any

from coopt.numerics.batched.lanes import fma, load, spread, store
from coopt.numerics.compiler.parts import helper


@helper
def substitute_forward(panels: Any, factor: Any, vector: Any) -> None:
    """Apply L⁻¹ and then D⁻¹, which leaves the reduced right-hand side in the border."""
    for panel in range(len(panels.first) - 2):
        width = panels.first[panel + 1] - panels.first[panel]
        if width == 1:
            forward_in_panel(panels, factor, vector, panel, 1)
        elif width == 2:
            forward_in_panel(panels, factor, vector, panel, 2)
        else:
            forward_in_panel(panels, factor, vector, panel, width)


@helper
def substitute_backward(panels: Any, factor: Any, vector: Any) -> None:
    """Apply L⁻ᵀ, with the border's part of the solution given."""
    for panel in range(len(panels.first) - 3, -1, -1):
        width = panels.first[panel + 1] - panels.first[panel]
        if width == 1:
            _backward(panels, factor, vector, panel, 1)
        elif width == 2:
            _backward(panels, factor, vector, panel, 2)
        else:
            _backward(panels, factor, vector, panel, width)


@helper
def forward_in_panel(panels: Any, factor: Any, vector: Any, panel: int, width: int) -> None:
    first, base = panels.first[panel], panels.base[panel]
    rows = panels.rows[panels.row_start[panel] : panels.row_start[panel + 1]]
    for row in range(1, width):
        _subtract_row(factor, vector, base + row * width, first, row, first + row)
    for row in range(width, len(rows)):
        _subtract_row(factor, vector, base + row * width, first, width, rows[row])
    column = 0
    while column < width:
        at, here = base + column * width + column, first + column
        upper = load(vector, here)
        if column + 1 < width and panels.paired[here]:
            across, lower = load(factor, at + 1), load(vector, here + 1)
            store(vector, here, fma(load(factor, at), upper, across * lower))
            store(vector, here + 1, fma(load(factor, at + width + 1), lower, across * upper))
            column += 2
        else:
            store(vector, here, load(factor, at) * upper)
            column += 1


@helper
def _subtract_row(factor: Any, vector: Any, at: int, first: int, count: int, target: int) -> None:
    total = spread(0.0)
    for k in range(count):
        total = fma(load(factor, at + k), load(vector, first + k), total)
    store(vector, target, load(vector, target) - total)


@helper
def _backward(panels: Any, factor: Any, vector: Any, panel: int, width: int) -> None:
    """Two columns at a time, so that two sums are under way at once."""
    first, base = panels.first[panel], panels.base[panel]
    rows = panels.rows[panels.row_start[panel] : panels.row_start[panel + 1]]
    for k in range(width - 1, -1, -2):
        other = max(k - 1, 0)
        right, left = load(vector, first + k), load(vector, first + other)
        for row in range(len(rows) - 1, k, -1):
            known = -load(vector, rows[row])
            right = fma(load(factor, base + row * width + k), known, right)
            left = fma(load(factor, base + row * width + other), known, left)
        store(vector, first + k, right)
        if k:
            store(vector, first + other, fma(load(factor, base + k * width + other), -right, left))
