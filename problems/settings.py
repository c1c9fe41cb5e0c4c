"""Checks the settings that the built-in problems take."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

from coopt import ProblemError

UNTRACED = ("exact", "jacobian", "finite-difference", "complex-step")
DERIVATIVES = (*UNTRACED, "casadi", "jax")


def check_count(problem: str, name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ProblemError(f"{problem}: {name} takes an int of {least} or more, not {value!r}")


def check_number(
    problem: str, name: str, value: object, low: float, high: float = math.inf
) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high):
        wanted = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
        raise ProblemError(f"{problem}: {name} takes a number {wanted}, not {value!r}")


def derivative_arguments(
    problem: str,
    derivatives: str,
    jacobian: Callable[..., Any],
    hessian: Callable[..., Any],
    offered: Sequence[str] = DERIVATIVES,
) -> dict[str, Any]:
    """The arguments of a `Discipline` for the setting `derivatives`."""
    if derivatives not in offered:
        raise ProblemError(
            f"{problem}: derivatives takes one of {', '.join(offered)}, not {derivatives!r}"
        )
    if derivatives == "exact":
        return {"jacobian": jacobian, "hessian": hessian}
    if derivatives == "jacobian":
        return {"jacobian": jacobian}
    return {"derivatives": derivatives}
