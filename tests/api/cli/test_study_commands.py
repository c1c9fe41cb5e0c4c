"""The commands of a design study, with launched workers, workers apart and a legacy program."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.commands import Shell
from support.tank import cost, optimum

from coopt import Study

SUPPORT = Path(__file__).parents[2] / "support"
TANK = f"{SUPPORT / 'tank.py'}:tank"

HIDDEN = """
from coopt import Discipline, Objective, Variable

def wells(v):
    return {"a": (v["secret"] ** 2 - 1) ** 2 + v["x"] ** 2, "b": (v["x"] - 1) ** 2}

problem = Discipline(
    "wells",
    wells,
    shared=[Variable("x", start=0.3, lower=-2, upper=2)],
    local=[Variable("secret", start=1.5, lower=-2, upper=2)],
    outputs=[Objective("a"), Objective("b")],
)
"""
PROGRAM = """
name = "legacy"
[local]
x = { start = 0.4, lower = 0.0, upper = 1.0 }
[parameters]
p = 1.0
[program]
command = ["awk", "{ printf \\"A = %.9e\\\\nB = %.9e\\\\n\\", $1^2, ($1 - $2)^2 }", "deck"]
templates = { "deck" = "deck.template" }
[outputs.a]
kind = "objective"
after = "A ="
[outputs.b]
kind = "objective"
after = "B ="
"""


@pytest.fixture
def shell(tmp_path):
    with closing(Shell(tmp_path)) as shell:
        yield shell


def test_a_spreadsheets_cases_are_swept_stored_and_reported(shell, tmp_path):
    text = "\ufeffTanks;\r\n\r\nsteel;volume.lower\r\n300;10,5\r\n;\r\n500;12\r\n"
    (tmp_path / "cases.csv").write_text(text, encoding="utf-8")
    flags = "--change", "prices=[300, 2]", "--run-dir", "run", "--report", "r.html"
    done = shell.coopt("sweep", TANK, "--cases", "cases.csv", *flags).ends()
    expected = [optimum(300, 600, 10.5), optimum(500, 600, 12)]
    assert Study.load(tmp_path / "run").table()["objective"] == pytest.approx(expected, rel=1e-6)
    assert done.out.startswith("complete: 2 cases: 2 optimal")
    assert " left" in done.err
    assert "steel" in (tmp_path / "r.html").read_text()


def test_solve_and_analyse_take_changes_and_budgets(shell):
    flags = TANK, "--workers=0", "--json=-", "--quiet"
    solved = shell.coopt("solve", *flags, "--lower", "radius=1.5", "--upper", "radius=3")
    analysed = shell.coopt("analyse", *flags, "--change", "radius=1")
    capped = shell.coopt("solve", *flags, "--max-evaluations", "vessel=8")
    assert json.loads(solved.ends().out)["objective"] == pytest.approx(cost(1.5), rel=1e-6)
    today = json.loads(analysed.ends().out)
    assert (today["status"], today["feasible"]) == ("analysed", False)
    assert today["objective"] == pytest.approx(2400 * np.pi)
    result = json.loads(capped.ends(1).out)
    assert result["status"] == "evaluation_limit"
    assert result["evaluations"]["vessel"]["function"] <= 8


def test_workers_apart_serve_a_front_and_tell_hidden_optima_apart(shell, tmp_path):
    (tmp_path / "hidden.py").write_text(HIDDEN)

    def study(*command, offers=()):
        door = "--bind", shell.address, "--expect", "wells", "--json", "s.json", "--quiet"
        coordinator = shell.coopt(*command, *door)
        shell.worker("wells", *offers, target="hidden.py").ends()
        assert coordinator.ends().err == ""
        assert "secret" not in (tmp_path / "s.json").read_text()
        return Study.load(tmp_path / "s.json")

    optima = study("multistart", "--starts", "4")
    assert optima.table()["objective"] == pytest.approx([0.5] * 4)
    assert len(optima.groups) == 2
    front = study("pareto", "--objectives=a,b", "--points=4", offers=["--offer=a", "--offer=b"])
    a, b = (np.array(front.table()[name]) for name in "ab")
    assert b == pytest.approx((1 - np.sqrt(a)) ** 2, abs=1e-3)
    # At an end b may lose a millionth of its range, which is worth 2e-3 of a.
    assert [len(a), a[0], a[-1]] == pytest.approx([4, 0, 1], abs=3e-3)


def test_a_legacy_program_serves_each_kind_of_study(shell, tmp_path):
    (tmp_path / "legacy.toml").write_text(PROGRAM)
    (tmp_path / "deck.template").write_text("{{x}} {{p}}\n")
    flags = "legacy.toml", "--workers=0", "--json"
    swept = shell.coopt("sweep", *flags, "s.json", "--over", "p=0.5:1.5:3")
    shell.coopt("pareto", *flags, "f.json", "--objectives", "a,b", "--points", "3").ends()
    swept.ends()
    shell.coopt("multistart", *flags, "m.json", "--starts", "2").ends()
    assert len(Study.load(tmp_path / "m.json").groups[0]) == 2
    table = Study.load(tmp_path / "s.json").table()
    assert table["legacy:x"] == pytest.approx([0.25, 0.5, 0.75], abs=1e-3)
    table = Study.load(tmp_path / "f.json").table()
    assert table["legacy:x"] == pytest.approx([0, 0.5, 1], abs=0.02)


def test_exit_codes_tell_bad_input_from_a_study_with_no_solution(shell):
    absent = "--bind", shell.address, "--expect", "1", "--wait", "0.1"
    infeasible = "--workers=0", "--upper=height=1", "--over=radius=1"
    started = [
        (shell.coopt("sweep", TANK, "--over=stel=1,2"), 2, 'did you mean "steel"'),
        (shell.coopt("analyse", TANK, "--change=steel=1,5"), 2, '"1,5" is no number'),
        (shell.coopt("multistart"), 2, "give a TARGET"),
        (shell.coopt("multistart", *absent), 1, "coopt: "),
        (shell.coopt("sweep", TANK, *infeasible), 1, "infeasible"),
    ]
    for process, code, words in started:
        assert words in process.ends(code).err
