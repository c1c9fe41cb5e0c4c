"""Handles every message that is not a reply: admits or refuses workers, and logs who is missing."""

import logging
import math
import secrets
from typing import NamedTuple, Protocol

from coopt.coordinator.network.registry import Refused, Registry, Seat
from coopt.protocol.capabilities import announcing, instance_name
from coopt.protocol.codec import Codec
from coopt.protocol.control import FailedStart, Hello, Log, Refusal, Welcome, error_of
from coopt.protocol.errors import ProblemError
from coopt.protocol.framing import UNNUMBERED
from coopt.protocol.hub import Peer, Post
from coopt.protocol.limits import Malformed
from coopt.protocol.text import listed, printable
from coopt.protocol.waiting import Reminder

logger = logging.getLogger("coopt")

_REASON_CHARACTERS = 2000


class Absent(Exception):
    """Workers were missing for longer than the user chose to wait."""


class Launcher(Protocol):
    """Manages the workers that this run starts itself, each known by a secret instance name."""

    def owns(self, instance: str) -> bool: ...

    def revive(self) -> None:
        """Restart the workers that have died. Raises `DisciplineError` if one keeps dying."""
        ...

    def break_off(self, instance: str) -> None:
        """Interrupt the request that this worker is executing."""
        ...


class Arrival(NamedTuple):
    seat: Seat
    number: int
    message: object
    length: int


class Reception:
    """`wait` is how many seconds a worker that was started apart may be missing."""

    def __init__(
        self,
        post: Post,
        codec: Codec,
        registry: Registry,
        launcher: Launcher | None = None,
        wait: float = math.inf,
    ) -> None:
        self.post, self.codec, self.registry, self.launcher = post, codec, registry, launcher
        self._wait = wait
        self._welcome = codec.encode(Welcome(announcing(secrets.token_hex(16), codec.names)))
        self._seats: dict[Peer, Seat] = {}
        self._missing = ""
        self._last_log: tuple[str, Seat | None] = "", None
        self._reminder = Reminder(post.clock())

    @property
    def missing(self) -> str:
        """Who was missing at the last `upkeep`."""
        return self._missing

    def receive(self) -> Arrival | None:
        """A numbered message or a new hello from an admitted worker, or None if none comes."""
        letter = self.post.receive()
        if letter is None:
            return None
        peer, number, body = letter
        seat = self._seats.get(peer)
        if seat is None and number != UNNUMBERED:
            return None  # a reply that was queued for an earlier connection
        try:
            if isinstance(body, Malformed):
                raise body
            message = self.codec.decode(body)
        except Malformed as error:
            self.refuse(peer, f"its message is malformed: {error}")
            return None
        if number == UNNUMBERED:
            seat = self._handle_unnumbered(peer, message)
        return Arrival(seat, number, message, len(body)) if seat else None

    def refuse(self, peer: Peer, reason: str, who: str = "") -> None:
        """Log the reason, send it to the peer, and ignore this connection from now on."""
        seat = self._seats.pop(peer, None)
        reason = printable(reason[:_REASON_CHARACTERS])
        who = printable(str(seat or who or "a worker")[:_REASON_CHARACTERS])
        logger.warning("refused %s at %s: %s", who, peer.host or "this machine", reason)
        self.post.send(peer, UNNUMBERED, self.codec.encode(Refusal(reason)))
        peer.ignored, peer.connected = True, False

    def upkeep(self) -> None:
        """Restart dead workers, log missing ones, and raise `Absent` after waiting too long."""
        if self.launcher:
            self.launcher.revive()
        for peer in [peer for peer in self._seats if not peer.connected]:
            seat = self._seats.pop(peer)
            # The hello of an old connection may have been read after that of the new one.
            if seat.peer is peer:
                seat.peer = next((p for p, s in self._seats.items() if s is seat), peer)
            if seat.peer is peer and not seat.launched:
                logger.warning("lost the connection to %s", printable(str(seat)))
        now, missing = self.post.clock(), printable(self.registry.missing())
        if missing and not self._missing:
            self._reminder = Reminder(now)
        waited = now - self._reminder.since
        if missing and waited > self._wait:
            raise Absent(f"waited {self._wait:g} s for {missing} in vain")
        if missing and missing != self._missing:
            logger.info("waiting for %s%s", missing, self._joined_note())
        elif missing and self._reminder.is_due(now):
            logger.warning(
                "still waiting for %s after %.0f s%s", missing, waited, self._joined_note()
            )
        self._missing = missing

    def _joined_note(self) -> str:
        present = printable(listed(self.registry.present()))
        return f" (joined: {present})" if present else ""

    def _handle_unnumbered(self, peer: Peer, message: object) -> Seat | None:
        seat = self._seats.get(peer)
        if isinstance(message, Hello):
            return self._greet(peer, message)
        if isinstance(message, FailedStart) and self._is_launched(message.instance):
            raise error_of(message.failure)
        if isinstance(message, Log) and (seat is None or seat.launched):
            # What holds for a whole machine, such as that it is compiling, each worker says.
            if seat and (message.text != self._last_log[0] or seat is self._last_log[1]):
                self._last_log = message.text, seat
                logger.log(message.level, "%s", message.text)
        else:
            self.refuse(peer, f"it sent {type(message).__name__} unasked")
        return None

    def _greet(self, peer: Peer, hello: Hello) -> Seat | None:
        launched = self._is_launched(hello.instance)
        for rival in self.registry.rivals(hello):
            self.post.check(rival.peer)  # it may have died a moment ago
        try:
            if peer in self._seats and self._seats[peer].hello.instance != hello.instance:
                raise Refused("it said hello twice, as two workers")
            seat = self.registry.admit(hello, peer, launched=launched)
        except Refused as refusal:
            who = listed(declaration.name for declaration in hello.declarations)
            if launched:
                raise ProblemError(str(refusal)) from None
            self.refuse(peer, str(refusal), who)
            return None
        if peer not in self._seats and not launched:
            logger.info("%s joined from %s", printable(str(seat)), peer.host)
        self._seats[peer] = seat
        self.post.send(peer, UNNUMBERED, self._welcome)
        return seat

    def _is_launched(self, instance: str) -> bool:
        return self.launcher is not None and self.launcher.owns(instance_name(instance))
