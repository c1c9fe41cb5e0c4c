"""The shared variables' bounds before any change, inside which a worker may take differences."""

from collections.abc import Collection, Iterator

from coopt.coordinator.setup.preparation import Preparation
from coopt.protocol.conversation import Collect
from coopt.protocol.declarations import Floats, joined
from coopt.protocol.sensitivity import CollectOptimum


def declared_bounds(prepared: Preparation) -> Iterator[tuple[Floats, Floats]]:
    """Each worker's, merged, by the entries of its `Prepare.shared`."""
    for own in prepared.own_shared:
        declared = [prepared.merged.declared.get(q.name, q) for q in own]
        yield joined(declared, "lower"), joined(declared, "upper")


def pricing(prepared: Preparation, old: Collection[str]) -> list[object]:
    """The requests that collect an optimum. The `old` disciplines' workers price nothing."""
    return [
        Collect(None) if member[0].name in old else CollectOptimum(*bounds)
        for member, bounds in zip(prepared.members, declared_bounds(prepared), strict=True)
    ]
