"""The history, the counts of evaluations and the seconds, across stops of every kind."""

import json
import os
import runpy
import shutil
import signal
from pathlib import Path

import pytest

from coopt import Discipline, Objective, Problem, Result, Variable, solve
from coopt.starting import start_from

SAMPLES = Path(__file__).parents[1] / "samples"


def valley(log, interrupt_at=None):
    """Rosenbrock's function. Each call adds a byte to `log`, from whichever process."""

    def function(v):
        with open(log, "a") as file:
            file.write(".")
        if interrupt_at and interrupt_at.exists() and calls(log) == int(interrupt_at.read_text()):
            raise KeyboardInterrupt
        return {"f": 100 * (v["y"] - v["x"] ** 2) ** 2 + (1 - v["x"]) ** 2}

    x, y = Variable("x", start=-1.2), Variable("y", start=1)
    return Problem(
        [Discipline("valley", function, shared=[x], local=[y], outputs=[Objective("f")])]
    )


def calls(log):
    return os.path.getsize(log)


def counted(result):
    return result.evaluations["valley"]["function"]


@pytest.mark.parametrize("workers", [(0, 0, 0), (1, 1, 1), (0, 1, 0)])
def test_counts_and_seconds_go_on_across_resumes(tmp_path, workers):
    log, seconds = tmp_path / "log", []
    for count, limit in zip(workers, [3, 8, None], strict=True):
        result = solve(valley(log), workers=count, run_dir=tmp_path / "run", max_iterations=limit)
        assert counted(result) == calls(log)
        seconds.append((result.timing["total"], result.timing["disciplines"]["valley"]))

    assert result.success
    for series in [*zip(*seconds, strict=True), [row["seconds"] for row in result.history]]:
        assert list(series) == sorted(set(series))


@pytest.mark.parametrize("at", [1, 40])
def test_counts_survive_an_interrupt(tmp_path, at):
    log, trigger = tmp_path / "log", tmp_path / "trigger"
    trigger.write_text(str(at))

    stopped = solve(valley(log, trigger), workers=0, run_dir=tmp_path / "run")

    assert stopped.status == "interrupted"
    assert at - 1 <= counted(stopped) <= at
    assert stopped.timing["setup"] > 0
    resumed = solve(valley(log, trigger), workers=0, run_dir=tmp_path / "run")
    assert counted(resumed) - counted(stopped) == calls(log) - at


def test_a_killed_run_keeps_the_counts_of_its_last_iterate(tmp_path):
    log, folder = tmp_path / "log", tmp_path / "run"
    if (child := os.fork()) == 0:

        def die(row):
            if row["iteration"] == 5:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            solve(valley(log), workers=0, run_dir=folder, callback=die)
        finally:
            os._exit(1)
    os.waitpid(child, 0)

    assert counted(start_from(folder, None).result) == calls(log)
    assert counted(solve(valley(log), workers=0, run_dir=folder)) == calls(log)


def test_counts_go_on_from_those_of_the_first_release(tmp_path):
    folder = shutil.copytree(SAMPLES / "run-folder-1-sqp", tmp_path / "sample")
    stored, problem = Result.load(folder / "run"), runpy.run_path(folder / "model.py")["problem"]
    before = stored.evaluations

    result = solve(problem, workers=0, run_dir=folder / "run", max_iterations=stored.iterations + 1)

    for name, counts in result.evaluations.items():
        assert before[name]["function"] < counts["function"] < 2 * before[name]["function"]
    assert result.timing["total"] > stored.timing["total"]


def test_the_history_is_appended_and_a_checkpoint_does_not_grow_with_it(tmp_path):
    folder, sizes, files = tmp_path / "run", [], set()

    def watch(row):
        sizes.append(max(folder.glob("checkpoints/*")).stat().st_size)
        files.add((folder / "history.jsonl").stat().st_ino)

    result = solve(valley(tmp_path / "log"), workers=0, run_dir=folder, callback=watch)

    assert result.iterations > 20 and len(files) == 1
    assert sizes[-1] < 1.2 * sizes[2]
    rows = [json.loads(line) for line in (folder / "history.jsonl").read_text().splitlines()[1:]]
    assert [row["objective"] for row in rows] == [row["objective"] for row in result.history[:-1]]


def test_a_history_that_was_cut_short_is_warned_of_and_the_run_goes_on(tmp_path, caplog):
    problem, folder = valley(tmp_path / "log"), tmp_path / "run"
    solve(problem, workers=0, run_dir=folder, max_iterations=6)
    os.truncate(folder / "history.jsonl", (folder / "history.jsonl").stat().st_size - 20)

    result = solve(problem, workers=0, run_dir=folder)

    assert result.success and "the history lacks 1 rows" in caplog.text
    assert [row["iteration"] for row in result.history[:7]] == [0, 1, 2, 3, 4, 6, 7]
