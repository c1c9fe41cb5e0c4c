"""Builds HTML and SVG in which every plain string is escaped."""

import html
from collections.abc import Iterable, Sequence

from coopt.coordinator.results.wording import one_line


class Markup(str):
    """Text that is already markup. Nothing else goes into a page unescaped."""


Content = str | Iterable["Content"]


def joined(content: Content) -> Markup:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return Markup(html.escape(one_line(content)))
    return Markup("".join(map(joined, content)))


def tag(name: str, kind: str, /, *content: Content, **attributes: str | float) -> Markup:
    """An element. `kind` is its CSS class, or empty."""
    pairs = ({"class": kind} if kind else {}) | attributes
    written = "".join(
        f' {key}="{joined(value) if isinstance(value, str) else round(value, 1)}"'
        for key, value in pairs.items()
    )
    return Markup(f"<{name}{written}>{joined(content)}</{name}>")


def note(text: str) -> Markup:
    return tag("p", "note", text)


def figure(title: str, remark: Content, *content: Markup) -> Markup:
    caption = tag("figcaption", "", tag("b", "", title), tag("span", "", remark))
    return tag("figure", "", caption, content)


def table(
    heads: Sequence[str], rows: Iterable[Sequence[Content]], numbers: Sequence[int] = ()
) -> Markup:
    """The columns in `numbers` are right-aligned. A row of one cell spans all columns."""
    kinds = ["number" if column in numbers else "" for column in range(len(heads))]

    def line(cell: str, contents: Sequence[Content]) -> Markup:
        if len(contents) == 1:
            return tag("tr", "", tag("td", "remark", contents, colspan=len(heads)))
        return tag("tr", "", (tag(cell, *pair) for pair in zip(kinds, contents, strict=True)))

    return tag("table", "", line("th", heads), (line("td", row) for row in rows))


def folded(label: str, *content: Content) -> Markup:
    return tag("details", "", tag("summary", "", label), content)


def long_table(
    heads: Sequence[str],
    rows: Sequence[Sequence[Content]],
    shown: int,
    numbers: Sequence[int] = (),
) -> Markup:
    """A table of the first `shown` rows, with the rest in a collapsed section."""
    if len(rows) <= shown + 2:  # the collapsed section takes two lines itself
        return table(heads, rows, numbers)
    rest = folded(f"{len(rows) - shown:,} more rows", table(heads, rows[shown:], numbers))
    return joined([table(heads, rows[:shown], numbers), rest])
