"""A jaxpr without its constants, and the same one with some of them as an argument."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from coopt.numerics.linalg.sparse import Floats, Indices


class Skeleton:
    """Every literal becomes a constant of the jaxpr. Those of a loop's body stay where they are."""

    def __init__(self, closed: Any) -> None:
        jaxpr = closed.jaxpr
        atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
        literals = [np.asarray(a.val, a.aval.dtype) for a in atoms if _is_float_literal(a)]
        names = jax.make_jaxpr(lambda *_: None)(*literals).jaxpr.invars
        fresh = iter(names)

        def named(own: list[Any]) -> list[Any]:
            return [next(fresh) if _is_float_literal(atom) else atom for atom in own]

        self._jaxpr = jaxpr.replace(
            constvars=[*jaxpr.constvars, *names],
            eqns=[eqn.replace(invars=named(eqn.invars)) for eqn in jaxpr.eqns],
            outvars=named(jaxpr.outvars),
        )
        self._values = [*map(np.asarray, closed.consts), *literals]
        floats = [value.ravel() for value in self._values if value.dtype.kind == "f"]
        self.constants: Floats = np.concatenate([np.zeros(0), *floats])

    def key(self) -> Hashable:
        jaxpr, numbers = self._jaxpr, dict[Any, int]()

        def described(atoms: list[Any]) -> Hashable:
            return tuple(
                (
                    a.aval,
                    repr(a.val) if isinstance(a, Literal) else numbers.setdefault(a, len(numbers)),
                )
                for a in atoms
            )

        return (
            tuple(value.tobytes() for value in self._values if value.dtype.kind != "f"),
            described([*jaxpr.constvars, *jaxpr.invars]),
            tuple(
                (eqn.primitive, *eqn.params.items(), described([*eqn.invars, *eqn.outvars]))
                for eqn in jaxpr.eqns
            ),
            described(jaxpr.outvars),
        )

    def function(self, varying: Indices) -> Callable[..., Any]:
        """Its parameters end with the `varying` constants."""

        def replay(inputs: Any, parameters: Any) -> Any:
            own = len(parameters) - len(varying)
            constants, values = jnp.asarray(self.constants).at[varying].set(parameters[own:]), []
            for value in self._values:
                if value.dtype.kind == "f":
                    part, constants = constants[: value.size], constants[value.size :]
                    values.append(part.reshape(value.shape).astype(value.dtype))
                else:
                    values.append(value)
            return jaxpr_as_fun(ClosedJaxpr(self._jaxpr, values))(inputs, parameters[:own])

        return replay


def _is_float_literal(atom: Any) -> bool:
    return isinstance(atom, Literal) and atom.aval.dtype.kind == "f"
