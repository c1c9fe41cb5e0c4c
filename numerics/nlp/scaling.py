"""Scales variables, rows and the objective by what the starting point shows of their sizes."""

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Sparse
from coopt.numerics.nlp.bounds import pushed_inside
from coopt.numerics.nlp.model import Derivatives
from coopt.numerics.nlp.termination import LARGEST_GRADIENT

# A box this wide stands for "no bounds", and says nothing of a variable's magnitude.
MEANINGLESS_WIDTH = 1e8
# Magnitudes within this factor of 1 are taken as the user's own scaling, and left alone.
ORDINARY = 16.0
# A start at zero may stand for any magnitude up to this.
UNKNOWN_MAGNITUDE = 1e6
# A variable with less than this share of every value's slope has too small a scale.
WEAK = 0.1
# A share below this may be no more than a difference's error, where the slope is zero.
NO_INFLUENCE = 1e-6
# Smaller functions than this are more likely to be zero by chance than in small units.
MIN_MAGNITUDE = 1e-14
# One run nearby tells which it is. After that, only this is too small to scale.
MIN_MEASURED = 1e-100
# A variable this many times the span over which it matters is scaled from its start, not from zero.
FAR_FROM_ZERO = 256.0
# An objective's value bounds its scale-up too, lest a start near the optimum magnify noise.
VALUE_SHARE = 1e-3
# How far inequalities are widened (Wächter and Biegler, 35). Their 1e-8 shows in the answer where a
# row ends far smaller than it began.
RELAXATION = 1e-10
# A limit beyond this, in the user's units, is widened as one of this size, or by rounding.
MAX_RELAXED = 1e4
# A scaled variable further than this from a bound is not held by it.
NEAR_BOUND = 1e-3
ON_BOUND = 1e-6
# A start on a lower bound this small is a guard against zero, and no magnitude.
GUARD = 1e-8
# A start with less than this share of the usual gap to its bound is meant to be on that bound.
LEAST_GAP_SHARE = 1e-4


def default_start(given: Floats, lower: Floats, upper: Floats) -> Floats:
    """Where NaN stands for no start: the middle of the bounds, else as near to 0 as they allow."""
    boxed = upper - lower < MEANINGLESS_WIDTH
    middle = 0.5 * (np.where(boxed, lower, 0.0) + np.where(boxed, upper, 0.0))
    return np.clip(np.where(np.isnan(given), middle, given), lower, upper)


def without_dust(start: Floats) -> Floats:
    """One array's start, with zero for what is only rounding beside its other entries."""
    size = np.abs(start)
    return np.where(size < MIN_MAGNITUDE * size.max(initial=0.0), 0.0, start)


def variable_scale(start: Floats, lower: Floats, upper: Floats, given: Floats) -> Floats:
    """Typical magnitudes. NaN is not given."""
    width = np.where(lower < upper, upper - lower, 1.0)
    boxed = width < MEANINGLESS_WIDTH
    # A start near zero in a wide box is a poor guide, and a start at zero is none.
    least = np.where(boxed, np.minimum(1.0, width / 100), 0.0)
    at_zero = np.where(boxed, np.maximum(1.0, width / 1000), 1.0)
    guard = (start == lower) & (np.abs(start) <= GUARD * np.minimum(width, 1.0))
    size = np.where(guard | (np.abs(start) < MIN_MAGNITUDE * least), 0.0, np.abs(start))
    size = np.minimum(np.where(size > 0, np.maximum(size, least), at_zero), width)
    size = np.where((size > 1 / ORDINARY) & (size < ORDINARY), 1.0, size)
    return power_of_two(np.where(np.isnan(given), size, given))


def ceiling(start: Floats, lower: Floats, upper: Floats, scale: Floats, given: bool) -> Floats:
    """The most that one array's scales may be raised to, should they prove too small."""
    if given:
        return scale
    most = np.where(start == 0, UNKNOWN_MAGNITUDE, max(1.0, float(scale.max())))
    return np.asarray(np.maximum(scale, np.minimum(most, upper - lower)))


def influence(derivatives: Derivatives, values: Floats) -> Floats:
    """For each variable, its largest share of any one value's slope or size."""
    jacobian, gradient = derivatives.jacobian, derivatives.gradient
    size = np.maximum(jacobian.row_norms(), np.abs(values[:-1]))[jacobian.pattern.rows]
    shares = Sparse(jacobian.pattern, (jacobian.values / (size + 1e-300)) ** 2)
    own = gradient / (np.abs(gradient).max(axis=0, initial=0.0) + 1e-300)
    share = np.sqrt(shares.pattern.by_column(shares.values) + own * own)
    return np.where((share > NO_INFLUENCE) | (derivatives.uncertainty is None), share, 0.0)


def raised(scale: Floats, influence: Floats, ceiling: Floats) -> Floats:
    """A variable that hardly moves anything was small by chance, not by its units."""
    weak = (influence > MIN_MAGNITUDE) & (influence < WEAK)
    wanted = np.minimum(scale * WEAK / np.where(weak, influence, 1.0), ceiling)
    return np.where(weak, power_of_two(wanted), scale)


def followed(values: Floats, lower: Floats, upper: Floats, scale: Floats, given: Floats) -> Floats:
    """The scale that variables would get where they stand now. One that may be passing through zero
    falls no lower than the user's 1, and one on its bound says nothing."""
    size = np.abs(values)
    apart = (lower > 0) & (values > 2 * lower)
    size = np.minimum(
        np.where(apart, size, np.maximum(size, np.minimum(scale, 1.0))), upper - lower
    )
    keep = ~np.isnan(given) | (lower == upper) | (size == 0)
    near = np.minimum(ON_BOUND * scale, NEAR_BOUND * size)  # a barrier's gap follows the scale
    keep |= (size < scale) & (np.minimum(values - lower, upper - values) < near)
    return power_of_two(np.where(keep, scale, size))


def refitted(
    followed: Floats, scale: Floats, floor: Floats, factors: Floats
) -> tuple[Floats, Floats]:
    """The `followed` scales, or `factors` on the old `scale` where they are not 1, and the new
    `floor`: a scale that was raised must not follow a variable that has yet to move."""
    fitted, kept = power_of_two(scale * factors), factors == 1
    return np.where(kept, followed, fitted), np.where(kept, floor, fitted * (factors > 1))


def drift(old: Floats, new: Floats) -> float:
    """The largest factor between two sets of scales, as a power of two."""
    return float(power_of_two(np.maximum(old / new, new / old).max(initial=1.0)))


def power_of_two(size: Floats) -> Floats:
    """The nearest, so that scaling rounds nothing."""
    return np.asarray(2.0 ** np.round(np.log2(size)))


def starting_point(
    start: Floats,
    lower: Floats,
    upper: Floats,
    scale: Floats,
    push: float | Floats,
    origin: float | Floats = 0.0,
) -> Floats:
    """The first point that is evaluated, in the user's units."""
    values, low, high = ((each - origin) / scale for each in (start, lower, upper))
    return np.clip(pushed_inside(values, low, high, push) * scale + origin, lower, upper)


def gently_pushed(start: Floats, pushed: Floats, lower: Floats, upper: Floats) -> Floats:
    """A start inside its bounds gets the geometric mean of its own gap and the `pushed` one.

    Such a start was usually computed, as the trace components of a flowsheet are. Pushed to one
    value, they would make its equilibria singular.
    """
    bound = np.where(pushed > start, lower, np.where(pushed < start, upper, start))
    share = np.divide(start - bound, pushed - bound, np.zeros_like(start), where=pushed != bound)
    return np.where(share > LEAST_GAP_SHARE, bound + (pushed - bound) * np.sqrt(share), pushed)


def far_scale(
    start: Floats, lower: Floats, upper: Floats, scale: Floats, given: Floats, span: Floats
) -> tuple[Floats, Floats]:
    """The origins and the scales, given the `span` over which each variable bends an output."""
    span = np.minimum(span, np.where(lower < upper, upper - lower, np.inf))
    far = FAR_FROM_ZERO * span <= np.abs(start)
    return start * far, np.where(
        far & np.isnan(given), power_of_two(np.minimum(span, scale)), scale
    )


def row_scale(
    slope: Floats,
    value: Floats,
    limit: Floats,
    given: Floats,
    least: float | Floats = MIN_MAGNITUDE,
) -> Floats:
    """Factors that bring steep rows down, and rows that are small in every way up."""
    magnitude = np.maximum(np.maximum(slope, np.abs(value)), limit)
    known = (magnitude > least) | (limit > 0)
    up = 1 / np.where(known, np.minimum(magnitude, 1.0), 1.0)
    down = LARGEST_GRADIENT / np.maximum(slope, LARGEST_GRADIENT)
    return np.where(np.isnan(given), up * down, 1 / given)


def extent(lower: Floats, upper: Floats) -> Floats:
    """The magnitude of rows' finite limits."""
    return np.asarray(np.abs(np.nan_to_num([lower, upper], posinf=0.0, neginf=0.0)).max(axis=0))


def objective_scale(slope: float, value: float, least: float = MIN_MAGNITUDE) -> float:
    size, none = np.array(VALUE_SHARE * value), np.array(0.0)
    return float(row_scale(np.array(slope), size, none, np.array(np.nan), least))


def row_unit(lower: Floats, upper: Floats, scale: Floats) -> Floats:
    """What counts as small in each scaled row: the user's 1, or a limit that is smaller."""
    limit = extent(lower, upper)
    return np.asarray(scale * np.where(limit > 0, np.minimum(limit, 1.0), 1.0))


def relaxation(tolerance: float) -> float:
    return min(tolerance, RELAXATION)


def relaxed(lower: Floats, upper: Floats, scale: Floats, by: float) -> tuple[Floats, Floats]:
    """Scaled limits, with inequalities widened so that they always have an interior."""
    unit, lower, upper = row_unit(lower, upper, scale), lower * scale, upper * scale
    room = by * (lower < upper)

    def margin(limit: Floats) -> Floats:
        size = np.abs(np.nan_to_num(limit, posinf=0, neginf=0))
        relative = np.minimum(size, np.maximum(MAX_RELAXED * scale, size / MAX_RELAXED))
        return np.asarray(room * np.maximum(np.minimum(unit, 1.0), relative))

    return lower - margin(lower), upper + margin(upper)


def bound_prices(
    gradient: Floats,
    variables: Floats,
    lower: Floats,
    upper: Floats,
    scale: Floats,
    objective: float,
) -> Floats:
    """The Lagrangian's gradient where a bound holds the variable, and 0 where none does.

    A gradient that is unknown, or NaN, stays so.
    """
    room = np.where(gradient > 0, variables - lower, upper - variables) / scale
    return np.where(
        room > np.minimum(np.abs(gradient) * scale * objective, NEAR_BOUND), 0.0, gradient
    )
