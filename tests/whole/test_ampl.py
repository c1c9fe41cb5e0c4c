"""`coopt STUB -AMPL`, whose .sol files are read here by Pyomo."""

import io
import json
import logging
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt.plugins.sol import ResultsReader_sol
from support.commands import COOPT
from support.nl_files import TEXT, binary, by_ipopt, objective_only, plants

from coopt import ProblemError
from coopt.cli.ampl_command import solve
from coopt.cli.ampl_options import AmplOptions, ampl_options


@pytest.fixture
def answer(tmp_path):
    """The exit code, the result code, the message and the solution."""

    def run(data, *pairs):
        (tmp_path / "a.nl").write_bytes(data)
        code = solve(Namespace(stub=tmp_path / "a", pairs=pairs), io.StringIO())
        read = ResultsReader_sol()(str(tmp_path / "a.sol"), suffixes=[".*"])
        return code, read.solver.id, read.solver.message, len(read.solution) and read.solution(0)

    return run


@pytest.mark.parametrize("data", [TEXT, binary()], ids=["text", "binary"])
def test_a_maximum_has_its_duals_in_ampls_signs(answer, data):
    exit_code, code, message, solution = answer(data)
    assert (exit_code, code) == (0, 0) and "objective 1.7" in message
    assert solution.variable["v0"] == {"Value": pytest.approx(1)}
    assert solution.variable["v1"] == pytest.approx({"Value": 0.5, "ipopt_zL_out": -1}, rel=1e-6)
    assert solution.constraint["c0"]["Dual"] == pytest.approx(2)


def test_a_warm_start_from_the_files_duals_saves_iterations(answer):
    cold, warm = (answer(TEXT, f"warm_start_init_point={word}")[2] for word in ("no", "yes"))
    assert int(warm.split()[-2]) < int(cold.split()[-2])


@pytest.mark.parametrize(
    ("data", "pairs", "codes", "words"),
    [
        (TEXT, ["max_iter=1"], (0, 400), "iteration_limit"),
        (TEXT.replace(b"b\n3\n", b"b\n2 5\n"), [], (0, 200), "infeasible"),
        (TEXT.replace(b"b\n3\n", b"b\n0 2 1\n"), [], (0, 200), "no value between its limits"),
        (objective_only("v0"), [], (0, 300), "unbounded"),
        (objective_only("o43 o0 n-5 v0"), [], (0, 500), "not finite"),
        (objective_only("n4"), [], (0, 0), "objective 4,"),
        (TEXT.replace(b"V2", b"F0 1 -1 steam\nV2"), [], (0, 550), 'imported function "steam"'),
        (TEXT[:-9], [], (2, 550), "cut short"),
        (TEXT, ["tol=small"], (2, 550), "tol takes a positive number"),
    ],
    ids=range(9),
)
def test_each_ending_has_its_result_code(answer, data, pairs, codes, words):
    *found, message, _ = answer(data, *pairs)
    assert tuple(found) == codes and words in message


def test_an_integer_variable_is_a_choice(answer):
    *_, solution = answer(TEXT.replace(b"\n0 0 0 0 0\n", b"\n0 1 0 0 0\n"))
    assert [solution.variable[v]["Value"] for v in ("v0", "v1")] == pytest.approx([0.5, 1])


def test_arguments_overrule_the_environment_and_unknown_options_warn(caplog):
    with caplog.at_level(logging.WARNING):
        found = ampl_options('tol 1e-4 max_iter = 7 linear_solver="ma 27"', ["tol=1e-6"])
    assert found == AmplOptions(tolerance=1e-6, max_iterations=7)
    assert '"linear_solver" is ignored' in caplog.text
    with pytest.raises(ProblemError, match="coopt_options"):
        ampl_options('tol="', [])


def test_pyomo_finds_coopt_on_the_path_and_gets_ipopts_answer(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    m = plants(12, budget=True)
    objective, rows, duals = by_ipopt(m, tmp_path / "reference.nl")
    pyo.assert_optimal_termination(pyo.SolverFactory("coopt").solve(m, options={"workers": 2}))
    assert pyo.value(m.cost) == pytest.approx(objective, rel=1e-6)
    assert [m.dual[row] for row in rows] == pytest.approx(duals, abs=1e-5)


def test_an_nl_file_is_a_target_with_the_names_beside_it(tmp_path):
    (tmp_path / "a.nl").write_bytes(TEXT)
    (tmp_path / "a.col").write_text("x[1]\ny\n")
    (tmp_path / "a.row").write_text("total\ngain\n")
    command = *COOPT, "solve", "a.nl", "--workers=0", "--change", "x[1]=0", "--json", "-"
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["local"]["a"] == pytest.approx({"x[1]": 0, "y": 1}, abs=1e-6)


def test_parmest_estimates_with_coopt_under_ipopts_name():
    import pandas
    from pyomo.common import Executable
    from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
    from pyomo.contrib.parmest.parmest import Estimator
    from scipy.optimize import curve_fit

    hours, demands = [1, 2, 3, 4, 5, 7], [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]
    data = pandas.DataFrame({"hour": hours, "y": demands})
    experiments = [RooneyBieglerExperiment(data.loc[k, :]) for k in data.index]
    Executable("ipopt").set_path(str(Path(sys.executable).with_name("coopt")))
    try:
        _, found = Estimator(experiments, obj_function="SSE").theta_est()
    finally:
        Executable("ipopt").set_path(None)
    expected, _ = curve_fit(lambda t, a, k: a * (1 - np.exp(-k * t)), hours, demands, [15, 0.5])
    assert [found["asymptote"], found["rate_constant"]] == pytest.approx(expected, rel=1e-4)
