"""One solver on one problem, in a process of its own, with its times and peak memory (Linux)."""

import importlib
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

THREADS = 2  # POUNCE's


def measure(solver, problem, settings, time_limit=None, **arguments):
    """`problem` is a built-in's name or `module:function`. `whole` is from start to exit."""
    order = json.dumps([solver, problem, settings, arguments])
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, __file__, order],
        stdout=subprocess.PIPE,
        env=os.environ | ({"RAYON_NUM_THREADS": str(THREADS)} if solver == "pounce" else {}),
    ) as child:
        try:
            output, _ = child.communicate(timeout=time_limit)
        except subprocess.TimeoutExpired:
            child.kill()
            return {"success": False, "status": f"over {time_limit:g} s"}
    if child.returncode:
        return {"success": False, "status": f"exit code {child.returncode}"}
    return json.loads(output.splitlines()[-1]) | {"whole": time.perf_counter() - began}


def measure_coopt(problem, settings, repeats, **arguments):
    """The best times of `repeats` runs, after one that fills caches and one that weighs workers.

    With no `repeats` there is only the second.
    """
    if not repeats:
        return measure("coopt", problem, settings, weigh=True, **arguments)
    runs = []
    for weigh in [False, True] + [False] * repeats:
        runs.append(measure("coopt", problem, settings, weigh=weigh, **arguments))
        if not runs[-1]["success"]:
            return runs[-1]
    return runs[1] | {key: min(run[key] for run in runs[2:]) for key in ("setup", "solve", "whole")}


def _peak(process):
    """The most megabytes that the process has held."""
    status = Path(f"/proc/{process}/status").read_text()
    found = re.search(r"VmHWM:\s*(\d+)", status)
    return int(found[1]) / 1024 if found else 0


def _coopt(problem, weigh, **arguments):
    import coopt

    workers = {}

    def weigh_workers(_):
        import psutil

        workers.update({c.pid: _peak(c.pid) for c in psutil.Process().children(recursive=True)})

    result = coopt.solve(problem, callback=weigh_workers if weigh else None, **arguments)
    fields = ("status", "objective", "iterations", "rounds", "bytes")
    return {
        **{field: getattr(result, field) for field in fields},
        "success": result.success or result.iterations == arguments.get("max_iterations"),
        **{part: result.timing[part] for part in ("setup", "solve")},
        "megabytes": list(workers.values()),
    }


def _serve(solver, name, settings, arguments):
    from coopt.problems import BUILT_IN

    module, function = BUILT_IN.get(name, name).split(":")
    problem = getattr(importlib.import_module(module), function)(**settings)
    if solver == "coopt":
        figures = _coopt(problem, **arguments)
    else:
        figures = getattr(importlib.import_module("speed_peers"), solver)(problem, **arguments)
    print(json.dumps(figures | {"megabytes": [_peak("self"), *figures.get("megabytes", [])]}))


if __name__ == "__main__":
    _serve(*json.loads(sys.argv[1]))
