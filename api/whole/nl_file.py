"""Reads an .nl file, text or binary (Gay, "Writing .nl files", SAND2005-7907P)."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.protocol.declarations import NO_BOUND
from coopt.protocol.errors import ProblemError
from coopt.whole.model import Terms, WholeModel, ranges
from coopt.whole.nl_header import Header, Unsupported, read_header
from coopt.whole.nl_records import (
    DATA,
    LIMIT_NUMBERS,
    CutShort,
    Fault,
    Records,
    records_of,
    refuse_function,
)
from coopt.whole.nl_sums import CONSTANT, Expressions, inlined

log = logging.getLogger("coopt")

# The suffixes that are kept, with their kinds: 0 is on variables, and 1 on constraints.
_SUFFIXES = {("block", 1), ("ipopt_zL_in", 0), ("ipopt_zU_in", 0)}
_BEGINS_SEGMENT = np.isin(np.arange(256), list(b"COVFJGrbxdkS"))
_NO_COUNTS = "{text} lacks the whole numbers with which this segment begins"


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
    lines = contents(path).rstrip().splitlines()
    names = [line.strip().decode(errors="replace") for line in lines]
    if not fewest <= len(names) <= most:
        log.warning("%s is left out: it has %d names, not %d", path.name, len(names), most)
        return []
    return names


def read_nl(data: bytes, name: str) -> WholeModel:
    header = read_header(data, name)
    try:
        if header.logical:
            raise Unsupported("logical constraints")
        if header.complementary:
            raise Unsupported("complementarity constraints")
        with np.errstate(all="ignore"):
            return _Reader(header, records_of(header, data)).model(name)
    except Unsupported as what:
        raise Unsupported(f"{name} has {what}: coopt cannot solve it") from None
    except CutShort:
        raise ProblemError(f"{name} is cut short: it ends within a segment") from None
    except Fault as fault:
        where = f", {fault.place}" if fault.place else " is cut short or malformed"
        raise ProblemError(f"{name}{where}: {fault}") from None


class _Reader:
    """Reads all segments of one letter at once. A segment is known by its first record, its *head*.

    Until the end, each objective has a vertex. Only the first one is kept.
    """

    def __init__(self, header: Header, records: Records) -> None:
        self.header, self.records = header, records
        self.first_row = header.variables + header.defined
        self.objective = self.first_row + header.constraints
        self.size = self.objective + max(header.objectives, 1)
        self.limits = np.tile([-np.inf, np.inf], (self.size, 1))
        self.start, self.sense = np.zeros(self.size), 1.0
        self.suffixes: dict[str, Floats] = {}
        self._heads = np.flatnonzero(_BEGINS_SEGMENT[records.letter])
        self._letters = records.letter[self._heads]
        self._ends = np.append(self._heads[1:], len(records))

    def model(self, name: str) -> WholeModel:
        records, top = self.records, np.arange(min(1, len(self.records)))
        records.refuse(top, ~_BEGINS_SEGMENT[records.letter[top]], "{text} begins no segment")
        for head in self._of("F")[:1].tolist():
            refuse_function(records.name(head))
        for head in self._of("S")[:, None]:
            self._suffix(head)
        terms, defined = self._terms()
        for letter in "rb":
            self._limits(letter)
        for letter in "xd":
            self._starts(letter)
        self._lines(heads := self._of("k"), records.integers(heads, 0, _NO_COUNTS))
        return self._assembled(name, terms, self._depth(terms, defined))

    def _of(self, letter: str) -> Indices:
        return np.asarray(self._heads[self._letters == ord(letter)])

    def _end(self, heads: Indices) -> Indices:
        return self._ends[np.searchsorted(self._heads, heads)]

    def _vertices(self, heads: Indices, first: int, count: int, what: str) -> Indices:
        indices = self.records.integers(heads, 0, _NO_COUNTS)
        wrong = (indices < 0) | (indices >= count)
        self.records.refuse(heads, wrong, f"there is no {what} {{value}}", indices)
        return first + indices

    def _rows(self, constraints: Indices, objectives: Indices) -> Indices:
        header = self.header
        return np.append(
            self._vertices(constraints, self.first_row, header.constraints, "constraint"),
            self._vertices(objectives, self.objective, header.objectives, "objective"),
        )

    def _lines(self, heads: Indices, counts: Indices, exactly: bool = True) -> Indices:
        """The records of numbers that follow these heads."""
        records, room = self.records, self._end(heads) - heads - 1
        if ((counts > room) & (heads + 1 + room == len(records))).any():
            raise CutShort
        wrong = (counts < 0) | (counts > room) | (exactly & (counts < room))
        records.refuse(heads, wrong, "{text} is followed by {value} lines", room)
        lines = ranges(heads + 1, counts)
        records.refuse(lines, records.letter[lines] != DATA, "{text} is not a line of numbers")
        return lines

    def _pairs(self, lines: Indices, end: int, what: str) -> tuple[Indices, Floats]:
        records, fault = self.records, "{text} is not an index and a number"
        indices, values = records.integers(lines, 0, fault), records.field(lines, 1)
        records.refuse(lines, np.isnan(values) | (records.count[lines] != 2), fault)
        wrong = (indices < 0) | (indices >= end)
        records.refuse(lines, wrong, f"there is no {what} {{value}}", indices)
        return indices, values

    def _terms(self) -> tuple[Terms, Indices]:
        """All terms, and the defined variables in the order of their segments."""
        header, records = self.header, self.records
        constraints, objectives, definitions = map(self._of, "COV")
        defined = self._vertices(definitions, 0, self.first_row, "defined variable")
        records.refuse(definitions, defined < header.variables, "{text} is no defined variable")
        counts = records.integers(definitions, 1, _NO_COUNTS)
        lines = self._lines(definitions, counts, exactly=False)
        own = np.repeat(defined, counts), *self._pairs(lines, self.first_row, "variable")
        rows = self._rows(constraints, objectives)
        maximises = records.integers(objectives, 1, _NO_COUNTS) != 0
        self.sense = -1.0 if maximises[rows[len(constraints) :] == self.objective].any() else 1.0
        heads = np.concatenate([constraints, objectives, definitions])
        order = np.argsort(heads, kind="stable")
        targets, heads = np.append(rows, defined)[order], heads[order]
        begin = heads + 1 + np.append(0 * rows, counts)[order]
        expressions = Expressions(records, begin, self._end(heads), self.first_row)
        repeated = np.bincount(targets)[targets] > 1
        records.refuse(heads[::-1], repeated[::-1], "this segment is repeated")
        if len(rows) < header.constraints + header.objectives:
            raise Fault("a constraint or an objective has no expression")
        linear = (np.append(*both) for both in zip(self._linear(), own, strict=True))
        return expressions.terms(targets, (next(linear), next(linear), next(linear))), defined

    def _linear(self) -> tuple[Indices, Indices, Floats]:
        header, heads = self.header, (self._of("J"), self._of("G"))
        counts = self.records.integers(np.append(*heads), 1, _NO_COUNTS)
        lines = self._lines(np.append(*heads), counts)
        if len(lines) != header.nonzeros:
            raise Fault(f"it has {len(lines)} nonzeros, and its header says {header.nonzeros}")
        leaves, weights = self._pairs(lines, header.variables, "variable")
        return np.repeat(self._rows(*heads), counts), leaves, weights

    def _depth(self, terms: Terms, defined: Indices) -> Indices:
        variables, rank = self.header.variables, np.full(self.size, len(defined))
        rank[defined] = np.arange(len(defined))
        reads = terms.leaves >= variables
        leaves, users = terms.leaves[reads], terms.target[terms.readers[reads]]
        if (rank[leaves] == len(defined)).any():
            raise Fault("a defined variable is used, but has no expression")
        inner = np.flatnonzero(users < self.first_row)
        inner = inner[np.argsort(rank[users[inner]], kind="stable")]
        leaves, users = leaves[inner], users[inner]
        early = "variable {value} uses one that is not yet defined"
        self.records.refuse(self._of("V")[rank[users]], rank[leaves] >= rank[users], early, users)
        depth = [1] * self.header.defined
        for leaf, user in zip(*(np.array([leaves, users]) - variables).tolist(), strict=True):
            depth[user] = max(depth[user], depth[leaf] + 1)
        # A row is deeper than any defined variable.
        rows = np.full(self.objective + 1 - self.first_row, self.first_row)
        return np.concatenate([np.zeros(variables, np.int64), np.array(depth, np.int64), rows])

    def _limits(self, letter: str) -> None:
        records, heads = self.records, self._of(letter)
        first, count = self._span(on_rows=letter == "r")
        if count and not len(heads):
            raise Fault("the limits of its variables or its constraints are missing")
        records.refuse(heads, np.arange(len(heads)) > 0, "this segment is repeated")
        lines = self._lines(heads, np.full(len(heads), count))
        kinds = records.integers(lines, 0, "{text} is no kind of limit")
        records.refuse(lines, (kinds < 0) | (kinds > 4), "{text} is no kind of limit")
        one, other = records.field(lines, 1), records.field(lines, 2)
        lower = np.where(kinds % 2 == 0, one, -np.inf)
        upper = np.where(kinds == 0, other, np.where(kinds % 3 == 1, one, np.inf))
        wanted = np.array(LIMIT_NUMBERS)[kinds]
        wrong = (records.count[lines] != 1 + wanted) | np.isnan(lower) | np.isnan(upper)
        records.refuse(lines, wrong, "this kind of limit needs {value} numbers", wanted)
        self.limits[first : first + count] = np.column_stack([lower, upper])

    def _starts(self, letter: str) -> None:
        (first, count), heads = self._span(on_rows=letter == "d"), self._of(letter)
        lines = self._lines(heads, self.records.integers(heads, 0, _NO_COUNTS))
        indices, values = self._pairs(lines, count, "constraint" if letter == "d" else "variable")
        self.records.refuse(lines, np.isinf(values), "a starting value is not finite")
        self.start[first + indices] = values

    def _suffix(self, head: Indices) -> None:
        kind, count = (self.records.integers(head, place, _NO_COUNTS) for place in (0, 1))
        name, lines = self.records.name(int(head[0])), self._lines(head, count)
        if name in ("sosno", "sos"):
            raise Unsupported("special ordered sets (SOS constraints)")
        if (name, int(kind[0]) & 3) in _SUFFIXES:
            first, size = self._span(on_rows=bool(kind[0] & 3))
            indices, values = self._pairs(lines, size, f'entry of the suffix "{name}" at')
            if name not in self.suffixes:
                self.suffixes[name] = np.full(self.objective + 1, np.nan)
            self.suffixes[name][first + indices] = values

    def _span(self, on_rows: bool) -> tuple[int, int]:
        return (self.first_row, self.header.constraints) if on_rows else (0, self.header.variables)

    def _assembled(self, name: str, terms: Terms, depth: Indices) -> WholeModel:
        header, size = self.header, self.objective + 1
        terms = terms[(terms.weight != 0) & (terms.target <= self.objective)]
        terms = inlined(terms, header.variables, depth)
        if not np.isfinite(terms.weight).all():
            raise Fault("a coefficient is not finite")
        lower, upper = self.limits[:size].T
        lower = np.where(lower <= -NO_BOUND, -np.inf, lower)
        upper = np.where(upper >= NO_BOUND, np.inf, upper)
        in_row = terms.target >= self.first_row
        constant = in_row & (terms.shape == CONSTANT)
        offsets = np.bincount(terms.target[constant], terms.weight[constant], size)
        if not np.isfinite(offsets).all():
            raise Fault("a constant is not finite")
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
