"""The errors that users catch or raise."""

from collections.abc import Iterable
from typing import Any


class ProblemError(ValueError):
    """A declaration, a file or an argument is wrong."""

    # Whether a worker started apart may send the text, which then names no local variable.
    shareable = False


class EvaluationError(Exception):
    """Raised by a discipline's function where it has no answer: a shorter step is tried."""


class DisciplineError(RuntimeError):
    """A discipline's own code failed, or its worker died.

    `result` is the last accepted design, or None if the run had not begun.
    """

    def __init__(self, message: str, discipline: str = "") -> None:
        super().__init__(message)
        self.discipline = discipline
        self.result: Any = None


def near_name(name: str, candidates: Iterable[str]) -> str:
    """Return ` (did you mean "x"?)` for the candidate most like `name`, or nothing."""
    import difflib

    by_case = {str(candidate).lower(): candidate for candidate in candidates}
    near = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    return f' (did you mean "{by_case[near[0]]}"?)' if near else ""
