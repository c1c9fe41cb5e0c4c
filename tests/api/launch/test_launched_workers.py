"""`solve` with worker processes of its own: how they start, fail and end."""

import json
import logging
import os
import signal
import stat
import sys
import tempfile
import threading
import types
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import psutil
import pytest
from support import gated_sellar
from support.commands import GATED, SELLAR_OPTIMUM, eventually, is_gone

from coopt import Discipline, DisciplineError, Objective, Problem, ProblemError, Variable, solve


def bowl(name, function):
    return Discipline(name, function, local=[Variable("y", start=0)], outputs=[Objective("f")])


def children():
    return set(psutil.Process().children(recursive=True))


def test_a_script_needs_no_main_guard_and_may_use_closures_and_its_neighbours(shell):
    Path("study").mkdir()
    Path("study/neighbour.py").write_text("def square(x):\n    return x * x\n")
    Path("study/script.py").write_text(
        "import os, neighbour\n"
        "from coopt import *\n"
        "print('ran')\n"
        "x = Variable('x', start=0)\n"
        "def pull(to):\n"
        "    f = lambda v: {'f': neighbour.square(v['x'] - to), 'pid': os.getpid()}\n"
        "    return Discipline(str(to), f, shared=[x], outputs=[Objective('f')])\n"
        "result = solve(Problem([pull(1), pull(5)]), workers=2)\n"
        "pids = {os.getpid(), *(int(o['pid']) for o in result.outputs.values())}\n"
        "print(round(result.shared['x'], 4), len(pids))\n"
    )

    script = shell.start(sys.executable, "study/script.py").ends()

    assert (script.out, script.err) == ("ran\n3.0 3\n", "")


def test_a_thread_can_solve_and_gets_the_iterates_of_this_process(shell, undisturbed):
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(solve, gated_sellar.problem(), workers=count) for count in (1, 2)]
    for run in runs:
        assert [row["objective"] for row in run.result().history] == pytest.approx(undisturbed)
        assert run.result().bytes > 0


def test_a_worker_has_one_blas_thread_the_users_environment_and_a_voice(caplog, monkeypatch):
    def report(v):
        from threadpoolctl import threadpool_info

        logging.getLogger("coopt").warning("heard from %d", os.getpid())
        threads = max(pool["num_threads"] for pool in threadpool_info())
        return {"f": v["y"] ** 2, "threads": threads, "pinned": len(pinning())}

    def pinning():
        return {name for name in os.environ if name.endswith("_THREADS")}

    for name in pinning():
        monkeypatch.delenv(name)
    outputs = solve(Problem([bowl("a", report)])).outputs["a"]

    assert (outputs["threads"], outputs["pinned"]) == (1, 0)
    assert "heard from" in caplog.text and f"heard from {os.getpid()}" not in caplog.text


def test_the_private_socket_is_closed_to_other_users_and_removed(shell, monkeypatch):
    modes = []
    with tempfile.TemporaryDirectory() as short:
        monkeypatch.setattr(tempfile, "tempdir", short)

        def look(row):
            modes.extend(path.parent.stat().st_mode for path in Path(short).glob("*/socket"))
            return True

        assert solve(gated_sellar.problem(), workers=1, callback=look).status == "interrupted"
        assert ([stat.S_IMODE(mode) for mode in modes], os.listdir(short)) == ([0o700], [])


def test_where_no_unix_socket_fits_the_workers_get_keys(shell, monkeypatch):
    deep = shell.folder / ("d" * 120)
    deep.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    assert solve(gated_sellar.problem(), workers=1).objective == pytest.approx(SELLAR_OPTIMUM)


def test_a_discipline_that_cannot_be_pickled_is_named():
    lock = threading.Lock()
    problem = Problem([bowl("fine", lambda v: {"f": 0}), bowl("held", lambda v: {"f": lock})])
    with pytest.raises(ProblemError, match=r"held cannot be sent.*deferred.*workers=0"):
        solve(problem, workers=1)


def test_a_module_that_workers_cannot_import_reaches_them(shell, monkeypatch):
    module = types.ModuleType("made_in_memory")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec("class Model:\n    def __call__(self, v): return {'f': (v['y'] - 2) ** 2}", vars(module))
    assert solve(Problem([bowl("a", module.Model())])).local["a"]["y"] == pytest.approx(2)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_build_that_fails_shows_the_users_traceback(workers):
    def build():
        raise KeyError("no such material")

    with pytest.raises(
        DisciplineError, match=r"(?s)lazy.*in build.*raise KeyError.*no such material"
    ):
        solve(Problem([Discipline.deferred("lazy", build)]), workers=workers)


def test_an_exception_names_its_discipline_keeps_the_design_and_ends_every_child(shell):
    before = children()
    shell.hold("second", 4, "raise")

    with pytest.raises(DisciplineError, match=r"(?s)second.*in act.*mesh has folded") as caught:
        solve(gated_sellar.problem(), workers=2)

    assert caught.value.discipline == "second"
    assert caught.value.result.iterations > 0 and "x" in caught.value.result.local["first"]
    assert children() <= before


def test_a_worker_that_keeps_crashing_is_restarted_three_times(shell, caplog):
    before = children()
    shell.hold("second", 1, "crash")

    with pytest.raises(DisciplineError, match=r"second: its worker process died \(SIGABRT\)"):
        solve(gated_sellar.problem(), workers=2)

    assert caplog.text.count("restarting it") == 3
    assert children() <= before


@pytest.mark.parametrize("folder", [None, "run"])
def test_a_killed_worker_is_restarted_and_the_run_converges(shell, undisturbed, folder):
    shell.hold("first", 4)
    with ThreadPoolExecutor() as pool:
        run = pool.submit(solve, gated_sellar.problem(), workers=2, run_dir=folder)
        os.kill(shell.held("first"), signal.SIGKILL)
        shell.release("first")

    assert run.result().objective == pytest.approx(SELLAR_OPTIMUM)
    if folder:
        assert [row["objective"] for row in run.result().history] == pytest.approx(undisturbed)


@pytest.mark.parametrize(("number", "how"), [(signal.SIGINT, "sleep"), (signal.SIGTERM, "gil")])
def test_a_signal_stops_at_the_last_design_and_the_same_command_goes_on(
    shell, undisturbed, number, how
):
    command = ("solve", GATED, "--workers", 2, "--run-dir", "run", "--json", "-")
    shell.hold("second", 5, how)
    run = shell.coopt(*command)
    worker = shell.held("second")

    run.send_signal(number)

    stopped = json.loads(run.ends(130).out)
    assert stopped["status"] == "interrupted" and "x" in stopped["local"]["first"]
    assert stopped["objective"] == pytest.approx(undisturbed[stopped["iterations"]])
    assert is_gone(worker)
    shell.release("second")
    history = json.loads(shell.coopt(*command).ends().out)["history"]
    assert [row["objective"] for row in history] == pytest.approx(undisturbed)


def test_workers_do_not_outlive_a_killed_parent_even_holding_the_gil(shell):
    shell.hold("second", 2, "gil")
    run = shell.coopt("solve", GATED, "--workers", 2)
    shell.held("second")
    workers = psutil.Process(run.pid).children()

    run.is_killed()

    assert len(workers) == 2
    eventually(lambda: all(is_gone(worker.pid) for worker in workers), seconds=10)


def test_an_orphaned_worker_gets_the_time_to_clean_up(shell):
    Path("tidy.py").write_text(
        "import os, pathlib, time\n"
        "from coopt import *\n"
        "def f(v):\n"
        "    try:\n"
        "        pathlib.Path('tidy.held').write_text(str(os.getpid()))\n"
        "        time.sleep(100)\n"
        "    finally:\n"
        "        time.sleep(1.5)\n"
        "        pathlib.Path('cancelled').touch()\n"
        "problem = Discipline('tidy', f, local=[Variable('y')], outputs=[Objective('f')])\n"
    )
    run = shell.coopt("solve", "tidy.py")
    worker = shell.held("tidy")

    run.is_killed()

    eventually(lambda: is_gone(worker))
    assert Path("cancelled").exists()


def test_what_every_worker_says_of_the_machine_is_logged_once(caplog):
    def build(name):
        logging.getLogger("coopt").warning("the disk is nearly full")
        x = Variable("x", start=1)
        return Discipline(name, lambda v: {"f": v["x"] ** 2}, shared=[x], outputs=[Objective("f")])

    disciplines = [Discipline.deferred(name, partial(build, name)) for name in "ab"]
    assert solve(Problem(disciplines), workers=2).success
    assert caplog.messages == ["the disk is nearly full"]
