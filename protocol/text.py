"""Prepares lists of names, and text from a peer, for use in a message."""

from collections.abc import Iterable

_LISTED = 8


def listed(names: Iterable[str], separator: str = ", ") -> str:
    """Join the first few names, and count the rest."""
    every = list(names)
    more = f" and {len(every) - _LISTED} more" if len(every) > _LISTED else ""
    return separator.join(every[:_LISTED]) + more


def printable(text: str) -> str:
    """Escape the control characters in a peer's text, except newlines and tabs."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)
