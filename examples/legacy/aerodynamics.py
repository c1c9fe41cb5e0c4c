"""The aerodynamics department: a Python function for the drag in cruise at Mach 0.78."""

import numpy as np

from coopt import Constraint, Coupling, Discipline, Variable

MACH, COS_SWEEP, GRAVITY = 0.78, np.cos(np.radians(25)), 9.80665


def aerodynamics(v):
    span, area, ratio = v["span"], v["area"], v["thickness_ratio"]
    weight = GRAVITY * v["takeoff_mass"]
    pressure = 22632 * np.exp((11000 - v["altitude"]) / 6342)
    lift = 0.9 * weight / (0.7 * pressure * MACH**2 * area)  # a coefficient, in mid-cruise

    friction = 1.6 / area + 0.0062 * (1 + 2.7 * ratio + 100 * ratio**4)  # body, and wing
    induced = lift**2 * area / (np.pi * 0.8 * span**2)
    divergence = 0.95 / COS_SWEEP - ratio / COS_SWEEP**2 - lift / (10 * COS_SWEEP**3)  # Korn
    wave = 20 * np.maximum(MACH - divergence + 0.108, 0) ** 4  # Lock
    return {
        "lift_to_drag": lift / (friction + induced + wave),
        "stall_speed": np.sqrt(2 * weight / (1.225 * area * 2.4)),
    }


problem = Discipline(
    "aerodynamics",
    aerodynamics,
    shared=[
        Variable("span", units="m"),
        Variable("area", units="m**2"),
        Variable("thickness_ratio"),
        Variable("takeoff_mass", units="kg"),
    ],
    local=[Variable("altitude", start=10000, lower=9000, upper=12500, units="m")],
    outputs=[
        Coupling(Variable("lift_to_drag", lower=5, upper=30)),
        Constraint("stall_speed", upper=62, units="m/s"),
    ],
)
