"""The coordinator's one socket, to which every worker connects."""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import zmq
from zmq.utils import z85

from coopt.protocol import framing, sockets
from coopt.protocol.addresses import Address
from coopt.protocol.errors import ProblemError
from coopt.protocol.keys import KeyPair
from coopt.protocol.limits import Malformed

logger = logging.getLogger("coopt")

_MORE = int(zmq.SNDMORE)
_SWEEP_SECONDS = 0.5
_REPEAT_SECONDS = 10  # the least time between two identical warnings
_BIND_SECONDS = 2  # the port of a coordinator that was just killed may take a moment to come free
_FLUSH_MILLISECONDS = 1000
_HANDSHAKE_FAULTS: dict[int, str] = {
    zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC: "it has the wrong key for the coordinator",
    zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH: "only one of the two sides uses --keys",
}


@dataclass(eq=False)
class Peer:
    """One connection. A worker that reconnects is a new peer."""

    route: bytes
    host: str
    keys: tuple[str, ...] | None  # the names of its key, if it needed one
    connected: bool = True
    ignored: bool = False
    assembler: framing.Assembler = field(default_factory=framing.Assembler)


class Letter(NamedTuple):
    peer: Peer
    number: int
    body: bytes | Malformed


class Post(Protocol):
    """The coordinator's interface to a network. Messages may be lost, repeated or late."""

    def send(self, peer: Peer, number: int, body: bytes) -> None: ...

    def receive(self) -> Letter | None:
        """The next message, or None after a short wait."""
        ...

    def check(self, peer: Peer) -> None:
        """Bring `peer.connected` up to date."""
        ...

    def clock(self) -> float: ...


class Hub:
    """A ZeroMQ ROUTER. It authenticates keys and detects disconnections only inside `receive`."""

    def __init__(self) -> None:
        self._context = zmq.Context()
        self._socket = sockets.new_socket(self._context, zmq.ROUTER)
        self._socket.router_mandatory = True  # so that sending to a lost peer raises
        self._monitor = sockets.watch(self._socket, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        self._authenticator = self._context.socket(zmq.REP)
        self._authenticator.bind("inproc://zeromq.zap.01")
        self._key_holders: list[Callable[[bytes], list[str]]] = []
        self._peers: dict[bytes, Peer] = {}
        self._last_warned: dict[str, float] = {}
        self._next_tick = self._next_sweep = 0.0

    clock = staticmethod(time.monotonic)

    def listen_privately(self, path: str) -> str:
        """Listen on a Unix socket, which its folder must protect. Call before `listen`."""
        self._socket.bind(f"ipc://{path}")
        return f"ipc://{path}"

    def listen(self, address: Address) -> Address:
        """Listen with no keys, and return the address with its port."""
        self._socket.curve_server = False
        return self._bind(address)

    def listen_with_keys(
        self, address: Address, own: KeyPair, owners: Callable[[bytes], list[str]]
    ) -> Address:
        """Admit each public key for which `owners` finds a name."""
        self._socket.curve_server = True
        self._socket.curve_secretkey = own.secret
        self._socket.zap_domain = b"%d" % len(self._key_holders)
        self._key_holders.append(owners)
        return self._bind(address)

    def send(self, peer: Peer, number: int, body: bytes) -> None:
        for frame in framing.cut(number, body):
            self._send(peer, frame)

    def check(self, peer: Peer) -> None:
        self._send(peer, b"")

    def receive(self) -> Letter | None:
        if self.clock() >= self._next_tick:
            self._upkeep()
        try:
            route = self._socket.recv(copy=False)
        except zmq.Again:
            return None
        if not route.more:
            return None  # Ctrl-C came between a route and its frame
        frame = last = self._socket.recv(copy=False)
        while last.more:
            last = self._socket.recv(copy=False)
        peer = self._peers.get(route.bytes) or self._new_peer(route.bytes, frame)
        if peer.ignored:
            return None
        try:
            if last is not frame:
                raise Malformed("it sent a ZeroMQ message of several parts")
            message = peer.assembler.add(frame.bytes)
        except Malformed as error:
            return Letter(peer, framing.UNNUMBERED, error)
        return Letter(peer, *message) if message else None

    def close(self) -> None:
        self._socket.disable_monitor()
        self._socket.close(_FLUSH_MILLISECONDS)
        self._context.destroy(0)

    def _bind(self, address: Address) -> Address:
        """ZeroMQ copies the socket's options when it binds, so each address keeps its own."""
        # ZeroMQ looks up no name for the side that binds. An unknown one may be an interface.
        numeric = address.numeric() or address
        self._socket.ipv6 = numeric.is_ipv6
        deadline = self.clock() + _BIND_SECONDS
        while True:
            try:
                self._socket.bind(str(numeric))
            except zmq.ZMQError as error:
                if error.errno != zmq.EADDRINUSE or self.clock() > deadline:
                    cause = zmq.strerror(error.errno or 0)
                    raise ProblemError(f"cannot listen at {address}: {cause}") from None
                time.sleep(sockets.TICK_SECONDS)
            else:
                bound = Address.parse(self._socket.getsockopt_string(zmq.LAST_ENDPOINT))
                return Address(address.host, bound.port)

    def _send(self, peer: Peer, frame: bytes) -> None:
        try:
            self._socket.send(peer.route, _MORE)
            self._socket.send(frame)
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            peer.connected = False
            self._peers.pop(peer.route, None)
        except KeyboardInterrupt:
            self._socket.send(b"")  # completes a half-sent message; alone, it is dropped
            raise

    def _new_peer(self, route: bytes, frame: zmq.Frame) -> Peer:
        keys, host = _property(frame, "User-Id"), _property(frame, "Peer-Address")
        self._peers[route] = Peer(route, host, tuple(keys.split("/")) if keys else None)
        return self._peers[route]

    def _upkeep(self) -> None:
        now = self.clock()
        self._next_tick = now + sockets.TICK_SECONDS
        while self._authenticator.poll(0):
            self._check_key()
        for _, detail in sockets.events(self._monitor):
            cause = _HANDSHAKE_FAULTS.get(detail, "it does not speak coopt's protocol")
            self._warn(f"refused a connection: {cause}")
        if now >= self._next_sweep:
            self._next_sweep = now + _SWEEP_SECONDS
            for peer in list(self._peers.values()):
                self.check(peer)

    def _check_key(self) -> None:
        """Answer one request of ZeroMQ's authentication protocol (its RFC 27)."""
        version, request, domain, host, _, mechanism, *key = self._authenticator.recv_multipart()
        names: list[str] = []
        admitted = mechanism == b"NULL"  # only offered by an address that takes no keys
        if mechanism == b"CURVE":
            names = self._key_holders[int(domain)](z85.encode(key[0]))
            admitted = bool(names)
        if not admitted:
            self._warn(f"refused a worker at {host.decode()}: its key is not among ours")
        status = b"200" if admitted else b"400"
        self._authenticator.send_multipart(
            [version, request, status, b"", "/".join(names).encode(), b""]
        )

    def _warn(self, text: str) -> None:
        if self.clock() - self._last_warned.get(text, -math.inf) > _REPEAT_SECONDS:
            self._last_warned[text] = self.clock()
            logger.warning("%s", text)


def _property(frame: zmq.Frame, name: str) -> str:
    with contextlib.suppress(zmq.ZMQError, UnicodeError):
        return str(frame.get(name))
    return ""
