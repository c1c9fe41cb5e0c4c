"""A team of workers in other processes. Rounds are numbered, so they survive a reconnection."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from coopt.coordinator.network.reception import Arrival, Reception
from coopt.coordinator.network.registry import Seat
from coopt.numerics.nlp.team import Reply
from coopt.protocol.budgets import FIRST_STATUSES, Allow, Exhausted, check_exhausted
from coopt.protocol.capabilities import instance_name
from coopt.protocol.control import Failure, Goodbye, Hello, Probe, error_of
from coopt.protocol.declarations import Declaration
from coopt.protocol.errors import ProblemError
from coopt.protocol.forms import schema_of
from coopt.protocol.identity import Identity
from coopt.protocol.limits import Malformed
from coopt.protocol.text import listed, printable
from coopt.protocol.waiting import Reminder

logger = logging.getLogger("coopt")


_UPKEEP_SECONDS = 0.1
_PROBE_SECONDS = 2.0
_SALVAGE_SECONDS = 3.0  # a worker that is not stuck answers far sooner
_SLOW_SECONDS = 60.0  # a round that takes longer is logged


class WorkerReplaced(Exception):
    """A new process has replaced a worker, and has none of the current step's state."""


# What a worker of the first release hears in place of the statuses that it does not know.
_OLD_STATUSES = FIRST_STATUSES | {"analysed": "acceptable"}


class NetworkTeam:
    """Resends any request that may have been lost. Workers execute each numbered request once."""

    def __init__(self, reception: Reception) -> None:
        self.bytes = 0
        self.members: Sequence[tuple[Declaration, ...]] = ()
        self._reception = reception
        self._post, self._codec = reception.post, reception.codec
        self._registry = reception.registry
        self._seats: list[Seat] = []
        self._number = 0
        self._pending: dict[Seat, bytes] = {}
        self._next_upkeep = self._next_probe = self._asked_at = 0.0

    def __len__(self) -> int:
        return len(self._seats)

    @property
    def hellos(self) -> list[Hello]:
        return [seat.hello for seat in self._seats]

    @property
    def has_outsiders(self) -> bool:
        return not all(seat.launched for seat in self._seats)

    def not_knowing(self, request: type) -> list[str]:
        return [name for seat in self._seats if not seat.knows(request) for name in seat.names]

    def awaited(self) -> tuple[str, float] | None:
        """Whom the run is waiting for, and for how many seconds. Another thread may call this."""
        pending = listed(name for seat in list(self._pending) for name in seat.names)
        who = self._reception.missing or pending
        return (who, self._post.clock() - self._asked_at) if who else None

    def pin(self, identity: Identity) -> None:
        self._registry.pin(identity)

    def gather(self) -> None:
        """Wait until every discipline has a worker."""
        self._pending, self._asked_at = {}, self._post.clock()
        while not self._registry.is_complete():
            self._reception.receive()
            self._upkeep_if_due()
        self._registry.vacated = False
        self._seats = sorted(self._registry.seats, key=lambda seat: seat.names[0])
        self.members = [seat.hello.declarations for seat in self._seats]

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        replies = self._ask(self._seats, requests, reply)
        return [replies[seat] for seat in self._seats]

    def ask_knowing(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply | None]:
        asked = {s: r for s, r in zip(self._seats, requests, strict=True) if s.knows(type(r))}
        replies = self._ask([*asked], [*asked.values()], reply)
        return [replies.get(seat) for seat in self._seats]

    def _ask(
        self, seats: list[Seat], requests: Sequence[object], reply: type[Reply]
    ) -> dict[Seat, Reply]:
        self._begin(seats, requests)
        replies: dict[Seat, Reply] = {}
        reminder = Reminder(self._post.clock(), _SLOW_SECONDS)
        while self._pending:
            if arrival := self._next_reply(reply):
                replies[arrival.seat] = _unwrapped(arrival)
            if self._registry.vacated:
                raise WorkerReplaced
            if self._upkeep_if_due() and reminder.is_due(self._post.clock()):
                self._log_slow_workers(self._post.clock() - reminder.since)
        check_exhausted(replies[seat] for seat in seats)  # once the others' runs have ended
        return replies

    def salvage(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply | None]:
        """Interrupt the work in flight, send `requests`, and wait a few seconds for replies."""
        return self._ask_briefly(self._seats, requests, reply)

    def dismiss(self, goodbye: Goodbye) -> None:
        seats = list(self._registry.seats)
        older = replace(goodbye, status=_OLD_STATUSES.get(goodbye.status, goodbye.status))
        self._ask_briefly(seats, [goodbye if s.knows(Allow) else older for s in seats], Goodbye)

    def _ask_briefly(
        self, seats: list[Seat], requests: Sequence[object], reply: type[Reply]
    ) -> list[Reply | None]:
        launcher = self._reception.launcher
        for seat in self._pending:
            if launcher and seat.launched:
                launcher.break_off(instance_name(seat.hello.instance))
        # At the goodbye, do not wait again for a worker that left the previous request unanswered.
        stuck = set(self._pending) if reply is Goodbye else set()
        self._begin(seats, requests)
        replies: dict[Seat, Reply] = {}
        deadline = self._post.clock() + _SALVAGE_SECONDS
        while self._post.clock() < deadline and any(
            seat.peer.connected and seat not in stuck for seat in self._pending
        ):
            arrival = self._next_reply(reply)
            if arrival and isinstance(arrival.message, reply):
                replies[arrival.seat] = arrival.message
        return [replies.get(seat) for seat in seats]

    def _begin(self, seats: list[Seat], requests: Sequence[object]) -> None:
        for seat, request in zip(seats, requests, strict=True):
            if not seat.knows(type(request)):  # it would end, unable to decode the request
                raise ProblemError(
                    f"the worker of {printable(str(seat))} is too old for this run, as it does not "
                    f"know the request {schema_of(type(request))[0]}: upgrade its coopt"
                )
        try:
            distinct = {id(request): request for request in requests}
            bodies = {key: self._codec.encode(request) for key, request in distinct.items()}
        except Malformed as error:
            raise ProblemError(f"the problem is too large for the protocol: {error}") from None
        self._number, self._asked_at = self._number + 1, self._post.clock()
        self._pending = {s: bodies[id(r)] for s, r in zip(seats, requests, strict=True)}
        self._next_probe = self._post.clock() + _PROBE_SECONDS
        for seat, body in self._pending.items():
            self._post.send(seat.peer, self._number, body)
            self.bytes += len(body)

    def _next_reply(self, reply: type) -> Arrival | None:
        arrival = self._reception.receive()
        if arrival is None or arrival.seat not in self._pending:
            return None
        seat, number, message, length = arrival
        if isinstance(message, Hello) or (isinstance(message, Probe) and number == self._number):
            self._post.send(seat.peer, self._number, self._pending[seat])
        elif number == self._number and isinstance(message, reply | Failure | Exhausted):
            del self._pending[seat]
            self.bytes += length
            return arrival
        elif number == self._number:
            found = type(message).__name__
            self._reception.refuse(seat.peer, f"it answered {found}, not {reply.__name__}")
        return None

    def _upkeep_if_due(self) -> bool:
        """Check on the workers and probe the silent ones. False if that is not yet due."""
        now = self._post.clock()
        if now < self._next_upkeep:
            return False
        self._next_upkeep = now + _UPKEEP_SECONDS
        self._reception.upkeep()
        if now >= self._next_probe:
            self._next_probe = now + _PROBE_SECONDS
            for seat in self._pending:
                self._post.send(seat.peer, self._number, self._codec.encode(Probe()))
        return True

    def _log_slow_workers(self, seconds: float) -> None:
        if slow := [name for seat in self._pending if seat.peer.connected for name in seat.names]:
            logger.info("%s: alive, and at work for %.0f s", printable(listed(slow)), seconds)


def _unwrapped(arrival: Arrival) -> Any:
    if isinstance(arrival.message, Failure):
        raise error_of(arrival.message)
    return arrival.message
