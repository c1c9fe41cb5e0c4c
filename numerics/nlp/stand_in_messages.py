"""The messages of a step on stand-ins for the dear disciplines."""

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.measures import StepInfo
from coopt.numerics.nlp.messages import Tried
from coopt.records import record


@record
class ListCosts:
    """What have your disciplines declared of their cost? Reply: `CostsListed`."""

    SCHEMA = "ListCosts"


@record
class CostsListed:
    seconds: dict[str, float]  # of a run, for the disciplines that declare it
    approximated: tuple[str, ...]

    SCHEMA = "CostsListed: seconds approximated"


@record
class FitStandIns:
    """Fit a stand-in for each of these disciplines, at the iterate. Reply: `StandInsFitted`."""

    dear: tuple[str, ...]

    SCHEMA = "FitStandIns: dear"


@record
class StandInsFitted:
    read: Floats  # positive for each shared entry that a dear discipline reads
    differenced: bool  # whether a dear discipline's Jacobian costs runs

    SCHEMA = "StandInsFitted: read differenced"


@record
class PoseStandIns:
    """Until `TryReal`, the loop's requests are about the problem with the stand-ins. Reply: `Done`.

    It starts where the last such problem ended, or with `back` at the kept trial or the iterate.
    """

    shared: Floats
    radius: float  # about the iterate, in step units, for the inputs of the dear disciplines
    back: bool

    SCHEMA = "PoseStandIns: shared radius back"


@record
class TryReal:
    """Run the real disciplines where that problem ended, and correct the stand-ins by what they
    give. Reply: `RealTried`."""

    SCHEMA = "TryReal"


@record
class RealTried:
    tried: Tried
    move: (
        StepInfo  # its size is the distance from the iterate, as `PoseStandIns.radius` measures it
    )
    strayed: bool  # whether a dear discipline's row is broken by much of its move

    SCHEMA = "RealTried: tried move strayed"


@record
class KeepTrial:
    """The last real trial is the best so far. Reply: `Done`."""

    SCHEMA = "KeepTrial"


@record
class DropStandIns:
    """Return to the real problem, where the kept trial is the last one tried. Reply: `Done`."""

    SCHEMA = "DropStandIns"


@record
class RefineSome:
    """`RefineDifferences`, for the `dear` disciplines or for the others. A dear one is only checked
    if it adds less than `harmless` to the gradient's uncertainty. Reply: `DifferencesRefined`."""

    dear: tuple[str, ...]
    of_dear: bool
    confirming: bool
    harmless: float

    SCHEMA = "RefineSome: dear of_dear confirming harmless"


MESSAGES = (
    ListCosts,
    CostsListed,
    FitStandIns,
    StandInsFitted,
    PoseStandIns,
    TryReal,
    RealTried,
    KeepTrial,
    DropStandIns,
    RefineSome,
)
