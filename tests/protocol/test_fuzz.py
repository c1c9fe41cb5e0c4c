"""Whatever arrives is a message or a clean refusal."""

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.specimens import BODIES, decode_or_refuse

from coopt.vocabulary import CODEC, MESSAGES

seeded = settings(max_examples=250, derandomize=True, deadline=None, database=None)

values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.sampled_from(["", "name", "é"])
    | st.binary(max_size=4)
    | st.builds(msgpack.ExtType, st.integers(0, 4), st.binary(max_size=20)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=5,
)


@pytest.mark.parametrize("index", range(len(MESSAGES)), ids=[kind.__name__ for kind in MESSAGES])
def test_every_message_survives_the_codec(index):
    message = CODEC.decode(BODIES[index])
    assert type(message) is MESSAGES[index] and CODEC.encode(message) == BODIES[index]


@seeded
@given(st.sampled_from(BODIES), st.integers(0, 10**4), st.integers(0, 3), st.binary(max_size=5))
def test_damaged_bytes_are_decoded_or_refused(body, place, removed, added):
    place %= len(body)
    decode_or_refuse(body[:place] + added + body[place + removed :])


@seeded
@given(st.sampled_from(BODIES), st.lists(st.integers(0, 50), min_size=1, max_size=5), values)
def test_any_value_in_any_field_is_decoded_or_refused(body, path, value):
    message = holder = msgpack.unpackb(body)
    key = 1
    for step in path:
        if not (type(inner := holder[key]) in (list, dict) and inner):
            break
        keys = list(inner) if isinstance(inner, dict) else range(len(inner))
        holder, key = inner, keys[step % len(keys)]
    holder[key] = value
    decode_or_refuse(msgpack.packb(message))
