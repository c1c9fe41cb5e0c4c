"""An OpenMDAO component, and its journal."""

import openmdao.api as om

from coopt import Constraint, Objective, Problem, Variable
from coopt.adapters import from_openmdao


class Part(om.ExplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_input("y")
        self.add_output("f")
        self.add_output("c")

    def compute(self, inputs, outputs):
        outputs["f"] = inputs["x"] ** 2 + inputs["y"] ** 2
        outputs["c"] = inputs["x"] * inputs["y"]


problem = Problem(
    [
        from_openmdao(
            Part,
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
