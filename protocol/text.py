"""Names and a peer's text, made fit for a message."""

from collections.abc import Iterable

_LISTED = 8


def listed(names: Iterable[str], separator: str = ", ") -> str:
    """Join names for a message, but not thousands."""
    every = list(names)
    more = f" and {len(every) - _LISTED} more" if len(every) > _LISTED else ""
    return separator.join(every[:_LISTED]) + more


def printable(text: str) -> str:
    """A peer's text, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)
