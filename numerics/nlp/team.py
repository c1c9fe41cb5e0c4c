"""How a method's master half reaches its worker halves, whatever lies between them."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

Reply = TypeVar("Reply")


class Team(Protocol):
    """Workers in a fixed order. Requests and replies are frozen dataclasses."""

    def __len__(self) -> int: ...

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        """One round: give each worker its request, and return every reply in the same order."""
        ...
