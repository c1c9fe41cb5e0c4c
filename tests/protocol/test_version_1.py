"""The messages of version 1 stay as the first release sent them. New ones go beside them."""

import json
from pathlib import Path

from samples.make_wire_schema import wire_schema

from coopt.protocol.capabilities import FIRST_MESSAGES, announcing, instance_name, known_messages
from coopt.protocol.forms import schema_of
from coopt.vocabulary import MESSAGES

RELEASED = json.loads((Path(__file__).parents[1] / "samples/wire-1.json").read_text())


def test_every_released_record_has_its_name_keys_and_types():
    today = wire_schema(MESSAGES, schema_of)
    assert set(RELEASED["messages"]) <= set(today["messages"])
    assert {name: today["records"].get(name) for name in RELEASED["records"]} == RELEASED["records"]


def test_a_peer_that_announces_nothing_knows_exactly_the_released_messages():
    assert known_messages("any text, Hello Ping") == set(RELEASED["messages"])


def test_only_further_messages_are_announced():
    assert announcing("9f3a", FIRST_MESSAGES) == "9f3a"
    instance = announcing("9f3a", [*FIRST_MESSAGES, "Second", "First"])
    assert (instance, instance_name(instance)) == ("9f3a;knows=First,Second", "9f3a")
    assert known_messages(instance) == {*FIRST_MESSAGES, "First", "Second"}
