"""The report and the CSV, as a browser and a spreadsheet read them."""

import csv
import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.commands import GATED

from coopt import Constraint, Coupling, Discipline, Link, Objective, Problem, Variable, solve
from coopt.report.page import page
from coopt.report.spreadsheet import history_csv

SAMPLES = Path(__file__).parents[2] / "samples"
SCRIPT = '<script>console.error("ran")</script>'
IMAGE = '"><img src="absent.png"></svg></title>'
FORMULA = "=1+1;@SUM(A1)\n-2\x1b[2J"


@pytest.fixture(scope="module")
def oddly_named():
    def function(v):
        miss = (v[SCRIPT] - 3) ** 2 + np.sum((v[FORMULA] - 1) ** 2) + (v[IMAGE] - 2) ** 2
        return {f"f{SCRIPT}": miss, f"c{SCRIPT}": v[IMAGE], f"l{IMAGE}": v[FORMULA][0]}

    part = Discipline(
        f"d{SCRIPT}",
        function,
        shared=[Variable(SCRIPT, start=1, upper=2, units=IMAGE), Variable(FORMULA, 2, start=0)],
        local=[Variable(IMAGE, start=0, units=SCRIPT)],
        outputs=[
            Objective(f"f{SCRIPT}", units=FORMULA),
            Constraint(f"c{SCRIPT}", upper=1),
            Link(f"l{IMAGE}", upper=0.5),
        ],
    )
    return solve(Problem([part]), workers=0)


def shown(browser, path):
    visit = browser.open(path)
    assert (visit.requests, visit.complaints) == ([], [])
    return browser.value("document.body.innerText")


def written(result, path):
    path.write_text(page(result, SCRIPT), encoding="utf-8")
    return path


def test_the_browser_notices_a_script_and_a_request(browser, tmp_path):
    (tmp_path / "bad.html").write_text(SCRIPT + IMAGE)
    visit = browser.open(tmp_path / "bad.html")
    assert "absent.png" in visit.requests[0] and "ran" in str(visit.complaints)


def test_sellars_report_draws_its_plots_and_says_why_the_design_is_as_it_is(browser, shell):
    shell.coopt("solve", "sellar", "--report", "new/r.html", "--json", "r.json").ends()
    steps = len(json.loads(Path("r.json").read_text())["history"])

    text = shown(browser, shell.folder / "new/r.html")

    titles = browser.each("svg.chart", "e.ariaLabel")
    assert sorted(titles) == ["Errors", "Objective", "Step", "y1", "y2", "z[0]", "z[1]"]
    lines = browser.each("polyline", "[e.points.length, e.getBoundingClientRect().width]")
    assert len(lines) == 8 and lines[0][0] == steps and all(width > 150 for _, width in lines)
    assert "none" not in browser.each("polyline", "getComputedStyle(e).stroke")
    assert re.search(r"margin of first\tat its lower limit, 0\t0\.98\d+\tlowering the limit", text)
    grid = browser.each(".matrix tr", "[...e.cells].map(cell => cell.textContent)")
    roles = {row[0]: dict(zip(grid[0][1:], row[1:], strict=True)) for row in grid[1:]}
    assert roles["first"] == {"z": "○", "y2": "○", "y1": "●"}
    assert roles["second"] == {"z": "○", "y2": "●", "y1": "○"}
    tugs = browser.each(".pulls tr", "[...e.cells].map(cell => cell.textContent)")
    assert next(row[3] for row in tugs if row[0] == "z[0]").startswith("second")
    assert "Time" in browser.each("h2", "e.textContent")


def test_names_stay_text_in_the_page(browser, oddly_named, tmp_path):
    text = shown(browser, written(oddly_named, tmp_path / "r.html"))

    assert f"{SCRIPT} = 2 {IMAGE}" in text and f"c{SCRIPT} of d{SCRIPT}" in text
    assert browser.each("script, img", "1") == [] and browser.value("document.title").endswith(
        SCRIPT
    )


def test_names_stay_text_in_a_notebook_and_on_a_terminal(browser, oddly_named, tmp_path):
    (tmp_path / "cell.html").write_text(oddly_named._repr_html_())

    assert f"{SCRIPT}\t2 {IMAGE}" in shown(browser, tmp_path / "cell.html")
    assert browser.each("script, img", "1") == []
    assert "@SUM(A1)\\n-2\\x1b[2J = [" in oddly_named.summary()


def test_the_csv_holds_the_history_and_no_formula_however_it_is_split(oddly_named):
    text = history_csv(oddly_named)

    rows = list(csv.DictReader(io.StringIO(text)))
    assert [float(row["objective"]) for row in rows] == [
        r["objective"] for r in oddly_named.history
    ]
    assert float(rows[-1][f"shared.{SCRIPT} ({IMAGE})"]) == oddly_named.shared[SCRIPT]
    for delimiter in ",;\t":
        heads = next(csv.reader(io.StringIO(text), delimiter=delimiter))
        assert "SUM" in "".join(heads) and not any(head[0] in "=+-@" for head in heads)


def test_500_disciplines_fit_a_few_screens(browser, tmp_path):
    x = [Variable(f"x{k}", start=1, lower=0, upper=5) for k in range(501)]

    def function(v):
        return {"out": v["in"] / 2 + v["y"], "f": v["y"] ** 2, "c": v["y"]}

    def part(k):
        return Discipline(
            f"stage.{k}",
            function,
            shared=[x[k]],
            local=[Variable("y", start=2)],
            outputs=[Coupling(x[k + 1]), Objective("f"), Constraint(f"c{k}", lower=1 + k / 1000)],
            rename={"in": f"x{k}", "out": f"x{k + 1}", "c": f"c{k}"},
            derivatives="casadi",
        )

    result = solve(Problem([part(k) for k in range(500)]), workers=0)
    text = shown(browser, written(result, tmp_path / "r.html"))

    page_size = "[document.documentElement.scrollWidth, document.documentElement.scrollHeight]"
    width, height = browser.value(page_size)
    assert width <= 1100 and height < 5000 and (tmp_path / "r.html").stat().st_size < 10**6
    assert "c499 of stage.499\tat its lower limit, 1.499\t2.998" in text
    assert sum(map(np.size, result.history[0]["shared"].values())) == 300
    assert len(result.summary().splitlines()) < 45


def test_a_running_folder_is_reported_and_its_run_goes_on(browser, shell):
    shell.hold("second", 12)
    run = shell.coopt("solve", GATED, "--run-dir", "study")
    shell.held("second")

    shell.coopt("report", "study", "--csv", "history.csv").ends()

    assert "The run has not ended" in shown(browser, shell.folder / "study/report.html")
    assert len(browser.each("svg.chart", "1")) == 7 and browser.each(".matrix", "1")
    so_far = [
        float(row["objective"])
        for row in csv.DictReader(io.StringIO(Path("history.csv").read_text()))
    ]
    shell.release("second")
    run.ends()
    history = json.loads(Path("study/result.json").read_text())["history"]
    assert so_far and so_far == [row["objective"] for row in history][: len(so_far)]


def test_a_discipline_started_apart_shows_only_what_crossed_the_wire_in_a_shared_folder(shell):
    coordinator = shell.coordinator("--run-dir", "study")
    worker = shell.coopt("worker", "sellar", "--connect", shell.address, "--run-dir", "study")
    assert "margin" not in coordinator.ends().out
    worker.ends()

    text = shell.coopt("report", "study", "--output", "-").ends().out

    assert "margin" in next(Path("study").glob("workers/*/local.json")).read_text()
    body = text.partition("<body>")[2]
    assert "margin" not in body and "x of first" not in body
    assert "at its lower bound" in body and "Started apart" in body


@pytest.mark.parametrize("sample", ["result-1.json", "run-folder-1"])
def test_the_samples_of_version_1_are_reported(browser, shell, sample):
    shell.coopt("report", SAMPLES / sample, "--output", "r.html", "--csv", "r.csv").ends()
    assert "Convergence" in shown(browser, shell.folder / "r.html")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (".", "is no run folder"),
        ("damaged.json", "is a damaged result"),
        ("r.json --csv r.json", "a file of their own"),
    ],
)
def test_bad_input_exits_with_2_and_loses_nothing(shell, arguments, cause):
    sample = json.loads(shutil.copy(SAMPLES / "result-1.json", Path("r.json")).read_text())
    Path("damaged.json").write_text(json.dumps(sample | {"history": [3]}))

    assert cause in shell.coopt("report", *arguments.split()).ends(2).err
    assert json.loads(Path("r.json").read_text()) == sample
