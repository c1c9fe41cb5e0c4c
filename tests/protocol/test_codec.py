"""The codec keeps what it is given, and refuses everything else."""

import struct
import tracemalloc
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np
import pytest
from numpy.typing import NDArray

from coopt.protocol import framing, limits
from coopt.protocol.codec import Codec
from coopt.protocol.limits import Malformed

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Inner:
    count: int
    flag: bool

    SCHEMA = "Inner: count flag"


@dataclass(frozen=True)
class Other:
    raw: bytes

    SCHEMA = "Other: raw"


@dataclass(frozen=True)
class Outer:
    matrix: Floats
    places: NDArray[np.int64]
    values: dict[str, float | Floats]
    parts: tuple[Inner | Other | None, ...]
    state: dict[str, Any]

    SCHEMA = "Outer: matrix places values parts state"


CODEC = Codec([Inner, Outer])


def packed(name, **fields):
    return msgpack.packb([name, fields])


def outer(**changed):
    sound = Outer(np.ones(1), np.ones(1, int), {}, (), {})
    return packed("Outer", **{**msgpack.unpackb(CODEC.encode(sound))[1], **changed})


def array(code, shape, data):
    return msgpack.ExtType(code, struct.pack(f"<B{len(shape)}I", len(shape), *shape) + data)


def test_a_message_comes_back_with_its_types_shapes_and_values():
    matrix = np.asfortranarray([[1.0, np.nan, 3.0], [-np.inf, -0.0, 6.0]])
    state = {"a": [np.float64(1.5), np.int32(2), None, "é"], "b": {"on": np.array([True, False])}}
    values = {"whole": 2, "empty": np.zeros((0, 3)), "lone": np.array(4.0)}
    parts = (Inner(np.int64(3), np.True_), None, Other(b"\0"))

    back = CODEC.decode(CODEC.encode(Outer(matrix, np.arange(6)[::2], values, parts, state)))

    assert back.matrix.tobytes() == matrix.tobytes() and back.matrix.shape == (2, 3)
    assert back.matrix.flags.writeable and back.matrix.flags.aligned
    assert back.places.tolist() == [0, 2, 4]
    assert repr(back.values["whole"]) == "2.0"
    assert (back.values["empty"].shape, back.values["lone"].shape) == ((0, 3), ())
    assert back.parts == (Inner(3, True), None, Other(b"\0"))
    assert back.state["a"] == [1.5, 2, None, "é"]
    assert back.state["b"]["on"].dtype == bool and back.state["b"]["on"].tolist() == [True, False]


def nested(depth):
    return [nested(depth - 1)] if depth else []


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "msgpack"),
        (packed("Inner", count=1, flag=True) + b"\0", "msgpack"),
        (b"\x91" * 100_000 + b"\0", "msgpack"),
        (packed("Other", raw=b""), "'Other' is unknown"),
        (packed("Inner", count=1), "exactly: count, flag"),
        (packed("Inner", count=1, flag=True, more=0), "exactly: count, flag"),
        (packed("Inner", count=True, flag=True), "Inner.count: expected int, found bool"),
        (outer(matrix=[1.0]), "Outer.matrix: expected an array of float64"),
        (outer(matrix=array(2, [1], bytes(8))), "expected an array of float64"),
        (outer(matrix=array(1, [2**31, 2**31], bytes(8))), "comes with 8 bytes"),
        (outer(matrix=array(1, [0, 2**32 - 1, 2**32 - 1], b"")), "an empty array has the shape"),
        (outer(matrix=array(1, [1] * 33, bytes(8))), "more than 32 axes"),
        (outer(matrix=array(9, [1], bytes(8))), "type 9 is unknown"),
        (outer(values={b"raw": 1.0}), "text as a map's key"),
        (outer(state={"deep": nested(40)}), "nested more than 32"),
        (outer(state={"time": msgpack.Timestamp(1)}), "found Timestamp"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_message_is_refused_with_its_cause(body, cause):
    with pytest.raises(Malformed, match=cause):
        CODEC.decode(body)


@pytest.mark.parametrize(
    "body",
    [
        b"\xdd" + struct.pack(">I", 4_000_000) + b"\x90" * 4_000_000,
        (b"\xdd" + struct.pack(">I", 4_000_000)) * 500 + bytes(4_000_000),
    ],
    ids=["millions of empty lists", "lists that claim to be long"],
)
def test_decoding_takes_memory_in_proportion_to_the_message(body):
    tracemalloc.start()
    try:
        with pytest.raises(Malformed):
            CODEC.decode(body)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20 * len(body)


def test_a_message_over_the_limit_is_refused_before_it_is_sent():
    with pytest.raises(Malformed, match=r"Other has 2,0.. bytes, and the limit is 1,000"):
        Codec([Other], limit=1000).encode(Other(bytes(2000)))


def test_a_long_message_crosses_in_pieces_and_a_broken_one_is_dropped():
    body = np.random.default_rng(0).bytes(2 * limits.PIECE_BYTES + 5)
    first, second, third = framing.cut(7, body)
    assembler = framing.Assembler()

    heard = [assembler.add(frame) for frame in (second, third, first, third, first, second, third)]

    assert heard == [None] * 6 + [(7, body)]


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (b"GET / HTTP/1.1", "does not speak"),
        (b"coopt\x02", "version 2, and this side version 1"),
        (b"coopt\x01" + struct.pack("<QII", 1, 2**31, 0), "over the limit"),
        (b"coopt\x01" + struct.pack("<QII", 1, 100, 0) + b"x", "bytes 0 to 1 of 100"),
    ],
)
def test_a_wrong_frame_is_refused_from_its_header(frame, cause):
    with pytest.raises(Malformed, match=cause):
        framing.Assembler().add(frame)
