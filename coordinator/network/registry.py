"""Which workers may join a run, which have joined, and which are missing. No I/O."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from coopt.protocol import limits
from coopt.protocol.capabilities import known_messages
from coopt.protocol.control import Hello
from coopt.protocol.declarations import Declaration, Quantity
from coopt.protocol.errors import near_name
from coopt.protocol.forms import schema_of
from coopt.protocol.hub import Peer
from coopt.protocol.identity import Identity, changes, identity_of
from coopt.protocol.keys import admits
from coopt.protocol.sockets import SILENCE_SECONDS
from coopt.protocol.text import listed


class Refused(Exception):
    """A worker may not join, for the reason given."""


@dataclass(eq=False)
class Seat:
    """One admitted worker process. It outlives its connections: `peer` is the latest."""

    hello: Hello
    peer: Peer
    launched: bool

    @property
    def names(self) -> list[str]:
        return [declaration.name for declaration in self.hello.declarations]

    def knows(self, message: type) -> bool:
        return schema_of(message)[0] in self._known

    @cached_property
    def _known(self) -> frozenset[str]:
        return known_messages(self.hello.instance)

    def __str__(self) -> str:
        return listed(self.names)


class Registry:
    """The admitted workers: for the run's `own` disciplines, and those `expected` from outside.

    `expected` is their names or their number. `folder` is the run folder, whose path is told only
    to workers that the run launched.
    """

    def __init__(
        self,
        own: Collection[str],
        expected: Collection[str] | int,
        *,
        new_start: bool,
        folder: Path | None = None,
    ) -> None:
        self.vacated = False  # whether a worker was replaced since this was last cleared
        self._own = set(own)
        self._names = None if isinstance(expected, int) else {*own, *expected}
        self._count = len(own) + expected if isinstance(expected, int) else len({*own, *expected})
        self._new_start, self._folder = new_start, folder
        self._identity: Identity = {}
        self._by_name: dict[str, Seat] = {}
        self._by_instance: dict[str, Seat] = {}

    @property
    def seats(self) -> Collection[Seat]:
        return self._by_instance.values()

    def change_from(self, names: Collection[str]) -> str | None:
        """How the expected disciplines differ from `names`, in words, or None if they can match."""
        if self._names is None and self._count != len(names):
            return f"it has {len(names)} disciplines ({listed(sorted(names))}), not {self._count}"
        ours = {*self._own, *names} if self._names is None else self._names
        return changes({name: {} for name in names}, {name: {} for name in ours})

    def pin(self, identity: Identity) -> None:
        """From now on, admit only disciplines with these names and fingerprints."""
        self._identity, self._names = identity, set(identity)

    def is_complete(self) -> bool:
        return len(self._by_name) == self._count and all(s.peer.connected for s in self.seats)

    def present(self) -> list[str]:
        return sorted(name for name, seat in self._by_name.items() if seat.peer.connected)

    def missing(self) -> str:
        """The missing outside disciplines in words, or empty if there are none."""
        here = {*self.present(), *self._own}
        if self._names is not None:
            return listed(sorted(self._names - here))
        count = self._count - len(here)
        return f"{count} more discipline{'s' * (count > 1)}" if count else ""

    def rivals(self, hello: Hello) -> set[Seat]:
        """The admitted workers that hold any of the disciplines in `hello`."""
        return {self._by_name[d.name] for d in hello.declarations if d.name in self._by_name}

    def admit(self, hello: Hello, peer: Peer, *, launched: bool) -> Seat:
        _check_declarations(hello.declarations)
        if not all(map(_is_sound, hello.links)):
            raise Refused("the limits of a link contradict its shape")
        names = [declaration.name for declaration in hello.declarations]
        _check_key(names, None if launched else peer.keys)
        seat = self._by_instance.get(hello.instance)
        if seat and identity_of(seat.hello.declarations) == identity_of(hello.declarations):
            seat.peer = peer
            return seat
        if seat:
            raise Refused("another worker has its instance's name")
        if not launched:
            self._check_place(names)
        self._check_model(hello, names, launched)
        for old in self.rivals(hello):
            self._vacate(old)
        seat = self._by_instance[hello.instance] = Seat(hello, peer, launched)
        self._by_name.update(dict.fromkeys(names, seat))
        return seat

    def _vacate(self, seat: Seat) -> None:
        self.vacated = True
        del self._by_instance[seat.hello.instance]
        for name in seat.names:
            del self._by_name[name]

    def _check_place(self, names: list[str]) -> None:
        taken = {*self.present(), *self._own}
        if clash := sorted(taken.intersection(names)):
            raise Refused(
                f"the name is already taken by another worker: {listed(clash)}. If that one's "
                f"machine has just died, try again in {SILENCE_SECONDS} s"
            )
        if self._names is None:
            if len(taken) + len(names) > self._count:
                raise Refused(f"it is unexpected: the run lacks {self.missing() or 'nobody'}")
            for gone in [seat for seat in self.seats if not seat.peer.connected]:
                self._vacate(gone)  # the run has not begun, so another may take its place
        elif strangers := [name for name in names if name not in self._names]:
            hint = near_name(strangers[0], self._names - taken)
            raise Refused(f'the discipline "{strangers[0]}" is unexpected{hint}')

    def _check_model(self, hello: Hello, names: list[str], launched: bool) -> None:
        before = {name: self._identity[name] for name in names if name in self._identity}
        if before and (change := changes(before, identity_of(hello.declarations))):
            how = "by running the coordinator with --start"
            if launched:
                how = f"with --start {self._folder or 'and its result'} (start= in Python)"
            raise Refused(
                f"{change} since this run began. Undo that, or begin a new run from the last "
                f"design {how}"
            )
        if hello.outdated and not self._new_start:
            raise Refused(
                f"its run folder is of another model: {hello.outdated}. Give it another "
                "--run-dir, or go on from the last design by running the coordinator with --start"
            )


def _check_key(names: list[str], keys: tuple[str, ...] | None) -> None:
    for name in names:
        if keys is not None and not any(admits(key, name) for key in keys):
            raise Refused(f'its key, "{listed(keys)}", does not admit the discipline "{name}"')


def _check_declarations(declarations: tuple[Declaration, ...]) -> None:
    if not 0 < len(declarations) <= limits.DISCIPLINES:
        raise Refused(f"a worker must have from 1 to {limits.DISCIPLINES:,} disciplines")
    name, count = Counter(declaration.name for declaration in declarations).most_common(1)[0]
    if count > 1:
        raise Refused(f'it declares "{name}" twice')
    for declaration in declarations:
        quantities = (*declaration.shared, *declaration.links)
        shared = {quantity.name for quantity in declaration.shared}
        if max(map(len, [declaration.name, *(q.name for q in quantities)])) > limits.NAME_LENGTH:
            raise Refused(f"a name is longer than the limit, {limits.NAME_LENGTH} characters")
        if sum(quantity.lower.size for quantity in quantities) > limits.SHARED_ENTRIES:
            raise Refused(f"{declaration.name} shares over {limits.SHARED_ENTRIES:,} entries")
        if (
            len(shared) < len(declaration.shared)
            or shared != {*declaration.reads, *declaration.produces}
            or not all(map(_is_sound, quantities))
        ):
            raise Refused(f"the declaration of {declaration.name} contradicts itself")


def _is_sound(quantity: Quantity) -> bool:
    if len(quantity.shape) > limits.DIMENSIONS or min(quantity.shape, default=0) < 0:
        return False
    shape = (math.prod(quantity.shape),)
    arrays = (quantity.lower, quantity.upper, quantity.start, quantity.scale)
    return all(a is None or (a.shape == shape and not np.isnan(a).any()) for a in arrays)
