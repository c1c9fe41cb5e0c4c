"""The master's view of a team: who holds which entries, and their checked, summed replies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.measures import Merit, total
from coopt.numerics.nlp.messages import Tried
from coopt.numerics.nlp.team import Reply, Team


@dataclass(frozen=True, eq=False)
class Seat:
    """One worker's places among the master's shared entries and link rows."""

    name: str
    shared: Indices
    links: Indices


class BadReply(Exception):
    def __init__(self, sender: str, fault: str) -> None:
        super().__init__(f"{sender}: its worker sent {fault}")
        self.sender = sender


def check(seat: Seat, values: Floats, shape: tuple[int, ...]) -> Floats:
    if values.shape != shape:
        raise BadReply(seat.name, f"an array of the shape {values.shape} where {shape} was due")
    if not np.isfinite(values).all():
        raise BadReply(seat.name, "an array that holds NaN or infinity")
    return values


class Crew:
    def __init__(self, team: Team, seats: Sequence[Seat], shared: int, links: int) -> None:
        self.team, self.seats, self.shared, self.links = team, seats, shared, links
        self.last_failure = ""  # why the latest failed evaluation failed

    def ask(self, request: Callable[[Seat], object], reply: type[Reply]) -> list[Reply]:
        return self.team.ask([request(seat) for seat in self.seats], reply)

    def tell(self, request: object, reply: type[Reply]) -> list[Reply]:
        """Ask every worker the same."""
        return self.team.ask([request] * len(self.seats), reply)

    def failed(self, failures: Sequence[str]) -> bool:
        for failure in failures:
            if failure:
                self.last_failure = failure
                return True
        return False

    def evaluate(self, request: Callable[[Seat], object]) -> tuple[Merit, Floats] | None:
        """The workers' merit and the links' values at a point, or None if one has no answer."""
        replies = self.ask(request, Tried)
        if self.failed([reply.failure for reply in replies]):
            return None
        return self.total([r.merit for r in replies]), self.sum_links([r.links for r in replies])

    def total(self, measures: Sequence[Reply]) -> Reply:
        for seat, measure in zip(self.seats, measures, strict=True):
            if not math.isfinite(sum(vars(measure).values())):
                raise BadReply(seat.name, f"NaN or infinity in its {type(measure).__name__}")
        return total(measures)

    def sum_shared(self, vectors: Sequence[Floats]) -> Floats:
        """As a column, in the workers' fixed order."""
        whole = np.zeros(self.shared)
        for seat, vector in zip(self.seats, vectors, strict=True):
            whole[seat.shared] += check(seat, vector, seat.shared.shape)
        return whole[:, None]

    def sum_uncertainty(self, vectors: Sequence[Floats]) -> Floats | None:
        """As `sum_shared`, where an empty vector stands for zeros."""
        if not any(vector.size for vector in vectors):
            return None
        pairs = zip(self.seats, vectors, strict=True)
        return self.sum_shared([v if v.size else np.zeros(len(seat.shared)) for seat, v in pairs])

    def sum_links(self, vectors: Sequence[Floats]) -> Floats:
        whole = np.zeros(self.links)
        for seat, vector in zip(self.seats, vectors, strict=True):
            whole[seat.links] += check(seat, vector, seat.links.shape)
        return whole[:, None]
