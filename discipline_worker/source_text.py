"""The source text of code, which is the same under every Python, where bytecode is not."""

import ast
import functools
import inspect
import textwrap
from types import CodeType


@functools.lru_cache(maxsize=1024)
def source_of(code: CodeType) -> str | None:
    """A function's definition, or a lambda's expression. None if its file cannot be read."""
    try:
        if code.co_name == "<lambda>":
            return _lambda(code, "".join(inspect.findsource(code)[0]))
        return textwrap.dedent(inspect.getsource(code))
    except (OSError, SyntaxError, ValueError):
        return None


def _lambda(code: CodeType, text: str) -> str | None:
    """Of the lambdas that begin on its line, the innermost whose body holds an instruction."""
    spans = [
        ((line, column), (last, end))
        for line, last, column, end in code.co_positions()
        if line and last and column is not None and end
    ]
    found = [
        node
        for node in _lambdas(text).get(code.co_firstlineno, ())
        if any(
            _span(node.body)[0] <= first and last <= _span(node.body)[1] for first, last in spans
        )
    ]
    return ast.get_source_segment(text, found[-1]) if found else None


def _span(node: ast.expr) -> tuple[tuple[int, int], tuple[int, int]]:
    return (node.lineno, node.col_offset), (node.end_lineno or 0, node.end_col_offset or 0)


@functools.lru_cache(maxsize=16)
def _lambdas(text: str) -> dict[int, list[ast.Lambda]]:
    """By their first line, each before those inside it."""
    by_line: dict[int, list[ast.Lambda]] = {}
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Lambda):
            by_line.setdefault(node.lineno, []).append(node)
    return by_line
