"""Fused kernels for the elementwise algebra of `PrimalDual`, each one pass over a batch.

The formulas are those of numerics/nlp/primal_dual.py. A *gap* is the distance to a finite bound,
and `z` holds the bound multipliers, one for each gap. A kernel writes its sums and extrema to
`totals`, with a row for each quantity and a column for each lane. A NaN in the input shows in at
least one of them.
"""

from typing import Any, NamedTuple

from coopt.numerics.batched.lanes import (
    VectorKernel,
    exponent,
    fabs,
    fma,
    if_less,
    larger,
    mantissa,
    read,
    smaller,
    spread,
    write,
)
from coopt.numerics.compiler.parts import WIDTH, helper
from coopt.numerics.linalg.sparse import Floats, Indices


class Layout(NamedTuple):
    """Index maps of the primal entries (the variables, then the slacks). -1 means none."""

    size: int  # the number of variables
    gap: Indices  # for each primal entry, the indices of its lower and its upper gap
    row: Indices  # for each primal entry, the row whose slack it is
    slack: Indices  # for each row, its slack's index among the primal entries
    damping: Floats  # for each primal entry
    bounds: Floats  # by gap, and negated where it is an upper one
    target: Floats  # by row


@helper
def _signed(side: int, value: Any) -> Any:
    """Negate `value` for an upper bound (side 1), and leave it for a lower one (side 0)."""
    return value if side == 0 else spread(0.0) - value


@helper
def _gradient_entry(layout: Any, gradient: Any, multipliers: Any, entry: int, lane: int) -> Any:
    """One entry of the Lagrangian's gradient, without the bound multipliers."""
    if entry < layout.size:
        return read(gradient, entry, lane)
    return spread(0.0) - read(multipliers, layout.row[entry], lane)


@helper
def _barrier_terms(layout: Any, gaps: Any, z: Any, entry: int, lane: int) -> Any:
    """One entry's Σ = z/gap, its centring term per unit of μ, and its net bound multiplier."""
    sigma = centring = z_entry = spread(0.0)
    for side in range(2):
        gap = layout.gap[entry, side]
        if gap >= 0:
            inverse, multiplier = spread(1.0) / read(gaps, gap, lane), read(z, gap, lane)
            sigma = fma(multiplier, inverse, sigma)
            centring += _signed(side, inverse - spread(layout.damping[entry]))
            z_entry += _signed(side, multiplier)
    return sigma, centring, z_entry


@VectorKernel
def kkt_residuals(
    layout: Any,
    gradient: Any,
    primal: Any,
    multipliers: Any,
    z: Any,
    gaps: Any,
    unit: Any,
    far: float,
    totals: Any,
) -> None:
    """The KKT residuals, as in `PrimalDual.linearise`.

    Totals: stationarity; the largest, least and summed complementarity products; ‖multipliers‖₁;
    ‖variables‖∞.
    """
    for lane in range(0, primal.shape[1], WIDTH):
        worst = most = products = norm = extent = spread(0.0)
        least = spread(1e300)
        for entry in range(len(primal)):
            imbalance = _gradient_entry(layout, gradient, multipliers, entry, lane)
            for side in range(2):
                gap = layout.gap[entry, side]
                if gap >= 0:
                    z_entry = read(z, gap, lane)
                    product = z_entry * read(gaps, gap, lane)
                    imbalance -= _signed(side, z_entry)
                    most, least = larger(most, product), smaller(least, product)
                    products += product
                    norm += z_entry
            if entry < layout.size:
                size = fabs(read(primal, entry, lane))
                extent = larger(extent, size)
                beyond = larger(size * spread(1 / far), spread(1.0))
                imbalance = imbalance * larger(smaller(size, read(unit, entry, lane)), beyond)
            worst = larger(worst, fabs(imbalance))
            norm += imbalance - imbalance
        for row in range(len(multipliers)):
            norm += fabs(read(multipliers, row, lane))
        write(totals, 0, lane, worst)
        write(totals, 1, lane, most)
        write(totals, 2, lane, least)
        write(totals, 3, lane, products)
        write(totals, 4, lane, norm)
        write(totals, 5, lane, extent)


@VectorKernel
def condense(
    layout: Any,
    gradient: Any,
    multipliers: Any,
    z: Any,
    gaps: Any,
    residual: Any,
    shift: float,
    estimating: bool,
    diagonal: Any,
    constant: Any,
    centring: Any,
    slacks: Any,
) -> None:
    """The Newton system's diagonal and right-hand sides, as in `PrimalDual.condense`.

    `slacks` gets three rows for each slack, from which `expand` recovers its step: the step at μ =
    0, the step per unit of μ, and the inverse of its diagonal entry.
    """
    zero, size = spread(0.0), layout.size
    for lane in range(0, diagonal.shape[1], WIDTH):
        for place in range(len(diagonal)):
            entry = place if place < size else layout.slack[place - size]
            weight = rhs = centre = zero
            if entry >= 0:
                weight, centre, z_entry = _barrier_terms(layout, gaps, z, entry, lane)
                rhs = zero - _gradient_entry(layout, gradient, multipliers, entry, lane)
                if estimating:
                    weight, rhs = spread(1.0), rhs + z_entry
                else:
                    weight += spread(shift)
            if entry >= size:
                inverse_weight = spread(1.0) / weight
                weight, rhs, centre = (
                    zero - inverse_weight,
                    rhs * inverse_weight,
                    centre * inverse_weight,
                )
                write(slacks, 3 * (entry - size), lane, rhs)
                write(slacks, 3 * (entry - size) + 1, lane, centre)
                write(slacks, 3 * (entry - size) + 2, lane, inverse_weight)
            if place >= size and not estimating:
                rhs -= read(residual, place - size, lane)
            write(diagonal, place, lane, weight)
            write(constant, place, lane, rhs)
            write(centring, place, lane, centre)


@VectorKernel
def expand(
    layout: Any,
    solution: Any,
    slacks: Any,
    primal: Any,
    multipliers: Any,
    z: Any,
    gaps: Any,
    barrier: float,
    step: Any,
    z_step: Any,
    totals: Any,
) -> None:
    """Recover the steps of the slacks and bound multipliers, as in `PrimalDual.expand`.

    Totals: the least relative step and the overshoot past zero, first of the gaps and then of their
    multipliers; minus the barrier term's directional derivative, per unit of μ; the largest
    relative primal step; the largest constraint multiplier after the step.
    """
    zero, one, mu, size = spread(0.0), spread(1.0), spread(barrier), layout.size
    for lane in range(0, primal.shape[1], WIDTH):
        fastest = over = dual_fastest = dual_over = descent = extent = most = zero
        for entry in range(len(primal)):
            if entry < size:
                move = read(solution, entry, lane)
            else:
                at = 3 * (entry - size)
                move = fma(mu, read(slacks, at + 1, lane), read(slacks, at, lane))
                row = read(solution, size + layout.row[entry], lane)
                move = fma(row, read(slacks, at + 2, lane), move)
            write(step, entry, lane, move)
            extent = larger(extent, fabs(move) / (one + fabs(read(primal, entry, lane))))
            descent += move - move
            for side in range(2):
                gap = layout.gap[entry, side]
                if gap >= 0:
                    inverse, z_entry = one / read(gaps, gap, lane), read(z, gap, lane)
                    along = _signed(side, move)
                    relative_step = along * inverse
                    change = mu * inverse - z_entry * (one + relative_step)
                    write(z_step, gap, lane, change)
                    descent += relative_step - along * spread(layout.damping[entry])
                    fastest = smaller(fastest, relative_step)
                    over -= smaller(relative_step + one, zero)
                    dual_fastest = smaller(dual_fastest, change / z_entry)
                    dual_over -= smaller(change / z_entry + one, zero)
        for place in range(len(multipliers)):
            after = read(multipliers, place, lane) + read(solution, size + place, lane)
            most = larger(most, fabs(after))
            descent += after - after
        write(totals, 0, lane, fastest)
        write(totals, 1, lane, over)
        write(totals, 2, lane, dual_fastest)
        write(totals, 3, lane, dual_over)
        write(totals, 4, lane, descent)
        write(totals, 5, lane, extent)
        write(totals, 6, lane, most)


@VectorKernel
def trial_point(
    layout: Any, primal: Any, step: Any, gaps: Any, length: float, kept: float, out: Any
) -> None:
    """primal + length·step, clipped so that each gap keeps at least the fraction `kept`."""
    for lane in range(0, primal.shape[1], WIDTH):
        for entry in range(len(primal)):
            value = read(primal, entry, lane) + spread(length) * read(step, entry, lane)
            for side in range(2 if kept else 0):
                gap = layout.gap[entry, side]
                if gap >= 0:
                    least = fma(spread(kept), read(gaps, gap, lane), read(layout.bounds, gap, lane))
                    value = _signed(side, larger(_signed(side, value), least))
            write(out, entry, lane, value)


@VectorKernel
def reset_slacks(layout: Any, values: Any, room: float, primal: Any) -> None:
    """Slack reset: set each slack to its row's value, if its gaps keep the fraction `room`."""
    for lane in range(0, primal.shape[1], WIDTH):
        for entry in range(layout.size, len(primal)):
            slack, value = read(primal, entry, lane), read(values, layout.row[entry], lane)
            chosen = value
            for side in range(2):
                gap = layout.gap[entry, side]
                if gap >= 0:
                    bound = read(layout.bounds, gap, lane)
                    needed = spread(room) * (_signed(side, slack) - bound)
                    chosen = if_less(_signed(side, value) - bound, needed, slack, chosen)
            write(primal, entry, lane, chosen)


@VectorKernel
def measure(
    layout: Any,
    primal: Any,
    values: Any,
    rounding: float,
    least_gap: float,
    gaps: Any,
    residual: Any,
    totals: Any,
) -> None:
    """The gaps, the constraint residuals and the merit function's terms at a trial point.

    Totals: the barrier's linear damping term; the product of the gaps, as a mantissa and a power of
    two, which saves a logarithm of each; the residuals' ℓ1 norm, sum of squares and maximum.
    """
    for lane in range(0, primal.shape[1], WIDTH):
        damped = power = norm = squares = worst = spread(0.0)
        product = spread(1.0)
        for entry in range(len(primal)):
            value = read(primal, entry, lane)
            for side in range(2):
                gap = layout.gap[entry, side]
                if gap >= 0:
                    bound = read(layout.bounds, gap, lane)
                    least = larger(spread(rounding) * fabs(bound), spread(least_gap))
                    room = larger(_signed(side, value) - bound, least)
                    write(gaps, gap, lane, room)
                    damped = fma(spread(layout.damping[entry]), room, damped)
                    power += exponent(product * room)
                    product = mantissa(product * room)
        for row in range(len(residual)):
            entry = layout.slack[row]
            goal = read(primal, entry, lane) if entry >= 0 else read(layout.target, row, lane)
            miss = read(values, row, lane) - goal
            write(residual, row, lane, miss)
            norm += fabs(miss)
            squares = fma(miss, miss, squares)
            worst = larger(worst, fabs(miss))
        write(totals, 0, lane, damped)
        write(totals, 1, lane, product)
        write(totals, 2, lane, power)
        write(totals, 3, lane, norm)
        write(totals, 4, lane, squares)
        write(totals, 5, lane, worst)


@VectorKernel
def step_bound_multipliers(
    z: Any,
    step: Any,
    gaps: Any,
    length: float,
    kept: float,
    barrier: float,
    most_ratio: float,
    out: Any,
) -> None:
    """Step the bound multipliers, and keep each within the factor `most_ratio` of μ/gap."""
    for gap in range(len(z)):
        for lane in range(0, z.shape[1], WIDTH):
            z_entry, centred = read(z, gap, lane), spread(barrier) / read(gaps, gap, lane)
            z_entry = larger(
                z_entry + spread(length) * read(step, gap, lane), spread(kept) * z_entry
            )
            z_entry = smaller(z_entry, centred * spread(most_ratio))
            write(out, gap, lane, larger(z_entry, centred * spread(1 / most_ratio)))
