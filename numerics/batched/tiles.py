"""The kernels of the static-pivot factorisation, which process a batch eight lanes at a time.

The factor of tile t begins at t times the size of a factor without its border. The border's panel
is needed only until it is copied out, so the next tile's factor overwrites it.

A matrix's `values` are a tuple of arrays, read as if concatenated.
"""

from typing import Any

from coopt.numerics.batched.elimination import assemble, eliminate
from coopt.numerics.batched.lanes import (
    WIDTH,
    fabs,
    fma,
    helper,
    if_less,
    kernel,
    load,
    read,
    spread,
    store,
    write,
)
from coopt.numerics.batched.substitution import substitute_backward, substitute_forward

# A pivot that is zero up to rounding leaves a small relative residual but a huge solution. So the
# size of a row's terms is added to its residual with this weight: for a right-hand side of about 1,
# terms of 1e14 count as a residual of 1e-4.
GROWTH_WEIGHT = 1e-18


@kernel
def factor_tiles(
    panels: Any, values: Any, probe: Any, factors: Any, scratch: Any, schur: Any, summary: Any
) -> None:
    """Factorise. `summary` gets the count of negative eigenvalues and the test solve's residual."""
    inside, size = panels.first[-2], panels.first[-1]
    for lane in range(0, schur.shape[1], WIDTH):
        factor = factors[lane * panels.base[-2] :]
        assemble(panels, values, lane, factor)
        write(summary, 0, lane, eliminate(panels, factor, scratch))
        not_finite, entry = spread(0.0), 0
        for row in range(size - inside):
            for column in range(row + 1):
                value = load(factor, panels.base[-2] + row * (size - inside) + column)
                write(schur, entry, lane, value)
                not_finite += value - value
                entry += 1
        residual = _probe_residual(panels, values, lane, factor, probe, scratch)
        write(summary, 1, lane, residual + not_finite)


@helper
def _probe_residual(
    panels: Any, values: Any, lane: int, factor: Any, probe: Any, scratch: Any
) -> Any:
    """The componentwise backward error of solving M·x = `probe`, plus a term for growth.

    It is NaN if that of any row is.
    """
    inside, size = panels.first[-2], panels.first[-1]
    solution, residual, terms = scratch, scratch[size * WIDTH :], scratch[2 * size * WIDTH :]
    for k in range(size):
        store(solution, k, spread(probe[k]))
        store(residual, k, spread(-probe[k]))
        store(terms, k, spread(abs(probe[k])))
    substitute_forward(panels, factor, solution)
    for k in range(inside, size):
        store(solution, k, spread(0.0))
    substitute_backward(panels, factor, solution)
    entry = 0
    for part in values:
        for k in range(len(part)):
            row, column = panels.entry_rows[entry + k], panels.entry_columns[entry + k]
            value = read(part, k, lane)
            _add_term(residual, terms, row, value * load(solution, column))
            if row != column:
                _add_term(residual, terms, column, value * load(solution, row))
        entry += len(part)
    worst = not_finite = spread(0.0)
    for k in range(inside):
        relative = fabs(load(residual, k)) / load(terms, k)
        relative += load(terms, k) * spread(GROWTH_WEIGHT)
        worst = if_less(worst, relative, relative, worst)
        not_finite += relative - relative
    return worst + not_finite


@helper
def _add_term(residual: Any, terms: Any, row: int, term: Any) -> None:
    store(residual, row, load(residual, row) + term)
    store(terms, row, load(terms, row) + fabs(term))


@kernel
def solve_tiles(
    panels: Any, factors: Any, forward: bool, given: Any, scratch: Any, out: Any
) -> None:
    for lane in range(0, given.shape[1], WIDTH):
        factor = factors[lane * panels.base[-2] :]
        for k in range(len(panels.order)):
            store(scratch, k, read(given, panels.order[k], lane))
        if forward:
            substitute_forward(panels, factor, scratch)
        else:
            substitute_backward(panels, factor, scratch)
        for k in range(len(panels.order)):
            write(out, panels.order[k], lane, load(scratch, k))


@kernel
def add_product(rows: Any, columns: Any, values: Any, vector: Any, out: Any) -> None:
    """Add the product of a symmetric matrix, given as one triangle, and `vector`."""
    entry = 0
    for part in values:
        for k in range(len(part)):
            row, column = rows[entry + k], columns[entry + k]
            for lane in range(0, out.shape[1], WIDTH):
                value = read(part, k, lane)
                write(out, row, lane, fma(value, read(vector, column, lane), read(out, row, lane)))
                if row != column:
                    mirrored = fma(value, read(vector, row, lane), read(out, column, lane))
                    write(out, column, lane, mirrored)
        entry += len(part)
