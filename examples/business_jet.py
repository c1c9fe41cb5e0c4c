"""Sobieski's supersonic business jet, on the four disciplines that GEMSEO ships.

The longest range is 3963.38 nautical miles. Run this file, or `coopt solve` on it, with
`--set seed=1` for a random design to start from. The problem is from Sobieszczanski-Sobieski, Agte
and Sandusky, "Bi-Level Integrated System Synthesis", and the bounds from GEMSEO's design space.
"""

import numpy as np
from gemseo.problems.mdo.sobieski import disciplines as sobieski

from coopt import Constraint, Coupling, EvaluationError, Objective, Problem, Variable, solve
from coopt.adapters import from_gemseo

DESIGN = {
    # thickness ratio, altitude, Mach number, aspect ratio, sweep, wing area
    "x_shared": ([0.01, 30000, 1.4, 2.5, 40, 500], [0.09, 60000, 1.8, 8.5, 70, 1500]),
    "x_1": ([0.1, 0.75], [0.4, 1.25]),  # taper, wingbox section
    "x_2": (0.75, 1.25),  # skin friction
    "x_3": (0.1, 1),  # throttle
}
COUPLINGS = {  # y_ij goes from discipline i to discipline j
    "y_12": ([24850, 0.45], [77250, 1.5]),
    "y_14": ([24850, -7700], [77100, 45000]),
    "y_21": (24850, 77250),
    "y_23": (3365, 26400),
    "y_24": (0.44, 11.13),
    "y_31": (2960, 10185),
    "y_32": (0.235, 0.795),
    "y_34": (0.44, 1.98),
}


class Mission(sobieski.SobieskiMission):
    """Where the fuel outweighs the aircraft, Breguet's formula has no logarithm to take."""

    def _run(self, input_data):
        try:
            return super()._run(input_data)
        except ValueError as error:
            raise EvaluationError(f"no range: {error}") from error


def problem(seed=None):
    """Sizes and starts come from the models. With a seed, the design starts at random."""
    random = np.random.default_rng(seed)
    v = {}
    for name, (lower, upper) in (DESIGN | COUPLINGS).items():
        start = random.uniform(lower, upper) if seed is not None and name in DESIGN else None
        v[name] = Variable(name, start=start, lower=lower, upper=upper)

    def department(name, model, number):
        """Structure is 1, aerodynamics 2 and propulsion 3, in GEMSEO's names."""
        return from_gemseo(
            model,
            name,
            shared=[v["x_shared"], *(v[y] for y in COUPLINGS if y.endswith(number))],
            local=[v[f"x_{number}"]],
            outputs=[
                Constraint(f"g_{number}", upper=0),
                *(Coupling(v[y]) for y in COUPLINGS if y.startswith(f"y_{number}")),
            ],
        )

    mission = from_gemseo(
        Mission,
        "mission",
        shared=[v["x_shared"], v["y_14"], v["y_24"], v["y_34"]],
        outputs=[Objective("range", weight=-1)],
        rename={"y_4": "range"},
    )
    return Problem(
        [
            department("structure", sobieski.SobieskiStructure, "1"),
            department("aerodynamics", sobieski.SobieskiAerodynamics, "2"),
            department("propulsion", sobieski.SobieskiPropulsion, "3"),
            mission,
        ]
    )


if __name__ == "__main__":
    result = solve(problem(), workers=2)
    print(f"{result.status}: {-result.objective:.2f} nautical miles")
