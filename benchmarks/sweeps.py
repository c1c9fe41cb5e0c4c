"""Runs of a warm sweep of 20 points, against those of 20 cold solves.

    python benchmarks/sweeps.py [SWEEP...] [--derivatives analytic|differences]

Runs are function calls and Jacobians, summed over the disciplines, up to coopt's own stop. Each
cold solve has a new `Solver`. "differs" is the largest relative difference of the two objectives.
"""

import argparse
import copy

import numpy as np
from runs_cases import CASES

import coopt
from coopt import Constraint, Discipline, Objective, Problem, Variable

POINTS = 20


def cantilever():
    """Five segments of a stepped beam, with the load as a parameter."""

    def beam(v):
        width, height, arms = v["width"], v["height"], np.arange(5, 0, -1)
        bending = (arms**3 - (arms - 1) ** 3) / (width * height**3)
        return {
            "volume": width @ height,
            "stress": 6 * v["load"] * arms / (width * height**2),
            "deflection": 4 * v["load"] / 2e11 * bending.sum(),
            "slenderness": height / width,
        }

    local = [
        Variable("width", 5, start=0.05, lower=0.01, upper=0.1),
        Variable("height", 5, start=0.5, lower=0.05, upper=1),
    ]
    outputs = [
        Objective("volume"),
        Constraint("stress", 5, upper=1.4e8),
        Constraint("deflection", upper=0.027),
        Constraint("slenderness", 5, upper=20),
    ]
    return Problem(
        [Discipline("beam", beam, local=local, outputs=outputs, parameters={"load": 5e4})]
    )


SWEEPS = {
    "sellar": (CASES["sellar"].build, "first:margin", 0, 1.5),
    "speed-reducer": (CASES["speed-reducer"].build, "teeth", 17, 20),
    "jet": (CASES["jet"].build, "g_1", -0.03, 0.03),
    "wing": (CASES["wing"].build, "stress", 2.6e8, 3.6e8),
    "ten": (CASES["ten"].build, "size", 4, 8),
    "cantilever": (cantilever, "load", 3e4, 9e4),
}


def as_given(problem, analytic):
    disciplines = [copy.copy(discipline) for discipline in problem.disciplines]
    for discipline in disciplines:
        discipline.hessian = None
        discipline.jacobian = discipline.jacobian if analytic else None
    return Problem(disciplines)


def runs(results):
    counts = [own for result in results for own in result.evaluations.values()]
    return sum(own["function"] + own["jacobian"] for own in counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sweeps", nargs="*", metavar="SWEEP", help=", ".join(SWEEPS))
    parser.add_argument("--derivatives", choices=["analytic", "differences"])
    arguments = parser.parse_args()
    print("| sweep | over | derivatives | warm | cold | ratio | successes | differs |")
    print("|---" * 8 + "|")
    for name in arguments.sweeps or SWEEPS:
        build, varied, first, last = SWEEPS[name]
        values = np.linspace(first, last, POINTS)
        kinds = ["analytic"] * all(d.jacobian for d in build().disciplines) + ["differences"]
        for kind in (kind for kind in kinds if arguments.derivatives in (None, kind)):
            problem = as_given(build(), kind == "analytic")
            warm = coopt.sweep(problem, {varied: values}, workers=0).results
            cold = [coopt.solve(problem, changes={varied: value}, workers=0) for value in values]
            gap = max(abs(w.objective / c.objective - 1) for w, c in zip(warm, cold, strict=True))
            solved = " and ".join(str(sum(r.success for r in each)) for each in (warm, cold))
            row = name, varied, kind, runs(warm), runs(cold), f"{runs(warm) / runs(cold):.2f}"
            print(f"| {' | '.join(map(str, row))} | {solved} | {gap:.0e} |", flush=True)


if __name__ == "__main__":
    main()
