"""The outputs and gradients that a program prints, read by the discipline file's rules."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from coopt.discipline_worker.programs.fields import Field
from coopt.discipline_worker.programs.folders import STANDARD_OUTPUT, Results
from coopt.discipline_worker.programs.listing import Unreadable
from coopt.discipline_worker.programs.printed import Notation
from coopt.discipline_worker.programs.rules import RULE_KEYS, Rule, parse_rule
from coopt.discipline_worker.programs.tables import Table
from coopt.discipline_worker.programs.templates import Names
from coopt.protocol.errors import near_name

Shape = tuple[int, ...]
Answer = tuple[dict[str, Any], dict[str, dict[str, Any]]]  # the outputs, and their Jacobian


@dataclass(frozen=True)
class Handover:
    """What an interface adds to the command line and to the environment."""

    arguments: tuple[str, ...] = ()
    environment: tuple[tuple[str, str], ...] = ()


class Interface(Protocol):
    """How a program is asked, beyond its decks, and how it answers. Its fields are its rules."""

    @property
    def field(self) -> Field | None:
        """The format in which it writes every variable, if it writes them."""

    @property
    def files(self) -> frozenset[str]:
        """Those that it reads."""

    @property
    def has_gradients(self) -> bool: ...

    def ask(self, folder: Path, number: int, values: Mapping[str, Any], here: Path) -> Handover: ...

    def read(self, results: Results) -> Answer: ...


@dataclass(frozen=True)
class Output:
    name: str
    shape: Shape
    rule: Rule
    gradients: tuple[tuple[str, Rule], ...]

    HASHED_AS = "Output: name shape rule gradients"


@dataclass(frozen=True)
class Printed:
    """The interface of a program that knows nothing of optimisation."""

    outputs: tuple[Output, ...]
    field = None

    HASHED_AS = "Printed: outputs"

    @property
    def files(self) -> frozenset[str]:
        rules = (r for o in self.outputs for r in (o.rule, *dict(o.gradients).values()))
        return frozenset(rule.file or STANDARD_OUTPUT for rule in rules)

    @property
    def has_gradients(self) -> bool:
        return any(output.gradients for output in self.outputs)

    def ask(self, folder: Path, number: int, values: Mapping[str, Any], here: Path) -> Handover:
        return Handover()

    def read(self, results: Results) -> Answer:
        values: dict[str, Any] = {}
        jacobian: dict[str, dict[str, Any]] = {}
        for output in self.outputs:
            what = f'output "{output.name}"'
            values[output.name] = shaped(_read(output.rule, results, what), output.shape)
            for variable, rule in output.gradients:
                block = _read(rule, results, f'the gradient of {what} by "{variable}"')
                blocks = jacobian.setdefault(output.name, {})
                blocks[variable] = np.reshape(block, (math.prod(output.shape), -1))
        return values, jacobian


def parse_output(name: str, shape: Shape, table: Table, names: Names, notation: Notation) -> Output:
    size = math.prod(shape)
    rule = parse_rule(table, size, None, notation)
    gradients = []
    for variable, place in table.tables("gradients"):
        if variable not in names.variables:
            raise place.error(f'"{variable}" is no variable{near_name(variable, names.variables)}')
        place.allow(RULE_KEYS)
        entries = size * math.prod(names.variables[variable])
        gradients.append((variable, parse_rule(place, entries, rule.file, rule.notation)))
    return Output(name, shape, rule, tuple(gradients))


def shaped(values: list[float], shape: Shape) -> Any:
    return np.reshape(values, shape) if shape else values[0]


def _read(rule: Rule, results: Results, what: str) -> list[float]:
    try:
        return rule.read(results.listing(rule.file or STANDARD_OUTPUT))
    except Unreadable as error:
        raise Unreadable(f"{what}: {error}") from None
