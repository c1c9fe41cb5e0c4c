"""`coopt check` on whole problems: names, starts, failures, scenarios and the examples."""

import re
import subprocess
import sys
import time

import numpy as np
import pytest
from support import mixed_units
from support.checking import check, check_disciplines
from support.commands import COOPT, tool
from support.programs import EXAMPLES, compile_fortran, copy_example, write

from coopt import Constraint, Coupling, Discipline, Link, Objective, Variable, solve
from coopt.checking.names import is_slip
from coopt.problems import BUILT_IN


def reader(name, *shared, function=None, outputs=(), start=1):
    return Discipline(
        name,
        function or (lambda v: {"f": sum(value**2 for value in v.values())}),
        shared=[Variable(variable, start=start) for variable in shared],
        outputs=[Objective("f"), *outputs],
    )


def test_a_misspelt_shared_name_is_a_fault_that_gives_both_names():
    code, report = check_disciplines(reader("wing", "span"), reader("aero", "sapn"))
    assert code == 2 and report.count("FAULT") == 1
    assert 'only aero names the shared variable "sapn", and "span" is named by wing' in report


def test_a_lone_name_is_advice_among_several_and_nothing_in_one_department():
    code, report = check_disciplines(reader("wing", "span", "y1"), reader("aero", "span", "y2"))
    assert code == 0 and 'advice        only wing names the shared variable "y1"' in report
    assert check_disciplines(reader("wing", "span", "sapn"))[1].endswith("no fault\n")


def test_slips_are_told_from_series():
    slips = "thickness:thicknes wing_mass:WingMass y1:y_1 z:zz chord:cord area:aera mass:mess"
    series = "y1:y2 y1:y11 x:y force_x:force_y Cl:Cd load_10:load_11 min_load:max_load"
    assert all(is_slip(*pair.split(":")) for pair in slips.split())
    assert not any(is_slip(*pair.split(":")) for pair in series.split())


def test_a_forgotten_coupling_is_a_fault_and_a_near_one_is_advice():
    def computing(name):
        return reader("mission", "span", function=lambda v: {"f": v["span"], name: 1.0})

    code, report = check_disciplines(computing("fuel"), reader("wing", "span", "fuel"))
    assert code == 2 and 'output "fuel" is named like a shared variable' in report
    code, report = check_disciplines(computing("Fuel"), reader("wing", "span", "fuel"))
    assert code == 0 and 'output "Fuel" has no role' in report


def test_each_faulty_discipline_is_reported_beside_the_sound_one():
    def fails():
        raise OSError("no licence")

    load = Coupling(Variable("load"))
    code, report = check_disciplines(
        reader("raises", "x", function=lambda v: v["xx"], outputs=[load]),
        reader("waits", "x", "load", function=lambda v: {"f": np.nan}, start=None),
        reader("nan", "x", function=lambda v: {"f": np.nan}),
        reader("shape", "x", function=lambda v: {"f": np.ones(3)}),
        reader("exits", "x", function=lambda v: sys.exit(3)),
        Discipline(
            "branch",
            lambda v: {"f": float(v["x"]) if v["x"] > 0 else 0},
            shared=[Variable("x")],
            outputs=[Objective("f")],
            derivatives="casadi",
        ),
        Discipline.deferred("unbuilt", fails),
        reader("sound", "x"),
    )
    assert code == 2
    assert "6 faults, in unbuilt, raises, nan, shape, exits, branch;" in report
    for cause in ("KeyError: 'xx'", '"f" is NaN', "shape (3,)", "no licence", "only since load"):
        assert cause in report
    assert re.search(r"sound\n.*\n  at the start  f = 1\n", report)


def test_a_cycle_without_a_start_is_a_fault_and_its_disciplines_are_still_checked():
    def part(name, reads, produces):
        def function(v):
            return {"f": v[reads], produces: v[reads] / 2}

        outputs = [Coupling(Variable(produces))]
        return reader(name, reads, function=function, outputs=outputs, start=None)

    code, report = check_disciplines(part("a", "lift", "weight"), part("b", "weight", "lift"))
    assert code == 2 and "wait for one another" in report and report.count("at the start") == 2


def test_a_link_without_a_limit_is_a_fault_unless_one_department_is_checked_alone():
    def part(name):
        return reader(name, "x", outputs=[Link("f")])

    assert check_disciplines(part("a"))[0] == 0
    assert check_disciplines(part("a"), part("b"))[0] == 2
    assert check_disciplines(part("a"), part("b"), links=[Link("f", upper=1)])[0] == 0


def test_it_starts_where_a_run_does_in_each_disciplines_own_units():
    seen = []

    def recording(v):
        seen.append(v)
        return mixed_units.imperial(v)

    problem = mixed_units.problem(second=recording)
    assert check_disciplines(*problem.disciplines, links=problem.links)[0] == 0
    checked = seen[0]
    seen.clear()
    solve(problem, workers=0, max_iterations=0)
    assert checked == seen[0]


@pytest.mark.parametrize("derivatives", ["casadi", "finite-difference"])
def test_512_scenarios_share_one_short_report_that_names_those_that_fail(derivatives, monkeypatch):
    monkeypatch.setattr("coopt.checking.survey.CLOSE_SECONDS", 0)
    traces = []

    def scenario(v):
        traces.append(None)
        return {"f": v["x"] * np.sqrt(v["load"])}

    scenarios = [
        Discipline(
            f"case.{k}",
            scenario,
            shared=[Variable("x", start=1)],
            outputs=[Objective("f")],
            parameters={"load": -1.0 if k in (7, 300) else k + 1.0},
            derivatives=derivatives,
        )
        for k in range(512)
    ]
    with np.errstate(invalid="ignore"):
        code, report = check_disciplines(*scenarios)
    assert code == 2 and "2 faults, in case.7, case.300" in report
    assert len(report.splitlines()) < 16 and len(traces) < (5 if derivatives == "casadi" else 600)


def test_names_stay_text_on_the_terminal(caplog):
    name = "[bold]\x1b[2J\rx"
    with caplog.at_level("INFO", "coopt"):
        report = check_disciplines(reader(name, name, function=lambda v: {}), reader("b", "y"))[1]
    assert r"[bold]\x1b[2J\rx" in report
    assert (report + "".join(caplog.messages)).replace("\n", "").isprintable()


def test_the_command_exits_with_2_and_checks_the_targets_that_load(tmp_path):
    broken = write(tmp_path / "broken.py", "print('chatter')\n1 / 0")
    done = subprocess.run([*COOPT, "check", broken, "sellar"], capture_output=True, text=True)
    assert done.returncode == 2 and "chatter" not in done.stdout
    assert "ZeroDivisionError" in done.stdout and done.stdout.count("agrees with") == 4


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_problem_passes(name):
    code, report = check(name)
    assert code == 0, report


@pytest.fixture(scope="module")
def legacy(tmp_path_factory):
    folder = copy_example("legacy", tmp_path_factory.mktemp("examples"))
    compile_fortran(folder / "wingbox.f", folder / "wingbox")
    return folder


@pytest.mark.filterwarnings("ignore:invalid value")
def test_the_legacy_wing_passes_whole_and_department_by_department(legacy):
    files = [legacy / name for name in ("structures.toml", "aerodynamics.py", "mission.py")]
    code, report = check(*files)
    assert code == 0 and "to 6 digits" in report and report.endswith("no fault\n")
    assert [check(file)[0] for file in files] == [0, 0, 0]


def test_a_failed_program_is_reported_with_its_cause_and_its_kept_folder(
    legacy, tmp_path, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    text = (legacy / "structures.toml").read_text().replace("VON MISES", "TRESCA")
    code, report = check(write(legacy / "wrong.toml", text))
    (kept,) = tmp_path.glob("coopt-*")
    assert code == 2 and "TRESCA" in report and str(kept) in report and any(kept.iterdir())


def test_a_programs_gradient_that_is_left_out_is_found(tmp_path):
    write(tmp_path / "deck", "{{a}} {{b}}\n")
    toml = """
        name = "product"
        local = { a = { start = 2.0 }, b = { start = 3.0 } }
        [program]
        command = ["awk", '{ printf "F= %.5e\\nDA= %.5e\\n", $1 * $2, $2 }', "deck"]
        templates = { deck = "deck" }
        [outputs.f]
        kind = "objective"
        after = "F="
        gradients = { a = { after = "DA=" } }
    """
    code, report = check(write(tmp_path / "product.toml", toml))
    assert code == 2 and '"f" by "b" is given as 0' in report and 'by "a"' not in report


@pytest.mark.parametrize(
    "example",
    ["calculix/beam.toml", "dakota/study.toml", "business_jet.py", "openaerostruct_wing.py"],
)
def test_every_other_example_passes(example, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    if example.startswith("calculix"):
        tool("ccx")
    code, report = check(EXAMPLES / example)
    assert code == 0, report


def test_a_slow_first_call_is_not_the_cost_of_every_run():
    waits = [1.0]

    def imports_at_first(v):
        time.sleep(waits.pop() if waits else 0)
        return {"f": sum((v["x"] - 1) ** 2)}

    local = [Variable("x", 40, start=2)]
    _, text = check_disciplines(
        Discipline("a", imports_at_first, local=local, outputs=[Objective("f")])
    )
    assert "41 runs;" in text


def test_a_problem_with_no_objective_gets_advice():
    x = [Variable("x", start=2)]
    limited = Discipline("a", lambda v: {"g": v["x"]}, local=x, outputs=[Constraint("g", upper=1)])
    code, text = check_disciplines(limited)
    assert code == 0 and "no output here is an objective" in text
