"""How a peer says which messages it knows beyond those of version 1.

Version 1 allows no further field, so their names follow the free text of `instance` in `Hello` and
`Welcome`: `9f3a;knows=First,Second`. To a version 1 peer, all of that is the instance's name.
"""

from collections.abc import Iterable

_MARK = ";knows="

# Every peer knows these. The list is closed: any other message is announced.
_VERSION_1 = """
AdoptSubproblems Assess Assessed BalanceLevel Begin Checkpoint Collect Collected CopiesHeld
CopiesListed CopiesSolved CopiesTried Correct Corrected DescendLevel Done EliminateLevel Factor
FailedStart Failure Flatten Gauge Gauged GiveUpNewton Goodbye Held Hello HoldCopies Inventory
LeaveRestoration LevelEliminated LevelMeasured LevelPull LevelsReady Linearise Linearised ListCopies
Log MeasureLevel MeetTargets MoveTrialPoint NearTargets OpenLevel PayPrices Place Placed
PoseQuadratic PoseRestoration PredictResponses Prepare Prepared Probe RankObjectives Recall
Reduction Refusal ResetMetrics ResponsesPredicted Revert Review Reviewed Scale Scaled
SettleTrialPoint Sharpen Sharpened SizeUp SizedUp SolveBarrierSubproblems StepLocally
StepSubproblems SteppedLocally SubproblemsStepped Substitute Substituted Survey Surveyed Sweep Swept
TrialPointSettled Tried Try TryCopies TryModelStep Venture Ventured Welcome
"""
FIRST_MESSAGES = frozenset(_VERSION_1.split())


def announcing(instance: str, names: Iterable[str]) -> str:
    """The `instance` to send, for a peer that knows the messages of these names."""
    further = sorted(set(names) - FIRST_MESSAGES)
    return instance + _MARK + ",".join(further) if further else instance


def instance_name(instance: str) -> str:
    """A received `instance`, less its announcement."""
    return instance.partition(_MARK)[0]


def known_messages(instance: str) -> frozenset[str]:
    """The names of all the messages that the sender of `instance` knows."""
    further = instance.partition(_MARK)[2]
    return FIRST_MESSAGES.union(further.split(",") if further else ())
