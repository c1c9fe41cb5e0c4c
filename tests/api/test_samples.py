"""The run folders that the first release wrote open, are reported, and resume.

tests/samples/make_run_folder.py says what each sample holds.
"""

import csv
import json
import logging
import re
import runpy
import shutil
import signal
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest
from support.commands import Shell

from coopt import ProblemError, Result, solve
from coopt.cli import main
from coopt.starting import start_from

SAMPLES = Path(__file__).parents[1] / "samples"
KINDS = sorted(path.name.removeprefix("run-folder-1-") for path in SAMPLES.glob("run-folder-1-*"))
JOURNALLED = [kind for kind in KINDS if any(SAMPLES.glob(f"run-folder-1-{kind}/**/*.jsonl"))]
# `direct` keeps no state, and `one-step` learns its quasi-Newton matrices again.
ON_ANOTHER_PATH = {"direct", "one-step"}
# The first release knew their code by its bytecode, which only the same Python can recognise.
BY_BYTECODE = ["gemseo", "lambda", "openmdao"]
UNRECOGNISED = [] if sys.version_info[:2] == (3, 11) else BY_BYTECODE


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


def check_resumed(kind, model, result, exactly=True):
    assert result.success
    assert result.objective == pytest.approx(model["optimum"], rel=1e-4)

    rows, stored = json.loads(result.to_json())["history"], stored_rows(kind)
    assert [row["iteration"] for row in rows] == list(range(len(rows)))
    # The last stored iterate is where the run goes on, so its row is written again.
    for row, old in zip(rows, stored[:-1], strict=False):
        assert old.items() <= row.items()
    if exactly and kind not in ON_ANOTHER_PATH:
        # A warm start would take another step. A restoration begins again from its first point.
        following = rows[len(stored) :][: 3 if stored[-1].get("phase") == "restoration" else 1]
        expected = pytest.approx(uninterrupted()[len(stored)], rel=1e-6)
        assert expected in [row["objective"] for row in following]


def journalled():
    """How often each evaluation stands in the journals."""
    lines = [
        line for path in Path().glob("**/journal/*.jsonl") for line in path.read_text().splitlines()
    ]
    records = [entry["record"] for entry in map(json.loads, lines) if "record" in entry]
    return Counter((record["kind"], *record["inputs"]) for record in records)


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"apart", *UNRECOGNISED}))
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


@pytest.mark.parametrize("kind", sorted(set(JOURNALLED) - {*UNRECOGNISED}))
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


def as_of_another_python(*digests):
    """Change these digests of bytecode, wherever the working folder holds them."""
    for path in [*Path().glob("run/**/*.json"), *Path().glob("run/**/*.jsonl")]:
        text, name = path.read_text(), path.name
        for digest in digests:
            text, name = (whole.replace(digest, digest[::-1]) for whole in (text, name))
        path.write_text(text)
        path.rename(path.with_name(name))


def code_digest():
    parts = json.loads(Path("run/run.json").read_text())["disciplines"]["part"]
    return next(
        parts[key] for key in ("code", "OpenMDAO model", "GEMSEO discipline") if key in parts
    )


@pytest.mark.parametrize("kind", BY_BYTECODE)
def test_bytecode_that_cannot_be_recognised_is_a_warm_start_with_one_warning(kind, model, caplog):
    as_of_another_python(code_digest(), next(Path().glob("**/journal/*.jsonl")).stem)

    result = solve(model["problem"], workers=0, run_dir="run")

    check_resumed(kind, model, result, exactly=False)
    assert result.history[4]["objective"] != pytest.approx(uninterrupted()[4], rel=1e-9)
    solve(model["problem"], workers=0, run_dir="run")
    assert caplog.text.count("part: the code has changed since this run began, or Python") == 1


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("kind", BY_BYTECODE)
def test_a_resumed_sample_no_longer_depends_on_its_bytecode(kind, model, workers, caplog):
    solve(model["problem"], workers=workers, run_dir="run", max_iterations=4)
    (journal,) = Path().glob("**/*-*.jsonl")
    as_of_another_python(code_digest().partition("|bytecode:")[2], journal.stem.partition("-")[2])
    caplog.clear()

    assert solve(model["problem"], workers=workers, run_dir="run").success

    assert "warm" not in caplog.text and len(list(Path().glob("**/*-*.jsonl"))) == 1
    source = Path("model.py").read_text()
    Path("edited.py").write_text(re.sub(r"\*\* ?2", "** 4", source))
    with pytest.raises(ProblemError, match="part has changed"):
        solve(runpy.run_path("edited.py")["problem"], workers=0, run_dir="run")


def test_the_sample_of_version_2_resumes_under_any_python(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(shutil.copytree(SAMPLES / "run-folder-2-lambda", tmp_path / "sample"))
    model = runpy.run_path(str(Path("model.py").resolve()))

    result = solve(model["problem"], workers=0, run_dir="run")

    assert result.objective == pytest.approx(model["optimum"])
    assert [row["objective"] for row in result.history[:3]] == uninterrupted()[:3]
    assert "warm" not in caplog.text and len(list(Path().glob("**/journal/*.jsonl"))) == 1


@pytest.mark.parametrize("kind", ["newton", "sqp", "previous"])
def test_a_checkpoint_of_version_2_resumes_exactly(kind, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(shutil.copytree(SAMPLES / f"run-folder-2-{kind}", tmp_path / "sample"))
    model, stored = runpy.run_path(str(Path("model.py").resolve())), Result.load("run")
    Path("run/result.json").unlink()

    result = solve(model["problem"], run_dir="run", **{"workers": 0, **model["keywords"]})

    assert result.objective == pytest.approx(model["optimum"], rel=1e-6)
    known = stored.iterations + 2
    assert [row["objective"] for row in result.history[:known]] == pytest.approx(
        uninterrupted()[:known]
    )
    for name, counts in stored.evaluations.items():
        assert result.evaluations[name]["function"] > counts["function"]
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_start_has_the_name_that_the_first_release_stored_for_it():
    assert start_from(SAMPLES / "result-1.json", None).name == "9af3e18d3cc10d83"
