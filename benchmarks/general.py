"""The general path beside Ipopt, on the corpus's problems of 1,000 variables or more.

    python benchmarks/general.py --pyomo FOLDER           # all; Pyomo's need a checkout of it
    python benchmarks/general.py --half tuned --pairs 1
    python benchmarks/general.py 'GASOIL*' distillation --batch auto

Both get the same SX expression, start and tolerance, in one process, and take turns. coopt has one
traced discipline and no workers. Seconds are medians, and a ratio is Ipopt's median over coopt's,
so above 1 coopt is faster. Held-out problems appear only in the totals. Run it on an idle machine.
"""

import argparse
import gc
import os
import statistics
import sys
import time
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import chain
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import casadi
from corpus.cases import half
from corpus.large_cases import large_cases
from corpus.large_dynamic import steering
from corpus.pyomo_cases import pyomo_cases
from entrants import solved
from reference import ipopt_options

import coopt

LEAST_SIZE = 1000
SAME = 1e-4  # objectives further apart than this share are reported as different


@dataclass(frozen=True)
class Timed:
    status: str
    success: bool
    objective: float
    iterations: int
    setup: float
    solve: float


def by_ipopt(p, tolerance):
    began = time.perf_counter()
    x = casadi.SX.sym("x", len(p.start))
    f, g = casadi.vertsplit(casadi.densify(p.trace(x)), [0, 1, 1 + len(p.row_lower)])
    solver = casadi.nlpsol("whole", "ipopt", {"x": x, "f": f, "g": g}, ipopt_options(tol=tolerance))
    ready = time.perf_counter()
    answer = solver(x0=p.start, lbx=p.lower, ubx=p.upper, lbg=p.row_lower, ubg=p.row_upper)
    seconds = ready - began, time.perf_counter() - ready
    stats = solver.stats()
    outcome = stats["return_status"], stats["success"], float(answer["f"]), stats["iter_count"]
    return Timed(*outcome, *seconds)


def by_coopt(p, tolerance, options):
    def function(v):
        outputs = p.trace(v["x"])
        outputs = outputs.full() if isinstance(outputs, casadi.DM) else outputs
        return {"objective": outputs[0, 0]} | ({"rows": outputs[1:, 0]} if rows else {})

    began, rows = time.perf_counter(), len(p.row_lower)
    x = coopt.Variable("x", len(p.start), start=p.start, lower=p.lower, upper=p.upper)
    outputs = [coopt.Objective("objective")]
    if rows:
        outputs.append(coopt.Constraint("rows", rows, lower=p.row_lower, upper=p.row_upper))
    whole = coopt.Discipline("whole", function, local=[x], outputs=outputs, derivatives="casadi")
    result = solved(coopt.Problem([whole]), tolerance=tolerance, options=options)
    total, solve = time.perf_counter() - began, result.timing["solve"]
    outcome = str(result.status), result.success, result.objective, result.iterations
    return Timed(*outcome, total - solve, solve)


@dataclass(frozen=True)
class Contest:
    ours: Timed
    theirs: Timed
    ratios: tuple[float, float]  # of the solve, and of set-up plus solve

    @property
    def gap(self):
        ours, theirs = self.ours.objective, self.theirs.objective
        return abs(ours - theirs) / (max(abs(ours), abs(theirs)) or 1)


def contest(programme, pairs, tolerance, options):
    ours, theirs = [], []
    for _ in range(pairs):
        gc.collect()
        ours.append(by_coopt(programme, tolerance, options))
        gc.collect()
        theirs.append(by_ipopt(programme, tolerance))

    def median(runs, *parts):
        return statistics.median(sum(getattr(run, part) for part in parts) for run in runs)

    def typical(runs):
        return replace(runs[0], setup=median(runs, "setup"), solve=median(runs, "solve"))

    ratios = (median(theirs, *p) / median(ours, *p) for p in (["solve"], ["setup", "solve"]))
    return Contest(typical(ours), typical(theirs), tuple(ratios))


def show(case, c):
    runs = (f"{r.iterations:10} {r.setup:7.2f} {r.solve:7.2f}" for r in (c.ours, c.theirs))
    ratios = f"{c.ratios[0]:6.2f} {c.ratios[1]:6.2f}"
    statuses = f"{c.ours.status}, {c.theirs.status}"
    print(f"{case.name:26} {case.size:9}", *runs, ratios, f"{c.gap:7.0e}", statuses, flush=True)


def summarise(name, contests):
    """A problem that either solver fails has no ratio."""
    both = [c for c in contests if c.ours.success and c.theirs.success]
    print(
        f"{name}: of {len(contests)}, coopt solves {sum(c.ours.success for c in contests)}, "
        f"Ipopt {sum(c.theirs.success for c in contests)} and both {len(both)}, "
        f"{sum(c.gap > SAME for c in both)} of them with objectives over {SAME:.0e} apart"
    )
    for k, figure in enumerate(("solve", "set-up plus solve") if both else ()):
        ratios = [c.ratios[k] for c in both]
        print(
            f"  {figure}: geometric mean {statistics.geometric_mean(ratios):.2f}, "
            f"at least 1 on {sum(ratio >= 1 for ratio in ratios)} of {len(both)}"
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", help="of problems in the tuned half, with wildcards")
    add("--half", choices=["tuned", "held-out"])
    add("--pairs", type=int, default=5)
    add("--batch", choices=["off", "auto"], default="off", help="auto leaves the choice to coopt")
    add("--tolerance", type=float, default=1e-8)
    add("--pyomo", type=lambda text: Path(text).resolve(), metavar="FOLDER")
    a = parser.parse_args()
    if a.pairs < 1:
        parser.error("--pairs must be at least 1")
    cases = [
        case
        for case in chain(large_cases(), pyomo_cases(a.pyomo))
        if case.size >= LEAST_SIZE and a.half in (None, half(case.name))
    ]
    if a.names:  # a total over one held-out problem would name it
        named = {
            pattern: [
                case
                for case in cases
                if half(case.name) == "tuned" and fnmatchcase(case.name.split(":")[0], pattern)
            ]
            for pattern in (name.split(":")[0] for name in a.names)
        }
        for pattern in (pattern for pattern, found in named.items() if not found):
            parser.error(f"{pattern} is no problem of the tuned half with {LEAST_SIZE} variables")
        cases = [case for case in cases if any(case in found for found in named.values())]
    if lacking := sum(case.build is None for case in cases):
        print(f"Left out for want of --pyomo FOLDER: {lacking} of the problems.", file=sys.stderr)
    options = {"batch": False} if a.batch == "off" else {}
    contest(steering(50).programme(), 1, a.tolerance, options)  # so that no run pays for imports
    print(f"{'':36} {'coopt':>26} {'Ipopt':>26} {'ratios':>13}")
    print(f"{'':26} variables", *["iterations  set-up   solve"] * 2, " solve   both     gap status")
    halves = {}
    for case in (case for case in cases if case.build):
        outcome = contest(case.build().programme, a.pairs, a.tolerance, options)
        halves.setdefault(half(case.name), []).append(outcome)
        if half(case.name) == "tuned":
            show(case, outcome)
    for name, contests in halves.items():
        summarise(name, contests)


if __name__ == "__main__":
    main()
