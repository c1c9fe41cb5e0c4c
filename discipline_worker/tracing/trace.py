"""What CasADi's and JAX's traces share: their interface, and the call of the user's function."""

import math
from collections.abc import Hashable, Mapping, Sequence
from types import TracebackType
from typing import Any, Protocol

from coopt.discipline_worker.derivatives.returned import refuse_truth_value
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.tracing.parameters import Cut, Shape, with_symbols
from coopt.numerics.linalg.sparse import Floats, Indices, Sparse
from coopt.protocol.errors import ProblemError, near_name


class Trace(Protocol):
    """One function with its derivatives. Every array is (entries, lanes), and may hold NaN."""

    def values(self, inputs: Floats, parameters: Floats) -> Floats: ...

    def jacobian(self, inputs: Floats, parameters: Floats) -> Sparse: ...

    def hessian(self, inputs: Floats, parameters: Floats, weights: Floats) -> Sparse: ...

    def reported(self, inputs: Floats, parameters: Floats) -> list[dict[str, Any]]:
        """Each lane's numeric outputs that have no role, by the model's names."""
        ...

    @property
    def form(self) -> tuple[Hashable, Floats] | None:
        """A key that is equal for traces which differ only in their constants, and those."""
        ...

    def with_symbols_for(self, varying: Indices) -> "Trace":
        """The trace in which these of its constants are further parameters."""
        ...


def called(
    discipline: Discipline, symbolic: Sequence[str], variables: Cut, parameters: Cut
) -> dict[str, Any]:
    """Call the user's function on symbols, and check that it returns each declared output."""
    layout = layout_of(discipline)
    slots = layout.model_inputs
    inputs = {name: variables(slots.slices[name], shape) for name, shape in slots.shapes.items()}
    outputs = discipline.function(
        {**with_symbols(discipline.parameters, symbolic, parameters), **inputs}
    )
    if not isinstance(outputs, Mapping):
        raise ProblemError(
            f"{discipline.name}: its function must return a dict of outputs by name, "
            f"not a {type(outputs).__name__}"
        )
    for name in layout.model_outputs.shapes:
        if name not in outputs:
            raise ProblemError(
                f'{discipline.name}: its function returned no output "{name}"'
                f"{near_name(name, outputs)}"
            )
        refuse_truth_value(outputs[name], f'{discipline.name}: output "{name}"')
    return dict(outputs)


def without_our_frames(error: BaseException) -> BaseException:
    """Remove this package's frames from the tracebacks of `error` and its causes."""
    for raised in filter(None, (error, error.__cause__, error.__context__)):
        raised.__traceback__ = _foreign(raised.__traceback__)
    return error


def _foreign(entry: TracebackType | None) -> TracebackType | None:
    entries = []
    while entry is not None:
        if entry.tb_frame.f_globals.get("__package__") != __package__:
            entries.append(entry)
        entry = entry.tb_next
    kept = None
    for own in reversed(entries):
        kept = TracebackType(kept, own.tb_frame, own.tb_lasti, own.tb_lineno)
    return kept


def check_shape(discipline: Discipline, name: str, shape: Shape | None) -> None:
    """Refuse a declared output of the wrong shape. `shape` is None if it is not numeric."""
    declared = layout_of(discipline).model_outputs.shapes[name]
    what = f'{discipline.name}: output "{name}"'
    if shape is None:
        raise ProblemError(f"{what} is not made of real numbers")
    if math.prod(shape) != math.prod(declared):
        raise ProblemError(
            f"{what} has {math.prod(shape)} values, {math.prod(declared)} were declared"
        )
    ours, theirs = ([n for n in s if n > 1] for s in (declared, shape))
    if len(ours) > 1 and len(theirs) > 1 and ours != theirs:
        raise ProblemError(f"{what} has the shape {shape}, but {declared} was declared")
