"""The interface that the master's half of every method implements."""

from collections.abc import Generator
from typing import Any, ClassVar, Protocol, runtime_checkable

from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.solver_state import MethodState
from coopt.numerics.master.steps import Ending, Iteration

# How a method's iterations end: one of the loop's endings, or a status and a message.
Outcome = Ending | tuple[str, str]


class Method(Protocol):
    Options: ClassVar[type]  # a frozen dataclass, of the types that `options.py` reads

    def __init__(self, prepared: Preparation, options: Any) -> None:
        """Raises `ProblemError`, with the reason, for a problem that it cannot take."""
        ...

    def run(self) -> Generator[Iteration, None, Outcome]:
        """Yields each accepted iterate."""
        ...

    def snapshot(self) -> MethodState | None:
        """The state needed to resume exactly, or None to restart from the last design."""
        ...


@runtime_checkable
class FallsBack(Protocol):
    """A method with sturdier steps in reserve, for when its first ones stall (restarts.py)."""

    @property
    def has_fallback(self) -> bool: ...

    def fall_back(self, ending: Ending, last: Iteration) -> bool:
        """Change steps if others may do better after this ending. `run` then goes on with them."""
        ...
