"""The ten lines of text with which every .nl file begins (Gay, "Writing .nl files")."""

import sys
from dataclasses import dataclass

import numpy as np

from coopt.numerics.linalg.sparse import Mask
from coopt.protocol.errors import ProblemError

HEADER_LINES = 10
# The fewest and the most numbers on each line after the first.
_COUNTS = (3, 6), (2, 6), (2, 2), (2, 3), (2, 4), (2, 5), (2, 2), (2, 2), (5, 5)
_BYTE_ORDERS = {0: "<" if sys.byteorder == "little" else ">", 1: "<", 2: ">"}
_MAX_OPTIONS = 9


class Unsupported(ProblemError):
    """The file is sound, but its model has something that coopt cannot solve."""


@dataclass(frozen=True, eq=False)
class Header:
    letter: str
    options: tuple[int, ...]  # AMPL wants them back in the .sol file
    bound_tolerance: float | None  # and this, its `vbtol`
    variables: int
    constraints: int
    objectives: int
    defined: int
    logical: int
    complementary: int
    functions: int
    nonzeros: int  # of the Jacobian and the gradients
    byte_order: str
    takes_suffixes: bool
    integer: Mask
    length: int


def read_header(data: bytes, name: str) -> Header:
    letter = data[:1].decode("latin-1").lower()
    if letter not in ("g", "b", "z"):
        raise ProblemError(f'{name} is no .nl file: it does not begin with "g" or "b"')
    *lines, body = data.split(b"\n", HEADER_LINES)
    if len(lines) < HEADER_LINES:
        raise ProblemError(f"{name} is cut short: it ends within its header")
    first, *fields = [line.partition(b"#")[0].split() for line in [lines[0][1:], *lines[1:]]]
    try:
        options, tolerance = _options(first)
    except (ValueError, IndexError):
        raise ProblemError(f"{name}, line 1: the list of options is malformed") from None
    counts = []
    for number, (texts, (fewest, most)) in enumerate(zip(fields, _COUNTS, strict=True), 2):
        if len(texts) < fewest or not all(t.isdigit() and len(t) < 19 for t in texts[:most]):
            raise ProblemError(f"{name}, line {number}: expected {fewest} counts")
        counts.append([*map(int, texts[:most]), *[0] * (most - len(texts))])
    sizes, nonlinear, _, in_nonlinear, flags, discrete, nonzeros, _, common = counts
    variables, constraints, objectives = sizes[:3]
    if variables + constraints + objectives + sum(common) > len(body):
        raise ProblemError(f"{name} is cut short: its header promises more than it could hold")
    if not variables:
        raise ProblemError(f"{name}, line 2: the model has no variable")
    if flags[2] not in _BYTE_ORDERS and letter != "g":
        raise ProblemError(f"{name}, line 6: its numbers are not in an IEEE format")
    return Header(
        letter,
        options,
        tolerance,
        variables,
        constraints,
        objectives,
        defined=sum(common),
        logical=sizes[5],
        complementary=nonlinear[2] + nonlinear[3],
        functions=flags[1],
        nonzeros=sum(nonzeros),
        byte_order=_BYTE_ORDERS.get(flags[2], "<"),
        takes_suffixes=bool(flags[3] & 1),
        integer=_integers(name, variables, in_nonlinear, discrete),
        length=len(data) - len(body),
    )


def _options(fields: list[bytes]) -> tuple[tuple[int, ...], float | None]:
    count = int(fields[0]) if fields else 0
    if not 0 <= count <= _MAX_OPTIONS:
        raise ValueError
    options = (*map(int, fields[1 : count + 1]), *[0] * count)[:count]
    return options, float(fields[count + 1]) if options[1:2] == (3,) else None


def _integers(name: str, variables: int, in_nonlinear: list[int], discrete: list[int]) -> Mask:
    """The variables are sorted by where they are nonlinear, and the integers end each group."""
    in_constraints, in_objectives, in_both = in_nonlinear
    binary, linear, *counts = discrete
    ends = [in_both, in_constraints, max(in_constraints, in_objectives), variables]
    mask = np.zeros(variables, bool)
    for first, end, count in zip([0, *ends], ends, [*counts, binary + linear], strict=False):
        if count and not 0 <= first <= end - count <= variables - count:
            raise ProblemError(f"{name}, line 7: more integer variables than variables")
        mask[end - count : end] = True
    return mask
