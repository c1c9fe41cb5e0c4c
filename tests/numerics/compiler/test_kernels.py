"""Compiled kernels against Python itself, which can run the same functions."""

import math
import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from coopt.numerics.compiler.kernels import kernel
from coopt.numerics.compiler.parts import helper

WEIGHTS = (0.5, -2.0, 3.0)


class Table(NamedTuple):
    shift: int
    numbers: np.ndarray


def arithmetic(a: int, b: int, x: float, out: np.ndarray) -> int:
    out[0], out[1], out[2] = a + b * 3 - 1, abs(a) / (b * b + 1), -x * a
    out[3] = (a * a) // 3 + (b * b) % 5 + ((a * a) << 2 >> 1) + (a & b | 4 ^ a)
    out[4] = min(a, x, 2) + max(b, -1) + int(x) + (a < b) + math.atan2(x, a)
    out[5] = x if a > 0 and (b > 0 or not x < 1) else b
    out[-1] = 1.0 if x != x or a == b else 2
    return a - b


def loops(table: Table, out: np.ndarray) -> int:
    found = 0
    for row in range(len(out) - 1, -1, -1):
        own, k = table.numbers[row][1:], 0
        while k < len(own):
            k += 1
            if own[k - 1] == table.shift:
                continue
            if own[k - 1] > 60_000:
                break
            out[row] += own[k - 1]
        for weight in WEIGHTS:
            out[row] = out[row] * weight + table.numbers[row, 0]
        found += k
    for k in range(1, table.numbers.shape[1], 2):
        found += k
    return found


def test_arithmetic_is_pythons():
    compiled, random = kernel(arithmetic), np.random.default_rng(0)
    for a, b in random.integers(-4, 5, (60, 2)).tolist():
        x, (ours, theirs) = 3 * random.normal(), np.zeros((2, 7))
        assert compiled(a, b, x, ours) == arithmetic(a, b, x, theirs)
        np.testing.assert_array_equal(ours, theirs)


def test_one_kernel_takes_each_type_of_array_in_turn():
    compiled, random = kernel(loops), np.random.default_rng(0)
    for kind in (np.int64, np.int32, np.uint16, np.int64):
        numbers = random.choice([0, 7, 40_000, 65_000] + [-3] * (kind != np.uint16), (9, 6))
        table, (ours, theirs) = Table(7, numbers.astype(kind)), np.zeros((2, 9))
        assert compiled(table, ours) == loops(table, theirs)
        np.testing.assert_array_equal(ours, theirs)


def test_an_array_that_a_kernel_would_misread_is_refused():
    compiled = kernel(arithmetic)
    compiled(1, 2, 3, np.zeros(7))
    with pytest.raises(TypeError, match="C-contiguous"):
        compiled(1, 2, 3.0, np.zeros(14)[::2])
    with pytest.raises(TypeError):
        compiled(1.5, 2, 3.0, np.zeros(7))


@helper
def halves(value):
    return value / 2, value // 2


def narrows(count: int) -> int:
    count, _ = halves(count)
    return count


def rebinds(rows: np.ndarray) -> None:
    for _ in range(2):
        rows = rows[1:]
        rows[0] = 1


@pytest.mark.parametrize(
    ("function", "argument", "message"),
    [(narrows, 3, "double does not fit into i64"), (rebinds, np.zeros(3), "set twice")],
)
def test_what_would_differ_from_python_does_not_compile(function, argument, message):
    with pytest.raises((TypeError, SyntaxError), match=message):
        kernel(function)(argument)


def matched(cache):
    """In a new process: what it said, if it compiled."""
    code = (
        "import numpy as np; from coopt.numerics.batched.matching import cheapest_matching as m;"
        "print(m(np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1]), np.array([5, 1, 1, 5]), (2, 2)))"
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert run.stdout == b"[1 0]\n", run.stderr
    return run.stderr.decode().partition("compiling the vector kernels")[2]


def test_only_the_first_process_compiles_unless_the_cache_is_damaged(tmp_path):
    assert "Later runs" in matched(tmp_path) and not matched(tmp_path)
    (stored,) = tmp_path.rglob("*.o")
    stored.write_bytes(stored.read_bytes().replace(b"\x48", b"\x49"))
    assert "Later runs" in matched(tmp_path) and not matched(tmp_path)


def test_kernels_compile_where_no_folder_can_hold_them(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot be written" in matched(tmp_path / "file")
