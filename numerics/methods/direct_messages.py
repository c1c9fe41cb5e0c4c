"""What the two halves of `direct` pass between them. They share a process, so no codec sees it."""

from dataclasses import dataclass

from coopt.numerics.master.loop import Ending, Iteration
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import Termination


@dataclass(frozen=True, eq=False)
class PoseWhole:
    """Take over the shared variables and the links, and begin. Reply: `Advanced`."""

    region: Region
    start: Start
    termination: Termination
    newton: bool


@dataclass(frozen=True, eq=False)
class AdvanceWhole:
    """Take the next step. Reply: `Advanced`."""


@dataclass(frozen=True, eq=False)
class Advanced:
    outcome: Iteration | Ending
    last_failure: str
