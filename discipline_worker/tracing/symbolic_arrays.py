"""CasADi symbols wrapped as numpy scalars and arrays, for code that fails on CasADi matrices.

An `Entry` is one scalar expression, and `Entries` is an object array of them. Shapes, indexing and
broadcasting are therefore numpy's own. Elementwise functions, and those that numpy computes by
branching on values, are redirected to CasADi.
"""

import operator
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

SX = casadi.SX


_SAME_NAME = "sin cos tan sinh cosh tanh exp expm1 log log10 log1p sqrt fabs floor ceil sign"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in _SAME_NAME.split()},
    **{
        name: getattr(casadi, name) for name in ("fmin", "fmax", "fmod", "hypot", "copysign", "erf")
    },
    **{
        f"arc{name}": getattr(casadi, f"a{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "absolute": casadi.fabs,
    "minimum": casadi.fmin,
    "maximum": casadi.fmax,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    **dict.fromkeys(("logical_and", "bitwise_and"), casadi.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), casadi.logic_or),
    **dict.fromkeys(("logical_not", "invert"), casadi.logic_not),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: casadi.sign(x) * casadi.fabs(x) ** (1 / 3),
    "exp2": lambda x: 2**x,
    "log2": lambda x: casadi.log(x) / np.log(2),
    "logaddexp": lambda x, y: casadi.logsumexp(casadi.vertcat(x, y)),
    "expit": lambda x: 0.5 + 0.5 * casadi.tanh(x / 2),
    "remainder": lambda x, y: x - y * casadi.floor(x / y),
    "floor_divide": lambda x, y: casadi.floor(x / y),
    "clip": lambda x, low, high: casadi.fmin(casadi.fmax(x, low), high),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * (np.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: x * (180 / np.pi)),
}


class _Symbolic:
    """Dispatches numpy's functions to CasADi's."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(np.asarray(array) for array in options["out"])
        options.pop("dtype", None)
        if ufunc is not np.matmul:
            if ufunc.__name__ not in _ELEMENTWISE:
                raise TypeError(f"CasADi has no counterpart of numpy's {ufunc.__name__}")
            ufunc = _over_entries(_ELEMENTWISE[ufunc.__name__], ufunc.nin, identity=ufunc.identity)
        if method == "at":
            return ufunc.at(np.asarray(inputs[0]), inputs[1], *map(_objects, inputs[2:]))
        return _viewed(getattr(ufunc, method)(*map(_objects, inputs), **options))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return _viewed(_BRANCHING.get(function, function._implementation)(*arguments, **options))


class Entry(_Symbolic, NDArrayOperatorsMixin):
    shape, ndim, size = (), 0, 1

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __SX__(self) -> Any:
        return self.expression

    def __bool__(self) -> bool:
        return bool(self.expression)

    def __float__(self) -> float:
        return float(self.expression)

    def __getattr__(self, name: str) -> Any:
        """On an object array, `np.sin` calls each element's method `sin`, and so on."""
        if name in _ELEMENTWISE:
            return lambda *others: _applied(_ELEMENTWISE[name], self, *others)
        if name in ("sum", "mean", "copy", "item", "reshape", "ravel", "flatten", "squeeze"):
            return getattr(_objects(self).view(Entries), name)
        raise AttributeError(f"a traced number has no attribute {name!r}")

    # Like a float, an `Entry` is immutable.
    __iadd__ = NDArrayOperatorsMixin.__add__
    __isub__ = NDArrayOperatorsMixin.__sub__
    __imul__ = NDArrayOperatorsMixin.__mul__
    __itruediv__ = NDArrayOperatorsMixin.__truediv__
    __ipow__ = NDArrayOperatorsMixin.__pow__


class Entries(_Symbolic, np.ndarray[Any, Any]):
    def __SX__(self) -> Any:
        if self.ndim == 2:
            return casadi.reshape(column(self), self.shape[::-1]).T
        return column(self)

    def __matmul__(self, other: Any) -> Any:
        if hasattr(other, "tocsc"):
            return sparse_product(other.T, self.T).T
        return np.matmul(self, other)

    def astype(self, dtype: Any, *rest: Any, **options: Any) -> Any:
        """A cast to float keeps the symbols, except with `casting`, as in CasADi's type test."""
        if np.dtype(dtype).kind == "f" and "casting" not in options:
            return self.copy()
        return super().astype(dtype, *rest, **options)


def entries(flat: Any, shape: tuple[int, ...]) -> Any:
    """A column of expressions as an array of this shape, in C order. An `Entry` for no shape."""
    array = np.fromiter(map(Entry, casadi.vertsplit(casadi.densify(flat))), object, flat.numel())
    return array.reshape(shape).view(Entries) if shape else array[0]


def column(value: Any) -> Any:
    """Numbers and expressions, however nested, as one column in C order."""
    if isinstance(value, SX | casadi.DM):
        return casadi.vec(casadi.densify(SX(value)).T)
    if isinstance(value, list | tuple):
        return casadi.vertcat(SX(0, 1), *map(column, value))
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        return SX(casadi.DM(array.astype(np.float64).ravel()))
    return casadi.vertcat(SX(0, 1), *map(_expression, array.flat))


def sparse_product(matrix: Any, symbols: Any) -> Any:
    """A scipy matrix times symbols of either kind."""
    from scipy.sparse import csc_matrix

    compressed = csc_matrix(matrix, dtype=np.float64, copy=True)
    compressed.sum_duplicates()
    if isinstance(symbols, SX):
        return casadi.densify(casadi.mtimes(casadi.DM(compressed), symbols))
    product = casadi.mtimes(casadi.DM(compressed), symbols.view(Entries).__SX__())
    return entries(column(product), (matrix.shape[0], *symbols.shape[1:]))


def _expression(member: Any) -> Any:
    if isinstance(member, Entry):
        return member.expression
    if isinstance(member, np.ndarray):
        return _expression(member.item())
    if isinstance(member, str | bytes | complex):
        raise TypeError(f"{member!r} is not a real number")
    return member if isinstance(member, SX) else SX(float(member))


def _applied(function: Callable[..., Any], *members: Any) -> Entry:
    return Entry(function(*map(_expression, members)))


def _over_entries(function: Callable[..., Any], arity: int, identity: Any = None) -> Any:
    def applied(*members: Any) -> Entry:
        return _applied(function, *members)

    return np.frompyfunc(applied, arity, 1, identity=identity)


def _objects(value: Any) -> Any:
    """`value` as a plain ndarray, on which numpy does not dispatch to `_Symbolic` again."""
    if isinstance(value, SX | casadi.DM):
        shape = () if value.is_scalar() else value.shape[: 1 if value.is_column() else 2]
        value = entries(column(value), shape)
    return np.asarray(value)


def _viewed(result: Any) -> Any:
    if type(result) in (list, tuple):
        return type(result)(map(_viewed, result))
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(Entries) if result.ndim else result.item()
    return result


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return _over_entries(casadi.if_else, 3)(*map(_objects, (condition, chosen, otherwise)))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _objects(x).view(Entries)
    if ord not in (None, "fro") and x.ndim > 1 and axis is None:
        raise TypeError("only the Frobenius norm of a matrix can be traced")
    if ord in (None, 2, "fro"):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _matrix(value: Any) -> Any:
    return _objects(value).astype(object).view(Entries).__SX__()


def _solve(matrix: Any, rhs: Any) -> Any:
    return entries(column(casadi.solve(_matrix(matrix), _matrix(rhs))), _objects(rhs).shape)


def _interp(x: Any, knots: Any, values: Any) -> Any:
    """The first value, plus each segment's slope times the part of it that lies below x."""
    result = values[0]
    for k in range(len(knots) - 1):
        slope = (values[k + 1] - values[k]) / (knots[k + 1] - knots[k])
        result = result + slope * (np.minimum(np.maximum(x, knots[k]), knots[k + 1]) - knots[k])
    return result


_BRANCHING: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: lambda x, a_min, a_max: np.minimum(
        np.maximum(x, -np.inf if a_min is None else a_min), np.inf if a_max is None else a_max
    ),
    np.interp: _interp,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    np.linalg.det: lambda matrix: Entry(casadi.det(_matrix(matrix))),
}
