"""Where the master or a batch begins, and how far inside its bounds."""

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.records import record

# How far inside their bounds variables and slacks begin: κ1 of Wächter and Biegler, and the same
# for a warm start.
COLD_PUSH = 1e-2
WARM_PUSH = 1e-4


@record
class Start:
    """A starting point. With multipliers it is a warm start."""

    point: Floats
    multipliers: Floats | None = None  # of the rows
    prices: Floats | None = None  # the bounds' multipliers: positive for a lower bound


def start_push(newton: bool, warm: bool, given: bool = True) -> float:
    """SQP may start on a bound, and Newton steps may not. A start that the user has not `given`
    is pushed inside in both cases, because a product of variables has no slope at zero."""
    return (WARM_PUSH if warm else COLD_PUSH) if newton or not (given or warm) else 0.0


def begin(unknowns: PrimalDual, start: Start, values: Floats, barrier: float) -> None:
    """Start the interior-point loop on the original problem."""
    variables = start.point[: unknowns.size]
    if start.multipliers is None or start.prices is None:
        unknowns.begin(variables, values, barrier, COLD_PUSH)
        unknowns.cold_multipliers()
    else:
        unknowns.begin(variables, values, barrier, WARM_PUSH)
        unknowns.warm_multipliers(start.multipliers, start.prices)
