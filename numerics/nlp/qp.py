"""The QP subproblem of SQP, and the KKT residuals of an iterate that may lie on its bounds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Mask, Sparse
from coopt.numerics.nlp.bounds import pushed_inside
from coopt.numerics.nlp.measures import (
    RUNAWAY,
    KktResiduals,
    largest,
    stationarity_weights,
    violation,
)
from coopt.numerics.nlp.model import Derivatives, Hessian, Region
from coopt.records import record

# A step moves a variable by at most this many times max(1, |variable|), to begin with.
STEP_CAP = 2.0
# How far inside its bounds the interior-point loop on the QP starts.
PUSH = 0.1


@record
class Qp:
    """A `Model` whose point is a step: linear rows, and an objective that starts at 0."""

    constant: Floats  # the rows and links at no step
    base: Derivatives
    matrix: Hessian

    def values(self, point: Floats) -> Floats:
        slope = self.base.gradient + 0.5 * self.matrix.times(point)
        objective = (slope * point).sum(axis=0, keepdims=True)
        return np.concatenate([self.constant + self.base.jacobian.times(point), objective])

    def derivatives(self, point: Floats) -> Derivatives:
        return Derivatives(self.base.gradient + self.matrix.times(point), self.base.jacobian)

    def hessian(self, point: Floats, weights: Floats) -> Hessian:
        return self.matrix

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return False


class QpPoint(NamedTuple):
    """A batch's part of a QP's solution."""

    point: Floats
    values: Floats
    multipliers: Floats  # of its own rows


def step_units(variables: Floats) -> Floats:
    """Steps are measured in these, so that the QP stays well scaled wherever the iterates go."""
    return np.asarray(np.maximum(1.0, np.abs(variables)))


def scaled_qp(
    constant: Floats, derivatives: Derivatives, hessian: Hessian, units: Floats, magnitude: float
) -> Qp:
    """In steps of these `units`, with the objective divided by `magnitude`."""
    jacobian, triangle, root = derivatives.jacobian, hessian.triangle, units / magnitude**0.5
    by_step = Sparse(jacobian.pattern, jacobian.values * units[jacobian.pattern.columns])
    both = root[triangle.pattern.rows] * root[triangle.pattern.columns]
    return Qp(
        constant,
        Derivatives(derivatives.gradient * units / magnitude, by_step),
        Hessian(
            Sparse(triangle.pattern, triangle.values * both),
            None if hessian.columns is None else hessian.columns * root,
            hessian.signs,
        ),
    )


def step_region(
    region: Region, variables: Floats, cap: float, floor: float = 0.0
) -> tuple[Region, Floats]:
    """Where a step from `variables` may go, and a step well inside that to start from.

    A variable whose bound keeps it positive falls to no less than `floor` times its value.
    """
    units = step_units(variables)
    least = np.where(region.lower > 0, np.maximum(region.lower, floor * variables), region.lower)
    lower = np.maximum((least - variables) / units, -cap)
    upper = np.minimum((region.upper - variables) / units, cap)
    steps = replace(region, lower=lower, upper=upper, unit=np.ones_like(units))
    return steps, pushed_inside(np.zeros_like(units), lower, upper, PUSH)


def trust_region(region: Region, centre: Floats, held: Mask, radius: float) -> Region:
    """With the `held` variables within `radius` step units of the centre."""
    reach = np.where(held, radius * step_units(centre), np.inf)
    lower, upper = (
        np.maximum(region.lower, centre - reach),
        np.minimum(region.upper, centre + reach),
    )
    return replace(region, lower=lower, upper=upper)


def narrowed(region: Region, margin: float) -> Region:
    """With each row's limits moved inwards, by at most a quarter of the room between them."""
    inwards = np.minimum(margin, (region.row_upper - region.row_lower) / 4)
    return replace(
        region, row_lower=region.row_lower + inwards, row_upper=region.row_upper - inwards
    )


def stepped(region: Region, variables: Floats, step: Floats, min_move: float) -> Floats:
    """The variables after a step. One on a bound ignores a move below `min_move`: that is only the
    QP's barrier pushing it, and could cost a run of a discipline with no other change."""
    least = min_move * step_units(variables)
    held = np.minimum(variables - region.lower, region.upper - variables) < least
    step = np.where(held & (np.abs(step) < least), 0.0, step)
    return np.asarray(np.clip(variables + step, region.lower, region.upper))


def excess(values: Floats, region: Region, noise: Floats | None = None) -> Floats:
    """How far each row lies outside its limits, beyond its noise."""
    outside = np.maximum(region.row_lower - values, values - region.row_upper)
    return np.asarray(np.maximum(outside if noise is None else outside - noise, 0.0))


def design_errors(
    region: Region,
    variables: Floats,
    values: Floats,
    multipliers: Floats,
    gradient: Floats,
    *,
    terms: Floats | None = None,
    noise: Floats | None = None,
    uncertainty: Floats | None = None,
) -> KktResiduals:
    """The optimality conditions with no slacks and no multipliers of bounds.

    A slope counts in full unless a bound stops the move that it asks for, and a row's multiplier
    likewise unless the row is at the limit that its sign names.
    """
    room = np.where(gradient > 0, variables - region.lower, region.upper - variables)
    weights = np.minimum(room, stationarity_weights(variables, region))
    slope = np.abs(gradient)
    slack = np.where(multipliers > 0, region.row_upper - values, values - region.row_lower)
    slack = np.where(region.row_lower == region.row_upper, 0.0, slack)
    slack = np.clip(slack if noise is None else slack - noise, 0.0, 1.0)
    stationarity = largest(slope * weights)
    return KktResiduals(
        stationarity=stationarity,
        unexplained=stationarity
        if uncertainty is None
        else largest(np.maximum(slope - uncertainty, 0.0) * weights),
        uncertainty=0.0 if uncertainty is None else largest(uncertainty * weights),
        violation=violation(excess(values, region, noise), terms, region),
        largest_product=largest(multipliers * slack),
        multipliers=float(np.abs(multipliers).sum()),
        rows=float(multipliers.size),
        runaway=float(largest(variables) > RUNAWAY),
    )
