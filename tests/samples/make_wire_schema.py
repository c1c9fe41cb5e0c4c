"""Prints the installed coopt's messages and their nested records: python make_wire_schema.py

It reads the names of classes and fields, which were the first release's names on the wire.
"""

import dataclasses
import json
import types
import typing

import numpy as np

from coopt.vocabulary import MESSAGES


def wire_schema(messages, schema_of):
    """`schema_of(record)` gives its name on the wire, and its field for each key."""
    records = {}

    def described(hint):
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if dataclasses.is_dataclass(hint):
            (name, keys), hints = schema_of(hint), typing.get_type_hints(hint)
            fields = {key: described(hints[field]) for key, field in keys.items()}
            assert records.setdefault(name, fields) == fields, f"two records are named {name}"
            return name
        if origin in (types.UnionType, typing.Union):
            return " | ".join(sorted(map(described, arguments)))
        if origin is typing.Literal:
            return " | ".join(sorted(map(repr, arguments)))
        if origin is tuple:
            return f"list[{described(arguments[0])}]"
        if origin is dict:
            return f"map[{described(arguments[1])}]"
        if origin is np.ndarray:
            return f"array[{np.dtype(typing.get_args(arguments[1])[0])}]"
        if origin:  # NDArray is a `type` alias in newer numpy
            return f"array[{np.dtype(arguments[0])}]"
        return hint.__name__

    return {"messages": sorted(map(described, messages)), "records": dict(sorted(records.items()))}


def python_names(record):
    return record.__name__, {f.name: f.name for f in dataclasses.fields(record) if f.init}


if __name__ == "__main__":
    print(json.dumps(wire_schema(MESSAGES, python_names), indent=1))
