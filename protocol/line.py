"""A worker's one socket, which reconnects to the coordinator by itself."""

import contextlib
import socket
import time

import zmq

from coopt.protocol import framing, sockets
from coopt.protocol.addresses import Address
from coopt.protocol.errors import ProblemError
from coopt.protocol.keys import Credentials

_RETRY_MILLISECONDS = 250
_CONNECT_MILLISECONDS = 10_000  # TCP's own retries grow to minutes, long after a link is back
_FLUSH_MILLISECONDS = 1000
_GREETING_SECONDS = 2
_FAILURES_FOR_A_WRONG_KEY = 3  # one or two may be a coordinator that is starting or dying
_MECHANISM = slice(12, 32)  # in ZMTP 3's greeting (ZeroMQ's RFC 23)
_GREETING_BYTES = 64
_GREETING_START = b"\xff" + bytes(8) + b"\x7f\x03"


class Line:
    """A ZeroMQ DEALER. `connections` counts the handshakes, each of which needs a new hello."""

    def __init__(self, endpoint: str, credentials: Credentials | None) -> None:
        self.endpoint = endpoint
        self.connected = False
        self.connections = 0
        self._address = Address.parse(endpoint) if endpoint.startswith("tcp://") else None
        self._has_keys = credentials is not None
        self._failures = 0
        self._next_tick = 0.0
        self._assembler = framing.Assembler()
        self._context = zmq.Context()
        self._socket = sockets.new_socket(self._context, zmq.DEALER)
        self._socket.rcvhwm = 0  # a full queue would stop the heartbeats of a busy worker
        self._socket.reconnect_ivl = _RETRY_MILLISECONDS
        self._socket.connect_timeout = _CONNECT_MILLISECONDS
        self._numeric = self._address and self._address.numeric()
        self._socket.ipv6 = bool(self._numeric and self._numeric.is_ipv6)
        if credentials:
            self._socket.curve_serverkey = credentials.coordinator
            self._socket.curve_publickey = credentials.own.public
            self._socket.curve_secretkey = credentials.own.secret
        wanted = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | sockets.HANDSHAKE_FAILED
        self._monitor = sockets.watch(self._socket, wanted)
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise ProblemError(f"cannot connect to {endpoint}: {error}") from None

    def send(self, number: int, body: bytes) -> None:
        for frame in framing.cut(number, body):
            with contextlib.suppress(zmq.Again):  # refused, as `receive` will say
                self._socket.send(frame, zmq.NOBLOCK)

    def receive(self) -> tuple[int, bytes] | None:
        """A number and a message, or None after a moment or on a new connection."""
        if not self.connected or time.monotonic() >= self._next_tick:
            self._next_tick = time.monotonic() + sockets.TICK_SECONDS
            connections = self.connections
            if self._address and not (self._numeric or connections):
                self._look_up(self._address)
            self._read_events()
            if self.connections > connections:
                return None
        if not self.connected and not self._socket.poll(0):
            self._monitor.poll(int(1000 * sockets.TICK_SECONDS))
            return None
        try:
            return self._assembler.add(self._socket.recv())
        except zmq.Again:
            return None

    def close(self) -> None:
        self._socket.disable_monitor()
        self._socket.close(_FLUSH_MILLISECONDS if self.connected else 0)
        self._context.destroy(0)

    def _read_events(self) -> None:
        failure = None
        for event, _ in sockets.events(self._monitor):
            self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if self.connected:
                self.connections += 1
                self._failures, failure = 0, None
            elif event != zmq.EVENT_DISCONNECTED:
                failure = event
        if failure is None or self._address is None:
            return
        if cause := self._diagnose(failure, self._address):
            raise ProblemError(f"cannot join the coordinator at {self.endpoint}: {cause}")
        if failure == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:  # ZeroMQ would not try again
            self._reconnect()

    def _look_up(self, address: Address) -> None:
        """A host's name may appear only when it starts. ZeroMQ must be told if it is IPv6."""
        self._numeric = address.numeric()
        if self._numeric and self._numeric.is_ipv6:
            self._socket.ipv6 = True
            self._reconnect()

    def _reconnect(self) -> None:
        with contextlib.suppress(zmq.ZMQError):
            self._socket.disconnect(self.endpoint)
        self._socket.connect(self.endpoint)

    def _diagnose(self, failure: int, address: Address) -> str | None:
        """Why a handshake failed, or None if it may yet succeed.

        ZeroMQ reports a wrong key just as it does a tunnel with no listener at its far end. So we
        open a plain TCP connection and read the greeting.
        """
        if failure == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return "it refused this worker's key: copy the public .key file to its folder of keys"
        greeting = _greeting(address)
        if greeting and not greeting.startswith(_GREETING_START[:1]):
            return "what listens there is another program"
        if len(greeting) < _MECHANISM.stop:
            self._failures = 0
            return None
        if greeting[_MECHANISM].startswith(b"CURVE") != self._has_keys:
            _show_mechanism(address, b"CURVE" if self._has_keys else b"NULL")
            return "it uses no keys: leave out --keys" if self._has_keys else "it needs --keys"
        self._failures += 1
        if self._has_keys and self._failures >= _FAILURES_FOR_A_WRONG_KEY:
            return "its key is not the one in coordinator.key: copy that file again"
        return None


def _greeting(address: Address) -> bytes:
    """The start of the peer's ZMTP greeting, up to the name of its security mechanism."""
    heard = b""
    with (
        contextlib.suppress(OSError),
        socket.create_connection((address.host, address.port), _GREETING_SECONDS) as stream,
    ):
        stream.sendall(_GREETING_START)
        while len(heard) < _MECHANISM.stop and (more := stream.recv(_MECHANISM.stop)):
            heard += more
    return heard


def _show_mechanism(address: Address, mechanism: bytes) -> None:
    """Send a whole greeting, so that the coordinator sees the mismatch of mechanisms too.

    ZeroMQ disconnects at a mismatch, possibly before the other end has noticed it.
    """
    with (
        contextlib.suppress(OSError),
        socket.create_connection((address.host, address.port), _GREETING_SECONDS) as stream,
    ):
        stream.sendall((_GREETING_START + b"\x00" + mechanism).ljust(_GREETING_BYTES, b"\x00"))
        stream.makefile("rb").read(2 * _GREETING_BYTES)  # until the other end disconnects
