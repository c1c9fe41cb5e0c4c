"""Runs of codes that exchange wide couplings, beside the best MDF.

    python benchmarks/wide.py FOLDER [PROBLEM...] [--widths 10 50 200 1000] [--starts 5]
        [--digits 7 | --vjp]

FOLDER holds `wide_cases.py`, with the wing, the wall, the peer and the test of arrival: the latest
runs agree on a design within 1e-4 of the optimum, with limits and couplings met to 1e-6. The peer
is SLSQP over Gauss-Seidel sweeps, with the fewest runs among 24 scalings and tolerances for each of
three mixings. Its results are kept in .cache/wide, until `--fresh`. coopt is given no scale and no
option. Runs are the mean over the disciplines. With `--digits`, coopt also solves with every output
printed to so many.

With `--vjp` the codes give products too, which count as runs do, and the wing's stresses are two
aggregates. The peer is then that of `wide_adjoint.py`.

Each further start moves every variable by up to a tenth of its range, for the peer too. The problem
`openaerostruct` is run only if it is named. It has one width, and its optimum is the published one.
It is slow, so its peer has only the mixing that is best on every other problem.

The wings and the wall were looked at while the method was written. The bearing was not.
"""

import argparse
import json
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from wide_adjoint import best_adjoint, with_products
from wide_bearing import bearing
from wide_openaerostruct import SPLIT, split_wing

import coopt

STRENGTHS = {"wing": 4, "wall": 2}
MIXINGS = ("reuse", "anderson", "aitken")
BUDGET = 3000  # of runs, for one set-up of MDF
CACHE = Path(__file__).resolve().parent.parent / ".cache" / "wide"


def made(cases, name, width, vjp, start):
    if name in STRENGTHS:
        case = cases.make(name, width, STRENGTHS[name], rows=name == "wing" and not vjp)
    else:
        case = bearing(cases, width) if name == "bearing" else split_wing(cases)
    if start:
        shift = np.random.default_rng(start).uniform(-0.1, 0.1, case.x0.size)
        case.x0 = np.clip(case.x0 + shift * (case.upper - case.lower), case.lower, case.upper)
        case.design = {k: (x, *case.design[k][1:]) for k, x in case.named(case.x0).items()}
    return case


def reference(cases, case):
    """By tightly converged differences, since a complex step for each entry is slow when wide."""
    if case.name == "openaerostruct":
        return SPLIT.optimum
    for size in (100.0, 10.0, 1.0):  # of the objective. SLSQP may end far from feasible
        tight = cases.Mdf(case, cases.Tally(case), False, "reuse", tolerance=1e-12, step=1e-6)
        with suppress(cases.Stop):
            objective = cases.slsqp(case, tight, size=size, ftol=1e-9 * size)[0]
            limited = [(tight.v[k], sides) for k, sides in case.limits.items()]
            if all(np.allclose(v, np.clip(v, *sides), atol=1e-6) for v, sides in limited):
                return objective
    raise SystemExit(f"SLSQP finds no optimum of the {case.name}")


def printing(function, digits):
    def run(v):
        outputs = function(v).items()
        return {k: np.array([float(f"{x:.{digits}g}") for x in np.ravel(a)]) for k, a in outputs}

    return run


def cached_peer(cases, case, width, vjp, start, fresh):
    """The optimum, the peer's runs and products, and its set-up."""
    path = CACHE / f"{case.name}-{width}{'-vjp' * vjp}{f'-{start}' * bool(start)}.json"
    if fresh or not path.exists():
        optimum = reference(cases, case)
        if vjp:
            found = best_adjoint(cases, case, optimum, BUDGET)
        else:
            mixings = MIXINGS[:1] if case.name == "openaerostruct" else MIXINGS
            found = cases.best_mdf(case, False, optimum, mixings, BUDGET)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps([optimum, *found]))
    return json.loads(path.read_text())


def shown(counts):
    return " + ".join(f"{count:.0f}" for count in counts if count) if counts else "never"


def ours(cases, case, optimum, vjp):
    tally = cases.Tally(case, optimum, stop=False)
    problem = with_products(cases, case, tally) if vjp else cases.problem(case, tally)
    result = coopt.solve(problem, workers=0, max_iterations=200)
    form = result.problem.get("couplings", "idf")
    ending = (
        f"{shown(tally.counts)} to stop ({result.status}, {form}, error "
        f"{result.objective / optimum - 1:.0e}, {result.rounds / result.iterations:.0f} rounds)"
    )
    return tally.reached, ending


def row(cases, name, width, start, options):
    """Prints it, and returns the ratio."""
    case = made(cases, name, width, options.vjp, start)
    optimum, peer, setup = cached_peer(cases, case, width, options.vjp, start, options.fresh)
    arrived, ending = ours(cases, case, optimum, options.vjp)
    ratio = sum(arrived or [np.inf]) / sum(peer or [BUDGET])
    text = f"{name} {width}: {shown(arrived)} / MDF {shown(peer)} ({setup}) = {ratio:.2f}; {ending}"
    if options.digits:
        for code in case.codes:
            code.function = printing(code.function, options.digits)
        text += f"; printed: {ours(cases, case, optimum, False)[1]}"
    print(text, flush=True)
    return ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("problems", nargs="*", default=[*STRENGTHS, "bearing"])
    parser.add_argument("--widths", nargs="+", type=int, default=[10, 50, 200, 1000])
    parser.add_argument("--starts", type=int, default=1)
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--digits", type=int)
    kinds.add_argument("--vjp", action="store_true")
    parser.add_argument("--fresh", action="store_true", help="run the peers again")
    options = parser.parse_args()
    sys.path.insert(0, options.folder)
    import wide_cases

    warnings.simplefilter("ignore", RuntimeWarning)  # SLSQP's, when it clips a step to the bounds
    for name in options.problems:
        for width in [18] if name == "openaerostruct" else options.widths:
            ratios = [row(wide_cases, name, width, k, options) for k in range(options.starts)]
            if options.starts > 1:
                print(f"{name} {width}: the median ratio is {np.median(ratios):.2f}")


if __name__ == "__main__":
    main()
