"""A chain of disciplines, each sharing a joint with the next: the master is large and sparse."""

import numpy as np

from coopt import Constraint, Discipline, Objective, Problem, Variable

JOINT = 10  # variables


def segment(v):
    import casadi

    stretch = v["right"] - v["left"]
    return {
        "cost": casadi.sumsqr(v["shape"] - v["target"]) + casadi.sumsqr(stretch),
        "fit": v["shape"] + v["shape"] ** 3 - (v["left"] + v["right"]) / 2,
        "strain": casadi.sumsqr(stretch),
    }


def chain(disciplines):
    """The two ends have one neighbour, so their outer joints are local."""
    random = np.random.default_rng(0)
    joints = [Variable(f"joint.{k}", JOINT, start=0) for k in range(disciplines + 1)]
    ends = (joints[0], joints[-1])
    shape = Variable("shape", JOINT, start=0, lower=-0.5, upper=0.5)
    return Problem(
        Discipline(
            f"segment.{k}",
            segment,
            shared=[joint for joint in joints[k : k + 2] if joint not in ends],
            local=[shape, *(joint for joint in joints[k : k + 2] if joint in ends)],
            outputs=[
                Objective("cost"),
                Constraint("fit", JOINT, equals=0),
                Constraint("strain", upper=0.3),
            ],
            parameters={"target": random.uniform(-1, 1, JOINT)},
            rename={"left": joints[k].name, "right": joints[k + 1].name},
            derivatives="casadi",
        )
        for k in range(disciplines)
    )
