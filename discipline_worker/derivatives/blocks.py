"""Checks the blocks of a user's Jacobian, product or Hessian, and turns them into entries."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.returned import by_name, numbers, squeezed
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.numerics.linalg.sparse import Mask
from coopt.protocol.errors import ProblemError, near_name
from coopt.records import record


@record
class GivenJacobian:
    """The user's entries, and the rows that they are the whole of."""

    entries: Entries
    rows: Mask


def jacobian_entries(
    returned: object, discipline: Discipline, roleless: Collection[str]
) -> GivenJacobian:
    outputs, inputs = layout_of(discipline).model_outputs, layout_of(discipline).model_inputs
    what = f"{discipline.name}: its Jacobian"
    parts, given = [], np.zeros(outputs.size, bool)
    for output, row in _named(returned, outputs.shapes, roleless, what, "output"):
        given[outputs.slices[output]] = True
        within = f'{what} of "{output}"'
        for name, block in _named(row, inputs.shapes, discipline.parameters, within, "input"):
            shapes = outputs.shapes[output], inputs.shapes[name]
            entries = _block(block, *shapes, f'{within} by "{name}"')
            parts.append(entries.shifted(outputs.slices[output].start, inputs.slices[name].start))
    return GivenJacobian(Entries.joined(parts), given)


def product_entries(returned: object, discipline: Discipline) -> Entries:
    """As a matrix of one row."""
    inputs, what = layout_of(discipline).model_inputs, f"{discipline.name}: its vjp"
    return Entries.joined(
        _block(block, (), inputs.shapes[name], f'{what} by "{name}"').shifted(
            0, inputs.slices[name].start
        )
        for name, block in _named(returned, inputs.shapes, discipline.parameters, what, "input")
    )


def hessian_entries(returned: object, discipline: Discipline) -> Entries:
    """The lower triangle, whichever triangles and mirrored blocks were given."""
    inputs = layout_of(discipline).model_inputs
    what = f"{discipline.name}: its Hessian"
    blocks: dict[tuple[int, int], Entries] = {}
    for first, row in _named(returned, inputs.shapes, discipline.parameters, what, "input"):
        within = f'{what} by "{first}"'
        for second, block in _named(row, inputs.shapes, discipline.parameters, within, "input"):
            shapes = inputs.shapes[first], inputs.shapes[second]
            corner = inputs.slices[first].start, inputs.slices[second].start
            blocks[corner] = _block(block, *shapes, f'{within} and "{second}"').shifted(*corner)
    parts = []
    for top, left in sorted({(max(corner), min(corner)) for corner in blocks}):
        both = Entries.joined(blocks[at] for at in {(top, left), (left, top)} if at in blocks)
        below, above = both.where(both.rows > both.columns), both.where(both.rows < both.columns)
        parts.append(both.where(both.rows == both.columns))
        parts.append(below if below.values.any() or not len(above.rows) else above.transposed())
    return Entries.joined(parts)


def _named(
    returned: object, known: Mapping[str, Any], ignored: Collection[str], what: str, kind: str
) -> Iterator[tuple[str, Any]]:
    for name, member in by_name(returned, what, f"{kind} name").items():
        if name not in known and name not in ignored:
            raise ProblemError(f'{what} names "{name}", which is no {kind}{near_name(name, known)}')
        if name in known and member is not None:
            yield name, member


def _block(block: Any, down: tuple[int, ...], across: tuple[int, ...], what: str) -> Entries:
    shape = math.prod(down), math.prod(across)
    sparse = hasattr(block, "tocoo")
    array: Any = block.tocoo() if sparse else numbers(block)
    if array is None or array.dtype.kind == "c":
        raise ProblemError(f"{what} must hold real numbers, as an array or a scipy-sparse matrix")
    if array.shape == () and array == 0:
        return Entries.joined([])
    if squeezed(array.shape) not in (squeezed(shape), squeezed(down + across)):
        hint = ": is it transposed?" if array.shape == shape[::-1] else ""
        needed = shape if down else across
        raise ProblemError(f"{what} has the shape {array.shape}, but needs {needed}{hint}")
    places: Any
    if sparse:
        places, values = np.ravel_multi_index(array.coords, array.shape), array.data
    else:
        places = np.flatnonzero(array)
        values = array.reshape(-1)[places]
    rows, columns = np.divmod(places, shape[1])
    return Entries(rows, columns, values.astype(np.float64))
