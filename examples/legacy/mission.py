"""The performance department: an OpenMDAO component for the fuel of a 5000 km flight."""

import numpy as np
import openmdao.api as om

from coopt import Coupling, Objective, Variable
from coopt.adapters import from_openmdao

BODY_AND_PAYLOAD = 52000.0  # kg
RANGE, SPEED, CONSUMPTION = 5.0e6, 230.0, 1.6e-4  # m, m/s, weight of fuel per thrust and second


class Breguet(om.ExplicitComponent):
    def setup(self):
        self.add_input("m_wing", 9000.0, units="kg")
        self.add_input("LoD", 16.0)
        self.add_output("fuel", units="kg")
        self.add_output("MTOW", units="kg")
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs):
        landing = BODY_AND_PAYLOAD + inputs["m_wing"]
        outputs["MTOW"] = landing * np.exp(RANGE * CONSUMPTION / (SPEED * inputs["LoD"]))
        outputs["fuel"] = outputs["MTOW"] - landing


problem = from_openmdao(
    Breguet,
    "mission",
    shared=[Variable("wing_mass"), Variable("lift_to_drag")],
    outputs=[Objective("fuel"), Coupling(Variable("takeoff_mass", start=75000))],
    rename={"m_wing": "wing_mass", "LoD": "lift_to_drag", "MTOW": "takeoff_mass"},
)
