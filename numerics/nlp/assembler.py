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
class IndexMap:
    """One worker's places among the master's shared entries and link rows."""

    name: str
    shared: Indices
    links: Indices


class BadReply(Exception):
    def __init__(self, sender: str, fault: str) -> None:
        super().__init__(f"{sender}: its worker sent {fault}")
        self.sender = sender


def check(index_map: IndexMap, values: Floats, shape: tuple[int, ...]) -> Floats:
    if values.shape != shape:
        raise BadReply(
            index_map.name, f"an array of the shape {values.shape} where {shape} was due"
        )
    if not np.isfinite(values).all():
        raise BadReply(index_map.name, "an array that holds NaN or infinity")
    return values


class Assembler:
    def __init__(self, team: Team, index_maps: Sequence[IndexMap], shared: int, links: int) -> None:
        self.condenses = False  # whether every worker knows condensed_messages.py
        self.team, self.index_maps, self.shared, self.links = team, index_maps, shared, links
        self.last_failure = ""  # why the latest failed evaluation failed

    def ask(self, request: Callable[[IndexMap], object], reply: type[Reply]) -> list[Reply]:
        return self.team.ask([request(index_map) for index_map in self.index_maps], reply)

    def tell(self, request: object, reply: type[Reply]) -> list[Reply]:
        """Ask every worker the same."""
        return self.team.ask([request] * len(self.index_maps), reply)

    def failed(self, failures: Sequence[str]) -> bool:
        for failure in failures:
            if failure:
                self.last_failure = failure
                return True
        return False

    def evaluate(self, request: Callable[[IndexMap], object]) -> tuple[Merit, Floats] | None:
        """The workers' merit and the links' values at a point, or None if one has no answer."""
        replies = self.ask(request, Tried)
        if self.failed([reply.failure for reply in replies]):
            return None
        return self.total([r.merit for r in replies]), self.sum_links([r.links for r in replies])

    def total(self, measures: Sequence[Reply]) -> Reply:
        for index_map, measure in zip(self.index_maps, measures, strict=True):
            if not math.isfinite(sum(vars(measure).values())):
                raise BadReply(index_map.name, f"NaN or infinity in its {type(measure).__name__}")
        return total(measures)

    def sum_shared(self, vectors: Sequence[Floats]) -> Floats:
        """As a column, in the workers' fixed order."""
        whole = np.zeros(self.shared)
        for index_map, vector in zip(self.index_maps, vectors, strict=True):
            whole[index_map.shared] += check(index_map, vector, index_map.shared.shape)
        return whole[:, None]

    def sum_uncertainty(self, vectors: Sequence[Floats]) -> Floats | None:
        """As `sum_shared`, where an empty vector stands for zeros."""
        if not any(vector.size for vector in vectors):
            return None
        pairs = zip(self.index_maps, vectors, strict=True)
        return self.sum_shared(
            [v if v.size else np.zeros(len(index_map.shared)) for index_map, v in pairs]
        )

    def sum_links(self, vectors: Sequence[Floats]) -> Floats:
        whole = np.zeros(self.links)
        for index_map, vector in zip(self.index_maps, vectors, strict=True):
            whole[index_map.links] += check(index_map, vector, index_map.links.shape)
        return whole[:, None]
