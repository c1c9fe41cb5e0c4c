"""The one interface through which a worker evaluates a batch of disciplines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from coopt.discipline_worker.discipline import Discipline
from coopt.numerics.linalg.sparse import Floats, Sparse


@dataclass
class Calls:
    """How often the user's code ran, and for how long, for one discipline."""

    function: int = 0
    jacobian: int = 0
    hessian: int = 0
    seconds: float = 0.0
    vjp: int = 0


class Evaluator(Protocol):
    """Evaluates disciplines of one shape, one in each lane. A lone discipline is a batch of one.

    `inputs` has the shape (`Layout.inputs.size`, lanes), is in the user's units, includes fixed
    entries, and lies inside the bounds. Outputs follow `Layout.outputs`. No array that is passed
    or returned is changed afterwards.

    Where a lane has no finite answer, a method raises `FailedEvaluation`. A wrong name or shape
    raises `ProblemError`, and the user's own exception a `DisciplineError` from it.
    """

    disciplines: Sequence[Discipline]
    batched: bool  # whether it runs in the vector kernels, so that its factorisation should too

    def values(self, inputs: Floats) -> Floats: ...

    def jacobian(self, inputs: Floats) -> Sparse:
        """The Jacobian, with no duplicate entries. Its pattern may grow between calls."""
        ...

    def hessian(self, inputs: Floats, weights: Floats) -> Sparse:
        """One triangle of the Hessian of `weights`ᵀ outputs, for disciplines that have one."""
        ...

    def report(self, inputs: Floats) -> list[dict[str, Any]]:
        """Every output of each lane, with a role or not, by the problem's names."""
        ...

    def calls(self) -> list[Calls]: ...


@runtime_checkable
class Differencing(Protocol):
    """The further methods of an evaluator whose Jacobian may come from finite differences."""

    def confine(
        self, lower: Floats, upper: Floats, magnitude: Floats, origin: Floats | None = None
    ) -> None:
        """Set the inputs' merged bounds, magnitudes and origins, before any Jacobian."""
        ...

    def noise(self) -> Floats:
        """The absolute error of each output near the last Jacobian's point, as (outputs, 1)."""
        ...

    def uncertainty(self) -> Sparse:
        """The error that this noise leaves in each entry of the last Jacobian. Zero if exact."""
        ...

    def refine_differences(self, inputs: Floats) -> bool:
        """After a stall: measure the noise, or use central differences. False if none is left."""
        ...

    def confirm(self, inputs: Floats) -> bool:
        """Check the last Jacobian before a run ends `optimal`. False if the steps were changed."""
        ...

    def snapshot(self) -> dict[str, Any]:
        """The state that decides which points are evaluated next, as plain data."""
        ...

    def restore(self, state: dict[str, Any]) -> None: ...


class FailedEvaluation(Exception):
    """A discipline cannot be evaluated at a point.

    `cause` may cross the wire, so it holds no local variable's name or value. `detail` (the inputs,
    the user's own message, a kept folder) stays with whoever owns the discipline.
    """

    def __init__(self, discipline: str, cause: str, detail: str = "") -> None:
        super().__init__(f"{discipline}: {cause}" + (f": {detail}" if detail else ""))
        self.discipline = discipline
        self.cause = cause
        self.detail = detail
