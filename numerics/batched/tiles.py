"""The kernels of the static-pivot factorisation, which process a batch one tile at a time.

The factor of tile t begins at t times the size of a factor without its border. The border's panel
is needed only until it is copied out, so the next tile's factor overwrites it.

A matrix's `values` are a tuple of arrays, read as if concatenated.
"""

from typing import Any

from coopt.numerics.batched.elimination import assemble, eliminate
from coopt.numerics.batched.lanes import (
    VectorKernel,
    fabs,
    fma,
    larger,
    load,
    read,
    spread,
    store,
    write,
)
from coopt.numerics.batched.substitution import substitute_backward, substitute_forward
from coopt.numerics.compiler.parts import WIDTH, helper


@VectorKernel
def factor_tiles(
    panels: Any, values: Any, probe: Any, rhs: Any, factors: Any, scratch: Any, found: Any
) -> None:
    """Factorise, with the forward substitution of each of the two `rhs`, which may be empty.

    `found` is the Schur complement, a summary, and those two substitutions. The summary has the
    count of negative eigenvalues, and what `_probed` finds.
    """
    schur, summary, forward = found
    inside, size = panels.first[-2], panels.first[-1]
    stride = size * WIDTH
    vectors = scratch[: (3 if len(rhs[0]) else 1) * stride]
    for lane in range(0, schur.shape[1], WIDTH):
        factor, at = factors[lane * panels.base[-2] :], 0
        assemble(panels, values, lane, factor)
        for k in range(size):
            store(vectors, k, probe[k])
        for given in rhs:
            at += size
            for k in range(len(given)):
                store(vectors, at + panels.position[k], read(given, k, lane))
        write(summary, 0, lane, eliminate(panels, factor, scratch[3 * stride :], vectors))
        at = 0
        for out in forward:
            at += size
            for k in range(len(out)):
                write(out, k, lane, load(vectors, at + panels.position[k]))
        not_finite, entry = spread(0.0), 0
        for row in range(size - inside):
            for column in range(row + 1):
                value = load(factor, panels.base[-2] + row * (size - inside) + column)
                write(schur, entry, lane, value)
                not_finite += value - value
                entry += 1
        residual, growth = _probed(panels, values, lane, factor, probe, scratch)
        write(summary, 1, lane, residual + not_finite)
        write(summary, 2, lane, growth)


@helper
def _probed(panels: Any, values: Any, lane: int, factor: Any, probe: Any, scratch: Any) -> Any:
    """The componentwise backward error of solving M·x = `probe`, and the largest terms of a row.

    `scratch` begins with the forward substitution of the probe. The error is NaN if any row's is.
    """
    inside, size = panels.first[-2], panels.first[-1]
    solution, residual, terms = scratch, scratch[size * WIDTH :], scratch[2 * size * WIDTH :]
    for k in range(size):
        store(residual, k, spread(-probe[k]))
        store(terms, k, spread(abs(probe[k])))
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
    worst = growth = not_finite = spread(0.0)
    for k in range(inside):
        relative = fabs(load(residual, k)) / load(terms, k)
        worst, growth = larger(worst, relative), larger(growth, load(terms, k))
        not_finite += relative - relative
    return worst + not_finite, growth


@helper
def _add_term(residual: Any, terms: Any, row: int, term: Any) -> None:
    store(residual, row, load(residual, row) + term)
    store(terms, row, load(terms, row) + fabs(term))


@VectorKernel
def forward_tiles(panels: Any, factors: Any, given: Any, scratch: Any, out: Any) -> None:
    for lane in range(0, out.shape[1], WIDTH):
        for k in range(len(out)):
            store(scratch, panels.position[k], read(given, k, lane))
        substitute_forward(panels, factors[lane * panels.base[-2] :], scratch)
        for k in range(len(out)):
            write(out, k, lane, load(scratch, panels.position[k]))


@VectorKernel
def backward_tiles(
    panels: Any, factors: Any, given: Any, weight: float, scratch: Any, out: Any
) -> None:
    """From the first of the `given` plus `weight` times the second. The third is the border's."""
    work, more, border = given
    for lane in range(0, out.shape[1], WIDTH):
        for k in range(len(out)):
            store(scratch, panels.position[k], weight * read(more, k, lane) + read(work, k, lane))
        for k in range(len(border)):
            store(scratch, panels.first[-2] + k, read(border, k, lane))
        substitute_backward(panels, factors[lane * panels.base[-2] :], scratch)
        for k in range(len(out)):
            write(out, k, lane, load(scratch, panels.position[k]))


@VectorKernel
def residual_tiles(
    panels: Any, values: Any, given: Any, weight: float, scratch: Any, out: Any, sizes: Any
) -> None:
    """rhs + weight·more - K·solution, of the three that are `given`.

    `sizes` gets the largest magnitudes: of that residual off the border, which is NaN if any entry
    is, of the solution, and of the right-hand side.
    """
    rhs, more, solution = given
    known, sums = scratch, scratch[len(out) * WIDTH :]
    for lane in range(0, out.shape[1], WIDTH):
        worst = longest = most = not_finite = spread(0.0)
        for k in range(len(out)):
            value = read(solution, k, lane)
            longest = larger(longest, fabs(value))
            store(known, panels.position[k], value)
            store(sums, k, 0.0)
        entry = 0
        for part in values:
            for k in range(len(part)):
                row, column = panels.entry_rows[entry + k], panels.entry_columns[entry + k]
                value = read(part, k, lane)
                store(sums, row, fma(value, load(known, column), load(sums, row)))
                if row != column:
                    store(sums, column, fma(value, load(known, row), load(sums, column)))
            entry += len(part)
        for k in range(len(out)):
            wanted = weight * read(more, k, lane) + read(rhs, k, lane)
            miss, most = wanted - load(sums, panels.position[k]), larger(most, fabs(wanted))
            write(out, k, lane, miss)
            if panels.position[k] < panels.first[-2]:
                worst = larger(worst, fabs(miss))
                not_finite += miss - miss
        write(sizes, 0, lane, worst + not_finite)
        write(sizes, 1, lane, longest)
        write(sizes, 2, lane, most)
