"""A light aircraft's wing section in four departments, with drag by XFOIL and free transition.

The design is five weights in per cent of the chord: three of the thickness, two of the camber.
"""

import os
import re
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from coopt import EvaluationError, Variable
from corpus.cases import Case
from corpus.departments import Department, as_problem, study
from corpus.running import charged

CONDITIONS = {"xfoil": (3e6, 0.5), "xfoil:2": (1e6, 0.8), "xfoil:3": (6e6, 0.3)}  # Re, lift
START, LOWER, UPPER = np.array(
    [[18, 17, 15, 8, 8], [10, 8, 5, 0, -5], [25, 28, 28, 20, 25]], dtype=float
)
PEERS_STEP = 1e-2  # the drag has four digits
STATIONS = (1 - np.cos(np.linspace(0, np.pi, 61))) / 2
BOX = np.linspace(0.15, 0.65, 11)  # from the front spar to the rear one
CHORD, SPAN, PAYLOAD = 1.3, 10.4, 750.0  # m, m, kg
LEAST_MOMENT, LEAST_FUEL, LEAST_REAR_SPAR = -0.07, 0.45, 0.08  # coefficient, m³, chords

COMMANDS = "PLOP\nG F\n\nLOAD section.dat\nOPER\nVISC {:g}\nITER 60\nCL {:g}\n\nQUIT\n"
# Debian's build traps a floating-point exception as it turns to plotting the finished point, so it
# writes no polar. Its last lines have the answer, and the very last has a further digit of drag.
ANSWER = re.compile(r"Cm = *(\S+) +CD =.*\s+\S+ +\S+ +(0\.\d+) .*#")
ENVIRONMENT = {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y", "GFORTRAN_ERROR_BACKTRACE": "n"}


def _depth(design, x):
    nose, middle, tail = design[:3] / 100
    weight = nose * (1 - x) ** 2 + 2 * middle * x * (1 - x) + tail * x**2
    return 2 * np.sqrt(x) * (1 - x) * weight + 0.002 * x


def outline(design):
    x, (front, rear) = STATIONS, design[3:] / 100
    camber, half = x * (1 - x) * (front * (1 - x) + rear * x), _depth(design, x) / 2
    return np.column_stack(
        [np.r_[x[::-1], x[1:]], np.r_[(camber + half)[::-1], (camber - half)[1:]]]
    )


def _aerodynamics(reynolds, lift, v):
    with tempfile.TemporaryDirectory(dir=".") as folder, charged():
        points = outline(v["design"])
        np.savetxt(Path(folder, "section.dat"), points, "%.12f", header="section", comments="")
        try:
            printed = subprocess.run(
                ["xfoil"],
                input=COMMANDS.format(reynolds, lift),
                cwd=folder,
                env=os.environ | ENVIRONMENT,
                capture_output=True,
                text=True,
                timeout=5,
            ).stdout
        except subprocess.TimeoutExpired:
            raise EvaluationError("XFOIL did not end") from None
    if "VISCAL:  Convergence failed" in printed or not (found := ANSWER.search(printed)):
        raise EvaluationError("XFOIL did not converge")
    moment, drag = map(float, found.groups())
    return {"drag": drag, "trim": 1 - moment / LEAST_MOMENT}


def _structure(v):
    """The covers carry the bending, so their mass falls with the box's depth."""
    depth = _depth(v["design"], BOX)
    return {"mass": 60 + 6 / depth.mean(), "spar": depth[-1] / LEAST_REAR_SPAR - 1}


def _tanks(v):
    section = _depth(v["design"], BOX).mean() * (BOX[-1] - BOX[0]) * CHORD**2
    return {"fuel": 0.45 * SPAN * section / LEAST_FUEL - 1}


def _performance(lift, v):
    """The thrust in newtons to fly level at this lift coefficient."""
    others = 0.008 + lift**2 / (0.85 * np.pi * SPAN / CHORD)  # the fuselage's, and the induced
    return {"thrust": 9.81 * (PAYLOAD + v["mass"]) * (v["drag"] + others) / lift}


def _departments(reynolds, lift):
    if not shutil.which("xfoil"):
        raise FileNotFoundError("xfoil is not installed")
    aerodynamics = partial(_aerodynamics, reynolds, lift)
    return [
        Department("aerodynamics", aerodynamics, margins={"trim": 1}, gives={"drag": 0.006}),
        Department("structure", _structure, margins={"spar": 1}, gives={"mass": 110.0}),
        Department("tanks", _tanks, margins={"fuel": 1}),
        Department("performance", partial(_performance, lift), "thrust", needs=("drag", "mass")),
    ]


def problem(reynolds, lift):
    design = Variable("design", len(START), start=START, lower=LOWER, upper=UPPER)
    return as_problem(_departments(reynolds, lift), design)


def _wing(reynolds, lift):
    return study(_departments(reynolds, lift), START, LOWER, UPPER, PEERS_STEP)


def xfoil_cases():
    for name, condition in CONDITIONS.items():
        yield Case(name, "programs", len(START), partial(_wing, *condition), ("black-box",))
