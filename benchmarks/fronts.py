"""Evaluations of `pareto`, against those that pymoo's NSGA-II needs for 99% of its hypervolume.

    python benchmarks/fronts.py [PROBLEM...] [--points N] [--seeds N]

The problems are pymoo's own, begun in the middle of their bounds. With "differences" coopt has only
the function, as NSGA-II has. With "given" it also has a Jacobian, which counts as one evaluation,
as an adjoint's does. NSGA-II has its defaults, and is judged by its population of 100: the median
over the seeds. Hypervolumes are to 1.1 times the ranges of coopt's front. "of true" is our front's
hypervolume over that of pymoo's closed-form front, where it has one.
"""

import argparse

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.hv import HV
from pymoo.problems import get_problem
from scipy.optimize import approx_fprime

import coopt
from coopt import Constraint, Discipline, Objective, Problem, Variable

PROBLEMS = ("zdt1", "zdt2", "zdt3", "dtlz2", "bnh", "welded_beam")
CLOSED_FORM = ("zdt1", "zdt2", "zdt3", "bnh")
MOST = 60_000


def wrapped(peer, names, given):
    def values(x):
        return np.concatenate(peer.evaluate(x, return_values_of=["F", "G"]))

    def named(rows):
        limits = {"g": rows[len(names) :]} if peer.n_ieq_constr else {}
        return dict(zip(names, rows, strict=False)) | limits

    def jacobian(v):
        steps = 1e-8 * (peer.xu - peer.xl) * np.where(v["x"] > (peer.xl + peer.xu) / 2, -1, 1)
        return {n: {"x": rows} for n, rows in named(approx_fprime(v["x"], values, steps)).items()}

    x = Variable("x", peer.n_var, start=(peer.xl + peer.xu) / 2, lower=peer.xl, upper=peer.xu)
    limits = [Constraint("g", peer.n_ieq_constr, upper=0)] if peer.n_ieq_constr else []
    discipline = Discipline(
        "all",
        lambda v: named(values(v["x"])),
        local=[x],
        outputs=[*map(Objective, names), *limits],
        jacobian=jacobian if given else None,
    )
    return Problem([discipline])


def needed(peer, volume, target, seed):
    algorithm = NSGA2().setup(peer, termination=("n_eval", MOST), seed=seed)
    while algorithm.has_next():
        algorithm.next()
        values, feasible = algorithm.opt.get("F", "feas")
        if feasible.any() and volume(values[feasible]) >= target:
            return algorithm.evaluator.n_eval
    return np.inf


def row(name, given, points, seeds):
    peer = get_problem(name)
    names = list("abc"[: peer.n_obj])
    front = coopt.pareto(wrapped(peer, names, given), names, points=points, workers=0)
    ours = np.array([front.table()[name] for name in names]).T
    ours = ours[np.isfinite(ours).all(axis=1)]
    runs = front.evaluations["all"]["function"] + front.evaluations["all"]["jacobian"]
    cells = [name, peer.n_var, "given" if given else "differences", len(ours), runs]
    if len(ours) < 2:
        return [*cells, front.message, "", ""]

    def volume(values):
        return HV(ref_point=np.full(len(names), 1.1))((values - ours.min(0)) / np.ptp(ours, axis=0))

    theirs = np.median([needed(peer, volume, 0.99 * volume(ours), seed) for seed in range(seeds)])
    true = f"{volume(ours) / volume(peer.pareto_front()):.2f}" if name in CLOSED_FORM else ""
    if np.isinf(theirs):
        return [*cells, f"over {MOST}", f"under {runs / MOST:.3f}", true]
    return [*cells, f"{theirs:.0f}", f"{runs / theirs:.3f}", true]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--points", type=int, default=11)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    print("| problem | variables | derivatives | points | coopt | NSGA-II | ratio | of true |")
    print("|---" * 8 + "|")
    for name in arguments.problems or PROBLEMS:
        for given in (False, True):
            cells = row(name, given, arguments.points, arguments.seeds)
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
