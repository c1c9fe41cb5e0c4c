"""Traces the user's function with CasADi symbols, and checks the trace against a numeric call.

The function first gets CasADi matrices, which trace whole vectors at once. They behave unlike numpy
arrays in places (masks, `reshape`, broadcasting), so the trace is compared with one call on
numbers. If tracing or the comparison fails, the function gets numpy arrays of symbols instead.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import casadi
import numpy as np

from coopt.discipline_worker.derivatives.returned import TruthValue
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.tracing.parameters import Cut, Shape, flattened
from coopt.discipline_worker.tracing.symbolic_arrays import column, entries, sparse_product
from coopt.discipline_worker.tracing.trace import called, check_shape, without_our_frames
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.declarations import joined
from coopt.protocol.errors import DisciplineError, EvaluationError, ProblemError
from coopt.records import comparable

SX = casadi.SX

# The relative tolerance of that comparison. A wrong trace differs in the leading digits, and code
# in single precision in the seventh.
AGREEMENT = 1e-5
# Compare this far from the start, relatively. Starts are often all 0 or all 1, which would hide
# permuted entries.
NUDGE = 0.05


class _NeedsNumber(Exception):
    """The function asked a symbol for its value."""


@comparable
class Expressions:
    inputs: Any
    parameters: Any
    outputs: Any  # those with a role, as one column
    reported: dict[str, tuple[Any, Shape]]  # the others


def expressions(discipline: Discipline, symbolic: Sequence[str]) -> Expressions:
    point, parameters = _sample_point(discipline), flattened(discipline.parameters, symbolic)
    plain = _plain_outputs(discipline, point)
    if isinstance(plain, TruthValue):  # traced, a comparison would pass for a number
        raise plain
    failures = []
    for shaped in (_as_matrix, entries):
        try:
            traced = _traced(discipline, symbolic, shaped, plain)
            if isinstance(plain, dict):
                _compare(discipline, traced, plain, point, parameters)
            return traced
        except Exception as error:
            failures.append(error)
    raise _explained(discipline, failures, plain)


def _as_matrix(flat: Any, shape: Shape) -> Any:
    if len(shape) > 2:
        return entries(flat, shape)
    return casadi.reshape(flat, shape[::-1]).T if len(shape) == 2 else flat


def _traced(
    discipline: Discipline,
    symbolic: Sequence[str],
    shaped: Callable[[Any, Shape], Any],
    plain: dict[str, Floats] | Exception,
) -> Expressions:
    layout = layout_of(discipline)
    inputs = SX.sym("x", layout.inputs.size)
    parameters = SX.sym("p", len(flattened(discipline.parameters, symbolic)))

    def cutting(flat: Any) -> Cut:
        return lambda at, shape: shaped(flat[at], shape)

    found = _outputs(discipline, symbolic, cutting(inputs), cutting(parameters))
    with_roles = [found.pop(name)[0] for name in layout.model_outputs.shapes]
    if isinstance(plain, dict):
        for name in found.keys() & plain.keys():
            if plain[name].size == found[name][0].numel() and not _is_column(plain[name].shape):
                found[name] = found[name][0], plain[name].shape
    return Expressions(inputs, parameters, casadi.vertcat(SX(0, 1), *with_roles), found)


def _outputs(
    discipline: Discipline, symbolic: Sequence[str], variables: Cut, parameters: Cut
) -> dict[str, tuple[Any, Shape]]:
    """The numeric outputs of one call, each as a column with its shape."""
    with _tracing():
        outputs = called(discipline, symbolic, variables, parameters)
        found = {name: read for name, value in outputs.items() if (read := _read(value))}
    for name in layout_of(discipline).model_outputs.shapes:
        check_shape(discipline, name, found[name][1] if name in found else None)
    return found


def _is_column(shape: Shape) -> bool:
    """Whether a numeric output may be a vector that a CasADi function turned into a column."""
    return len(shape) == 2 and shape[1] == 1


def _read(value: Any) -> tuple[Any, Shape] | None:
    """An output as a column with its shape, or None if it is not made of numbers."""
    try:
        flat = column(value)
    except (TypeError, ValueError):
        return None
    if hasattr(value, "shape"):
        shape = tuple(value.shape)
    else:
        shape = (flat.numel(),) if np.iterable(value) else ()
    if isinstance(value, SX | casadi.DM) and shape[1:] == (1,):
        shape = () if shape[0] == 1 else shape[:1]
    return flat, shape


@contextmanager
def _tracing() -> Iterator[None]:
    """Patch two things while the user's function runs. Neither affects ordinary numbers.

    `float` of a symbol raises, where CasADi would silently return NaN. And a scipy sparse matrix
    can multiply symbols, where scipy would raise without trying the other operand's method.
    """
    as_float = SX.__float__

    def checked_float(symbol: Any) -> Any:
        if not symbol.is_constant():
            raise _NeedsNumber("a traced variable has no value")
        return as_float(symbol)

    with ExitStack() as undo:
        undo.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", r"\s*casadi", FutureWarning)
        undo.enter_context(np.errstate(all="ignore"))
        undo.callback(setattr, SX, "__float__", as_float)
        SX.__float__ = checked_float
        if sparse := sys.modules.get("scipy.sparse"):
            owner: Any = next(c for c in sparse.csr_array.__mro__ if "__matmul__" in vars(c))
            product = owner.__matmul__

            def any_product(matrix: Any, other: Any) -> Any:
                if isinstance(other, SX) or getattr(other, "dtype", None) == np.dtype(object):
                    return sparse_product(matrix, other)
                return product(matrix, other)

            undo.callback(setattr, owner, "__matmul__", product)
            owner.__matmul__ = any_product
        yield


def _sample_point(discipline: Discipline) -> Floats:
    layout = layout_of(discipline)
    variables = layout.local + layout.reads
    lower, upper = joined(variables, "lower"), joined(variables, "upper")
    start = np.clip(np.nan_to_num(joined(variables, "start")), lower, upper)
    reach = NUDGE * np.where(start == 0, 1, abs(start))
    low, high = np.maximum(lower, start - reach), np.minimum(upper, start + reach)
    scattered = np.arange(1, len(start) + 1) * np.sqrt(2) % 1
    return np.asarray(np.minimum(low + scattered * (high - low), high))


def _plain_outputs(discipline: Discipline, point: Floats) -> dict[str, Floats] | Exception:
    """The numeric outputs of a call with numbers, or the exception that it raised."""

    def cut(at: slice, shape: Shape) -> Any:
        return point[at].reshape(shape).copy() if shape else point[at][0]

    try:
        found = _outputs(discipline, (), cut, cut)
        return {k: casadi.evalf(flat).full().reshape(shape) for k, (flat, shape) in found.items()}
    except Exception as error:
        return error


def _compare(
    discipline: Discipline,
    traced: Expressions,
    plain: dict[str, Floats],
    point: Floats,
    parameters: Floats,
) -> None:
    slots = layout_of(discipline).model_outputs
    columns = {name: traced.outputs[at] for name, at in slots.slices.items()}
    # Skip reported outputs that are constant in the trace: one such as the call's duration differs
    # between calls.
    columns |= {
        name: flat
        for name, (flat, _) in traced.reported.items()
        if name in plain and not flat.is_constant()
    }
    function = casadi.Function("sample", [traced.inputs, traced.parameters], [*columns.values()])
    for name, answer in zip(columns, function.call([point, parameters]), strict=True):
        if not _agree(answer.full().ravel(), plain[name].ravel()):
            raise ProblemError(
                f'{discipline.name}: output "{name}" differs between a call with numbers and a '
                "call with CasADi's symbols. A traced function may depend on nothing but its "
                "inputs' values: not on their type, on chance or on earlier calls"
            )


def _agree(traced: Floats, plain: Floats) -> bool:
    finite = np.isfinite(plain)
    slack = AGREEMENT * abs(plain[finite]).max(initial=AGREEMENT)
    return traced.shape == plain.shape and bool(
        (abs(traced[finite] - plain[finite]) <= slack).all()
    )


def _explained(
    discipline: Discipline, failures: list[Exception], plain: dict[str, Floats] | Exception
) -> Exception:
    """The error for a function that could be traced in neither way."""
    name, last = discipline.name, failures[-1]
    otherwise = 'or choose derivatives="finite-difference"'
    error: Exception
    if "truth value of a CasADi" in str(last):
        error = ProblemError(
            f"{name}: its function branches on a variable (if, while, max, min), which cannot be "
            f"traced. Use np.where, np.maximum or casadi.if_else, {otherwise}"
        )
    elif isinstance(last, _NeedsNumber) or isinstance(last.__cause__, _NeedsNumber):
        error = ProblemError(
            f"{name}: its function turns a variable into a float, which cannot be traced. Use "
            "np.exp in place of math.exp, and collect results in a list or in np.zeros_like(x) in "
            f"place of an array of floats, {otherwise}"
        )
    elif declared := [e for e in (plain, *failures[::-1]) if isinstance(e, ProblemError)]:
        return declared[0]
    elif isinstance(plain, Exception) and not isinstance(plain, EvaluationError):
        error = DisciplineError(f"{name}: its function raised {type(plain).__name__}", name)
        last = plain
    else:
        error = ProblemError(
            f"{name}: CasADi cannot trace its function ({type(last).__name__}: {last}). Write it "
            f"with numpy's or CasADi's own functions, {otherwise}"
        )
    error.__cause__ = without_our_frames(last)
    return error
