"""Splits a MATLAB function into statements, and tells what each could assign to."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from coopt import ProblemError
from coopt.discipline_worker.programs.text import decode

CONTINUED = "\v"  # stands for a line break after `...`: it counts as a line, and ends no row

_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_TEXT_OR_COMMENT = re.compile(
    r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*"|(?P<dots>\.\.\.).*\n|(?P<comment>[%#]).*"""
)
_PUNCTUATION = re.compile(r"\[[^\[\]]*\]|(?P<open>[(\[{])|(?P<close>[)\]}])|(?P<end>[;,\n])")
_OPENS_A_BLOCK = re.compile(r"(if|for|parfor|while|switch|try|do|unwind_protect)\b")
_ENDS_A_BLOCK = re.compile(r"(end(if|for|while|switch|function|_\w+)?|until\b.*)\s*", re.DOTALL)
_KEYWORDS = {"function", "else", "elseif", "case", "otherwise", "catch", "break", "continue"}
_INDEX = re.compile(r"\([^(){}]*\)|\{[^(){}]*\}")
# With "@" in place of each index. Octave also has `+=` and `++`.
_TARGET = re.compile(
    r"(?<![\w.])(?P<variable>\w++)[\s@]*+(?:\.\s*(?P<field>\w++))?(?:[\s@]|\.\s*(?:\w++|@))*+"
)
_ASSIGNMENT = re.compile(
    rf"(?P<targets>\[[^\[\]]*\]\s*|{_TARGET.pattern})(?:[-+*/\\^.|&]*=(?!=)|\+\+|--)"
)
# These reach the caller's variables, even when they are called as functions.
_EVALUATOR = re.compile(r"(?<![\w.])(eval[c]?|evalin|assignin|run|source)\s*@|^(load|clear\w*)\b")
_COMMAND = re.compile(r"([A-Za-z]\w*)(?:\s+[\w-][^=]*|\s*)")


@dataclass(frozen=True)
class Statement:
    """`text` has no comments, and its strings are empty. If `conditional`, it may not run once."""

    text: str
    line: int
    conditional: bool

    def targets(self) -> Iterator[tuple[str, str | None]]:
        """Each variable that it assigns to, with the field, if that is spelled out."""
        if not self.text.startswith("function"):
            for assignment in _ASSIGNMENT.finditer(self._outline()):
                for target in _TARGET.finditer(assignment["targets"]):
                    yield target["variable"], target["field"]

    def command(self) -> str | None:
        """The name of a script or command that it runs, which may assign to anything."""
        outline = self._outline()
        if found := _EVALUATOR.search(outline):
            return found[1] or found[2]
        found = _COMMAND.fullmatch(outline)
        if not found or found[1] in _KEYWORDS or _OPENS_A_BLOCK.match(outline):
            return None
        return found[1]

    def _outline(self) -> str:
        text, count = self.text, 1
        while count:
            text, count = _INDEX.subn("@", text)
        return text


def statements(path: Path) -> Iterator[Statement]:
    """Those of the file's first function, up to its end or its `return`."""
    depth, may_have_returned, in_function = 0, False, False
    for text, line in _split(path, _code(path)):
        is_header, is_end = bool(re.match(r"function\b", text)), _ENDS_A_BLOCK.fullmatch(text)
        returns = text.rstrip() == "return"
        if (is_header and in_function) or (not depth and (is_end or returns)):
            return
        in_function, may_have_returned = in_function or is_header, may_have_returned or returns
        depth += bool(_OPENS_A_BLOCK.match(text)) - bool(is_end)
        if not (is_end or returns):
            yield Statement(text, line, bool(depth) or may_have_returned)


def lines_in(code: str) -> int:
    return code.count("\n") + code.count(CONTINUED)


def _code(path: Path) -> str:
    """The file with no comments and with empty strings, every line in its place."""
    try:
        text = decode(path.read_bytes()).content
    except OSError as error:
        raise ProblemError(f"{path} cannot be read: {error.strerror}") from None
    return _TEXT_OR_COMMENT.sub(
        lambda found: CONTINUED if found["dots"] else "" if found["comment"] else "''",
        "".join(_outside_block_comments(text)),
    )


def _outside_block_comments(text: str) -> Iterator[str]:
    """They nest. A comment's lines are left empty."""
    depth = start = 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        yield "\n" * text.count("\n", start, mark.start()) if depth else text[start : mark.start()]
        depth, start = depth + 1 if mark[1] == "{" else max(depth - 1, 0), mark.end()
    yield text[start:]


def _split(path: Path, code: str) -> Iterator[tuple[str, int]]:
    """Each statement that is not empty, and its first line."""
    depth, start, line = 0, 0, 1
    for mark in _PUNCTUATION.finditer(code + "\n"):
        depth = max(depth + bool(mark["open"]) - bool(mark["close"]), 0)
        if mark["end"] and not depth:
            text = code[start : mark.start()]
            if stripped := text.lstrip():
                yield stripped, line + lines_in(text[: -len(stripped)])
            start, line = mark.end(), line + lines_in(text + mark[0])
    if depth:
        raise ProblemError(f"{path}, line {line}: the statement lacks its closing bracket")
