"""The search over choices against enumeration: its answers, and what they cost.

python benchmarks/choices.py [SEEDS]
"""

import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from statistics import median

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.catalogue_problems import Seeded, vessel

from coopt import Discipline, Problem, solve

DERIVATIVES = ("casadi", "finite-difference")


def continuous(problem):
    def relaxed(variables):
        return [
            replace(v, integer=False)
            if v.choices is None
            else replace(v, choices=None, lower=min(v.choices), upper=max(v.choices))
            for v in variables
        ]

    return Problem(
        Discipline(
            d.name,
            d.function,
            shared=relaxed(d.shared),
            local=relaxed(d.local),
            outputs=d.outputs,
            derivatives=d.derivatives,
        )
        for d in problem.disciplines
    )


def runs(result):
    return sum(calls["function"] for calls in result.evaluations.values())


def measured(problem):
    """The result, its relaxations, and its runs over those of one continuous solve."""
    result, once = (solve(each, workers=0) for each in (problem, continuous(problem)))
    return result, result.history[-1]["node"] + 1, runs(result) / runs(once)


def agrees(result, expected):
    if expected is None:
        return result.status == "infeasible"
    return result.success and abs(result.objective - expected[0]) <= 1e-5 * max(expected[0], 1)


def main(seeds):
    for derivatives in DERIVATIVES:
        result, nodes, ratio = measured(vessel(derivatives=derivatives))
        print(
            f"vessel, {derivatives}: {result.status} {result.objective:.3f}, {nodes} relaxations, "
            f"{runs(result)} runs, {ratio:.1f} times a continuous solve's"
        )
    problems = [(seeded, seeded.enumerated()) for seeded in map(Seeded, range(seeds))]
    for derivatives in DERIVATIVES:
        results, nodes, ratios = zip(
            *(measured(seeded.problem(derivatives=derivatives)) for seeded, _ in problems),
            strict=True,
        )
        wrong = [k for k, result in enumerate(results) if not agrees(result, problems[k][1])]
        print(
            f"{seeds} seeds, {derivatives}: {seeds - len(wrong)} agree, and not {wrong}; "
            f"{dict(Counter(result.status for result in results))}; relaxations: median "
            f"{median(nodes)}, most {max(nodes)}; runs: median {median(ratios):.1f} times"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
