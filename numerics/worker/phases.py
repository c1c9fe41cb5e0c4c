"""Which request a worker may be sent when. docs/messages.md gives the same order in words."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.condensed_messages import CondenseQp
from coopt.numerics.worker.batch_state import BatchState


class OutOfOrder(Exception):
    """A request has come before the one whose result it needs."""


class Phase(NamedTuple):
    opened_by: str  # the requests that lead to it, by their names on the wire
    reached: Callable[[BatchState], object]


BEGUN = Phase("Begin", lambda part: part.original)
AT_AN_ITERATE = Phase("Linearise or Survey", lambda part: part.accepted)
IN_LOOP = Phase("Begin, PoseRestoration or PoseQuadratic", lambda part: part.loop)
LINEARISED = Phase("Linearise", lambda part: part.loop and part.loop.linearised)
FACTORED = Phase("Factor", lambda part: part.loop and part.loop.factored)
STEPPED = Phase("Substitute", lambda part: part.loop and part.loop.solved)
POSED = Phase("PoseRestoration or PoseQuadratic", lambda part: part.posed)
IN_SQP = Phase("Begin, for SQP steps", lambda part: part.sqp)
SQP_LINEARISED = Phase("Survey", lambda part: part.sqp and part.sqp.derivatives)
SQP_STEPPED = Phase("Assess", lambda part: part.sqp and part.sqp.step)

NEEDS: dict[type, Phase] = {
    m.Centre: IN_LOOP,
    m.Linearise: IN_LOOP,
    m.Factor: LINEARISED,
    m.Substitute: FACTORED,
    m.Try: STEPPED,
    m.Correct: STEPPED,
    m.Revert: BEGUN,
    m.SwitchToSqp: AT_AN_ITERATE,
    m.PoseRestoration: AT_AN_ITERATE,
    m.LeaveRestoration: POSED,
    m.LineariseSqp: IN_SQP,
    m.PoseQp: SQP_LINEARISED,
    CondenseQp: SQP_LINEARISED,
    m.TakeQpSolution: POSED,
    m.TrySqpStep: SQP_STEPPED,
}


def check_order(request: object, parts: Sequence[BatchState]) -> None:
    phase = NEEDS.get(type(request))
    if phase and not all(map(phase.reached, parts)):
        name = vars(type(request))["SCHEMA"].partition(":")[0]
        raise OutOfOrder(f"the coordinator sent {name} out of order: it follows {phase.opened_by}")
