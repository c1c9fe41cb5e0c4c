"""Records against the dataclasses that they stand for."""

import dataclasses
import pickle

import pytest

from coopt.records import comparable, record


@comparable
class Limit:
    name: str
    sides: tuple = dataclasses.field(default_factory=tuple)
    scale: float = 1.0


@record
class Priced(Limit):
    price: float = 0.0


def test_a_record_is_made_shown_and_compared_as_a_frozen_dataclass():
    priced = Priced("stress", price=2.0)
    assert repr(priced) == "Priced(name='stress', sides=(), scale=1.0, price=2.0)"
    assert dataclasses.replace(priced, scale=3.0).scale == 3.0
    assert {Limit("a"), Limit("a"), pickle.loads(pickle.dumps(Limit("b")))} == {*map(Limit, "ab")}
    assert Limit("a") != Limit("a", scale=2.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        priced.price = 1.0
    with pytest.raises(TypeError, match="name"):
        Limit()


@pytest.mark.parametrize(
    ("arguments", "keywords", "cause"),
    [
        ((), {"sides": ()}, "missing"),
        (("a", ()), {"name": "b"}, "multiple values"),
        (("a", ()), {"size": 1}, "unexpected"),
        (("a", (), 1.0, 2.0), {}, "positional"),
    ],
)
def test_a_wrong_call_is_refused(arguments, keywords, cause):
    with pytest.raises(TypeError, match=cause):
        Limit(*arguments, **keywords)
