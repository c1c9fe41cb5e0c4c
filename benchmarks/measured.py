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
    run = json.loads(output.splitlines()[-1]) | {"whole": time.perf_counter() - began}
    return run | ({"first": run["first"] - began} if "first" in run else {})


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


def _proportional(process):
    """Its megabytes now, where a page that several processes share counts once among them (PSS)."""
    return (
        int(re.search(r"Pss:\s*(\d+)", Path(f"/proc/{process}/smaps_rollup").read_text())[1]) / 1024
    )


def _coopt(problem, weigh, **arguments):
    import coopt

    workers, marks, proportional = {}, [], [0]

    def watch(_):
        marks.append(time.perf_counter())  # on Linux, all processes read one clock
        if weigh:
            import psutil

            children = [child.pid for child in psutil.Process().children(recursive=True)]
            workers.update({child: _peak(child) for child in children})
            proportional.append(sum(map(_proportional, ["self", *children])))

    result = coopt.solve(problem, callback=watch, **arguments)
    fields = ("status", "objective", "iterations", "rounds", "bytes")
    return {
        **{field: getattr(result, field) for field in fields},
        "success": result.success or result.iterations == arguments.get("max_iterations"),
        **{part: result.timing[part] for part in ("setup", "solve")},
        "megabytes": list(workers.values()),
        "proportional": max(proportional),
        "first": min(marks, default=time.perf_counter()),
    }


def _serve(solver, name, settings, arguments):
    from coopt.problems import BUILT_IN

    module, function = BUILT_IN.get(name, name).split(":")
    problem = getattr(importlib.import_module(module), function)(**settings)
    if solver == "coopt":
        figures = _coopt(problem, **arguments)
    else:
        figures = getattr(importlib.import_module("speed_peers"), solver)(problem, **arguments)
    megabytes = [_peak("self"), *figures.get("megabytes", [])]
    print(json.dumps({"proportional": megabytes[0]} | figures | {"megabytes": megabytes}))


if __name__ == "__main__":
    _serve(*json.loads(sys.argv[1]))
