"""Reads the bounds and the scaling of an OpenMDAO design variable or response."""

from typing import Any

import numpy as np
import openmdao

from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.declarations import NO_BOUND

# Before 3.44, OpenMDAO stores limits scaled, and a driver's unscaled values ignore declared units.
STORES_SCALED = tuple(map(int, openmdao.__version__.split(".")[:2])) < (3, 44)


def stored_scaling(meta: dict[str, Any]) -> tuple[Floats, Floats]:
    """The adder and the scaler for which stored = (declared + adder) · scaler."""
    adder, scaler = (meta[key] if STORES_SCALED else None for key in ("adder", "scaler"))
    return (
        np.full(meta["size"], 0.0 if adder is None else adder, dtype=np.float64),
        np.full(meta["size"], 1.0 if scaler is None else scaler, dtype=np.float64),
    )


def unscaled(meta: dict[str, Any], stored: Floats) -> Floats:
    adder, scaler = stored_scaling(meta)
    return stored / scaler - adder


def limits(meta: dict[str, Any]) -> tuple[Floats, Floats]:
    """Lower and upper limits of the declared entries, unscaled, in the declared units."""

    def side(key: str, default: float) -> Floats:
        given = meta[key] if meta.get("equals") is None else meta["equals"]
        values = np.full(meta["size"], default if given is None else given, dtype=np.float64)
        return np.where(np.abs(values) >= NO_BOUND, default, unscaled(meta, values))

    return side("lower", -np.inf), side("upper", np.inf)


def magnitude(meta: dict[str, Any]) -> Floats | None:
    """The change that `ref` or `scaler` makes 1, if the model gives either."""
    if all(meta[key] is None for key in ("ref", "ref0", "scaler")):
        return None
    scaler = meta["scaler" if STORES_SCALED else "total_scaler"]
    return np.full(meta["size"], 1.0 if scaler is None else 1 / np.abs(scaler))


def sense(meta: dict[str, Any]) -> float:
    """OpenMDAO maximises an objective whose scaler is negative."""
    return 1.0 if meta["total_scaler"] is None else float(np.sign(meta["total_scaler"]).item())
