"""The problem of this run folder, whose minimum is 1. Run alone in a folder, it makes another."""

from pathlib import Path

from coopt import Discipline, Objective, Problem, Variable, solve


def function(v):
    return {"f": 1 + 5 * (v["y"] - 3) ** 2 + (v["x"] - v["y"]) ** 2}


x, y = Variable("x", start=1, lower=0), Variable("y", start=7)
problem = Problem(
    [Discipline("part", function, shared=[x], local=[y], outputs=[Objective("f")], journal=True)]
)

if __name__ == "__main__":
    solve(problem, workers=0, max_iterations=2, run_dir=Path(__file__).parent)
