"""Text with `{{name[index]:format}}` placeholders: a deck, or an argument of the command."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coopt.discipline_worker.programs.fields import Field, Unwritable
from coopt.discipline_worker.programs.text import line_at
from coopt.protocol.errors import ProblemError, near_name

HERE = "here"

_PLACEHOLDER = re.compile(r"\{\{([^{}\n]*)\}\}")
_AFTER_NAME = re.compile(r"(?P<index>(?:\[[^\]]*\]\s*)*)(?::(?P<spec>.*))?")
_UNCLOSED = re.compile(r"\{\{\s*([^{}\s\[:]+)|(?<!\{)\{\s*([^{}\s\[:]+)[^{}\n]*\}\}")
_INDEX = re.compile(r"(-?\d+)|(-?\d+)?\s*:\s*(-?\d+)?")


@dataclass(frozen=True)
class Names:
    """What a placeholder may name: variables (with their shapes), parameters and `here`."""

    variables: Mapping[str, tuple[int, ...]]
    parameters: Mapping[str, Any]
    here: Path

    def all(self) -> list[str]:
        return [*self.variables, *self.parameters, HERE]

    def find(self, name: str) -> str | None:
        """The name itself, or else the only one that differs from it in letter case alone."""
        if name in self.all():
            return name
        alike = [known for known in self.all() if known.lower() == name.lower()]
        return alike[0] if len(alike) == 1 else None

    def shape(self, name: str) -> tuple[int, ...]:
        if name in self.variables:
            return self.variables[name]
        return np.shape(np.array(self.parameters.get(name), object))


@dataclass(frozen=True)
class Placeholder:
    """`entries` are places in the flattened value of `name`."""

    name: str
    entries: tuple[int, ...]
    field: Field
    label: str

    def fill(self, values: Mapping[str, Any]) -> str:
        flat = np.array(values[self.name], object).reshape(-1)
        try:
            texts = [self.field.write(flat[entry]) for entry in self.entries]
        except Unwritable as error:
            raise Unwritable(f"{self.label}: {error}") from None
        return ("" if self.field.width else " ").join(texts)


class Template:
    """`source` says in errors where the text is from."""

    def __init__(self, content: str, source: str, names: Names) -> None:
        self.content = content
        self._parts: list[str | Placeholder] = []
        end = 0
        for found in _PLACEHOLDER.finditer(content):
            self._add_text(end, found.start(), source, names)
            label = f"{self._place(found.start(), source)}: {found[0]}"
            placeholder = _placeholder(found[1].strip(), label, names)
            is_here = placeholder.name not in (*names.variables, *names.parameters)
            self._parts.append(
                placeholder.fill({HERE: str(names.here)}) if is_here else placeholder
            )
            end = found.end()
        self._add_text(end, len(content), source, names)

    @property
    def placeholders(self) -> list[Placeholder]:
        return [part for part in self._parts if isinstance(part, Placeholder)]

    def fill(self, values: Mapping[str, Any]) -> str:
        return "".join(part if isinstance(part, str) else part.fill(values) for part in self._parts)

    def _place(self, position: int, source: str) -> str:
        if "\n" not in self.content:
            return source
        return f"{source}, line {line_at(self.content, position)}"

    def _add_text(self, start: int, end: int, source: str, names: Names) -> None:
        for found in _UNCLOSED.finditer(self.content, start, end):
            if name := names.find(found[1] or found[2]):
                raise ProblemError(
                    f"{self._place(found.start(), source)}: the placeholder of {name} needs two "
                    f"braces on each side, on one line: {{{{{name}}}}}"
                )
        self._parts.append(self.content[start:end])


def _placeholder(inside: str, label: str, names: Names) -> Placeholder:
    name, index, spec = _split(inside, label, names)
    field = Field.parse(spec) or Field.parse(spec.strip())
    if field is None:
        raise ProblemError(
            f'{label} has the format "{spec}": write one like 10.4f, 12.5e or F10.4, or a width'
        )
    placeholder = Placeholder(name, _entries(index, names.shape(name), label), field, label)
    if name in names.variables and field.kind in ("d", "s"):
        raise ProblemError(
            f"{label}: a variable is a real, so it needs a format such as 10.4f. So does an "
            "integer, for which the program must accept values between whole numbers"
        )
    if name not in names.variables:
        try:
            placeholder.fill({HERE: str(names.here), **names.parameters})
        except Unwritable as error:
            raise ProblemError(str(error)) from None
    return placeholder


def _split(inside: str, label: str, names: Names) -> tuple[str, str, str]:
    """A name may itself hold colons and brackets, so the longest one that is declared wins."""
    for cut in reversed(list(re.finditer(r"[\[:]|$", inside))):
        name = names.find(inside[: cut.start()].strip())
        if name and (rest := _AFTER_NAME.fullmatch(inside, cut.start())):
            return name, rest["index"], rest["spec"] or ""
    written = re.split(r"[\[:(]", inside)[0].strip()
    if name := names.find(written):
        raise ProblemError(f"{label}: write an entry and a format as in {{{{{name}[0]:10.4f}}}}")
    raise ProblemError(
        f'{label}: "{written}" is no variable or parameter{near_name(written, names.all())}'
    )


def _entries(index: str, shape: tuple[int, ...], label: str) -> tuple[int, ...]:
    chosen: list[int | slice] = []
    parts = re.split(r",|\]\s*\[", index.strip()[1:-1]) if index else []
    if len(parts) > len(shape):
        declared = f"the shape {shape}" if shape else "no size"
        raise ProblemError(f"{label} has an index too many: it was declared with {declared}")
    for part, length in zip(parts, shape, strict=False):
        found = _INDEX.fullmatch(part.strip())
        if found is None:
            raise ProblemError(f"{label}: an index is a whole number, or a range such as 0:3")
        single, start, stop = (None if group is None else int(group) for group in found.groups())
        beyond = abs(stop or 0) > length or not range(length)[start:stop]
        if beyond or not -length <= (single or 0) < length:
            raise ProblemError(f"{label} is out of range: entries count from 0 to {length - 1}")
        chosen.append(slice(start, stop) if single is None else single)
    return tuple(np.arange(math.prod(shape)).reshape(shape)[tuple(chosen)].reshape(-1).tolist())
