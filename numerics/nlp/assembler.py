"""The master's view of a team: who holds which entries, and their checked, summed replies."""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.measures import Merit, total
from coopt.numerics.nlp.messages import Tried
from coopt.numerics.nlp.team import Reply, Team
from coopt.records import record


@record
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


def joined(
    index_maps: Sequence[IndexMap], parts: Sequence[Floats], shapes: list[tuple[int, ...]]
) -> Floats:
    """One array from each worker, end to end, with one check for all."""
    if [part.shape for part in parts] == shapes:
        whole = np.concatenate(parts)
        if np.isfinite(whole).all():
            return whole
    return np.concatenate(list(map(check, index_maps, parts, shapes)))


def firsts(keys: Sequence[Hashable]) -> list[int]:
    """For each key, the place of the first that equals it."""
    first: dict[Hashable, int] = {}
    return [first.setdefault(key, place) for place, key in enumerate(keys)]


class Sum:
    """Adds a vector from each worker into one of `size` entries, at that worker's `places`."""

    def __init__(
        self, index_maps: Sequence[IndexMap], places: Sequence[Indices], size: int
    ) -> None:
        self._index_maps, self._shapes = index_maps, [at.shape for at in places]
        self._places, self._size = np.concatenate([np.zeros(0, np.int64), *places]), size

    def __call__(self, vectors: Sequence[Floats]) -> Floats:
        entries = joined(self._index_maps, vectors, self._shapes) if self._shapes else None
        return np.bincount(self._places, entries, self._size).astype(np.float64, copy=False)


class Assembler:
    def __init__(self, team: Team, index_maps: Sequence[IndexMap], shared: int, links: int) -> None:
        self.condenses = False  # whether every worker knows condensed_messages.py
        self.team, self.index_maps, self.shared, self.links = team, index_maps, shared, links
        self.last_failure = ""  # why the latest failed evaluation failed
        self._by_shared = Sum(index_maps, [own.shared for own in index_maps], shared)
        self._by_link = Sum(index_maps, [own.links for own in index_maps], links)
        self._firsts = firsts([(own.shared.tobytes(), own.links.tobytes()) for own in index_maps])

    def ask(self, request: Callable[[IndexMap], object], reply: type[Reply]) -> list[Reply]:
        return self.team.ask([request(index_map) for index_map in self.index_maps], reply)

    def ask_by_places(
        self, request: Callable[[IndexMap], object], reply: type[Reply]
    ) -> list[Reply]:
        """Workers with the same places get one request, which is made and encoded once."""
        made = {first: request(self.index_maps[first]) for first in set(self._firsts)}
        return self.team.ask([made[first] for first in self._firsts], reply)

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
        replies = self.ask_by_places(request, Tried)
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
        return self._by_shared(vectors)[:, None]

    def sum_uncertainty(self, vectors: Sequence[Floats]) -> Floats | None:
        """As `sum_shared`, where an empty vector stands for zeros."""
        if not any(vector.size for vector in vectors):
            return None
        pairs = zip(self.index_maps, vectors, strict=True)
        return self.sum_shared(
            [v if v.size else np.zeros(len(index_map.shared)) for index_map, v in pairs]
        )

    def sum_links(self, vectors: Sequence[Floats]) -> Floats:
        return self._by_link(vectors)[:, None]
