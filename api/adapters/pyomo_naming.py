"""Replaces Pyomo's components by their names, in the keywords of `from_pyomo`."""

from collections.abc import Iterable, Mapping
from typing import Any

from coopt.adapters.pyomo_components import OUTER
from coopt.protocol.errors import ProblemError


def by_names(block: Any, owner: str | None, keywords: Mapping[str, Any]) -> dict[str, Any]:
    def name(given: Any) -> Any:
        if not hasattr(given, "ctype") or not hasattr(block, "find_component"):
            return given
        model = block.model()
        if given.model() is not model:
            raise ProblemError(f'{owner or block.name}: "{given.name}" belongs to another model')
        relative = given.name if block is model else given.name.removeprefix(f"{block.name}.")
        inside = block.find_component(relative)
        return relative + OUTER * (inside is not None and inside is not given)

    named = dict(keywords)
    for field in ("shared", "local", "outputs"):
        given = named.get(field)
        if hasattr(given, "ctype"):  # iterating over a component would give its indices
            named[field] = [name(given)]
        elif isinstance(given, Iterable) and not isinstance(given, str):
            named[field] = list(map(name, given))
    for field in ("parameters", "rename"):
        if isinstance(named.get(field), Mapping):
            named[field] = {name(key): value for key, value in named[field].items()}
    return named
