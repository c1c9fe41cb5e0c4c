"""The dependency matrix: which discipline produces and reads each shared variable."""

import re
from collections.abc import Iterator, Sequence

from coopt.coordinator.result import Result
from coopt.protocol.text import listed
from coopt.report.markup import Markup, folded, joined, note, table, tag

_ROLES = {"reads": "reads", "produces": "produces", "links": "adds to the link"}
_MARKS = {"reads": "○", "produces": "●", "links": "+"}
_UNGROUPED = 16  # up to this many rows or columns, identical ones are not merged
_LABELLED = 32
_MAP_PIXELS, _MAP_CELLS = 560, 280

Cells = dict[int, str]  # the role at each index of a row or a column


def matrix(result: Result) -> Iterator[Markup]:
    disciplines = result.problem.get("disciplines", {})
    names = sorted(disciplines, key=_natural)
    columns: dict[tuple[bool, str], Cells] = {}
    for row, name in enumerate(names):
        for role in _ROLES:
            for quantity in disciplines[name][role]:
                columns.setdefault((role == "links", quantity), {})[row] = role
    if not columns:
        yield note("The disciplines have nothing in common." if names else "It is not recorded.")
        return
    ordered = sorted(columns, key=lambda key: key[0])
    heads, cells = _grouped([name for _, name in ordered], [columns[key] for key in ordered])
    by_row: list[Cells] = [{} for _ in names]
    for column, roles in enumerate(cells):
        for row, role in roles.items():
            by_row[row][column] = role
    labels, rows = _grouped(names, by_row)
    labelled = max(len(heads), len(rows)) <= _LABELLED
    yield _grid(heads, labels, rows) if labelled else _map(heads, labels, rows)
    used = {role for row in rows for role in row.values()}
    keys = (
        [tag("b", role, _MARKS[role] if labelled else "■"), tag("span", "meaning", words)]
        for role, words in _ROLES.items()
        if role in used
    )
    yield tag("p", "note", keys)
    if not labelled or len(labels) < len(names) or len(heads) < len(columns):
        lines = ([name, *(listed(disciplines[name][role]) for role in _ROLES)] for name in names)
        yield folded("Each discipline in words", table(("discipline", *_ROLES.values()), lines))


def _natural(name: str) -> list[str]:
    """A natural sort key, so that case.2 comes before case.10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _grouped(names: Sequence[str], lines: list[Cells]) -> tuple[list[str], list[Cells]]:
    """If there are many rows or columns, merge those with identical cells."""
    if len(names) <= _UNGROUPED:
        return list(names), lines
    alike: dict[tuple[tuple[int, str], ...], list[str]] = {}
    for name, line in zip(names, lines, strict=True):
        alike.setdefault(tuple(line.items()), []).append(name)
    labels = [f"{g[0]} and {len(g) - 1:,} alike" if g[1:] else g[0] for g in alike.values()]
    return labels, [dict(line) for line in alike]


def _grid(heads: Sequence[str], labels: Sequence[str], rows: Sequence[Cells]) -> Markup:
    def cell(role: str | None) -> Markup:
        return tag("td", role, _MARKS[role], title=_ROLES[role]) if role else tag("td", "")

    top = (tag("th", "upright", tag("span", "", head, title=head)) for head in heads)
    lines = (
        tag("tr", "", tag("th", "", label), (cell(row.get(k)) for k in range(len(heads))))
        for label, row in zip(labels, rows, strict=True)
    )
    return tag("table", "matrix", tag("tr", "", tag("th", ""), top), lines)


def _map(heads: Sequence[str], labels: Sequence[str], rows: Sequence[Cells]) -> Markup:
    """A sparsity plot, for a matrix too large to label. Neighbouring cells may share a dot."""
    high, wide = min(len(rows), _MAP_CELLS), min(len(heads), _MAP_CELLS)
    dots: dict[str, set[tuple[int, int]]] = {role: set() for role in _ROLES}
    for row, roles in enumerate(rows):
        for column, role in roles.items():
            dots[role].add((column * wide // len(heads), row * high // len(rows)))
    paths = (
        tag("path", role, d="".join(f"M{x} {y}h1v1h-1z" for x, y in sorted(places)))
        for role, places in dots.items()
    )
    size = {"width": min(12 * wide, _MAP_PIXELS), "height": min(12 * high, _MAP_PIXELS)}
    drawn = tag(
        "svg", "map", paths, viewBox=f"0 0 {wide} {high}", preserveAspectRatio="none", **size
    )
    extent = (
        f"{len(rows):,} rows of disciplines, from {labels[0]} to {labels[-1]}, and {len(heads):,} "
        f"columns of shared variables and links, from {heads[0]} to {heads[-1]}."
    )
    return joined([note(extent), drawn])
