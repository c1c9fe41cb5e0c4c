"""The interface of a team whose workers have declared their disciplines."""

from collections.abc import Sequence
from typing import Protocol

from coopt.numerics.nlp.team import Reply, Team
from coopt.protocol.declarations import Declaration


class Roster(Team, Protocol):
    @property
    def members(self) -> Sequence[tuple[Declaration, ...]]:
        """Each worker's disciplines."""
        ...

    @property
    def bytes(self) -> int:
        """The traffic so far, both ways."""
        ...

    def not_knowing(self, request: type) -> list[str]:
        """The disciplines whose workers lack this request. A replaced worker may change that."""
        ...

    def ask_knowing(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply | None]:
        """As `ask`, with None from each worker that lacks its request."""
        ...

    def salvage(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply | None]:
        """Interrupt the work in flight, send `requests`, and wait a few seconds for replies."""
        ...
