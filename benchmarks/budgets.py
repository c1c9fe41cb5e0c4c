"""What half the runs buy: how often `best` is feasible and has half of the optimum's gain.

    python benchmarks/budgets.py [PROBLEM...] [--rings FIRST:STOP] [--starts N]
        [--share 0.5] [--order N]

Each problem is solved from each analysed start with no budget, as a black box and with its
derivatives. Where that takes ten iterations or more, it is solved again with each discipline capped
at that share of its runs. The starts are SLSQP's, and `best` is judged by running the functions
here. The rings of seeds below 200 were looked at while the projection was written.
"""

import argparse
import logging

import numpy as np
from budgets_cases import Whole, problems, with_derivatives

import coopt

ITERATIONS = 10
KINDS = {0: "black box", 1: "Jacobians", 2: "Hessians"}  # by the order of the derivatives given
# The violation that counts as none, relative to a limit or to 1. coopt's own test is in its scales.
FEASIBLE = 1e-5


def starts(name, problem, count):
    """Analyses of feasible designs. A seed that gives none, or an earlier one, is passed over."""
    whole, seen = Whole(problem), []
    declared = whole.flat(coopt.solve(problem, workers=0, max_iterations=0))
    for seed in range(count):
        try:
            x = whole.feasible_start(declared, seed, 1e-3 if name == "wing" else 1e-7)
        except (coopt.EvaluationError, ValueError):
            continue
        values = {(d, n) if d else n: v.squeeze() for (d, n), v in whole.named(x).items()}
        today = coopt.analyse(problem, start=values, workers=0)
        if today.feasible and not any(np.allclose(x, other) for other in seen):
            seen.append(x)
            yield seed, today


def gain(problem, today, share):
    """The free solve, and the share of its gain that `best` has. None if it does not count."""
    free = coopt.solve(problem, workers=0, start=today, max_iterations=100)
    if not free.success or free.iterations < ITERATIONS or free.objective >= today.objective:
        return free, None
    caps = {name: int(share * calls["function"]) for name, calls in free.evaluations.items()}
    capped, whole = (
        coopt.solve(problem, workers=0, start=today, max_evaluations=caps),
        Whole(problem),
    )
    assert all(calls["function"] <= caps[name] for name, calls in capped.evaluations.items())
    if capped.best is None or whole.violation(x := whole.flat(capped.best)) > FEASIBLE:
        return free, -np.inf
    return free, (today.objective - whole.values(x)[0]) / (today.objective - free.objective)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM")
    parser.add_argument("--rings", default="200:210")
    parser.add_argument("--starts", type=int, default=2)
    parser.add_argument("--share", type=float, default=0.5)
    parser.add_argument("--order", type=int, choices=KINDS, action="append")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    every, gains = problems(range(*map(int, options.rings.split(":")))), {}
    for name in options.problems or every:
        problem = every[name]()
        for seed, today in starts(name, problem, options.starts):
            for order in options.order or KINDS:
                if (posed := with_derivatives(problem, order)) is None:
                    continue
                kind, (free, found) = KINDS[order], gain(posed, today, options.share)
                runs = max(calls["function"] for calls in free.evaluations.values())
                cost = f"{free.status}, {free.iterations} iterations, {runs} runs"
                said = "does not count" if found is None else f"gain {found:.3f}"
                print(f"{name:14} start {seed} {kind}: {cost}: {said}", flush=True)
                if found is not None:
                    gains.setdefault(kind, []).append(found)
    for kind, found in gains.items():
        met, unusable = sum(own >= 0.5 for own in found), found.count(-np.inf)
        print(
            f"{kind}: {met} of {len(found)} have half the gain, and {unusable} no feasible best.",
            end=" ",
        )
        print(f"The median gain is {np.median(found):.2f}")


if __name__ == "__main__":
    main()
