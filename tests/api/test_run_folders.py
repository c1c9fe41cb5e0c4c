"""Run folders: going on, refusing another problem, and surviving a bad disk."""

import errno
import hashlib
import json
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support import gated_sellar
from support.commands import SELLAR_OPTIMUM

from coopt import (
    Discipline,
    DisciplineError,
    Link,
    Objective,
    Problem,
    ProblemError,
    Result,
    Variable,
    solve,
)
from coopt.coordinator.solver_state import MasterState
from coopt.discipline_worker.checkpoint import WorkerState
from coopt.discipline_worker.checkpointing import CheckpointedWorker
from coopt.problems.sellar import sellar
from coopt.protocol.control import Recall

SAMPLE = Path(__file__).parents[1] / "samples/run-folder-1"


def course(result):
    return [row["objective"] for row in result.history]


def stop_at(iteration):
    return lambda row: row["iteration"] == iteration


def counted(calls, name="part", aim=3.0):
    def function(v):
        calls.append(name)
        return {"f": (v["y"] - v["aim"]) ** 4 + (v["y"] - v["x"]) ** 2 + v["x"] ** 2, "m": v["y"]}

    return Discipline(
        name,
        function,
        shared=[Variable("x", start=1)],
        local=[Variable("y", start=1)],
        outputs=[Objective("f"), Link("m", upper=9)],
        parameters={"aim": aim},
        journal=True,
    )


@pytest.mark.parametrize("derivatives", ["exact", "finite-difference"])
def test_a_run_stopped_at_every_iterate_goes_through_the_same_ones(tmp_path, derivatives):
    whole = solve(sellar(derivatives), workers=0)
    for iteration in range(whole.iterations):
        part = solve(sellar(derivatives), workers=0, run_dir=tmp_path, callback=stop_at(iteration))
        assert (part.status, part.iterations) == ("interrupted", iteration)

    for _ in range(2):
        assert course(solve(sellar(derivatives), workers=0, run_dir=tmp_path)) == course(whole)
    assert Result.load(tmp_path).objective == whole.objective
    assert len(list(tmp_path.glob("checkpoints/*"))) == 2


@pytest.mark.parametrize("start", [-1, 0.3, 1.2, 3])
def test_a_resumed_run_looks_for_a_kink_where_it_would_have(tmp_path, start):
    def points(*stops):
        seen = []

        def function(v):
            seen.append(float(v["x"]))
            return {"f": np.cosh(v["x"] - 1)}

        x, slope = Variable("x", start=start), lambda v: {"f": {"x": np.sinh(v["x"] - 1)}}
        part = Discipline("part", function, local=[x], outputs=[Objective("f")], jacobian=slope)
        for callback in (*map(stop_at, stops), None):
            folder = tmp_path / str(stops)
            result = solve(Problem([part]), workers=0, run_dir=folder, callback=callback)
        return result.iterations, set(seen)

    last, whole = points()
    assert points(last) == points(last - 1) == (last, whole)


def test_a_run_goes_on_with_another_number_of_workers(tmp_path):
    stopped = solve(sellar(), workers=0, run_dir=tmp_path, callback=stop_at(6))
    result = solve(sellar(), workers=2, run_dir=tmp_path)
    assert course(result)[6] == pytest.approx(stopped.objective, abs=0.05)
    assert result.objective == pytest.approx(SELLAR_OPTIMUM)


def test_a_function_sent_by_value_is_the_same_model_in_a_worker(tmp_path):
    solve(Problem([counted([])]), workers=0, run_dir=tmp_path, max_iterations=1)
    assert solve(Problem([counted([])]), workers=1, run_dir=tmp_path).success


def test_with_only_the_journal_kept_nothing_is_evaluated_again(tmp_path):
    calls = []
    first = solve(Problem([counted(calls)]), workers=0, run_dir=tmp_path / "old")
    shutil.copytree(tmp_path / "old/disciplines", tmp_path / "new/disciplines")
    paid = len(calls)

    second = solve(Problem([counted(calls)]), workers=0, run_dir=tmp_path / "new")

    assert (len(calls), course(second)) == (paid, course(first)) and paid > 0


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        (lambda: Problem([counted([], aim=4.0)]), r"part has changed \(parameters\)"),
        (lambda: Problem([counted([], name="other")]), "part is missing; other is new"),
        (lambda: Problem([counted([])], links=[Link("m", upper=1)]), "limits of links"),
    ],
)
def test_the_folder_of_another_problem_is_refused_and_left_as_it_is(tmp_path, changed, cause):
    solve(Problem([counted([])]), workers=0, run_dir=tmp_path)
    before = (tmp_path / "result.json").read_text()

    with pytest.raises(ProblemError, match=f"run folder .* different problem.*{cause}.*--start"):
        solve(changed(), workers=0, run_dir=tmp_path)

    assert (tmp_path / "result.json").read_text() == before
    assert solve(changed(), workers=0, run_dir=tmp_path, start=tmp_path).success
    assert (tmp_path / "result.1.json").read_text() == before


@pytest.mark.parametrize("workers", [0, 1])
def test_a_model_that_failed_at_its_start_can_be_mended_in_the_same_folder(tmp_path, workers):
    with pytest.raises(DisciplineError, match="TypeError"):
        solve(Problem([counted([], aim="three")]), workers=workers, run_dir=tmp_path)
    assert solve(Problem([counted([])]), workers=workers, run_dir=tmp_path).success


def test_a_worker_apart_is_bound_to_its_model_only_once_it_has_a_checkpoint(tmp_path):
    def outdated(aim, *requests):
        with closing(CheckpointedWorker([counted([], aim=aim)], tmp_path, apart=True)) as worker:
            for request in requests:
                worker.answer(request)
            return worker.hello().outdated

    outdated(5.0, Recall("run", None))
    assert outdated(4.0) is None
    solve(Problem([counted([])]), workers=0, run_dir=tmp_path, max_iterations=1)
    assert "part has changed" in outdated(4.0)


def test_under_start_only_the_changed_discipline_begins_with_an_empty_journal(tmp_path):
    old, new, calls = tmp_path / "old", tmp_path / "new", []
    problem = Problem([counted(calls, "kept"), counted(calls, "changed")])
    solve(problem, workers=0, run_dir=old, max_iterations=0)
    calls.clear()

    problem = Problem([counted(calls, "kept"), counted(calls, "changed", aim=4.0)])
    solve(problem, workers=0, run_dir=new, start=old, max_iterations=0)

    assert set(calls) == {"changed"}


def test_a_run_that_was_killed_can_be_started_from(tmp_path):
    stopped = solve(sellar(), workers=0, run_dir=tmp_path, callback=stop_at(6))
    (tmp_path / "result.json").unlink()

    result = solve(gated_sellar.problem(offset=1.0), workers=0, start=tmp_path)

    assert course(result)[0] == pytest.approx(stopped.objective + 1, abs=0.05)


@pytest.mark.parametrize("side", ["checkpoints", "workers/*/checkpoints"])
def test_a_torn_checkpoint_gives_way_to_the_one_before(tmp_path, caplog, side):
    solve(sellar(), workers=0, run_dir=tmp_path, callback=stop_at(4))
    latest = max(tmp_path.glob(f"{side}/*"))
    latest.write_bytes(latest.read_bytes()[:-9])
    rows = []

    result = solve(sellar(), workers=0, run_dir=tmp_path, callback=rows.append)

    assert "is damaged" in caplog.text and rows[0]["iteration"] == 3
    assert course(result) == course(solve(sellar(), workers=0))


def test_torn_records_beside_the_checkpoints_lose_no_design(tmp_path):
    stopped = solve(sellar(), workers=0, run_dir=tmp_path, callback=stop_at(4))
    for path in tmp_path.glob("workers/*/*.json"):
        path.write_text("{")
    assert course(solve(sellar(), workers=0, run_dir=tmp_path))[:5] == course(stopped)

    (tmp_path / "run.json").write_text("{")
    with pytest.raises(ProblemError, match=r"run\.json is damaged.*--start"):
        solve(sellar(), workers=0, run_dir=tmp_path)
    assert solve(sellar(), workers=0, run_dir=tmp_path, start=tmp_path).success


def test_a_full_disk_keeps_the_last_good_checkpoint_and_the_run_goes_on(tmp_path, caplog):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:

        def fill(row):
            if row["iteration"] == 3:
                patch.setattr(os, "fsync", full)

        whole = solve(sellar(), workers=0, run_dir=tmp_path, callback=fill)
    assert whole.success and "No space left" in caplog.text and not [*tmp_path.rglob("*.draft")]

    rows = []
    again = solve(sellar(), workers=0, run_dir=tmp_path, callback=rows.append)
    assert (rows[0]["iteration"], course(again)) == (3, course(whole))


def test_any_name_stays_inside_the_folder_and_has_its_own_place(tmp_path):
    names = ["../up", "/root", "Wing", "wing", "nul", "..", "ü" * 300]
    solve(Problem([counted([], name) for name in names]), workers=0, run_dir=tmp_path / "run")
    places = {path.parent.name.lower() for path in tmp_path.glob("run/disciplines/*/journal")}
    assert (len(places), os.listdir(tmp_path)) == (len(names), ["run"])


def test_the_sample_of_version_1_goes_on_and_can_be_started_from(tmp_path):
    run = shutil.copytree(SAMPLE, tmp_path / "run")
    namespace = {"__name__": "sample"}
    exec(compile((run / "model.py").read_text(), run / "model.py", "exec"), namespace)
    rows = []

    assert solve(namespace["problem"], workers=0, start=run).objective == pytest.approx(1)
    result = solve(namespace["problem"], workers=0, run_dir=run, callback=rows.append)

    assert (rows[0]["iteration"], result.objective) == (2, pytest.approx(1))


@pytest.mark.parametrize("pattern", ["run.json", "workers/*/*.json", "checkpoints/*"])
def test_a_newer_version_is_refused(tmp_path, pattern):
    solve(sellar(), workers=0, run_dir=tmp_path, max_iterations=1)
    for path in tmp_path.glob(pattern):
        if path.suffix == ".json":
            path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 9}))
        else:
            body = path.read_bytes()[49:]
            digest = hashlib.sha256(b"\x09" + body).digest()
            path.write_bytes(b"coopt checkpoint\x09" + digest + body)
    with pytest.raises(ProblemError, match=r"version 9.*newer release"):
        solve(sellar(), workers=0, run_dir=tmp_path)


@pytest.mark.parametrize("version", [0, 1, 9])
@pytest.mark.parametrize("side", ["checkpoints/*", "workers/*/checkpoints/*"])
def test_a_damaged_version_byte_gives_way_to_the_checkpoint_before(tmp_path, caplog, side, version):
    whole = solve(sellar(), workers=0)
    solve(sellar(), workers=0, run_dir=tmp_path, max_iterations=4)
    last = max(tmp_path.glob(side))
    last.write_bytes(b"coopt checkpoint" + bytes([version]) + last.read_bytes()[17:])

    assert course(solve(sellar(), workers=0, run_dir=tmp_path)) == course(whole)
    assert "is damaged" in caplog.text


@pytest.mark.parametrize("state", [MasterState, WorkerState])
def test_the_solver_state_of_another_release_is_a_warm_start(tmp_path, state):
    script = f"""
from {state.__module__} import {state.__name__} as State
State.SCHEMA = State.SCHEMA.replace("-", "-9", 1)
import coopt, coopt.problems
coopt.solve(coopt.problems.get("sellar"), workers=0, run_dir="run", max_iterations=5)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    stored = Result.load(tmp_path / "run")

    command = [sys.executable, "-m", "coopt", "solve", "sellar", "--workers=0", "--run-dir=run"]
    resumed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)

    result = Result.load(tmp_path / "run")
    assert "warm start" in resumed.stderr
    assert result.objective == pytest.approx(SELLAR_OPTIMUM)
    assert course(result)[:5] == course(stored)[:5]
