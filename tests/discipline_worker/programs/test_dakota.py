"""An analysis driver gets the files that Dakota would give it, and is read as Dakota reads it."""

import os
import sys

import numpy as np
import pytest
from support.programs import EXAMPLES, function, write

import coopt
from coopt import EvaluationError, ProblemError

TOML = """
    local.x1 = { start = 1 }
    shared.a_very_long_descriptor_name = { start = 1 }
    parameters = { s = 0.0, ii = 3, ss = "a b" }
    [program]
    command = "driver"
    interface = "dakota"
    analysis_components = ["a b", "c"]
    keep = true
    PROGRAM
    [outputs]
    f = { gradients = true }
    c = { gradients = true }
"""
INPUTS = {"x1": 1.5, "a_very_long_descriptor_name": -2e-120}

# As Dakota 6.16 wrote them for the same study.
STANDARD = """\
                                          5 variables
                      1.500000000000000e+00 x1
                     -2.000000000000000e-120 a_very_long_descriptor_name
                      0.000000000000000e+00 s
                                          3 ii
                                        a b ss
                                          2 functions
                                          3 ASV_1:f
                                          3 ASV_2:c
                                          2 derivative_variables
                                          1 DVV_1:x1
                                          2 DVV_2:a_very_long_descriptor_name
                                          2 analysis_components
                                        a b AC_1:driver
                                          c AC_2:driver
                                          1 eval_id
                                          0 metadata
"""
APREPRO = """\
                    { DAKOTA_VARS     =                      5 }
                    { x1              =  1.500000000000000e+00 }
                    { a_very_long_descriptor_name = -2.000000000000000e-120 }
                    { s               =  0.000000000000000e+00 }
                    { ii              =                      3 }
                    { ss              =                      "a b" }
                    { DAKOTA_FNS      =                      2 }
                    { ASV_1:f         =                      3 }
                    { ASV_2:c         =                      3 }
                    { DAKOTA_DER_VARS =                      2 }
                    { DVV_1:x1        =                      1 }
                    { DVV_2:a_very_long_descriptor_name =                      2 }
                    { DAKOTA_AN_COMPS =                      2 }
                    { AC_1:driver     =                      "a b" }
                    { AC_2:driver     =                      "c" }
                    { DAKOTA_EVAL_ID  =                      1 }
                    { DAKOTA_METADATA =                      0 }
"""


def answer(folder, results, program="", toml=TOML, inputs=INPUTS):
    """The driver calls its neighbour by name, as Dakota's PATH lets it."""
    files = {
        "driver": '#!/bin/sh\ntest "$1 $2" = "$DAKOTA_PARAMETERS_FILE $DAKOTA_RESULTS_FILE" '
        '&& simulate > "$2"',
        "simulate": f"#!/bin/sh\necho '{results}'",
    }
    return function(folder, toml.replace("PROGRAM", program), files)(inputs)


@pytest.mark.parametrize(("program", "expected"), [("", STANDARD), ("aprepro = true", APREPRO)])
def test_the_parameters_file_is_dakotas_to_the_column(tmp_path, program, expected):
    answer(tmp_path, "1 2 [1 2] [3 4]", program)
    assert (tmp_path / "runs" / "0001" / "params.in").read_text() == expected


@pytest.mark.parametrize(
    "results",
    [
        "1.0 f\n2.0 c\n[ 1 2 ]\n[ 3 4 ]",
        "1 2[1 2][3\n4]",
        "1.0 mass[kg]\n2.0 f[1]\n[1 2]\n[3 4]",
        "1.0 inf_norm\n2.0 nan_count[-]\n[1 2][3 4]",
        "1.0 2nd_mode\n2.0 k[1][2]\n[ 1 2 ] [ 3 4 ]",
        "1.0 f\n2.0 c[ 1 2 ][ 3 4 ]",
        "0.1D+01 failure_margin\r\n2.0e0 g1\r\n[ 1 2 ]\r\n[ 3 4 ]\r\n[[ 1 0\r\n0 1 ]]\r\n9 seconds",
    ],
)
def test_a_results_file_gives_values_and_gradients(tmp_path, results):
    outputs, jacobian = answer(tmp_path, results)
    assert outputs == {"f": 1, "c": 2}
    assert [[block.item() for block in jacobian[y].values()] for y in "fc"] == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("results", "cause"),
    [
        ("  FAIL", 'the driver reported "FAIL"'),
        ("fail: mesh", "fail: mesh"),
        ("1.0 f", "found 1 function values, not 2"),
        ("1 2 3 [1 2] [3 4]", "found 3 function values"),
        ("1.0 f\nnan c\n[1 2] [3 4]", r"not a finite number \(results.out, line 2"),
        ("1.0\n-inf\n2.0\n[1 2] [3 4]", "not a finite number"),
        ("1.0\n****\n2.0\n[1 2] [3 4]", "overflowed"),
        ("1.0\n1.5E+\n2.0\n[1 2] [3 4]", "no plain number"),
        ("1.0 f\n c\n[1 2] [3 4]", '"c" is no number'),
        ("1 2 [1 2]", "found 1 gradients, not 2"),
        ("1 2 [1 2] [3]", "1 entries, not 2"),
        ("1 2 [1 2] [3 4", "found 1 gradients"),
    ],
)
def test_fail_and_short_results_are_failed_evaluations(tmp_path, results, cause):
    with pytest.raises(EvaluationError, match=cause):
        answer(tmp_path, results)


def test_a_driver_with_no_interpreter_line_is_a_shell_script(tmp_path):
    write(tmp_path / "driver", 'echo "1 2 [1 2] [3 4]" > $2').chmod(0o755)
    assert function(tmp_path, TOML.replace("PROGRAM", ""))(INPUTS)[0] == {"f": 1, "c": 2}


def test_labels_that_name_the_outputs_decide_their_order_with_one_warning(tmp_path, caplog):
    plain = TOML.replace("gradients = true", "")
    assert answer(tmp_path, "1 f\n2 c", toml=plain) == {"f": 1, "c": 2} and not caplog.records
    for _ in range(2):
        assert answer(tmp_path, "2 c\n1 f\n[9 9] [9 9]", toml=plain) == {"f": 1, "c": 2}
    assert caplog.text.count("Dakota ignores labels, and would take them as f, c") == 1
    with pytest.raises(ProblemError, match="list the outputs in the order of its values: c, f"):
        answer(tmp_path, "2 c\n1 f\n[1 2] [3 4]")


@pytest.mark.parametrize("results", ["1 2 3 [1 2 3] [4 5 6]", "1 2 3 [0 0 0] [1 2 3] [4 5 6]"])
def test_arrays_a_given_order_and_mixed_gradients(tmp_path, results):
    toml = """
        local = { t = { size = 2 }, x = {} }
        parameters.n = 4
        outputs = { f = {}, g = { size = 2, gradients = true } }
        [program]
        command = "driver"
        interface = "dakota"
        order = ["x", "n", "t"]
        parameters_file = "in"
        results_file = "out"
        keep = true
    """
    outputs, jacobian = answer(tmp_path, results, toml=toml, inputs={"t": np.ones(2), "x": 2.0})
    words = (tmp_path / "runs" / "0001" / "in").read_text().split()
    assert words[3:10:2] == ["x", "n", "t_1", "t_2"]
    assert " ".join(words[12:26]) == (
        "1 ASV_1:f 3 ASV_2:g_1 3 ASV_3:g_2 3 derivative_variables 1 DVV_1:x 3 DVV_2:t_1 4 DVV_3:t_2"
    )
    assert outputs["g"].tolist() == [2, 3]
    assert {name: block.tolist() for name, block in jacobian.pop("g").items()} == {
        "x": [[1], [4]],
        "t": [[2, 3], [5, 6]],
    }
    assert not jacobian


def test_the_example_driver_reaches_the_published_optimum(monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    study = coopt.load(EXAMPLES / "dakota" / "study.toml")
    result = coopt.solve(coopt.Problem([study]), workers=0)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(17.0140173, rel=1e-6)
