"""The reader of .nl files: what it computes, what it refuses, and malformed files."""

import math
import random
import tracemalloc

import numpy as np
import pytest
from support.nl_files import TEXT, binary, evaluated, header, lines_of, objective_only

from coopt import ProblemError
from coopt.whole.nl_file import load_nl, read_nl
from coopt.whole.nl_header import Unsupported
from coopt.whole.splitting import blocks_of, problem_of

OLDEST = TEXT.replace(b"\n 0 0 0\n", b"\n 0 0\n", 1).replace(b"\n0 0 0 0 0\n", b"\n0 0\n")
X, Y = 0.3, 1.7
SMOOTH = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh - atan asinh asin - acos".split()  # noqa: SIM905
VALUES = {f"o{code} v0": getattr(math, f)(X) for code, f in enumerate(SMOOTH, 37) if f != "-"} | {
    "o52 v1": math.acosh(Y),
    "o48 v0 v1": math.atan2(X, Y),
    "o41 o0 v0 o1 v1 o16 o3 v0 v1": math.sin(X + Y + X / Y),
    "o5 v1 v0": Y**X,
    "o5 n2 v0": 2**X,
    "o4 v1 v0": math.fmod(Y, X),
    "o6 v1 v0": Y - X,
    "o55 o16 v1 v0": -5,
    "o11 3 v1 v0 n1": X,
    "o12 3 n1 v1 v0": Y,
    "o0 o13 v1 o0 o14 v1 o15 o16 v0": 3 + X,
    "o35 o21 o22 v0 v1 o34 o24 v0 v1 v0 v1": X,
    "o35 o20 o28 v0 v1 o29 v0 v1 o43 n-1 v1": Y,
    "o35 o70 2 o23 v0 v1 o71 2 n0 o30 v0 v1 n4 n5": 4,
    "o79 v0": 1 / (1 + math.exp(-X)),
    "o80 o16 v1 n1.5": -(Y**1.5),
    "o3 o1 o2 o54 3 v0 v1 n1 n2 o2 n3 o2 v0 v1 n4": (2 * (X + Y + 1) - 3 * X * Y) / 4,
}


@pytest.mark.parametrize("expression", VALUES)
def test_an_operator_computes_what_python_does(expression):
    model = read_nl(objective_only(expression), "a.nl")
    assert evaluated(model, [X, Y]) == pytest.approx(VALUES[expression], rel=1e-14)


@pytest.mark.parametrize(
    "data",
    [TEXT, TEXT.replace(b"\n", b"\t#a\r\n"), binary(), binary(">"), binary("<", "z"), OLDEST],
)
def test_every_encoding_gives_the_same_model(data):
    model = read_nl(data, "a.nl")
    assert evaluated(model, [X, Y]) == pytest.approx(3 - (X - 2) ** 2 - (Y - 1) ** 2)
    assert (model.sense, model.lower[1], model.suffixes["ipopt_zL_in"][1]) == (-1, 0.5, -1)
    assert (*model.lower[model.rows], *model.upper[model.rows]) == (-1, 1.5)
    assert (*model.start[:2], *model.start[model.rows]) == (1, 0.5, 2)


def test_integers_end_each_group_of_variables():
    text = header(9, 0, 0, discrete="1 1 1 1 1").replace(" 0 0 0\n", " 4 6 2\n", 1)
    model = read_nl((text + lines_of("O0 0;n0;b" + ";3" * 9)).encode(), "a.nl")
    assert np.flatnonzero(model.integer).tolist() == [1, 3, 5, 7, 8]


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        (b"V2 1 0", b"F0 1 -1 gsl_erf\nV2 1 0", 'imported function "gsl_erf"'),
        (b" 2 1 1 0 0\n", b" 2 1 1 0 0 1\n", "logical constraints"),
        (b" 2 1 1 0 0\n 0 0", b" 2 1 1 0 0\n 0 0 1 0", "complementarity"),
        (b"priority", b"sosno", "special ordered sets"),
        (b"o16", b"o57", '"round"'),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(old, new, named):
    with pytest.raises(Unsupported, match=named):
        read_nl(TEXT.replace(old, new), "a.nl")


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (b"v0", b"v9", "line 27: there is no variable 9"),
        (b"n-1\nC0", b"v2\nC0", "not yet defined"),
        (b"J0 2\n0 1", b"J0 2\n0 one", "line 48: '0 one' is not an index and a number"),
        (b"0 0 2.5", b"0 0 nan", "needs 2 numbers"),
        (b"g3", b"<html>", "is no .nl file"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, fault):
    with pytest.raises(ProblemError, match=fault):
        read_nl(TEXT.replace(old, new), "a.nl")


@pytest.mark.parametrize("data", [TEXT, binary()], ids=["text", "binary"])
def test_a_file_that_is_cut_short_anywhere_is_refused(data):
    for length in range(len(data)):
        with pytest.raises(ProblemError, match="a.nl"):  # noqa: RUF043
            read_nl(data[:length], "a.nl")


@pytest.mark.parametrize("data", [TEXT, binary()], ids=["text", "binary"])
def test_a_damaged_file_is_a_problem_or_a_clear_error_in_little_memory(data):
    chance, refused = random.Random(17), 0
    inserts = b"999999999", b"-1", b"\n", b"\xff\xff\xff\x7f", b"1e999", b"nan", b"9" * 30, b"o54\n"
    problem_of(model := read_nl(data, "a.nl"), blocks_of(model))
    tracemalloc.start()
    try:
        for _ in range(200):
            damaged = bytearray(data)
            for _ in range(chance.randint(1, 3)):
                at = chance.randrange(len(damaged))
                new = [chance.choice(inserts), chance.randbytes(1), bytes([chance.choice(data)])]
                damaged[at : at + chance.choice([0, 1, 1, 4])] = chance.choice(new)
            try:
                problem_of(model := read_nl(bytes(damaged), "a.nl"), blocks_of(model))
            except ProblemError:
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
    assert 100 < refused < 200


def test_deep_nesting_needs_no_recursion_and_no_quadratic_time():
    depth = 3_000
    model = read_nl(objective_only("o3 " * depth + "v0" + " n1" * depth), "a.nl")
    assert evaluated(model, [X, Y]) == X


def test_names_that_belong_to_another_model_are_left_out(tmp_path, caplog):
    (tmp_path / "a.nl").write_bytes(TEXT)
    (tmp_path / "a.col").write_text("x\ny\nz\n")
    (tmp_path / "a.row").write_text("total \r\ngain\r\n\r\n")
    model = load_nl(tmp_path / "a.nl")
    assert [model.label(vertex) for vertex in (0, 3, 4)] == ["_svar[1]", "total", "gain"]
    assert "a.col is left out" in caplog.text
