"""Runs of each discipline to reach the optimum: coopt against the best of OpenMDAO and GEMSEO.

    python benchmarks/runs.py [PROBLEM...] [--derivatives analytic|differences]
        [--starts 5] [--fresh]

A solver has arrived when the disciplines' latest runs agree on a design within 1e-4 of the optimum,
with constraints and couplings met to 1e-6. The peer is the one with the fewest calls in all, of
OpenMDAO and GEMSEO, MDF and IDF, with SLSQP, over four scalings of the objective and three of the
variables. coopt gets no scaling. Peers' results are kept in .cache/runs, until `--fresh`.

Each further start moves every bounded variable by up to a tenth of its range, for the peer too.
Rounds are all of the run's, with its set-up and its checks, over its iterations.
"""

import argparse
import contextlib
import copy
import io
import itertools
import json
import os
import sys
import tempfile
import warnings

import numpy as np
from runs_cases import CACHE, CASES, moved
from runs_tally import Stop, Tally

import coopt

BUDGET = 20_000  # calls in all, after which a solver has failed
UNITS = {
    "by magnitude": lambda known: known.typical,
    "by range": lambda known: np.where(
        np.isfinite(width := known.upper - known.lower) & (width > 0), width, known.typical
    ),
    "unscaled": lambda known: 1.0,
}


def best_peer(case, analytic):
    """Each attempt ends as soon as it has cost more than the best so far."""
    import runs_peers as peers

    merged = peers.unknowns(case.build())
    solvers = {"OpenMDAO": peers.with_openmdao, "GEMSEO": peers.with_gemseo}
    scales = [size / abs(case.optimum) for size in (10, 1, 100)] + [1]  # the likeliest first
    coupled = any(known.is_coupling for known in merged.values())
    formulations = ("IDF", "MDF") if coupled else ("IDF",)  # the same, with no couplings
    best = {"setup": "none arrived", "counts": None}
    for formulation, units, scale, step, framework in itertools.product(
        formulations, UNITS, scales, case.steps, solvers
    ):
        budget = Tally.total(best["counts"]) - 1 if best["counts"] else BUDGET
        tally = Tally(case, analytic, budget, stop=True)
        variables = copy.deepcopy(merged)
        for known in variables.values():
            known.unit = UNITS[units](known)
        analyses = [peers.Analysis(d, variables, scale, step) for d in tally.disciplines]
        setup = f"{framework} {formulation}, {units}, objective × {scale:.2g}"
        try:
            with contextlib.suppress(Stop), contextlib.redirect_stdout(io.StringIO()):
                solvers[framework](analyses, variables, formulation, case.feasible)
        except Exception as error:  # SLSQP cannot step back from a point that fails
            if not Tally.total(tally.counts()):  # a peer that never started has not lost
                raise
            print(f"  {setup}: {type(error).__name__}: {str(error)[:80]}", file=sys.stderr)
        if tally.reached:
            best = {"setup": setup, "counts": tally.reached}
    return best


def cached_peer(name, case, derivatives, fresh):
    path = CACHE / f"{name}-{derivatives}.json"
    if fresh or not path.exists():
        with warnings.catch_warnings(action="ignore"):
            best = best_peer(case, derivatives == "analytic")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(best))
    return json.loads(path.read_text())


def ours(case, analytic):
    """The tally at arrival, and how the run ended by its own test."""
    tally, status, rounds = Tally(case, analytic, BUDGET), "over budget", ""
    with contextlib.suppress(Stop):
        result = coopt.solve(coopt.Problem(tally.disciplines), workers=0)
        status, rounds = result.status, f"{result.rounds / result.iterations:.1f}"
    return tally.reached, f"{status} at {shown(tally.counts())} | {rounds}"


def shown(counts):
    """Functions + Jacobians, as a mean over disciplines."""
    if not counts:
        return "never"
    return " + ".join(f"{mean:.4g}" for mean in np.mean(list(counts.values()), axis=0))


def row(name, kind, start, fresh):
    """Prints it, and returns the ratio."""
    case, label = (moved(CASES[name], start), f"{name}-{start}") if start else (CASES[name], name)
    peer = cached_peer(label, case, kind, fresh)
    counts, ending = ours(case, kind == "analytic")
    totals = [Tally.total(each) if each else np.inf for each in (counts, peer["counts"])]
    ratio = totals[0] / totals[1]
    cells = [label, kind, shown(counts), shown(peer["counts"]), f"{ratio:.2f}", peer["setup"]]
    print(f"| {' | '.join(cells)} | {ending} |", flush=True)
    return ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(CASES))
    parser.add_argument("--derivatives", choices=["analytic", "differences"])
    parser.add_argument("--starts", type=int, default=1)
    parser.add_argument("--fresh", action="store_true", help="run the peers again")
    arguments = parser.parse_args()
    for name in set(arguments.problems) - CASES.keys():
        parser.error(f"there is no problem {name}: choose from {', '.join(CASES)}")
    print("Functions + Jacobians per discipline.\n")
    print("| problem | derivatives | coopt | peer | ratio | the peer | coopt's own stop | rounds |")
    print("|---" * 8 + "|")
    for name in arguments.problems or CASES:
        for kind in (
            [arguments.derivatives] if arguments.derivatives else ["analytic", "differences"]
        ):
            ratios = [row(name, kind, k, arguments.fresh) for k in range(arguments.starts)]
            if arguments.starts > 1:
                print(f"| {name}, the median | {kind} | | | {np.median(ratios):.2f} | | | |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["OPENMDAO_WORKDIR"] = scratch
        main()
