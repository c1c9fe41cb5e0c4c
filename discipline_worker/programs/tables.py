"""Opens a TOML file, and hands out its keys with their types checked."""

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from coopt.discipline_worker.programs.text import decode
from coopt.protocol.errors import ProblemError, near_name

# What is most likely wrong with a line that TOML refuses.
_SLIPS = (
    (r"[“”„‘’]", "use straight quotes"),
    (r"[\xa0\u2007\u202f\u200b]", "it has a no-break or zero-width space: use a plain one"),
    (r'"[^"]*\\', "put text with backslashes in single quotes"),
    (r"=\s*[+-]?\d+,\d", "write a decimal point, not a comma"),
    (r"(?<![\w.])(\.\d|\d+\.(?!\d))", "write a digit on both sides of a point, as in 0.5 or 30.0"),
    (r"\d[dD][+-]?\d", "write an exponent with e"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*(?!true|false|inf|nan)[A-Za-z]", "put text in quotes"),
)


class Table:
    """One table of a file. Its keys may have any letter case; `where` names it in errors."""

    def __init__(self, given: Any, where: str) -> None:
        self.where = where
        if not isinstance(given, Mapping):
            raise self.error(f"expected a table of keys, such as {{ key = 1 }}, not {given!r}")
        self._given = given
        self._values = {key.lower(): value for key, value in given.items()}

    def error(self, message: str) -> ProblemError:
        return ProblemError(f"{self.where}: {message}")

    def allow(self, keys: Collection[str], elsewhere: Mapping[str, str] | None = None) -> None:
        """Refuse any other key. `elsewhere` says where a key of another table belongs."""
        seen = set()
        for key, value in self._given.items():
            if key.lower() in seen:
                raise self.error(f'the key "{key}" is given twice, in different letter case')
            seen.add(key.lower())
            if key.lower() in keys:
                continue
            if elsewhere and key.lower() in elsewhere:
                raise self.error(f'the key "{key}" {elsewhere[key.lower()]}')
            advice = near_name(key, keys) or f": the keys here are {', '.join(keys)}"
            if isinstance(value, Mapping) and not near_name(key, keys):
                advice += ' (a name with a dot needs quotes, as in "wing.span")'
            raise self.error(f'unknown key "{key}"{advice}')

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def raw(self, key: str) -> Any:
        return self._values.get(key)

    def picked(self, keys: Collection[str]) -> dict[str, Any]:
        """Those of `keys` that are given, for a declaration that checks them itself."""
        return {key: self._values[key] for key in keys if key in self._values}

    def text(self, key: str) -> str | None:
        value = self.raw(key)
        if value is not None and not (isinstance(value, str) and value):
            raise self.error(f"{key} takes text in quotes, not {value!r}")
        return value

    def texts(self, key: str) -> list[str]:
        """A list of texts. One text stands for a list of one."""
        value = self._values.get(key, [])
        values = value if isinstance(value, list) else [value]
        if not all(isinstance(member, str) and member.strip() for member in values):
            raise self.error(f"{key} takes a list of texts in quotes, not {value!r}")
        return values

    def flag(self, key: str, default: bool = False) -> bool:
        value = self._values.get(key, default)
        if not isinstance(value, bool):
            raise self.error(f"{key} takes true or false, not {value!r}")
        return value

    def count(self, key: str, least: int) -> int | None:
        value = self.raw(key)
        if value is not None and not (type(value) is int and value >= least):
            raise self.error(f"{key} takes a whole number of {least} or more, not {value!r}")
        return value

    def counts(self, key: str) -> tuple[int, ...]:
        """Positive whole numbers. One stands for a list of one."""
        value = self._values.get(key, [])
        values = value if isinstance(value, list) else [value]
        if not all(type(member) is int and member > 0 for member in values):
            raise self.error(f"{key} takes a positive whole number or a list, not {value!r}")
        return tuple(values)

    def positive(self, key: str, what: str = "number") -> float | None:
        value = self.raw(key)
        if value is not None and not (type(value) in (int, float) and value > 0):
            raise self.error(f"{key} takes a positive {what}, not {value!r}")
        return None if value is None else float(value)

    def choice(self, key: str, choices: Collection[str]) -> str | None:
        value = self.text(key)
        return None if value is None else self.chosen(key, value, choices)

    def chosen(self, key: str, value: str, choices: Collection[str]) -> str:
        if value.lower() not in choices:
            listed = ", ".join(f'"{choice}"' for choice in choices)
            raise self.error(
                f'{key} = "{value}" is unknown{near_name(value, choices)}: choose from {listed}'
            )
        return value.lower()

    def named(self, key: str) -> dict[str, Any]:
        """A table whose keys are the user's own names, which keep their letter case."""
        value = self._values.get(key, {})
        if not isinstance(value, dict):
            raise self.error(f"{key} takes a table by name, not {value!r}")
        return value

    def tables(self, key: str) -> Iterator[tuple[str, "Table"]]:
        for name, given in self.named(key).items():
            yield name, Table(given, f"{self.where}, {key}.{name}")


def open_table(path: Path) -> Table:
    try:
        content = decode(path.read_bytes()).content
    except OSError as error:
        raise ProblemError(f"cannot read the discipline file {path}: {error.strerror}") from None
    try:
        return Table(tomllib.loads(content), str(path))
    except tomllib.TOMLDecodeError as error:
        raise ProblemError(f"{path} is not valid TOML: {error}{_shown(error, content)}") from None


def _shown(error: tomllib.TOMLDecodeError, content: str) -> str:
    """The offending line, and the likely remedy."""
    place = re.search(r"at line (\d+)", str(error))
    line = content.split("\n")[int(place[1]) - 1] if place else content.rstrip().split("\n")[-1]
    remedy = next((f" ({advice})" for slip, advice in _SLIPS if re.search(slip, line)), "")
    return f": {line.strip()}{remedy}"
