"""Forward and back substitution with a tile's LDLᵀ, in place on vectors in elimination order."""

from typing import Any

from coopt.numerics.batched.lanes import fma, helper, load, spread, store


@helper
def substitute_forward(panels: Any, factor: Any, vector: Any) -> None:
    """Apply L⁻¹ and then D⁻¹, which leaves the reduced right-hand side in the border."""
    for panel in range(len(panels.first) - 2):
        first, base, start = panels.first[panel], panels.base[panel], panels.row_start[panel]
        width = panels.first[panel + 1] - first
        for row in range(1, panels.row_start[panel + 1] - start):
            total = spread(0.0)
            for k in range(min(row, width)):
                total = fma(load(factor, base + row * width + k), load(vector, first + k), total)
            position = panels.rows[start + row]
            store(vector, position, load(vector, position) - total)
        column = 0
        while column < width:
            at, here = base + column * width + column, first + column
            upper = load(vector, here)
            if panels.paired[here]:
                across, lower = load(factor, at + 1), load(vector, here + 1)
                store(vector, here, fma(load(factor, at), upper, across * lower))
                store(vector, here + 1, fma(load(factor, at + width + 1), lower, across * upper))
                column += 2
            else:
                store(vector, here, load(factor, at) * upper)
                column += 1


@helper
def substitute_backward(panels: Any, factor: Any, vector: Any) -> None:
    """Apply L⁻ᵀ, with the border's part of the solution given."""
    for panel in range(len(panels.first) - 3, -1, -1):
        first, base, start = panels.first[panel], panels.base[panel], panels.row_start[panel]
        width = panels.first[panel + 1] - first
        for row in range(panels.row_start[panel + 1] - start - 1, 0, -1):
            known = spread(0.0) - load(vector, panels.rows[start + row])
            for k in range(min(row, width)):
                entry = load(factor, base + row * width + k)
                store(vector, first + k, fma(entry, known, load(vector, first + k)))
