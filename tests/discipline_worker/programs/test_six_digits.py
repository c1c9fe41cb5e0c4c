"""Textbook problems reach their published optima as Fortran programs that print 6 digits."""

from pathlib import Path

import pytest
from support.programs import compile_fortran, load

from coopt import Problem, solve

Z = "z = { size = 2, start = [5, 2], lower = [-10, 0], upper = 10 }"
SELLAR = {
    "first": (
        ["z", "y2", "x"],
        f"""
        shared.{Z}
        shared.y2 = {{ start = 1 }}
        local.x = {{ start = 1, lower = 0, upper = 10 }}
        outputs.y1 = {{ kind = "coupling", start = 1, lower = 1e-6, after = "Y =" }}
        outputs.limit = {{ kind = "constraint", lower = 3.16, after = "Y =" }}
        """,
    ),
    "second": (
        ["z", "y1"],
        f"""
        shared.{Z}
        shared.y1 = {{ start = 1, lower = 1e-6 }}
        outputs.y2 = {{ kind = "coupling", start = 1, after = "Y =" }}
        outputs.limit = {{ kind = "constraint", upper = 24, after = "Y =" }}
        """,
    ),
}


def reducer_part(lower, upper, limits):
    start = [(low + high) / 2 for low, high in zip(lower, upper, strict=True)]
    own = f"size = {len(start)}, start = {start}, lower = {lower}, upper = {upper}"
    toml = f"""
        shared.gear = {{ size = 3, start = [3.1, 0.75, 22.5], lower = [2.6, 0.7, 17], \
upper = [3.6, 0.8, 28] }}
        outputs.limits = {{ kind = "constraint", size = {limits}, upper = 1, after = "LIMITS" }}
    """
    return (["gear", "shaft"], f"{toml}\nlocal.shaft = {{ {own} }}") if start else (["gear"], toml)


REDUCER = {
    "gears": reducer_part([], [], 5),
    "shaft1": reducer_part([7.3, 2.9], [8.3, 3.9], 3),
    "shaft2": reducer_part([7.3, 5.0], [8.3, 5.5], 3),
}
WHOLE_REDUCER = {"reducer": reducer_part([7.3, 7.3, 2.9, 5.0], [8.3, 8.3, 3.9, 5.5], 11)}
# Sellar, Batill and Renaud's optimum, and the best known one of Golinski's speed reducer.
CASES = {
    "sellar": (SELLAR, 3.183394),
    "reducer": (REDUCER, 2994.471),
    "whole reducer": (WHOLE_REDUCER, 2994.471),
}


@pytest.fixture(scope="module")
def textbook(tmp_path_factory):
    source = Path(__file__).with_name("textbook.f90")
    return compile_fortran(source, tmp_path_factory.mktemp("fortran") / "textbook")


def programs(folder, executable, parts, salt, field="15.8e", more=""):
    disciplines = []
    for name, (inputs, declarations) in parts.items():
        toml = f"""
            {declarations}
            outputs.cost = {{ kind = "objective", after = "COST =" }}
            [program]
            command = ["{executable}"]
            templates = {{ deck = "{name}.template" }}
            stdin = "deck"
            errors = ["ERROR"]
            {more}
        """
        card = "".join(f"{{{{{variable}:{field}}}}}" for variable in inputs)
        files = {f"{name}.template": f"{name:10}{salt:5}\n{card}\n"}
        disciplines.append(load(folder, toml, files, f"{name}.toml"))
    return Problem(disciplines)


@pytest.mark.parametrize("field", ["15.8e", "15.4f"])
@pytest.mark.parametrize("case", CASES)
def test_six_printed_digits_reach_the_optimum(tmp_path, textbook, case, field):
    parts, optimum = CASES[case]
    result = solve(programs(tmp_path, textbook, parts, 0, field), workers=0)
    assert result.success, result.message
    assert result.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("salt", [3, 7])  # with which the start itself does not fail
@pytest.mark.parametrize("case", CASES)
def test_so_they_do_when_a_tenth_of_the_points_fail(tmp_path, textbook, case, salt):
    parts, optimum = CASES[case]
    problem = programs(tmp_path, textbook, parts, salt, more="jobs = 2")
    result = solve(problem, workers=0, run_dir=tmp_path / "run")
    assert result.success, result.message
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert list((tmp_path / "run").rglob("coopt.stderr")), "no run failed"
