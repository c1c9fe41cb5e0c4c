"""The ZeroMQ settings that both ends share."""

import struct
from collections.abc import Iterator

import zmq

from coopt.protocol.framing import FRAME_BYTES

Socket = zmq.Socket[bytes]

TICK_SECONDS = 0.05  # the longest wait for a frame, and so how often all else is looked after
# ZeroMQ's own thread answers heartbeats, so a model may hold the GIL for as long as it likes.
HEARTBEAT_SECONDS = 2
SILENCE_SECONDS = 20
HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_CURVE_OVERHEAD = 64


def new_socket(context: zmq.Context[Socket], kind: int) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.sndhwm = 0  # requests go one at a time, so nothing piles up, and nothing may be dropped
    socket.rcvtimeo = int(1000 * TICK_SECONDS)
    socket.maxmsgsize = FRAME_BYTES + _CURVE_OVERHEAD
    socket.heartbeat_ivl = 1000 * HEARTBEAT_SECONDS
    socket.heartbeat_timeout = 1000 * SILENCE_SECONDS
    return socket


def watch(socket: Socket, wanted: int) -> Socket:
    """A socket for `events`."""
    socket.monitor("inproc://events", wanted)
    monitor: Socket = socket.context.socket(zmq.PAIR)
    monitor.rcvhwm = 0  # a full queue would stop ZeroMQ's thread, heartbeats and all
    monitor.connect("inproc://events")
    return monitor


def events(monitor: Socket) -> Iterator[tuple[int, int]]:
    """What has happened since the last call, each with its detail."""
    while monitor.poll(0):
        frames = monitor.recv_multipart()
        if len(frames) == 2:  # else Ctrl-C has come between the two
            yield struct.unpack("=HI", frames[0])
