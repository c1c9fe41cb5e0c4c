"""Dakota's fork interface: writes a parameters file, and reads a results file.

The formats are those of Dakota 6.16, down to the columns, on which drivers rely. See "Dakota
Parameters File Data Format" and "Dakota Results File Data Format" in Dakota's User's Manual.
"""

import functools
import logging
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from coopt.discipline_worker.programs.fields import Field
from coopt.discipline_worker.programs.folders import Results, inner_path
from coopt.discipline_worker.programs.listing import Listing, clipped
from coopt.discipline_worker.programs.outputs import Answer, Handover, Shape, shaped
from coopt.discipline_worker.programs.printed import Kind, Notation, Token
from coopt.discipline_worker.programs.scanning import value_of
from coopt.discipline_worker.programs.tables import Table
from coopt.discipline_worker.programs.templates import Names
from coopt.protocol.errors import ProblemError, near_name

log = logging.getLogger("coopt")

DAKOTA_KEYS = ("aprepro", "parameters_file", "results_file", "analysis_components", "order")
_REAL = Field(".15e", "e", digits=15)
_VALUE, _GRADIENT = 1, 2  # the bits of an entry of the active set vector
_PIECE = re.compile(
    r"""
    \[\[[^\]]*\]\]                       # a Hessian
    | \[(?P<gradient>[^\[\]]*)\]
    | [-+.\d][-+.,\deEdD]*+(?=\[)        # a value that touches a gradient
    | [^\s\[\]]+(?:\[[^\s\[\]]*\][^\s\[\]]*)*  # a value, or a label such as mass[kg]
    | \S
    """,
    re.VERBOSE,
)

Entry = tuple[str, Any]  # a tag and its value


@dataclass(frozen=True)
class Response:
    name: str
    shape: Shape
    has_gradient: bool

    HASHED_AS = "Response: name shape has_gradient"


@dataclass(frozen=True)
class Dakota:
    """`order` has the variables and parameters, and `variables` the shapes of the former."""

    driver: str
    order: tuple[str, ...]
    variables: Mapping[str, Shape]
    responses: tuple[Response, ...]
    components: tuple[str, ...]
    aprepro: bool
    parameters_file: str
    results_file: str
    notation: Notation

    HASHED_AS = (
        "Dakota: driver order variables responses components aprepro parameters_file results_file "
        "notation"
    )
    field = _REAL

    @property
    def files(self) -> frozenset[str]:
        return frozenset([self.results_file])

    @property
    def has_gradients(self) -> bool:
        return any(response.has_gradient for response in self.responses)

    def ask(self, folder: Path, number: int, values: Mapping[str, Any], here: Path) -> Handover:
        write = _aprepro_line if self.aprepro else _standard_line
        lines = [write(tag, value) for tag, value in self._entries(values, number)]
        for name in (self.parameters_file, self.results_file):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / self.parameters_file).write_text("\n".join(lines) + "\n", "utf-8")
        path = os.pathsep.join([str(folder), str(here), os.environ.get("PATH", os.defpath)])
        environment = (
            ("DAKOTA_PARAMETERS_FILE", self.parameters_file),
            ("DAKOTA_RESULTS_FILE", self.results_file),
            ("PATH", path),
        )
        return Handover((self.parameters_file, self.results_file), environment)

    def read(self, results: Results) -> Answer:
        listing = results.listing(self.results_file)
        content = listing.whole()
        if content.lstrip()[:4].lower() == "fail":
            raise listing.error(f'the driver reported "{clipped(content)}"')
        pieces = list(_PIECE.finditer(content))
        brackets = [piece for piece in pieces if piece[0].startswith("[")]
        values = iter(
            self._values(listing, pieces[: pieces.index(brackets[0])] if brackets else pieces)
        )
        outputs = {
            r.name: shaped(list(islice(values, math.prod(r.shape))), r.shape)
            for r in self.responses
        }
        gradients = [piece for piece in brackets if piece["gradient"] is not None]
        return outputs, self._jacobian(listing, gradients) if self.has_gradients else {}

    def _functions(self) -> list[tuple[str, Response]]:
        return [(tag, r) for r in self.responses for tag in _descriptors(r.name, r.shape)]

    def _entries(self, values: Mapping[str, Any], number: int) -> Iterator[Entry]:
        inputs: list[Entry] = []
        varied: list[Entry] = []
        for name in self.order:
            array = np.array(values[name], object)
            for tag, value in zip(_descriptors(name, array.shape), array.flat, strict=True):
                inputs.append((tag, value))
                if name in self.variables:
                    varied.append((f"DVV_{len(varied) + 1}:{tag}", len(inputs)))
        requests = [
            (f"ASV_{k}:{tag}", _VALUE | (_GRADIENT if response.has_gradient else 0))
            for k, (tag, response) in enumerate(self._functions(), 1)
        ]
        components = [(f"AC_{k}:{self.driver}", c) for k, c in enumerate(self.components, 1)]
        for standard, aprepro, entries in (
            ("variables", "DAKOTA_VARS", inputs),
            ("functions", "DAKOTA_FNS", requests),
            ("derivative_variables", "DAKOTA_DER_VARS", varied),
            ("analysis_components", "DAKOTA_AN_COMPS", components),
        ):
            yield aprepro if self.aprepro else standard, len(entries)
            yield from entries
        yield "DAKOTA_EVAL_ID" if self.aprepro else "eval_id", number
        yield "DAKOTA_METADATA" if self.aprepro else "metadata", 0

    def _values(self, listing: Listing, pieces: Sequence[re.Match[str]]) -> list[float]:
        """Labels are optional. Where they are the outputs' own names, they decide the order."""
        values: list[float] = []
        labels: dict[int, str] = {}
        expected = [tag for tag, _ in self._functions()]
        for piece in pieces:
            token = self.notation.single(piece[0])
            may_be_label = bool(values) and len(values) - 1 not in labels
            if may_be_label and (_is_label(piece[0], token) or piece[0] in expected):
                labels[len(values) - 1] = piece[0]
            else:
                values.append(value_of(token, listing, piece.start()))
        if len(values) != len(expected):
            raise listing.error(f"found {len(values)} function values, not {len(expected)}")
        given = list(labels.values())
        if given == expected or sorted(given) != sorted(expected):
            return values
        if self.has_gradients:
            raise ProblemError(
                f"the driver's gradients have no labels, so list the outputs in the order of its "
                f"values: {', '.join(given)}"
            )
        _warn_of_order(self.driver, ", ".join(given), ", ".join(expected))
        return [values[given.index(tag)] for tag in expected]

    def _jacobian(
        self, listing: Listing, gradients: Sequence[re.Match[str]]
    ) -> dict[str, dict[str, Any]]:
        functions = [response for _, response in self._functions()]
        asked = [response for response in functions if response.has_gradient]
        if len(gradients) not in (len(asked), len(functions)):  # it may ignore the active set
            raise listing.error(f"found {len(gradients)} gradients, not {len(asked)}")
        sizes = {n: math.prod(self.variables[n]) for n in self.order if n in self.variables}
        rows: dict[str, list[list[float]]] = {response.name: [] for response in asked}
        owners = asked if len(gradients) == len(asked) else functions
        for response, piece in zip(owners, gradients, strict=True):
            if response.has_gradient:
                tokens = self.notation.tokens(piece["gradient"])
                row = [value_of(token, listing, piece.start()) for token in tokens]
                if len(row) != sum(sizes.values()):
                    cause = f"a gradient has {len(row)} entries, not {sum(sizes.values())}"
                    raise listing.error(cause, piece.start())
                rows[response.name].append(row)
        cuts = np.cumsum(list(sizes.values()))[:-1]
        return {
            name: dict(zip(sizes, np.hsplit(np.array(block), cuts), strict=True))
            for name, block in rows.items()
        }


def parse_dakota(
    table: Table, names: Names, responses: Sequence[Response], driver: str, notation: Notation
) -> Dakota:
    inputs = [*names.variables, *names.parameters]
    order = table.texts("order") or inputs
    for name in order:
        if name not in inputs:
            raise table.error(f'order has "{name}", which is not declared{near_name(name, inputs)}')
    if len(set(order)) < len(order):
        raise table.error("order has a name twice")
    for name in names.variables.keys() - order:
        raise table.error(f'order lacks the variable "{name}"')
    for name in [*order, *(response.name for response in responses)]:
        if len(name.split()) != 1:
            raise table.error(f'Dakota\'s files cannot hold the name "{name}", which has blanks')
    return Dakota(
        driver,
        tuple(order),
        dict(names.variables),
        tuple(responses),
        tuple(table.texts("analysis_components")),
        table.flag("aprepro"),
        inner_path(table.text("parameters_file") or "params.in", table),
        inner_path(table.text("results_file") or "results.out", table),
        notation,
    )


def _is_label(word: str, token: Token) -> bool:
    """`inf_norm` and `2nd_mode` are labels. `inf`, `****` and `1.5E+` are values gone wrong."""
    if token.kind is Kind.BAD:
        return word.startswith(token.text) and bool(
            re.match(r"\S*[^\W\d]", word[len(token.text) :])
        )
    return token.kind is Kind.WORD


@functools.cache  # once, and not at every run
def _warn_of_order(driver: str, given: str, declared: str) -> None:
    log.warning(
        "%s labels its values %s, and they are read by those labels. Dakota ignores labels, and "
        "would take them as %s: list the outputs in the driver's order if the labels are right",
        *(driver, given, declared),
    )


def _descriptors(name: str, shape: Shape) -> list[str]:
    return [f"{name}_{k + 1}" for k in range(math.prod(shape))] if shape else [name]


def _written(value: Any) -> str:
    return _REAL.write(value) if isinstance(value, float) else Field().write(value)


def _standard_line(tag: str, value: Any) -> str:
    return f"{'':21}{_written(value):>22} {tag}"


def _aprepro_line(tag: str, value: Any) -> str:
    quoted = " " * 21 + f'"{_written(value)}"'
    text = quoted if isinstance(value, str | bool) else f"{_written(value):>22}"
    return f"{'':20}{{ {tag:<15} = {text} }}"
