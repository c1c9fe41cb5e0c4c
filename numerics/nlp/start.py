"""Where the master or a batch begins, and how far inside its bounds."""

from dataclasses import dataclass
from typing import Any

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.primal_dual import Iterate, PrimalDual

# How far inside their bounds variables and slacks begin: κ1 of Wächter and Biegler, and for a
# start from an earlier result.
COLD_PUSH = 1e-2
WARM_PUSH = 1e-4


@dataclass(frozen=True, eq=False)
class Start:
    """Where a party begins. With multipliers it is a warm start."""

    point: Floats
    multipliers: Floats | None = None  # of its own rows
    prices: Floats | None = None  # of its own variables' bounds: positive for a lower one
    state: dict[str, Any] | None = None  # a snapshot, which goes before all of these


def start_push(newton: bool, warm: bool, given: bool = True) -> float:
    """Steps that solve the quadratic model need no room inside the bounds. A start that nobody
    gave leaves them all the same, since products of variables have no slope at zero."""
    return (WARM_PUSH if warm else COLD_PUSH) if newton or not (given or warm) else 0.0


def begin(unknowns: PrimalDual, start: Start, values: Floats, barrier: float) -> None:
    """Start the interior-point loop on the original model."""
    if start.state is not None:
        unknowns.resume(Iterate(**start.state["iterate"]), values)
        return
    variables = start.point[: unknowns.size]
    if start.multipliers is None or start.prices is None:
        unknowns.begin(variables, values, barrier, COLD_PUSH)
        unknowns.assume_nothing()
    else:
        unknowns.begin(variables, values, barrier, WARM_PUSH)
        unknowns.assume(start.multipliers, start.prices)


def slack_push(penalty: float) -> float:
    """Restoration's slacks begin so near their limits that they add little to the residual."""
    return min(COLD_PUSH, 1.0 / penalty)
