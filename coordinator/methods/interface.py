"""The interface that the master's half of every method implements."""

from collections.abc import Generator
from typing import Any, ClassVar, Protocol

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.loop import Ending, Iteration


class Method(Protocol):
    Options: ClassVar[type]  # a frozen dataclass, of the types that `options.py` reads

    def __init__(self, prepared: Preparation, options: Any) -> None:
        """Raises `ProblemError`, with the reason, for a problem that it cannot take."""
        ...

    def run(self) -> Generator[Iteration, None, Ending | tuple[str, str]]:
        """Yields each accepted iterate. Returns how it ended, or a status and a message."""
        ...

    def snapshot(self) -> dict[str, Any] | None:
        """The state needed to resume exactly, or None to restart from the last design."""
        ...
