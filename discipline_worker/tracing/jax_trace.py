"""A function traced by JAX in double precision, with exact first and second derivatives."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.tracing.compression import CompressedMatrix, Product
from coopt.discipline_worker.tracing.jax_constants import Skeleton
from coopt.discipline_worker.tracing.parameters import Cut, flattened
from coopt.discipline_worker.tracing.trace import called, check_shape, without_our_frames
from coopt.numerics.linalg.sparse import Floats, Indices, Sparse
from coopt.protocol.errors import DisciplineError, ProblemError


def _double_precision() -> Any:
    """A context manager for float64, so that the user's other JAX code keeps its own setting."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    from jax.experimental import enable_x64

    return enable_x64()


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    jitted = jax.jit(function)

    def run(*arguments: Floats) -> Any:
        with _double_precision():
            return jax.tree.map(np.asarray, jitted(*arguments))

    return run


class JaxTrace:
    """A `Trace` by JAX. The user's function runs once, and all compiled code replays its jaxpr."""

    def __init__(self, discipline: Discipline, symbolic: Sequence[str]) -> None:
        from jax.extend.core import jaxpr_as_fun

        layout = layout_of(discipline)
        self._shape = layout.outputs.size, layout.inputs.size
        self._reported_names: list[str] = []
        self._joined: dict[bytes, JaxTrace] = {}
        self._jaxpr = self._traced(discipline, symbolic)
        self._differentiate(jaxpr_as_fun(self._jaxpr))

    @cached_property
    def form(self) -> tuple[Hashable, Floats] | None:
        try:
            with _double_precision():
                self._skeleton = Skeleton(self._jaxpr)
            hash(key := (self._skeleton.key(), *self._reported_names))
        except TypeError:  # a random key is no array, and a primitive's setting may be a list
            return None
        return key, self._skeleton.constants

    def with_symbols_for(self, varying: Indices) -> "JaxTrace":
        if varying.tobytes() not in self._joined:
            twin = self._joined[varying.tobytes()] = copy.copy(self)
            twin._differentiate(self._skeleton.function(varying))
        return self._joined[varying.tobytes()]

    def _differentiate(self, replay: Callable[..., Any]) -> None:
        def outputs(inputs: Any, parameters: Any) -> Any:
            return replay(inputs, parameters)[0]

        def forward(inputs: Any, parameters: Any, seed: Any) -> Any:
            return jax.jvp(lambda x: outputs(x, parameters), (inputs,), (seed,))[1]

        def reverse(inputs: Any, parameters: Any, seed: Any) -> Any:
            return jax.vjp(lambda x: outputs(x, parameters), inputs)[1](seed)[0]

        def hessian_product(inputs: Any, parameters: Any, weights: Any, seed: Any) -> Any:
            return jax.jvp(lambda x: reverse(x, parameters, weights), (inputs,), (seed,))[1]

        self._outputs = _compiled(outputs)
        self._reported = _compiled(lambda inputs, parameters: replay(inputs, parameters)[1:])
        self._forward = _compiled(jax.vmap(forward, (None, None, 0)))
        self._reverse = _compiled(jax.vmap(reverse, (None, None, 0)))
        self._hessian_product = _compiled(jax.vmap(hessian_product, (None, None, None, 0)))
        self._jacobian = CompressedMatrix(self._shape, False)
        self._hessian = CompressedMatrix((self._shape[1], self._shape[1]), True)

    def values(self, inputs: Floats, parameters: Floats) -> Floats:
        return np.stack([self._outputs(*lane) for lane in _lanes(inputs, parameters)], 1)

    def jacobian(self, inputs: Floats, parameters: Floats) -> Sparse:
        lanes = _lanes(inputs, parameters)
        return self._jacobian.evaluate(
            [(_at(self._forward, lane), _at(self._reverse, lane)) for lane in lanes]
        )

    def hessian(self, inputs: Floats, parameters: Floats, weights: Floats) -> Sparse:
        products = [
            _at(self._hessian_product, lane) for lane in _lanes(inputs, parameters, weights)
        ]
        return self._hessian.evaluate([(product, product) for product in products])

    def reported(self, inputs: Floats, parameters: Floats) -> list[dict[str, Any]]:
        if not self._reported_names:
            return [{} for _ in inputs.T]
        return [
            {
                name: value.copy() if value.ndim else value.item()
                for name, value in zip(self._reported_names, self._reported(*lane), strict=True)
            }
            for lane in _lanes(inputs, parameters)
        ]

    def _traced(self, discipline: Discipline, symbolic: Sequence[str]) -> Any:
        """Maps (inputs, parameters) to the outputs with a role as one vector, then the others."""
        layout = layout_of(discipline)

        def flat(inputs: Any, parameters: Any) -> list[Any]:
            outputs = called(discipline, symbolic, _cutting(inputs), _cutting(parameters))
            found = {k: read for k, value in outputs.items() if (read := _read(value)) is not None}
            for name in layout.model_outputs.shapes:
                check_shape(discipline, name, found[name].shape if name in found else None)
            with_roles = [found.pop(name).ravel() for name in layout.model_outputs.shapes]
            self._reported_names = list(found)
            return [jnp.concatenate([jnp.zeros(0), *with_roles]), *found.values()]

        examples = np.zeros(layout.inputs.size), flattened(discipline.parameters, symbolic)
        try:
            with _double_precision():
                return jax.make_jaxpr(flat)(*examples)
        except ProblemError:
            raise
        except Exception as error:
            raise _explained(discipline.name, error) from without_our_frames(error)


def _cutting(flat: Any) -> Cut:
    return lambda at, shape: flat[at].reshape(shape)


def _read(value: Any) -> Any:
    """An output as an array of floats, or None if it is not made of real numbers."""
    if value is None or isinstance(value, str | bytes | dict):
        return None
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        if not isinstance(value, list | tuple):
            return None
        parts = [_read(member) for member in value]
        if any(part is None for part in parts):
            return None
        return jnp.concatenate([part.ravel() for part in parts])
    return None if jnp.iscomplexobj(array) else array.astype(jnp.float64)


def _lanes(*arrays: Floats) -> list[tuple[Floats, ...]]:
    return list(zip(*(np.ascontiguousarray(array.T) for array in arrays), strict=True))


def _at(routine: Callable[..., Floats], lane: tuple[Floats, ...]) -> Product:
    return lambda seeds: routine(*lane, seeds)


def _explained(name: str, error: Exception) -> Exception:
    otherwise = 'or choose derivatives="finite-difference"'
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return ProblemError(
            f"{name}: its function branches on a variable (if, while, max, min), which cannot be "
            f"traced. Use jnp.where, jnp.maximum or jax.lax.cond, {otherwise}"
        )
    causes = error, error.__cause__
    if any(
        isinstance(cause, jax.errors.JAXTypeError | jax.errors.JAXIndexError) for cause in causes
    ):
        return ProblemError(
            f"{name}: its function needs a variable's value, which cannot be traced. Use jax.numpy "
            f"in place of numpy and math, {otherwise}"
        )
    return DisciplineError(f"{name}: its function raised {type(error).__name__}", name)
