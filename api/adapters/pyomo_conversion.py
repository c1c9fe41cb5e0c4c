"""Converts a Pyomo block once, however many scenarios use it, for as long as it is unchanged.

Pyomo's expressions are immutable but for the named ones. So a conversion holds while each row and
each named expression is the same object, and each value that was built in is the same.
"""

from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

import casadi
from pyomo.common.numeric_types import native_types

from coopt.adapters.pyomo_components import body, variables_in
from coopt.adapters.pyomo_expressions import Converter
from coopt.adapters.pyomo_function import PyomoFunction

Entries = dict[str, list[Any]]


class Conversion:
    def __init__(self, rows: list[Any]) -> None:
        self.variables = variables_in(rows)
        self.checked: set[PyomoFunction] = set()  # those that have agreed with Pyomo's own values
        self._rows = rows
        self._expressions = [(part, getattr(part, "expr", None)) for part in _mutable_parts(rows)]
        self._last: tuple[Hashable, Entries, list[tuple[Any, Any]], PyomoFunction] | None = None

    def holds_for(self, rows: list[Any]) -> bool:
        return list(map(id, rows)) == list(map(id, self._rows)) and all(
            getattr(part, "expr", None) is expression for part, expression in self._expressions
        )

    def function(self, owner: str, taken: Entries, rows: Entries) -> PyomoFunction:
        key = tuple(tuple((n, *map(id, own)) for n, own in side.items()) for side in (taken, rows))
        if self._last and self._last[0] == key:
            *_, constants, function = self._last
            if all(leaf(exception=False) == value for leaf, value in constants):
                return function
        symbols = [casadi.SX.sym("input", len(own)) for own in taken.values()]
        known = {
            id(entry): symbol
            for own, whole in zip(taken.values(), symbols, strict=True)
            for entry, symbol in zip(own, casadi.vertsplit(whole), strict=True)
        }
        converter = Converter(owner, known)
        outputs = [
            casadi.vertcat(*(converter.walk_expression(body(entry)) for entry in own))
            for own in rows.values()
        ]
        whole = casadi.Function("model", symbols, outputs)
        function = PyomoFunction(whole.serialize(), tuple(taken), tuple(rows))
        # The key holds ids, so `taken` is kept alive beside it.
        self._last = key, taken, list(converter.constants.values()), function
        self.checked &= {function}
        return function


# Pyomo's components refer to their blocks weakly, so an entry does not keep its key alive.
_conversions: WeakKeyDictionary[Any, Conversion] = WeakKeyDictionary()


def conversion_of(block: Any, rows: list[Any]) -> Conversion:
    if block not in _conversions or not _conversions[block].holds_for(rows):
        _conversions[block] = Conversion(rows)
    return _conversions[block]


def _mutable_parts(rows: list[Any]) -> list[Any]:
    """The rows, and the named expressions in them."""
    found = {id(row): row for row in rows}
    waiting = [row.expr for row in rows if hasattr(row, "expr")]
    while waiting:
        node = waiting.pop()
        if type(node) in native_types or not node.is_expression_type():
            continue
        if node.is_named_expression_type():
            if id(node) in found:
                continue
            found[id(node)] = node
        waiting += node.args
    return list(found.values())
