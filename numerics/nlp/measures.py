"""The scalars that each worker reports of a point or a step, and how they are combined."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import field, fields
from functools import cache
from typing import Any, TypeVar

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.model import Region
from coopt.records import comparable

Measure = TypeVar("Measure")

# A variable this many times its starting magnitude has run away: doubles resolve little more.
RUNAWAY = 1e15
# When one has run away, the message also names those beyond this.
RUNNING = 1e-4 * RUNAWAY
# Beyond this many times its starting magnitude, a variable's stationarity is judged by relative
# moves, so that -log(x) is not "optimal" at 1e8.
FAR = 1e4
# Scaling by the starting point may loosen a tolerance by at most this factor.
MAX_LOOSENING = 100.0


def _summed() -> Any:
    return field(default=0.0, metadata={"total": sum})


def _largest() -> Any:
    return field(default=0.0, metadata={"total": max})


def _smallest(default: float) -> Any:
    return field(default=default, metadata={"total": min})


@comparable
class Merit:
    """What the filter needs of a point. These are separate measures, not a merit function."""

    objective: float = _summed()
    barrier: float = _summed()  # the barrier function, before it is multiplied by μ
    infeasibility: float = _summed()  # θ, the ℓ1 norm of the rows' residuals
    squares: float = _summed()  # the sum of their squares
    worst: float = _largest()  # the largest of them

    SCHEMA = "Merit: objective barrier infeasibility squares worst"


@comparable
class KktResiduals:
    """How far an iterate is from the optimality conditions."""

    stationarity: float = _largest()
    unexplained: float = _largest()  # stationarity beyond the uncertainty of differences
    uncertainty: float = _largest()  # the error of finite differences in stationarity
    violation: float = _largest()
    largest_product: float = _largest()  # of a distance to a bound (a gap) and its multiplier
    smallest_product: float = _smallest(1e300)
    products: float = _summed()
    pairs: float = _summed()  # the number of complementarity products
    multipliers: float = _summed()  # their ℓ1 norm
    rows: float = _summed()
    objective_terms: float = _largest()  # the largest |variable · slope of the objective|
    noise: float = _summed()  # in the Lagrangian's value
    row_noise: float = _largest()
    runaway: float = _largest()  # 1 if a variable has run away

    SCHEMA = (
        "Errors: stationarity unexplained uncertainty violation largest_product smallest_product "
        "products pairs multipliers rows objective_terms noise row_noise runaway"
    )


@comparable
class StepInfo:
    """How far a step can go, and what it promises."""

    primal: float = _smallest(1.0)  # the longest length that keeps the variables inside
    dual: float = _smallest(1.0)  # and the bounds' multipliers positive
    slope: float = _summed()  # the directional derivative of the filter's objective φ
    size: float = _largest()  # the largest move, relative to 1 + |variable|
    multiplier: float = _largest()  # the largest of the rows' multipliers after a full step
    curvature: float = _summed()  # SQP: stepᵀ·Hessian·step
    squares: float = _summed()  # SQP: stepᵀ·step
    infeasibility: float = _summed()  # SQP: of the linearised rows, after the step
    second_order: float = _summed()  # SQP: extra violation from the rows' estimated Hessians
    overshoot: float = _summed()  # how far a full step passes the bounds, each over its gap
    dual_overshoot: float = _summed()  # and how far their multipliers pass zero

    SCHEMA = (
        "Reach: primal dual slope size multiplier curvature squares infeasibility bend overshoot "
        "dual_overshoot"
    )


@comparable
class Accuracy:
    """Largest entries of the Newton system's residual, solution and right-hand side."""

    residual: float = _largest()
    solution: float = _largest()
    rhs: float = _largest()

    SCHEMA = "Accuracy: residual solution rhs"


@cache
def _rules(kind: Any) -> tuple[list[Callable[..., float]], Callable[[Any], Any]]:
    """How each field is combined, and what reads them all."""
    names = [member.name for member in fields(kind)]
    return [member.metadata["total"] for member in fields(kind)], operator.attrgetter(*names)


def total(parts: Sequence[Measure]) -> Measure:
    """Combine the measures of several workers or batches, each field by its own rule."""
    if len(parts) == 1:
        return parts[0]
    kind: Any = type(parts[0])
    rules, values = _rules(kind)
    columns = zip(*map(values, parts), strict=True)
    whole: Measure = kind(*map(operator.call, rules, columns))
    return whole


def largest(values: Floats) -> float:
    """The ∞-norm, which is 0 for no entries."""
    return abs(float(max(values.max(), -values.min()))) if values.size else 0.0


def residual_merit(residual: Floats, objective: float, barrier: float = 0.0) -> Merit:
    size = np.abs(residual)
    return Merit(objective, barrier, float(size.sum()), float(np.vdot(size, size)), largest(size))


def stationarity_weights(variables: Floats, region: Region) -> Floats:
    """Weights for stationarity, for variables that have outgrown the scale of their start."""
    size = np.abs(variables)
    return np.asarray(np.maximum(np.minimum(size, region.unit), np.maximum(size / FAR, 1.0)))


def violation(residual: Floats, terms: Floats | None, region: Region) -> float:
    """The largest residual, magnified in rows whose `terms` have shrunk far since the start."""
    if terms is None:
        return largest(residual)
    magnitude = np.maximum(terms, region.row_unit)
    return largest(residual / np.minimum(1.0, MAX_LOOSENING * magnitude))
