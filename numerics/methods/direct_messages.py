"""Messages of `direct`. Its two halves share a process, so these are never encoded."""

from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import Termination
from coopt.records import record


@record
class PoseWhole:
    """Take over the shared variables and the links, and start solving. Reply: `Advanced`."""

    region: Region
    start: Start
    termination: Termination
    newton: bool


@record
class AdvanceWhole:
    """Take the next step. Reply: `Advanced`."""


@record
class Advanced:
    outcome: Iteration | Ending
    last_failure: str
