"""What the loop needs of a kind of step, and what it reports of each iteration."""

from collections.abc import Mapping
from dataclasses import field
from enum import Enum, auto
from typing import Protocol

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.line_search import FilterEntry, LineSearch
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.measures import KktResiduals, Merit
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.termination import Termination
from coopt.records import record


class Ending(Enum):
    """Why the loop ended. coordinator/results/endings.py turns it into a status."""

    OPTIMAL = auto()
    ACCEPTABLE = auto()
    NOISY = auto()  # acceptable, but the derivatives are too uncertain for the tolerance
    INFEASIBLE = auto()  # restoration converged to an infeasible point
    RUNAWAY = auto()  # the iterates diverge
    STALLED = auto()  # no step is acceptable, and restoration cannot help


@record
class Iteration:
    """An accepted iterate, scaled, as the master knows it."""

    variables: Floats
    links: Floats
    link_multipliers: Floats
    merit: Merit
    errors: KktResiduals
    barrier: float
    length: float
    restoring: bool = False
    final: bool = False  # whether it has converged, so that no further step will be taken
    notes: Mapping[str, float] = field(default_factory=dict)  # a method's own, for the history


class AtIterate(Protocol):
    """Whatever stands at an iterate. The properties are the fields of `Iteration`."""

    @property
    def variables(self) -> Floats: ...
    @property
    def links(self) -> Floats: ...
    @property
    def multipliers(self) -> Floats: ...
    @property
    def merit(self) -> Merit: ...
    @property
    def errors(self) -> KktResiduals: ...
    @property
    def barrier_value(self) -> float: ...
    @property
    def length(self) -> float: ...


class Steps(AtIterate, Protocol):
    """Steps on the original problem: `NewtonSteps`, `SqpSteps`, or a method's own."""

    assembler: Assembler
    region: Region
    termination: Termination
    search: LineSearch
    restoration_push: float  # how far inside its bounds restoration must begin

    def advance(self) -> bool:
        """Move to the next iterate, and linearise there. False if no step is acceptable."""
        ...

    def refresh(self) -> bool:
        """Linearise again here, after the finite differences were refined. False if that fails."""
        ...

    def retry(self) -> bool:
        """After `advance` failed, drop whatever memory may be at fault. False if there is none."""
        ...

    def level(self, merit: Merit) -> FilterEntry:
        """The two measures by which the filter judges a point."""
        ...

    def leave_restoration(self, restored: PrimalDual) -> None:
        """Go on from the point that restoration has reached."""
        ...


def iteration_of(steps: AtIterate, restoring: bool = False, final: bool = False) -> Iteration:
    return Iteration(
        steps.variables,
        steps.links,
        steps.multipliers,
        steps.merit,
        steps.errors,
        steps.barrier_value,
        steps.length,
        restoring,
        final,
    )
