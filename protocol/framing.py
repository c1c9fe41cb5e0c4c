"""Splits a message into numbered frames, so that heartbeats can pass, and reassembles it."""

import struct
from collections.abc import Iterator

from coopt.protocol import limits
from coopt.protocol.limits import Malformed

VERSION = 1
_MAGIC = b"coopt"
_PREFIX = struct.Struct("<5sB")  # the same in every version, so that a mismatch is detected
_HEADER = struct.Struct("<5sBQII")  # then the request's number, the message's length, the offset
FRAME_BYTES = _HEADER.size + limits.PIECE_BYTES
UNNUMBERED = 0  # the number of any message that is neither a request nor a reply


def cut(number: int, body: bytes) -> Iterator[bytes]:
    whole = memoryview(body)
    for offset in range(0, len(body), limits.PIECE_BYTES):
        header = _HEADER.pack(_MAGIC, VERSION, number, len(body), offset)
        yield header + whole[offset : offset + limits.PIECE_BYTES]


class Assembler:
    """Joins the frames of one peer."""

    def __init__(self) -> None:
        self._pieces: list[memoryview] = []
        self._next: tuple[int, int, int] | None = None

    def add(self, frame: bytes) -> tuple[int, bytes] | None:
        """Return the number and the body of the message that this frame completes, if any."""
        if not frame:
            return None
        number, length, offset = _header(frame)
        piece = memoryview(frame)[_HEADER.size :]
        end = offset + len(piece)
        if length > limits.MESSAGE_BYTES:
            raise Malformed(f"{length:,} bytes are over the limit of {limits.MESSAGE_BYTES:,}")
        if end > length or (end < length and len(piece) != limits.PIECE_BYTES):
            raise Malformed(f"a frame holds bytes {offset:,} to {end:,} of {length:,}")
        if offset == 0 and end == length:
            self._pieces, self._next = [], None
            return number, frame[_HEADER.size :]
        if offset == 0:
            self._pieces = []
        elif (number, length, offset) != self._next:
            return None  # the rest of a message whose start was lost with a connection
        self._pieces.append(piece)
        if end < length:
            self._next = (number, length, end)
            return None
        body, self._pieces, self._next = b"".join(self._pieces), [], None
        return number, body


def _header(frame: bytes) -> tuple[int, int, int]:
    if len(frame) < _PREFIX.size or not frame.startswith(_MAGIC):
        raise Malformed("it does not speak coopt's protocol")
    _, version = _PREFIX.unpack_from(frame)
    if version != VERSION:
        raise Malformed(
            f"it speaks protocol version {version}, and this side version {VERSION}: "
            "install the same release of coopt on both"
        )
    if len(frame) < _HEADER.size:
        raise Malformed("a frame is shorter than its header")
    _, _, number, length, offset = _HEADER.unpack_from(frame)
    return number, length, offset
