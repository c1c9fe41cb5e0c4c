"""A deck holds exactly the values that the optimiser is told of, each in its own columns."""

import codecs
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.programs import compile_fortran, function, load, write

from coopt import EvaluationError, ProblemError
from coopt.discipline_worker.programs.fields import Field, Unwritable, rounded

TOML = """
    [local]
    x = { start = 1 }
    t = { size = 3, start = 1 }
    k = { size = [2, 2], start = 1 }
    "wing.tip:chord" = { start = 1 }
    [parameters]
    n = 30
    title = "Flügel 'A'"
    fast = true
    [program]
    command = ["echo", "1"]
    templates = { deck = "template" }
    keep = true
    [outputs.y]
"""


def deck(folder, template, x=30.0):
    program = function(folder, TOML, {"template": template})
    program({"x": x, "t": np.array([1.5, -2, 3]), "k": np.eye(2), "wing.tip:chord": 0.5})
    return (folder / "runs" / "0001" / "deck").read_bytes()


@pytest.mark.parametrize(
    ("template", "x", "written"),
    [
        ("{{x:10.4f}}|", 30, "   30.0000|"),
        ("{{x:F10.4}}|", 30, "   30.0000|"),
        ("{{x:<6.0f}}|", 30, "30.   |"),
        ("{{x:+08.2f}}", 30, "+0030.00"),
        ("{{x:12.5e}}", -30, "-3.00000e+01"),
        ("{{x:D12.4}}", 30, "  3.0000D+01"),
        ("{{x:.3g}}", 300, "300."),
        ("{{ X }}", 30, "30.0"),
        ("{{x}}", 1e-5, "1.0e-05"),
        ("{{x}}", 8.000000000000002e-05, "8.0e-05"),
        ("{{x:8}}", 1234.56789, "1234.568"),
        ("{{x:8}}", -1.23456789e-12, "-1.2e-12"),
        ("{{x:6.2f}}", -1e-9, "  0.00"),
        ("{{t}}", 1, "1.5 -2.0 3.0"),
        ("{{t:5.1f}}", 1, "  1.5 -2.0  3.0"),
        ("{{t[1:]:4.1f}} {{t[-1]}}", 1, "-2.0 3.0 3.0"),
        ("{{k[0, 1]}} {{k[1][1]}} {{k[0]}}", 1, "0.0 1.0 1.0 0.0"),
        ("{{wing.tip:chord}} {{wing.tip:chord:.2f}}", 1, "0.5 0.50"),
        (
            "{{n}} {{n:I5}} {{n:5.1f}} {{fast}} {{title:12}}|",
            1,
            "30    30  30.0 true Flügel 'A'  |",
        ),
        ('{"a": {"b": {{x}}}} {{1, 2}, {3}}', 1, '{"a": {"b": 1.0}} {{1, 2}, {3}}'),
    ],
)
def test_a_placeholder_is_written_in_its_format(tmp_path, template, x, written):
    assert deck(tmp_path, template, x).decode() == written + "\n"


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        ("\n{{titel}}", r'template, line 2: {{titel}}: "titel" is no .* \(did you mean "title"'),
        ("{{t[3]}}", "from 0 to 2"),
        ("{{t[1:5]}}", "from 0 to 2"),
        ("{{x[0]}}", "no size"),
        ("{{t(1)}}", r"{{t\[0\]:10.4f}}"),
        ("{{x:%10.4f}}", "10.4f, 12.5e or F10.4"),
        ("{{x:10,4f}}", "10.4f, 12.5e or F10.4"),
        ("{{x:5d}}", "a variable is a real"),
        ("{{x:10.4f}", "two braces"),
        ("{x:10.4f}}", "two braces"),
        ("{{title:4}}", "overflows"),
        ("{{title:.2f}}", "no number"),
    ],
)
def test_a_wrong_template_is_refused_when_loaded(tmp_path, template, cause):
    with pytest.raises(ProblemError, match=cause):
        load(tmp_path, TOML, {"template": template})


def test_a_value_that_overflows_its_field_fails_and_runs_nothing(tmp_path):
    with pytest.raises(EvaluationError, match=r"line 1: {{x:6.2f}}: 1000.00 overflows"):
        deck(tmp_path, "{{x:6.2f}}", 999.996)
    assert not (tmp_path / "runs" / "0001" / "coopt.stdout").exists()


@pytest.mark.parametrize(
    ("template", "written"),
    [
        (codecs.BOM_UTF8 + "µ {{x}}\r\n\r\nend".encode(), "µ 30.0\n\nend\n".encode()),
        ("µ {{x}}\r\n".encode("utf-16"), "µ 30.0\n".encode()),
        (b"\xb5\x81 {{title}}\r", b"\xb5\x81 Fl\xfcgel 'A'\n"),
    ],
)
def test_a_deck_keeps_latin_1_and_drops_a_byte_order_mark(tmp_path, template, written):
    assert deck(tmp_path, template) == written


def test_a_variable_written_twice_has_one_value(tmp_path):
    assert (
        deck(tmp_path, "{{x:.1f}} {{x:.4e}} {{x}}", 1.2499).split() == b"1.2 1.2000e+00 1.2".split()
    )


def test_rounding_goes_inward_at_the_merged_bounds(tmp_path):
    program = function(tmp_path, TOML, {"template": "{{x:.2f}}"})
    program.attach(None, {"x": 1.004}, {"x": 1.996})
    assert [program.rounded({"x": x})["x"] for x in (1.004, 1.456, 1.996)] == [1.01, 1.46, 1.99]


def test_a_format_with_no_value_within_the_bounds_is_refused(tmp_path):
    narrow = TOML.replace("x = { start = 1 }", "x = { lower = 0.001, upper = 0.004 }")
    with pytest.raises(ProblemError, match=r'".2f" of "x" cannot write any value'):
        load(tmp_path, narrow, {"template": "{{x:.2f}}"})


def test_a_variable_that_no_template_writes_is_warned_of(tmp_path, caplog):
    load(tmp_path, TOML, {"template": "{{x}} {{t[1]}} {{k}} {{wing.tip:chord}}"})
    assert [r.getMessage() for r in caplog.records] == [
        'model: the variable "t" (entries 0, 2) is in no template, so the program never sees it'
    ]


SPECS = ["", "8", "12", "10.4f", ".0f", "12.5e", "D15.8", ".3g", ".15e", ".17g", "+9"]


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(
    st.floats(-1e300, 1e300) | st.floats(-11, 11) | st.sampled_from([9.9999996, -0.099999999]),
    st.sets(st.sampled_from(SPECS), min_size=1, max_size=3),
    st.sampled_from(["lower", "upper", "free"]),
)
def test_every_field_writes_the_rounded_value_exactly(value, specs, side):
    fields = [Field.parse(spec) for spec in specs]
    lower, upper = (
        (value if side == "lower" else -math.inf),
        (value if side == "upper" else math.inf),
    )
    seen = rounded(value, fields, lower, upper)
    assert lower <= seen <= upper
    assert rounded(seen, fields, lower, upper) == seen
    for field in fields:
        try:
            text = field.write(seen)
        except Unwritable:
            assert field.width and (field.kind or not 1e-99 < abs(seen) < 1e99)
            continue
        assert float(text.replace("D", "e")) == seen
        assert "." in text
        assert len(text) == field.width if field.width else field.kind or len(text) <= 20


ECHO = """
      program echo
      double precision a, b, c, d
      read (*, '(F10.4, E12.5, F8.3, F10.4)') a, b, c, d
      write (*, *) a, b, c, d
      end
"""


def test_fortran_reads_back_what_the_deck_rounded(tmp_path):
    compile_fortran(write(tmp_path / "echo.f", ECHO), tmp_path / "reader")
    toml = """
        local = { v = { size = 4, start = 1 } }
        program = { command = "./reader", templates = { deck = "template" }, stdin = "deck" }
        outputs.v2 = { size = 4 }
    """
    program = function(
        tmp_path, toml, {"template": "{{v[0]:10.0f}}{{v[1]:E12.5}}{{v[2]:8}}{{v[3]:10.4f}}"}
    )
    inputs = {"v": np.array([30, -1 / 3, 123456789.0, -1234.56789])}
    assert program(inputs)["v2"].tolist() == [30, -0.333333, 1.23e8, -1234.5679]
    assert program.rounded(inputs)["v"].tolist() == [30, -0.333333, 1.23e8, -1234.5679]


@pytest.mark.parametrize("text", ["a b", "$(touch hacked); `id` > x", 'it\'s "so"', "{{x}} \\n *"])
def test_text_reaches_the_program_as_text(tmp_path, text):
    folder = tmp_path / "a folder $(x) 'q'"
    toml = f"""
        parameters.label = '''{text} '''
        [program]
        command = ["{{{{here}}}}/show", "{{{{label}}}}"]
        templates = {{ deck = "template" }}
        keep = true
        [outputs.count]
    """
    files = {"show": '#!/bin/sh\necho $#\nprintf %s "$1" > argument', "template": "{{label}}"}
    assert function(folder, toml, files)({}) == {"count": 1}
    run = folder / "runs" / "0001"
    assert (run / "argument").read_text() == text + " "
    assert re.sub("\n$", "", (run / "deck").read_text()) == text + " "
    assert not (run / "hacked").exists()
