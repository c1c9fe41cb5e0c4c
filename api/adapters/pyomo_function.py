"""A Pyomo model after its conversion to CasADi, which needs no Pyomo in a worker."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import casadi
import numpy as np

from coopt.adapters.digests import digest
from coopt.adapters.model import plain


@dataclass(frozen=True)
class PyomoFunction:
    """It takes symbols or numbers. Being plain data, equal ones are traced once and batched."""

    serialised: str = field(repr=False)
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def __call__(self, inputs: dict[str, Any]) -> dict[str, Any]:
        values = _loaded(self.serialised).call([_column(inputs[name]) for name in self.inputs])
        return {
            name: plain(value.full().ravel()) if isinstance(value, casadi.DM) else value
            for name, value in zip(self.outputs, values, strict=True)
        }

    def fingerprint(self) -> dict[str, str]:
        return {"Pyomo model": digest(self.serialised, self.inputs, self.outputs)}


@lru_cache
def _loaded(serialised: str) -> Any:
    return casadi.Function.deserialize(serialised)


def _column(value: Any) -> Any:
    if isinstance(value, casadi.SX):
        return casadi.vec(value.T)
    return casadi.DM(np.ravel(value).astype(np.float64))
