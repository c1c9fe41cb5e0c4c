"""Kernels for what `PrimalDual` does entry by entry, each in one pass over a batch's arrays.

The formulas are those of numerics/nlp/primal_dual.py. A kernel leaves its sums and extremes in
`totals`, with a row for each and a column for each lane. A NaN in its input reaches at least one.
"""

from typing import Any, NamedTuple

from coopt.numerics.batched.lanes import (
    WIDTH,
    exponent,
    fabs,
    fma,
    helper,
    if_less,
    kernel,
    larger,
    mantissa,
    read,
    smaller,
    spread,
    write,
)
from coopt.numerics.linalg.sparse import Floats, Indices


class Layout(NamedTuple):
    """The primal entries are the variables and then the slacks. A missing place is -1."""

    size: int  # of the variables
    gap: Indices  # for each primal entry, the places of its lower and its upper gap
    row: Indices  # for each primal entry, the row whose slack it is
    slack: Indices  # for each row, its slack's place among the primal entries
    damping: Floats  # for each primal entry
    bounds: Floats  # by gap, and negated where it is an upper one
    target: Floats  # by row


@helper
def _signed(side: int, value: Any) -> Any:
    """An entry's change as that of its lower gap (side 0) or its upper one, or the reverse."""
    return value if side == 0 else spread(0.0) - value


@helper
def _slope(layout: Any, gradient: Any, multipliers: Any, entry: int, lane: int) -> Any:
    """Of the Lagrangian, without the bounds."""
    if entry < layout.size:
        return read(gradient, entry, lane)
    return spread(0.0) - read(multipliers, layout.row[entry], lane)


@helper
def _barrier_terms(layout: Any, gaps: Any, prices: Any, entry: int, lane: int) -> Any:
    """An entry's stiffness, its pull to the centre for each unit of μ, and its bounds' price."""
    stiffness = centring = price = spread(0.0)
    for side in range(2):
        gap = layout.gap[entry, side]
        if gap >= 0:
            inverse, multiplier = spread(1.0) / read(gaps, gap, lane), read(prices, gap, lane)
            stiffness = fma(multiplier, inverse, stiffness)
            centring += _signed(side, inverse - spread(layout.damping[entry]))
            price += _signed(side, multiplier)
    return stiffness, centring, price


@kernel
def find_errors(
    layout: Any,
    gradient: Any,
    primal: Any,
    multipliers: Any,
    prices: Any,
    gaps: Any,
    unit: Any,
    far: float,
    totals: Any,
) -> None:
    """Totals: stationarity; the products' largest, least and sum; ‖multipliers‖₁; ‖variables‖∞."""
    for lane in range(0, primal.shape[1], WIDTH):
        worst = most = products = norm = extent = spread(0.0)
        least = spread(1e300)
        for entry in range(len(primal)):
            imbalance = _slope(layout, gradient, multipliers, entry, lane)
            for side in range(2):
                gap = layout.gap[entry, side]
                if gap >= 0:
                    price = read(prices, gap, lane)
                    product = price * read(gaps, gap, lane)
                    imbalance -= _signed(side, price)
                    most, least = larger(most, product), smaller(least, product)
                    products += product
                    norm += price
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


@kernel
def condense(
    layout: Any,
    gradient: Any,
    multipliers: Any,
    prices: Any,
    gaps: Any,
    residual: Any,
    shift: float,
    estimating: bool,
    diagonal: Any,
    constant: Any,
    centring: Any,
    slacks: Any,
) -> None:
    """`slacks` gets three rows for each: its step at μ = 0, that for each μ, its compliance."""
    zero, size = spread(0.0), layout.size
    for lane in range(0, diagonal.shape[1], WIDTH):
        for place in range(len(diagonal)):
            entry = place if place < size else layout.slack[place - size]
            weight = pull = centre = zero
            if entry >= 0:
                weight, centre, price = _barrier_terms(layout, gaps, prices, entry, lane)
                pull = zero - _slope(layout, gradient, multipliers, entry, lane)
                if estimating:
                    weight, pull = spread(1.0), pull + price
                else:
                    weight += spread(shift)
            if entry >= size:
                compliance = spread(1.0) / weight
                weight, pull, centre = zero - compliance, pull * compliance, centre * compliance
                write(slacks, 3 * (entry - size), lane, pull)
                write(slacks, 3 * (entry - size) + 1, lane, centre)
                write(slacks, 3 * (entry - size) + 2, lane, compliance)
            if place >= size and not estimating:
                pull -= read(residual, place - size, lane)
            write(diagonal, place, lane, weight)
            write(constant, place, lane, pull)
            write(centring, place, lane, centre)


@kernel
def expand(
    layout: Any,
    solution: Any,
    slacks: Any,
    primal: Any,
    multipliers: Any,
    prices: Any,
    gaps: Any,
    barrier: float,
    step: Any,
    price_step: Any,
    totals: Any,
) -> None:
    """Totals: the least shrinkage and the overshoot, of gaps and then of their multipliers; the
    barrier function's descent; the largest relative move; the largest multiplier after the step."""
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
                    inverse, price = one / read(gaps, gap, lane), read(prices, gap, lane)
                    along = _signed(side, move)
                    shrinkage = along * inverse
                    change = mu * inverse - price * (one + shrinkage)
                    write(price_step, gap, lane, change)
                    descent += shrinkage - along * spread(layout.damping[entry])
                    fastest = smaller(fastest, shrinkage)
                    over -= smaller(shrinkage + one, zero)
                    dual_fastest = smaller(dual_fastest, change / price)
                    dual_over -= smaller(change / price + one, zero)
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


@kernel
def go_ahead(
    layout: Any, primal: Any, step: Any, gaps: Any, length: float, kept: float, out: Any
) -> None:
    for lane in range(0, primal.shape[1], WIDTH):
        for entry in range(len(primal)):
            value = read(primal, entry, lane) + spread(length) * read(step, entry, lane)
            for side in range(2 if kept else 0):
                gap = layout.gap[entry, side]
                if gap >= 0:
                    least = fma(spread(kept), read(gaps, gap, lane), read(layout.bounds, gap, lane))
                    value = _signed(side, larger(_signed(side, value), least))
            write(out, entry, lane, value)


@kernel
def follow_rows(layout: Any, values: Any, room: float, primal: Any) -> None:
    """Give each slack its row's value, where that leaves it the share `room` of its gaps."""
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


@kernel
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
    """Totals: the damping's part of the barrier function; the gaps' product, as a mantissa and a
    power of two, which saves a logarithm of each; the residuals' ℓ1 norm, squares and largest."""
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


@kernel
def move_prices(
    prices: Any,
    step: Any,
    gaps: Any,
    length: float,
    kept: float,
    barrier: float,
    most_ratio: float,
    out: Any,
) -> None:
    for gap in range(len(prices)):
        for lane in range(0, prices.shape[1], WIDTH):
            price, centred = read(prices, gap, lane), spread(barrier) / read(gaps, gap, lane)
            price = larger(price + spread(length) * read(step, gap, lane), spread(kept) * price)
            price = smaller(price, centred * spread(most_ratio))
            write(out, gap, lane, larger(price, centred * spread(1 / most_ratio)))
