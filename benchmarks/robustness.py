"""Robustness beside Ipopt on the S2MPJ problems, each answer judged by a check of our own.

    python benchmarks/robustness.py                       # everything
    python benchmarks/robustness.py --set hs --modes whole,split --jobs 2
    python benchmarks/robustness.py HS71 HS106 --modes split-first --trace
    python benchmarks/robustness.py --modes none --fresh  # trace the problems and run Ipopt again

`whole` is one discipline. `split` deals the outputs over three. Both have exact Hessians, and
Ipopt is their peer. `whole-first` and `split-first` have first derivatives only, and their peer is
Ipopt's limited-memory mode. A run is solved if its point passes the check, whatever its status.
Traced problems and Ipopt's runs are kept under .cache/. The exit code is 1 if a target is missed.
"""

import argparse
import json
import signal
import statistics
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import casadi
import numpy as np
import s2mpj
from entrants import SPLIT, Decomposition, Run, ipopt
from programme import judge
from threadpoolctl import threadpool_limits

# Each mode's disciplines and its peer.
MODES = {
    "whole": (1, "ipopt"),
    "split": (SPLIT, "ipopt"),
    "whole-first": (1, "ipopt-first"),
    "split-first": (SPLIT, "ipopt-first"),
}
PEERS = ("ipopt", "ipopt-first")
# By set and peer: how many fewer may be solved, and the limits on iterations and on Jacobians.
TARGETS = {
    ("hs", "ipopt"): (2, 1.2, np.inf),
    ("hs", "ipopt-first"): (1, np.inf, 0.9),
    ("other", "ipopt"): (5, np.inf, np.inf),
}
SAME_MINIMUM = 1e-4  # objectives this close, relative to their size or to 1, are one minimum


class OutOfTime(BaseException):
    """No Exception, so that a solver does not take it for the model's own."""


def peer_runs(name, programme, arguments):
    path = s2mpj.CACHE / f"casadi-{casadi.__version__}-{arguments.tolerance:g}" / f"{name}.json"
    if arguments.fresh or not path.exists():
        runs = {p: vars(ipopt(programme, p == "ipopt", arguments.tolerance)) for p in PEERS}
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(runs))
    return {peer: Run(**fields) for peer, fields in json.loads(path.read_text()).items()}


def coopt_run(name, programme, mode, arguments):
    def stop(*_):
        raise OutOfTime

    def show(row):
        cells = (f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
        print(name, mode, *cells, flush=True)

    disciplines, peer = MODES[mode]
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, arguments.time_limit, 1)
    began = time.process_time()
    try:
        run = Decomposition(programme, disciplines, exact=peer == "ipopt").solve(
            method=arguments.method,
            tolerance=arguments.tolerance,
            options=dict(text.split("=", 1) for text in arguments.option),
            callback=show if arguments.trace else None,
        )
    except OutOfTime:
        run = Run("out of time")
    except Exception as error:
        if arguments.trace:
            traceback.print_exc()
        place = traceback.extract_tb(error.__traceback__)[-1]
        run = Run("raised", message=f"{error!r} at {place.filename}:{place.lineno}")
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    run.seconds = time.process_time() - began
    return run


def contest(name, arguments):
    """Each entrant's run on one problem, with its verdict."""
    programme = s2mpj.load(name, arguments.fresh)
    runs = peer_runs(name, programme, arguments)
    runs |= {mode: coopt_run(name, programme, mode, arguments) for mode in arguments.modes}
    return {entrant: (run, judge(programme, run.point)) for entrant, run in runs.items()}


def described(name, run, verdict):
    return (
        f"{name:10} {run.status:15} {run.iterations:4} iterations {run.jacobians:4} Jacobians  "
        f"objective {verdict.objective:<14.8g} violation {abs(verdict.violation):.0e}  "
        f"stationarity {verdict.stationarity:.0e}  {run.message[:160]}"
    )


def listing(title, lines):
    if lines:
        print(f"  {title} ({len(lines)}):", *lines, sep="\n    ")


def report(entrant, results, verbose):
    """List an entrant's failures and oddities. Return how many it solved, and its false optima."""
    failed, false, unclaimed, elsewhere = [], [], [], []
    for name, runs in results.items():
        run, verdict = runs[entrant]
        best = min((v.objective for _, v in runs.values() if v.solved), default=np.nan)
        if not verdict.solved:
            (false if run.status == "optimal" else failed).append(described(name, run, verdict))
        elif run.status not in ("optimal", "acceptable"):
            unclaimed.append(f"{name} ({run.status})")
        if verdict.solved and verdict.objective - best > SAME_MINIMUM * max(1, abs(best)):
            elsewhere.append(f"{name} ({verdict.objective:.6g} for {best:.6g})")
    solved = len(results) - len(failed) - len(false)
    print(f"\n{entrant}: solved {solved} of {len(results)}")
    if verbose:
        listing("all", [described(name, *runs[entrant]) for name, runs in results.items()])
    listing("optimal at a point that fails the check", false)
    listing("failed", failed)
    for title, names in [("solved, but said otherwise", unclaimed), ("another minimum", elsewhere)]:
        if names:
            print(f"  {title} ({len(names)}): {', '.join(names)}")
    return solved, len(false)


def costs(mode, results):
    """The median ratio of iterations and both totals of Jacobians, where the peer solves too."""
    peer = MODES[mode][1]
    both = {
        name: (runs[mode][0], runs[peer][0])
        for name, runs in results.items()
        if runs[mode][1].solved and runs[peer][1].solved
    }
    excess = sorted(both, key=lambda name: both[name][1].jacobians - both[name][0].jacobians)
    dearest = (f"{name} {both[name][0].jacobians}/{both[name][1].jacobians}" for name in excess[:8])
    print(f"  most Jacobians beyond {peer}'s: {', '.join(dearest)}")
    ratios = [max(1, a.iterations) / max(1, b.iterations) for a, b in both.values()]
    ours, theirs = (sum(pair[side].jacobians for pair in both.values()) for side in (0, 1))
    return statistics.median(ratios or [np.nan]), ours, theirs


def summarise(which, results, arguments):
    """Print the lists, and return a row of the last table and whether it is met, for each mode."""
    print(f"\n=== {which}: {len(results)} problems")
    peers = {MODES[mode][1] for mode in arguments.modes} or PEERS
    solved = {peer: report(peer, results, arguments.verbose)[0] for peer in sorted(peers)}
    for mode in arguments.modes:
        peer = MODES[mode][1]
        count, false = report(mode, results, arguments.verbose)
        iterations, ours, theirs = costs(mode, results)
        fewer, most_iterations, most_jacobians = TARGETS.get((which, peer), [np.inf] * 3)
        jacobians = ours / max(1, theirs)
        met = (
            not false
            and count >= solved[peer] - fewer
            and iterations <= most_iterations
            and jacobians <= most_jacobians
        )
        seconds = sum(runs[mode][0].seconds for runs in results.values())
        row = (
            f"{which:6} {mode:12} {count:6} {solved[peer]:5} {false:6} {iterations:11.2f} "
            f"{ours:10} {theirs:6} {jacobians:6.2f} {seconds:7.1f}  {'met' if met else 'MISSED'}"
        )
        yield row, met


def parsed():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--set", choices=["hs", "other", "all"], default="all")
    parser.add_argument("--modes", default=",".join(MODES), help="with commas, or none")
    parser.add_argument("--method", default="schur")
    parser.add_argument("--option", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--tolerance", type=float, default=1e-8, help="of both solvers")
    parser.add_argument("--time-limit", type=float, default=30, help="CPU seconds for coopt's run")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--trace", action="store_true", help="print history rows and tracebacks")
    parser.add_argument("--verbose", action="store_true", help="list every run")
    parser.add_argument("--fresh", action="store_true", help="do not use .cache/")
    arguments = parser.parse_args()
    arguments.modes = [mode for mode in arguments.modes.split(",") if mode != "none"]
    arguments.verbose |= bool(arguments.names)
    known = {*s2mpj.names("hs"), *s2mpj.names("other")}
    for unknown in (set(arguments.modes) - set(MODES)) | (set(arguments.names) - known):
        parser.error(f"{unknown} is unknown")
    return arguments


def main():
    arguments = parsed()
    rows = []
    with threadpool_limits(1), ProcessPoolExecutor(arguments.jobs) as pool:
        each = pool.map if arguments.jobs > 1 else map
        for which in ["hs", "other"] if arguments.set == "all" else [arguments.set]:
            names = [name for name in s2mpj.names(which) if name in (arguments.names or [name])]
            if names:
                contests = each(partial(contest, arguments=arguments), names)
                rows += summarise(which, dict(zip(names, contests, strict=True)), arguments)
    print("\nset    mode         solved  peer  false  iterations  Jacobians   peer  ratio   CPU s")
    for row, _ in rows:
        print(row)
    return 0 if all(met for _, met in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
