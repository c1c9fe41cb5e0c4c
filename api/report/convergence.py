"""The plots of how a run converged."""

from collections.abc import Iterator

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.results.what_if import SUM, goal_of
from coopt.protocol.declarations import Floats
from coopt.report.charts import chart, legend
from coopt.report.markup import Content, Markup, figure, note, tag


def convergence(result: Result) -> Iterator[Markup]:
    x, goal = column(result, "iteration"), goal_of(result.problem)
    restoring = [row["iteration"] for row in result.history if row["phase"] == "restoration"]

    def plot(title: str, lines: list[Floats], remark: Content, logarithmic: bool) -> Markup:
        drawn = chart(
            title, x, np.array(lines), shaded=restoring, logarithmic=logarithmic, height=200
        )
        return figure(title, remark, drawn)

    errors = ["infeasibility", "optimality"]
    name = "the sum that is minimised" if goal.name == SUM else goal.name
    name += f", in {goal.units}" if goal.units else ""
    yield tag(
        "div",
        "figures",
        plot("Objective", [column(result, "objective") / goal.weight], name, False),
        plot("Errors", [column(result, error) for error in errors], legend(errors), True),
        plot("Step", [column(result, "step")], "the share of the full step taken", True),
    )
    if "node" in result.history[-1]:
        yield note(
            "The curves here and below pass through each relaxation of the search over choices. "
            "They end at the last one, which need not be the result."
        )
    if any((column(result, error) == 0).any() for error in errors):
        yield note("An error of exactly 0 is not drawn.")
    if restoring:
        yield note("In the shaded iterations the run only sought to meet the constraints.")


def column(result: Result, key: str) -> Floats:
    """One field of the history as an array, with NaN where a row has no value."""
    return np.array([row.get(key) for row in result.history], dtype=np.float64)
