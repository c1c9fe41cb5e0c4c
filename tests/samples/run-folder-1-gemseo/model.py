"""A GEMSEO discipline, and its journal."""

from gemseo.core.discipline.discipline import Discipline

from coopt import Constraint, Objective, Problem, Variable
from coopt.adapters import from_gemseo


class Part(Discipline):
    def __init__(self):
        super().__init__()
        self.io.input_grammar.update_from_names(["x", "y"])
        self.io.output_grammar.update_from_names(["f", "c"])

    def _run(self, input_data):
        x, y = input_data["x"], input_data["y"]
        return {"f": x**2 + y**2, "c": x * y}


problem = Problem(
    [
        from_gemseo(
            Part(),
            "part",
            shared=[Variable("x", start=3, lower=0.1)],
            local=[Variable("y", start=7, lower=0.1)],
            outputs=[Objective("f"), Constraint("c", lower=4)],
            journal=True,
        )
    ]
)

optimum = 8.0  # x = y = 2
keywords = {}


def stop(row):
    return row["iteration"] == 3
