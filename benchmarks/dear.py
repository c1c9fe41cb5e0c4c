"""Runs of a dear discipline, with its `cost` or `approximation` declared and with neither.

    python benchmarks/dear.py [PROBLEM...] [--jacobians]

Runs are counted to coopt's own stop, a Jacobian as one. With a cost, each discipline in turn is 100
times as dear as the others. All are differenced, unless `--jacobians` keeps those that they have.
"""

import argparse
import os
import tempfile
import warnings
from functools import partial

import dear_cases as cases
from runs_cases import CASES

import coopt


def by_cost(build, names=None):
    problem = build()
    for name in names or [discipline.name for discipline in problem.disciplines]:
        yield problem, name, "cost", {"cost": 100}


def by_approximation(build, name, label, **others):
    problem, approximation = build()
    for kind, cheap in {label: approximation, **others}.items():
        yield problem, name, kind, {"approximation": cheap}


PROBLEMS = {
    "bowl": by_cost(cases.bowl_and_valley, ["bowl"]),
    **{name: by_cost(CASES[name].build) for name in ("jet", "wing", "sellar", "speed-reducer")},
    "ten": by_cost(CASES["ten"].build, ["member0"]),
    "fin": by_approximation(
        cases.fin, "fin", "coarse", mirrored=cases.mirrored_fin, rippled=cases.rippled_fin
    ),
    "board": by_approximation(cases.board, "heat", "coarse"),
    **{
        name: by_approximation(partial(cases.wing_section, name), "aerodynamics", "NeuralFoil")
        for name in cases.section.CONDITIONS
    },
}


def runs(result, names):
    return sum(result.evaluations[n][kind] for n in names for kind in ("function", "jacobian"))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--jacobians", action="store_true")
    arguments = parser.parse_args()
    for name in set(arguments.problems) - PROBLEMS.keys():
        parser.error(f"there is no problem {name}: choose from {', '.join(PROBLEMS)}")
    declared = partial(cases.declared, differenced=not arguments.jacobians)
    print(
        "| problem | dear | declared | runs | with neither | ratio | others' ratio | objectives |"
    )
    print("|---" * 8 + "|")
    for title in arguments.problems or PROBLEMS:
        plain = None
        for problem, name, kind, declarations in PROBLEMS[title]:
            plain = plain or coopt.solve(declared(problem, name), workers=0)
            pair = coopt.solve(declared(problem, name, **declarations), workers=0), plain
            ours, before = (runs(result, [name]) for result in pair)
            others, were = (runs(result, plain.evaluations.keys() - {name}) for result in pair)
            endings = ", ".join(f"{result.status} {result.objective:.9g}" for result in pair)
            ratios = f"{ours / before:.2f} | {others / were:.1f}"
            print(
                f"| {title} | {name} | {kind} | {ours} | {before} | {ratios} | {endings} |",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        os.environ["OPENMDAO_WORKDIR"] = scratch
        main()
