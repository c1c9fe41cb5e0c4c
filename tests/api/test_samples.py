"""The run folders that the first release wrote open, are reported, and resume.

tests/samples/make_run_folder.py says what each sample holds.
"""

import csv
import json
import logging
import runpy
import shutil
import signal
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest
from support.commands import Shell

from coopt import Result, solve
from coopt.cli import main

SAMPLES = Path(__file__).parents[1] / "samples"
KINDS = sorted(path.name.removeprefix("run-folder-1-") for path in SAMPLES.glob("run-folder-1-*"))
JOURNALLED = [kind for kind in KINDS if any(SAMPLES.glob(f"run-folder-1-{kind}/**/*.jsonl"))]
# `direct` keeps no state, and `one-step` learns its quasi-Newton matrices again.
ON_ANOTHER_PATH = {"direct", "one-step"}


@pytest.fixture
def model(kind, tmp_path, monkeypatch):
    """The names in the sample's model.py. The working folder is a copy of the sample."""
    monkeypatch.chdir(shutil.copytree(SAMPLES / f"run-folder-1-{kind}", tmp_path / "sample"))
    return runpy.run_path(str(Path("model.py").resolve()))


def stored_rows(kind):
    """The history as far as the sample got, read without coopt."""
    if kind == "killed":
        return [{"objective": objective} for objective in uninterrupted()[:4]]
    return json.loads((SAMPLES / f"run-folder-1-{kind}/run/result.json").read_text())["history"]


def uninterrupted():
    return json.loads(Path("uninterrupted.json").read_text())


def check_resumed(kind, model, result):
    assert result.success
    assert result.objective == pytest.approx(model["optimum"], rel=1e-4)

    rows, stored = json.loads(result.to_json())["history"], stored_rows(kind)
    assert [row["iteration"] for row in rows] == list(range(len(rows)))
    # The last stored iterate is where the run goes on, so its row is written again.
    for row, old in zip(rows, stored[:-1], strict=False):
        assert old.items() <= row.items()
    if kind not in ON_ANOTHER_PATH:
        # A warm start would take another step. A restoration begins again from its first point.
        following = rows[len(stored) :][: 3 if stored[-1].get("phase") == "restoration" else 1]
        expected = pytest.approx(uninterrupted()[len(stored)], rel=1e-6)
        assert expected in [row["objective"] for row in following]


def journalled():
    """How often each evaluation stands in the journals."""
    lines = [line for path in Path().glob("**/*.jsonl") for line in path.read_text().splitlines()]
    records = [entry["record"] for entry in map(json.loads, lines) if "record" in entry]
    return Counter((record["kind"], *record["inputs"]) for record in records)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "apart"])
def test_a_sample_resumes_to_its_optimum_with_its_history(kind, model, caplog):
    with caplog.at_level(logging.INFO, "coopt"):
        result = solve(model["problem"], run_dir="run", **{"workers": 0, **model["keywords"]})

    check_resumed(kind, model, result)
    assert "warm" not in caplog.text and "damaged" not in caplog.text
    assert set(journalled().values()) <= {1}
    assert Result.load("run").objective == result.objective


@pytest.mark.parametrize("kind", ["apart"])
def test_the_sample_of_workers_apart_resumes_with_each_in_its_own_folder(kind, model):
    with closing(Shell(Path.cwd())) as shell:
        coordinator = shell.coordinator("--run-dir", "run")
        workers = [shell.worker(n, "--run-dir", n, target="model.py") for n in ("first", "second")]
        for process in [*workers, coordinator]:
            assert "warm" not in process.ends().err

    check_resumed(kind, model, Result.load("run"))


@pytest.mark.parametrize("kind", JOURNALLED)
def test_a_samples_journal_alone_answers_what_it_holds(kind, model):
    for path in Path("run").iterdir():
        if path.name != "disciplines":
            shutil.rmtree(path) if path.is_dir() else path.unlink()

    result = solve(model["problem"], workers=0, run_dir="run", max_iterations=3)

    assert result.history[0]["objective"] == uninterrupted()[0]
    assert set(journalled().values()) == {1}


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_is_reported(kind, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(shutil.copytree(SAMPLES / f"run-folder-1-{kind}", tmp_path / "sample"))
    # The command takes over its process's signals, log and output (hence `capfd`).
    monkeypatch.setattr(signal, "signal", lambda number, handler: None)
    monkeypatch.setattr("coopt.cli.console.show_log", lambda quiet: None)

    assert main(["report", "run", "--output", "r.html", "--csv", "r.csv"]) == 0

    assert "Convergence" in Path("r.html").read_text(encoding="utf-8")
    with open("r.csv", encoding="utf-8-sig") as file:
        objectives = [float(row["objective"]) for row in csv.DictReader(file)]
    assert objectives == pytest.approx([row["objective"] for row in stored_rows(kind)])
