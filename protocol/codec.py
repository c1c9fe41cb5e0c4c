"""Encodes frozen dataclasses as msgpack, and decodes them against their type hints.

Decoding never executes anything from the message.
"""

from collections.abc import Iterable
from typing import Any, TypeVar

import msgpack

from coopt.protocol import limits
from coopt.protocol.arrays import unpack_array
from coopt.protocol.collector import collector_paused
from coopt.protocol.forms import schema_of, tagged
from coopt.protocol.limits import Malformed

Container = TypeVar("Container")

_SHORT_BYTES = 256  # in a shorter message, a false length can allocate next to nothing


class Codec:
    """Encodes and decodes the message types in `vocabulary`, up to `limit` bytes each."""

    def __init__(self, vocabulary: Iterable[type], limit: int = limits.MESSAGE_BYTES) -> None:
        kinds = tuple(vocabulary)
        self.names = frozenset(schema_of(kind)[0] for kind in kinds)
        self._form = tagged(kinds)
        self._limit = limit

    @collector_paused
    def encode(self, message: object) -> bytes:
        body: bytes = msgpack.packb(self._form.write(message), unicode_errors="backslashreplace")
        self._check_length(body, type(message).__name__)
        return body

    @collector_paused
    def decode(self, body: bytes) -> Any:
        """Return a message of the vocabulary, or raise `Malformed`."""
        self._check_length(body, "a message")
        try:
            plain = _unpack(body)
        except Malformed:
            raise
        except (ValueError, OverflowError, msgpack.UnpackException) as error:
            raise Malformed(f"it is not sound msgpack ({type(error).__name__})") from None
        return self._form.read(plain)

    def _check_length(self, body: bytes, what: str) -> None:
        if len(body) > self._limit:
            raise Malformed(f"{what} has {len(body):,} bytes, and the limit is {self._limit:,}")


def _unpack(body: bytes) -> Any:
    if len(body) > _SHORT_BYTES:
        # msgpack allocates a list at its claimed length, so first check that the message is
        # complete.
        walker = msgpack.Unpacker(max_buffer_size=len(body))
        walker.feed(body)
        walker.skip()
    if len(body) <= limits.FREE_CONTAINERS:  # each takes at least a byte
        return msgpack.unpackb(body, ext_hook=unpack_array)
    allowance = limits.FREE_CONTAINERS + len(body) // limits.BYTES_PER_CONTAINER

    def counted(container: Container) -> Container:
        nonlocal allowance
        allowance -= 1
        if allowance < 0:
            raise Malformed("it holds too many lists, maps and arrays for its length")
        return container

    return msgpack.unpackb(
        body,
        list_hook=counted,
        object_hook=counted,
        ext_hook=lambda code, raw: counted(unpack_array(code, raw)),
    )
