"""Runs of black boxes that exchange wide couplings, beside the best MDF.

    python benchmarks/wide.py FOLDER [PROBLEM...] [--widths 10 50 200 1000]
        [--mixings reuse anderson aitken] [--digits 7]

FOLDER holds `wide_cases.py`, with the wing, the wall, the peer and the test of arrival: the latest
runs agree on a design within 1e-4 of the optimum, with limits and couplings met to 1e-6. The peer
is SLSQP over Gauss-Seidel sweeps, with the fewest runs among 24 scalings and tolerances for each
mixing (with no mixing it is left out). coopt is given no scale and no option. Runs are the mean
over the disciplines. With `--digits`, coopt also solves with every output printed to so many.

The wing and the wall were looked at while the method was written. The bearing was not.
"""

import argparse
import sys
import warnings
from contextlib import suppress

import numpy as np
from wide_bearing import bearing

import coopt

STRENGTHS = {"wing": 4, "wall": 2}


def made(cases, name, width):
    if name == "bearing":
        return bearing(cases, width)
    return cases.make(name, width, STRENGTHS[name], rows=name == "wing")


def reference(cases, case):
    """By tightly converged differences, since a complex step for each entry is slow when wide."""
    for size in (100.0, 10.0, 1.0):  # of the objective. SLSQP may step to where no analysis exists
        tight = cases.Mdf(case, cases.Tally(case), False, "reuse", tolerance=1e-12, step=1e-6)
        with suppress(cases.Stop):
            return cases.slsqp(case, tight, size=size, ftol=1e-9 * size)[0]
    raise SystemExit(f"SLSQP finds no optimum of the {case.name}")


def printing(function, digits):
    def run(v):
        outputs = function(v).items()
        return {k: np.array([float(f"{x:.{digits}g}") for x in np.ravel(a)]) for k, a in outputs}

    return run


def ours(cases, case, optimum):
    tally = cases.Tally(case, optimum, stop=False)
    result = coopt.solve(cases.problem(case, tally), workers=0, max_iterations=200)
    form = result.problem.get("couplings", "idf")
    ending = (
        f"{tally.counts[0]:.0f} to stop ({result.status}, {form}, error "
        f"{result.objective / optimum - 1:.0e}, {result.rounds / result.iterations:.0f} rounds)"
    )
    return tally.reached[0] if tally.reached else np.nan, ending


def row(cases, name, width, options):
    case, peer = made(cases, name, width), np.nan
    optimum = reference(cases, case)
    arrived, ending = ours(cases, case, optimum)
    with suppress(TypeError):  # no set-up has arrived
        peer = cases.best_mdf(case, False, optimum, options.mixings, options.budget)[0][0]
    text = f"{name} {width}: {arrived:.0f} / MDF {peer:.0f} = {arrived / peer:.2f}; {ending}"
    if options.digits:
        for code in case.codes:
            code.function = printing(code.function, options.digits)
        text += f"; printed: {ours(cases, case, optimum)[1]}"
    return text


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("problems", nargs="*", default=[*STRENGTHS, "bearing"])
    parser.add_argument("--widths", nargs="+", type=int, default=[10, 50, 200, 1000])
    parser.add_argument("--mixings", nargs="*", default=["reuse", "anderson", "aitken"])
    parser.add_argument("--budget", type=int, default=3000, help="of runs, for one set-up of MDF")
    parser.add_argument("--digits", type=int)
    options = parser.parse_args()
    sys.path.insert(0, options.folder)
    import wide_cases

    warnings.simplefilter("ignore", RuntimeWarning)  # SLSQP's, when it clips a step to the bounds
    for width in options.widths:
        for name in options.problems:
            print(row(wide_cases, name, width, options), flush=True)


if __name__ == "__main__":
    main()
