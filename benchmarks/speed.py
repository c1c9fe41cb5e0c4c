"""Time and memory beside Ipopt and POUNCE: the same functions, start and tolerance.

    python benchmarks/speed.py                 # every case, and every form of the peers: hours
    python benchmarks/speed.py 118x128 plant --peers ipopt-assembled-qamd,pounce
    python benchmarks/speed.py 118x512 --peers none --ours 2,0,default
    python benchmarks/speed.py link --scenarios 4 --pairs 1                   # a quick trial

Every run is a process of its own, with warm caches. `first` is its time from start to the first
iterate, and `whole` to its exit. Each peer runs once, and those that were fastest at `solve` and at
`whole` then take turns with coopt. A ratio is the median over those turns. Use an idle machine.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from unittest import mock

from measured import measure

CASES = {
    "118x32": ("power-flow", {"case": "case118_ieee", "scenarios": 32}),
    "118x128": ("power-flow", {"case": "case118_ieee", "scenarios": 128}),
    "118x512": ("power-flow", {"case": "case118_ieee", "scenarios": 512}),
    "1354x8": ("power-flow", {"case": "case1354_pegase", "scenarios": 8}),
    "outages": ("power-flow", {"case": "case118_ieee", "scenarios": 128, "outages": True}),
    "plant": ("plant", {"scenarios": 64}),
    "link": ("plant", {"scenarios": 64, "energy_budget": 20.0}),
    # Nothing has been tuned on these.
    "water": ("speed_models:water_network", {}),
    "tower": ("speed_models:lattice_tower", {}),
    "splitter": ("speed_models:butane_splitter", {}),
}
PEERS = {
    f"ipopt-{form}-{ordering}": ("ipopt", {"form": form, "ordering": ordering})
    for form in ("assembled", "mapped", "expanded")
    for ordering in ("qamd", "default")
} | {"pounce": ("pounce", {})}
OURS = {
    "2": {"workers": 2},
    "1": {"workers": 1},
    "0": {"workers": 0},
    "default": {},
    "general": {"workers": 2, "options": {"batch": False}},
}
FIGURES = ("setup", "solve", "whole")
IMPORTS = [sys.executable, "-c", "import numpy, scipy.linalg, casadi"]


def median(runs, figure):
    return statistics.median(run[figure] for run in runs)


def spread(values):
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def ratios(slower, faster, figure):
    return spread([one[figure] / other[figure] for one, other in zip(slower, faster, strict=True)])


def show(name, runs, weighed=None):
    run = runs[-1]
    if all("solve" in run for run in runs):
        times = " ".join(f"{median(runs, figure):8.2f}" for figure in FIGURES)
        rounds = f"{run['rounds'] / max(1, run['iterations']):6.1f}" if "rounds" in run else ""
        memory = weighed or run
        name = (
            f"{name:24} {times} {sum(memory['megabytes']):7.0f} {memory['proportional']:7.0f} "
            f"{run['iterations']:10} {rounds:6} {run['objective']:16.9g}"
        )
    print(f"{name:24}  {run['status']}", flush=True)


def timed(command):
    began = time.perf_counter()
    subprocess.run(command, check=True)
    return time.perf_counter() - began


def run_case(case, arguments):
    problem, settings = CASES[case]
    settings = settings | ({"scenarios": arguments.scenarios} if arguments.scenarios else {})
    common = {"tolerance": arguments.tolerance, "time_limit": arguments.time_limit}

    def ours(key, weigh=False):
        return measure("coopt", problem, settings, weigh=weigh, **common, **OURS[key])

    def peer(name):
        return measure(PEERS[name][0], problem, settings, **common, **PEERS[name][1])

    print(f"\n{case}: {problem} {settings}")
    print(f"{'':24}   set-up    solve    whole  sum MB  PSS MB iterations rounds        objective")
    for key in arguments.ours:
        ours(key)  # fills the caches
    weighed = {key: ours(key, weigh=True) for key in arguments.ours}
    turns = {key: [] for key, run in weighed.items() if run["success"]}
    peers, best, imports = {name: [] for name in arguments.peers}, None, []
    for _ in range(arguments.pairs):
        for key, runs in turns.items():
            runs.append(ours(key))
        imports.append(timed(IMPORTS))
        for name in peers if best is None else dict.fromkeys(best.values()):
            peers[name].append(peer(name))
        solved = [name for name, runs in peers.items() if runs[0]["success"]]
        best = best or {
            figure: min(solved, key=lambda name, figure=figure: peers[name][0][figure])
            for figure in ("solve", "whole") * bool(solved)
        }
    for key, run in weighed.items():
        show(f"coopt-{key}", turns.get(key, [run]), run)
    for name, runs in peers.items():
        show(name, runs)
    for key, runs in turns.items():
        print(f"  coopt-{key}:")
        for figure, name in best.items():
            print(f"    {figure}: {ratios(peers[name], runs, figure)} times as fast as {name}")
        if best:
            gap = abs(runs[0]["objective"] / peers[best["solve"]][0]["objective"] - 1)
            least = min(peers[name][0]["megabytes"][0] for name in solved)
            memory = sum(weighed[key]["megabytes"]) / least, weighed[key]["proportional"] / least
            print(f"    objectives apart by {gap:.0e}")
            print("    memory over the least peer's: {:.2f} summed, {:.2f} as PSS".format(*memory))
        waits = [run["first"] - seconds for run, seconds in zip(runs, imports, strict=True)]
        print(f"    first iterate: {spread(waits)} s after importing numpy, scipy and CasADi")
        for figure in ("solve", "whole") * (key != "0" and "0" in turns):
            print(f"    {figure}: {ratios(turns['0'], runs, figure)} times as fast as workers=0")
        if arguments.first_call:
            with tempfile.TemporaryDirectory() as empty:
                with mock.patch.dict(os.environ, XDG_CACHE_HOME=empty):
                    extra = ours(key)["whole"] - median(runs, "whole")
                print(f"    the first call on a machine takes {extra:.1f} s more")


def main():
    def chosen(known):
        def names(text):
            names = [name for name in text.split(",") if name != "none"]
            if not set(names) <= set(known):
                raise argparse.ArgumentTypeError(f"choose from {', '.join(known)}")
            return names

        return names

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", type=chosen(CASES), help=", ".join(CASES))
    parser.add_argument("--peers", type=chosen(PEERS), default=list(PEERS), help=", ".join(PEERS))
    parser.add_argument("--ours", type=chosen(OURS), default="2,0", help=", ".join(OURS))
    parser.add_argument("--scenarios", type=int, help="in place of each case's own")
    parser.add_argument("--pairs", type=int, default=5, help="the turns that each side takes")
    parser.add_argument("--first-call", action="store_true", help="time one with no cached kernels")
    parser.add_argument("--tolerance", type=float, default=1e-8)
    parser.add_argument("--time-limit", type=float, default=300, help="seconds for one run")
    arguments = parser.parse_args()
    for case in [case for cases in arguments.cases for case in cases] or CASES:
        run_case(case, arguments)


if __name__ == "__main__":
    main()
