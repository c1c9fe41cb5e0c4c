"""A sound specimen of every message, made from its type hints, and what a decoder may do."""

import dataclasses
import types
import typing

import numpy as np

from coopt.protocol.framing import Assembler
from coopt.protocol.limits import Malformed
from coopt.vocabulary import CODEC, MESSAGES

SCALARS = {bool: True, int: 2, float: 0.5, str: "name", bytes: b"raw", type(None): None}


def specimen(hint):
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint is typing.Any:
        return {"list": [1, 2.5, None, "text"], "array": np.eye(2), "flags": np.ones(2, bool)}
    if origin is typing.Literal:
        return arguments[0]
    if origin in (types.UnionType, typing.Union):
        return specimen(arguments[0])
    if origin is tuple:
        return (specimen(arguments[0]),)
    if origin is dict:
        return {"key": specimen(arguments[1])}
    if dataclasses.is_dataclass(hint):
        hints = typing.get_type_hints(hint)
        return hint(**{f.name: specimen(hints[f.name]) for f in dataclasses.fields(hint) if f.init})
    return np.arange(2) if origin else SCALARS[hint]


BODIES = [CODEC.encode(specimen(kind)) for kind in MESSAGES]


def decode_or_refuse(data):
    """Take `data` as a frame and as a message. Anything but a clean refusal is raised."""
    try:
        Assembler().add(data)
    except Malformed as refusal:
        assert str(refusal)
    try:
        message = CODEC.decode(data)
    except Malformed as refusal:
        assert str(refusal)
    else:
        again = CODEC.encode(message)
        assert type(message) in MESSAGES and CODEC.encode(CODEC.decode(again)) == again
