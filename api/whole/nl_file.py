"""Reads an .nl file, text or binary (Gay, "Writing .nl files", SAND2005-7907P)."""

import logging
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.protocol.declarations import NO_BOUND
from coopt.protocol.errors import ProblemError
from coopt.whole.model import Terms, WholeModel
from coopt.whole.nl_header import Header, Unsupported, read_header
from coopt.whole.nl_sums import CONSTANT, Sums, inlined

log = logging.getLogger("coopt")

# The suffixes that are kept, with their kinds: 0 is on variables, and 1 on constraints.
_SUFFIXES = {("block", 1), ("ipopt_zL_in", 0), ("ipopt_zU_in", 0)}
_REAL_SUFFIX = 4
_UNDEFINED = -1


def contents(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ProblemError(f"cannot read {path}: {error.strerror}") from None


def load_nl(path: Path, data: bytes | None = None) -> WholeModel:
    """With the names in the .col and .row files beside it."""
    data = contents(path) if data is None else data
    model = read_nl(data, path.name)
    rows = model.objective - model.first_row
    columns = _names(path.with_suffix(".col"), model.variables, model.variables)
    objectives = read_header(data, path.name).objectives
    named_rows = _names(path.with_suffix(".row"), rows, rows + objectives)
    if not (columns or named_rows):
        return replace(model, name=path.stem)
    labels = [model.label(vertex) for vertex in range(model.size)]
    labels[: len(columns)] = columns
    labels[model.first_row : model.first_row + len(named_rows)] = named_rows[: rows + 1]
    used = labels[: model.variables] + labels[model.first_row :]
    if len(set(used)) < len(used) or not all(used):
        log.warning("the names beside %s are left out, as one is empty or repeated", path.name)
        return replace(model, name=path.stem)
    return replace(model, name=path.stem, labels=labels)


def _names(path: Path, fewest: int, most: int) -> list[str]:
    if not path.is_file():
        return []
    names = [line.decode(errors="replace") for line in contents(path).splitlines()]
    if not fewest <= len(names) <= most:
        log.warning("%s is left out: it has %d names, not %d", path.name, len(names), most)
        return []
    return names


def read_nl(data: bytes, name: str) -> WholeModel:
    header, reader = read_header(data, name), None
    try:
        if header.logical:
            raise Unsupported("logical constraints")
        if header.complementary:
            raise Unsupported("complementarity constraints")
        reader = _Reader(header, data)
        with np.errstate(all="ignore"):
            return reader.model(name)
    except Unsupported as what:
        raise Unsupported(f"{name} has {what}: coopt cannot solve it") from None
    except (IndexError, struct.error):
        raise ProblemError(f"{name} is cut short: it ends within a segment") from None
    except _Incomplete as fault:
        raise ProblemError(f"{name} is cut short or malformed: {fault}") from None
    except ValueError as fault:
        assert reader is not None
        raise ProblemError(f"{name}, {reader.cursor.place()}: {str(fault)[:200]}") from None


class _Incomplete(Exception):
    """A fault of the whole file, which has no place in it."""


class _Reader:
    """Until the end, each objective has a vertex. Only the first one is kept."""

    def __init__(self, header: Header, data: bytes) -> None:
        self.header, self.cursor = header, header.cursor(data)
        self.first_row = header.variables + header.defined
        self.objective = self.first_row + header.constraints
        size = self.objective + max(header.objectives, 1)
        self.sums = Sums(self.cursor, self.first_row)
        self.depth = [0] * header.variables + [_UNDEFINED] * (size - header.variables)
        self.limits = np.tile([-np.inf, np.inf], (size, 1))
        self.start, self.sense = np.zeros(size), 1.0
        self.suffixes: dict[str, Floats] = {}
        self.seen: set[str] = set()
        self.linear: list[bytes] = []
        self.linear_targets: list[int] = []
        self.linear_counts: list[int] = []
        self.defining: list[tuple[int, int, float]] = []  # linear terms of defined variables

    def model(self, name: str) -> WholeModel:
        readers = {
            "C": self._constraint, "O": self._objective, "V": self._defined, "F": self._function,
            "J": self._linear, "G": self._linear, "r": self._limits, "b": self._limits,
            "x": self._starts, "d": self._starts, "k": self._columns, "S": self._suffix,
        }  # fmt: skip
        while letter := self.cursor.segment():
            if letter not in readers:
                raise ValueError(f"no segment begins with {letter!a}")
            readers[letter](letter)
        self._check_complete()
        return self._assembled(name, self._terms())

    def _constraint(self, letter: str) -> None:
        (index,) = self.cursor.integers(1)
        self._row(self.first_row + _within(index, self.header.constraints, "constraint"))

    def _objective(self, letter: str) -> None:
        index, maximises = self.cursor.integers(2)
        self._row(self.objective + _within(index, self.header.objectives, "objective"))
        if index == 0 and maximises:
            self.sense = -1.0

    def _row(self, vertex: int) -> None:
        self._expression(vertex)
        self.depth[vertex] = self.first_row  # deeper than any defined variable

    def _defined(self, letter: str) -> None:
        vertex, count, _ = self.cursor.integers(3)
        _within(vertex - self.header.variables, self.header.defined, "defined variable")
        leaves: list[int] = []
        if count:
            indices, weights = self._pairs(count, self.first_row, "variable")
            leaves = indices.tolist()
            self.defining += zip([vertex] * count, leaves, weights.tolist(), strict=True)
        first = len(self.sums.leaves)
        self._expression(vertex)
        depths = [self.depth[leaf] for leaf in leaves + self.sums.leaves[first:]]
        if _UNDEFINED in depths:
            raise ValueError(f"variable {vertex} uses one that is not yet defined")
        self.depth[vertex] = 1 + max(depths, default=0)

    def _expression(self, vertex: int) -> None:
        if self.depth[vertex] != _UNDEFINED:
            raise ValueError("this segment is repeated")
        self.sums.read(vertex)

    def _function(self, letter: str) -> None:
        self.cursor.integers(3)
        raise Unsupported(f"the imported function {self.cursor.name()[:200]!a}".replace("'", '"'))

    def _linear(self, letter: str) -> None:
        index, count = self.cursor.integers(2)
        if letter == "J":
            vertex = self.first_row + _within(index, self.header.constraints, "constraint")
        else:
            vertex = self.objective + _within(index, self.header.objectives, "objective")
        self.linear += self.cursor.pairs(count)
        self.linear_targets.append(vertex)
        self.linear_counts.append(count)

    def _limits(self, letter: str) -> None:
        first, count = self._span(on_rows=letter == "r")
        self.seen.add(letter)
        self.limits[first : first + count] = np.reshape(self.cursor.limits(count), (count, 2))

    def _starts(self, letter: str) -> None:
        first, count = self._span(on_rows=letter == "d")
        what = "constraint" if letter == "d" else "variable"
        indices, values = self._pairs(self.cursor.integers(1)[0], count, what)
        if not np.isfinite(values).all():
            raise ValueError("a starting value is not finite")
        self.start[first + indices] = values

    def _columns(self, letter: str) -> None:
        self.cursor.skip_counts(self.cursor.integers(1)[0])

    def _suffix(self, letter: str) -> None:
        kind, count = self.cursor.integers(2)
        name, whole = self.cursor.name(), not kind & _REAL_SUFFIX
        if name in ("sosno", "sos"):
            raise Unsupported("special ordered sets (SOS constraints)")
        if (name, kind & 3) not in _SUFFIXES:
            self.cursor.pairs(count, whole)
            return
        first, size = self._span(on_rows=bool(kind & 3))
        indices, values = self._pairs(count, size, f'entry of the suffix "{name}" at', whole)
        if name not in self.suffixes:
            self.suffixes[name] = np.full(self.objective + 1, np.nan)
        self.suffixes[name][first + indices] = values

    def _span(self, on_rows: bool) -> tuple[int, int]:
        return (self.first_row, self.header.constraints) if on_rows else (0, self.header.variables)

    def _pairs(
        self, count: int, end: int, what: str, whole: bool = False
    ) -> tuple[Indices, Floats]:
        indices, values = self.cursor.decoded(self.cursor.pairs(count, whole), whole)
        for wrong in indices[(indices < 0) | (indices >= end)][:1]:
            _within(wrong, end, what)
        return indices, values

    def _check_complete(self) -> None:
        header = self.header
        if _UNDEFINED in self.depth[self.first_row : self.objective + header.objectives]:
            raise _Incomplete("a constraint or an objective has no expression")
        if "b" not in self.seen or (header.constraints and "r" not in self.seen):
            raise _Incomplete("the limits of its variables or its constraints are missing")
        if len(self.linear) != header.nonzeros:
            raise _Incomplete(
                f"it has {len(self.linear)} nonzeros, and its header says {header.nonzeros}"
            )

    def _terms(self) -> Terms:
        leaves, weights = self.cursor.decoded(self.linear)
        if ((leaves < 0) | (leaves >= self.header.variables)).any():
            raise _Incomplete("a linear term has a variable that does not exist")
        targets = np.repeat(np.array(self.linear_targets, np.int64), self.linear_counts)
        more = np.reshape(self.defining, (-1, 3))
        terms = self.sums.terms(
            np.concatenate([targets, more[:, 0].astype(np.int64)]),
            np.concatenate([leaves, more[:, 1].astype(np.int64)]),
            np.concatenate([weights, more[:, 2]]),
        )
        if (np.array(self.depth)[terms.leaf_pool] == _UNDEFINED).any():
            raise _Incomplete("a defined variable is used, but has no expression")
        return terms[(terms.weight != 0) & (terms.target <= self.objective)]

    def _assembled(self, name: str, terms: Terms) -> WholeModel:
        header, size = self.header, self.objective + 1
        depth = np.array(self.depth[:size])
        depth[self.objective] = self.first_row
        terms = inlined(terms, header.variables, depth)
        if not np.isfinite(terms.weight).all() or np.isnan(terms.number_pool).any():
            raise _Incomplete("a coefficient is not finite")
        lower, upper = self.limits[:size].T
        lower = np.where(lower <= -NO_BOUND, -np.inf, lower)
        upper = np.where(upper >= NO_BOUND, np.inf, upper)
        in_row = terms.target >= self.first_row
        constant = in_row & (terms.shape == CONSTANT)
        offsets = np.bincount(terms.target[constant], terms.weight[constant], size)
        if not np.isfinite(offsets).all():
            raise _Incomplete("a constant is not finite")
        counts = np.isfinite(lower) | np.isfinite(upper)
        counts[self.objective] = True
        definitions = terms[~in_row]
        return WholeModel(
            name,
            header.variables,
            header.defined,
            terms[in_row & ~constant & counts[terms.target]],
            definitions[np.argsort(definitions.target, kind="stable")],
            depth,
            lower - offsets,
            upper - offsets,
            self.start[:size],
            np.concatenate([header.integer, np.zeros(size - header.variables, bool)]),
            float(offsets[self.objective]),
            self.sense,
            self.suffixes,
        )


def _within(index: int, count: int, what: str) -> int:
    if not 0 <= index < count:
        raise ValueError(f"there is no {what} {index}")
    return index
