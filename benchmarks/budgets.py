"""What half the runs buy: how often `best` is feasible and has half of the optimum's gain.

    python benchmarks/budgets.py [PROBLEM...] [--rings FIRST:STOP] [--starts N] [--share 0.5]

Each problem is solved from each start with no budget, with its Jacobians and as a black box. Where
that takes ten iterations or more, it is solved again with each discipline capped at that share of
its runs. The starts are SLSQP's, and `best` is judged by running the functions here.
"""

import numpy as np
from budgets_cases import Whole

import coopt

ITERATIONS = 10
# The violation that counts as none, relative to a limit or to 1. coopt's own test is in its scales.
FEASIBLE = 1e-5


def starts(name, problem, count):
    """Feasible designs, each with its objective. A seed that gives none is passed over."""
    whole = Whole(problem)
    declared = whole.flat(coopt.solve(problem, workers=0, max_iterations=0))
    for seed in range(count):
        try:
            x = whole.feasible_start(declared, seed, 1e-3 if name == "wing" else 1e-7)
        except (coopt.EvaluationError, ValueError):
            continue
        if whole.violation(x) <= FEASIBLE:
            yield (
                seed,
                {(d, n) if d else n: v for (d, n), v in whole.named(x).items()},
                whole.values(x)[0],
            )


def gain(problem, start, first, share):
    """The share of the gain that `best` has, and the uncapped result. None if that is too quick."""
    full = coopt.solve(problem, workers=0, start=start, max_iterations=100)
    if not full.success or full.iterations < ITERATIONS or full.objective >= first:
        return None, full
    caps = {name: int(share * calls["function"]) for name, calls in full.evaluations.items()}
    capped, whole = (
        coopt.solve(problem, workers=0, start=start, max_evaluations=caps),
        Whole(problem),
    )
    assert all(calls["function"] <= caps[name] for name, calls in capped.evaluations.items())
    if capped.best is None or whole.violation(x := whole.flat(capped.best)) > FEASIBLE:
        return np.nan, full
    return (first - whole.values(x)[0]) / (first - full.objective), full
