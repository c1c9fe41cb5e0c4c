"""The reports of studies and of a baseline, as a browser draws them."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest

from coopt import (
    Constraint,
    Discipline,
    EvaluationError,
    Objective,
    Problem,
    Variable,
    analyse,
    multistart,
    pareto,
    solve,
    sweep,
)
from coopt.cli import main
from coopt.problems.sellar import sellar
from coopt.report.command import write_report

SAMPLES = Path(__file__).parents[2] / "samples"
ODD = '"></title></svg><img src="absent.png"><script>console.error(1)</script>'
CENTRE = "(b => [b.x + b.width / 2, b.y + b.height / 2])(e.getBoundingClientRect())"
FIRST = "section:first-of-type figure:first-child"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def beam(x="x"):
    """Minimise price·x² where x ≥ 2, within x ≤ 5. No model answers at a price of 13."""

    def function(v):
        if v["price"] == 13:
            raise EvaluationError(f"the mesher crashed {ODD}")
        return {"cost": v["price"] * v[x] ** 2, "strength": v[x]}

    outputs = [Objective("cost", units="EUR"), Constraint("strength", lower=2)]
    local = [Variable(x, start=1, lower=0, upper=5, units="m")]
    parameters = {"price": 1.0, "steel": "mild"}
    settings = {"local": local, "outputs": outputs, "parameters": parameters}
    return Problem([Discipline("beam", function, **settings)])


def distances(centres):
    """An objective for each centre: the squared distance to it."""

    def function(v):
        return {n: (v["x"] - x) ** 2 + (v["y"] - y) ** 2 for n, (x, y) in centres.items()}

    local = [Variable("x", start=0.5), Variable("y", start=0.5)]
    outputs = map(Objective, centres)
    return Problem([Discipline("a", function, local=local, outputs=outputs, derivatives="casadi")])


def reported(browser, source, baseline=None):
    """The page's text. It asks for nothing, runs nothing, and needs no sideways scrolling."""
    if not isinstance(source, str):
        Path("new.json").write_text(source.to_json())
        source = "new.json"
    if baseline:
        Path("today.json").write_text(baseline.to_json())
    more = ["--baseline", "today.json"] * bool(baseline)
    assert main(["report", source, "--output", "page.html", *more]) == 0
    visit = browser.open(Path("page.html").resolve())
    assert (visit.requests, visit.complaints, browser.each("script, img", "1")) == ([], [], [])
    assert browser.value("document.documentElement.scrollWidth") <= 1100
    return browser.value("document.body.innerText")


def places(browser, kind):
    """The marks of the first figure on the screen, from left to right."""
    return np.array(sorted(browser.each(f"{FIRST} .mark.{kind}", CENTRE)))


def shares(values):
    return (np.array(values) - values[0]) / (values[-1] - values[0])


def rows(browser, selector):
    cells = browser.each(f"{selector} tr", "[...e.cells].map(cell => cell.textContent)")
    return {row[0]: row[1:] for row in cells}


def test_a_sweep_is_a_curve_with_its_infeasible_case_marked_and_not_joined(browser):
    study = sweep(beam(), {"strength": [1, 2, 4, 6]}, workers=0, run_dir="run")

    text = reported(browser, "run", analyse(beam(), workers=0))

    good = places(browser, "good")
    assert shares(good[:, 0]) == pytest.approx(shares([1, 2, 4]), abs=0.01)
    assert shares(good[:, 1]) == pytest.approx(shares([1, 4, 16]), abs=0.01)
    assert good[0, 1] > good[-1, 1] and places(browser, "infeasible")[0, 0] > good[-1, 0]
    assert browser.each(f"{FIRST} polyline", "e.points.length") == [3]
    assert browser.each("line.baseline", CENTRE)[0][1] == pytest.approx(good[0, 1], abs=0.5)
    assert "1 case not feasible" in text and "The best case against the baseline" in text
    assert browser.each("svg.chart", "e.ariaLabel")[:2] == ["cost (EUR)", "x of beam (m)"]
    assert write_report(study, "beam", Path("direct.html"))
    assert "A sweep of 4 cases" in Path("direct.html").read_text()


def test_a_grid_has_a_curve_for_each_setting_and_users_text_stays_text(browser):
    cases = {"price": [1, 2, 3, 13], "steel": ["mild", ODD], ODD: [3]}

    text = reported(browser, sweep(beam(ODD), cases, task="analyse", workers=0))

    colours = browser.each(f"{FIRST} polyline", "getComputedStyle(e).stroke")
    assert len(set(colours)) == 2 and len(places(browser, "good")) == 6
    assert (places(browser, "failed")[:, 1] > places(browser, "good")[:, 1].max()).all()
    assert rows(browser, "figure .cases")["mild"] == ["9", "18", "27", "failed"]
    assert f"the mesher crashed {ODD}" in text and "2 cases failed" in text


def test_a_sample_has_scatter_plots_and_its_statistics(browser):
    price, x = np.random.default_rng(0).uniform(1, 3, (2, 30))
    cases = [{"price": a, "x": b} for a, b in zip(price, x, strict=True)]

    reported(browser, sweep(beam(), cases, task="analyse", workers=0))

    assert len(places(browser, "infeasible")) == sum(x < 2) and not browser.each("polyline", "1")
    mean, deviation, least = map(float, rows(browser, ".figures + table")["cost (EUR)"][:3])
    cost = price * x**2
    assert (mean, deviation, least) == pytest.approx(
        (cost.mean(), cost.std(ddof=1), cost.min()), 1e-4
    )
    assert len(rows(browser, ".troubles")) == 2 and browser.each("rect.count.infeasible", "1")


def test_cases_that_a_budget_left_out_are_listed_and_not_drawn(browser):
    study = sweep(beam(), {"price": [1, 2, 3, 4]}, task="analyse", workers=0, max_evaluations=2)

    text = reported(browser, study)

    assert "not completed" in text and "failed" not in text and "not_run" in text
    assert len(browser.each(f"{FIRST} .mark", "1")) == 2


def test_a_front_has_its_closed_form_with_its_tangents_and_the_baseline(browser):
    problem = distances({"mass": (0, 0), ODD: (1, 0)})

    text = reported(
        browser, pareto(problem, ["mass", ODD], points=5, workers=0), analyse(problem, workers=0)
    )

    good = places(browser, "good")
    corner, extent = good[0], good[-1] - good[0]
    mass, cost = shares(good[:, 0]), 1 - shares(good[:, 1])
    assert len(good) == 5 and cost == pytest.approx((1 - np.sqrt(mass)) ** 2, abs=0.02)
    assert (places(browser, "baseline")[0] - corner) / extent == pytest.approx([0.5, 0.5], abs=0.01)
    ends = "['x1', 'y1', 'x2', 'y2'].map(key => e[key].baseVal.value)"
    for (x1, y1, x2, y2), own in list(zip(browser.each(".tangent", ends), mass, strict=True))[1:]:
        slope = (y1 - y2) / (x2 - x1) * extent[0] / extent[1]
        assert slope == pytest.approx(1 - 1 / math.sqrt(own), abs=0.05)
    assert f"The trade-off of mass and {ODD}" in text


def test_three_objectives_are_drawn_in_pairs_with_the_third_as_a_colour(browser):
    problem = distances({"mass": (0, 0), "cost": (1, 0), "noise": (0, 1)})

    reported(browser, pareto(problem, ["mass", "cost", "noise"], points=4, workers=0))

    titles = ["cost against mass", "noise against mass", "noise against cost"]
    assert browser.each("svg.chart", "e.ariaLabel")[:3] == titles
    assert len(set(browser.each(f"{FIRST} .mark", "getComputedStyle(e).fill"))) >= 3


def test_a_multistart_shows_each_optimum_with_its_share_and_its_design(browser):
    study = multistart(sellar(), starts=6, workers=0)

    assert "2 optima from 6 starts" in reported(browser, study)

    table = rows(browser, "figure .cases")
    assert [float(table[k][0]) for k in "12"] == pytest.approx([3.183394, 4.1308], abs=1e-4)
    bars = browser.each(".share i", "e.offsetWidth / e.parentNode.offsetWidth")
    assert bars == pytest.approx([len(group) / 6 for group in study.groups], abs=0.01)
    assert float(rows(browser, "section > .cases")["z[0]"][0]) == pytest.approx(1.97764, abs=1e-4)


def test_a_baseline_stands_beside_the_new_design_with_the_limit_that_it_broke(browser):
    text = reported(browser, solve(beam(ODD), workers=0), analyse(beam(ODD), workers=0))

    compared = rows(browser, ".compared")
    assert "cost rises from 1 EUR to 4 EUR, by 300%" in text
    assert compared[f"{ODD} of beam (m)"][:4] == ["1", "2", "+1", "+100%"]
    assert compared["feasible"][:2] == ["no", "yes"]
    assert rows(browser, ".broken")["strength of beam"] == ["1, below the required 2", "met: 2"]


def test_a_design_that_a_budget_left_infeasible_is_compared_by_its_best(browser):
    problem = sellar("finite-difference")
    result = solve(problem, workers=0, max_evaluations=18)

    text = reported(browser, result, analyse(problem, workers=0))

    assert rows(browser, ".compared")["feasible"][:3] == ["yes", "no", "yes"]
    assert f"to {result.best.objective:.7g}" in text and "in the best feasible design" in text


def test_a_result_of_the_first_release_can_be_the_baseline():
    sample = str(SAMPLES / "result-1.json")
    assert main(["report", sample, "--baseline", sample, "--output", "page.html"]) == 0
    assert "stays at" in Path("page.html").read_text()


def test_a_studys_csv_is_its_table_with_no_formula():
    study = sweep(beam(), {"steel": ["=1+1", "mild"]}, task="analyse", workers=0, run_dir="run")

    assert main(["report", "run", "--csv", "cases.csv"]) == 0

    table = list(csv.DictReader(Path("cases.csv").read_text().splitlines()))
    assert [row["steel"] for row in table] == ["'=1+1", "mild"] and [*table[0]] == [*study.table()]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("study.json --baseline other.json", "of another problem"),
        ("today.json --baseline study.json", "is a study: name a result"),
        ("study.json --baseline empty.json", "holds no design"),
        ("study.json --baseline absent.json", "holds no result"),
        ("study.json --baseline today.json --output today.json", "a file of their own"),
        ("damaged.json", "is a damaged study"),
    ],
)
def test_bad_input_exits_with_2_and_names_its_cause(arguments, cause, capfd):
    study = sweep(beam(), {"price": [1, 2]}, task="analyse", workers=0)
    files = {"study": study, "today": study.results[0], "other": analyse(sellar(), workers=0)}
    files["empty"] = solve(beam(), workers=0, max_evaluations=0)
    for name, outcome in files.items():
        Path(f"{name}.json").write_text(outcome.to_json())
    Path("damaged.json").write_text(json.dumps(json.loads(study.to_json()) | {"cases": [3]}))

    assert main(["report", *arguments.split()]) == 2

    assert (
        cause in capfd.readouterr().err
        and Path("today.json").read_text() == files["today"].to_json()
    )
