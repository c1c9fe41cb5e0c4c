"""`from_fmu` on each .fmu file in the folders, as co-simulation and as model exchange.

Every continuous input and parameter is a variable, at a point a little off the start values. Every
numeric output is compared with `fmpy.simulate_fmu`, and the continuous ones' derivatives with its
central differences. Model exchange is integrated to 1e-11 there. An FMU 3 whose arrays can be
resized runs once more with each length at 2, configured here by hand.
"""

import math
import xml.etree.ElementTree as ElementTree
from functools import partial
from pathlib import Path

import fmpy
import numpy as np
from adapters_checks import Evaluated, check, library_alone

from coopt import Constraint, EvaluationError, ProblemError
from coopt.adapters import from_fmu

INTERFACES = ["CoSimulation", "ModelExchange", "ScheduledExecution"]
CONTINUOUS = ("Real", "Float32", "Float64")
NOT_NUMBERS = ("String", "Binary", "Clock")
STEP = 1e-4
# The integrator's error and single precision limit how well values and differences can agree.
VALUES, DERIVATIVES = 1e-6, 1e-3


def cases(folders):
    for path in sorted(path for folder in folders for path in folder.rglob("*.fmu")):
        description = fmpy.read_model_description(path, validate=False)
        dimensions = [d for v in description.modelVariables for d in v.dimensions]
        lengths = {d.variable.name: 2 for d in dimensions if d.start is None}
        for interface in INTERFACES:
            if getattr(description, interface[0].lower() + interface[1:]):
                name = f"{path.stem}, FMI {description.fmiVersion}, {interface}"
                yield name, partial(compare, path, interface, {})
                if lengths:
                    yield f"{name}, resized", partial(compare, path, interface, lengths)


def unpacked(path, interface):
    """The FMU with that interface alone."""
    folder = fmpy.extract(path, Path(path.stem).resolve())
    tree = ElementTree.parse(file := Path(folder, "modelDescription.xml"))
    for element in list(tree.getroot()):
        if element.tag in INTERFACES and element.tag != interface:
            tree.getroot().remove(element)
    tree.write(file)
    return folder


def described(folder, lengths):
    description = fmpy.read_model_description(folder, validate=False)
    if lengths:
        for variable in description.modelVariables:
            variable.shape = tuple(d.start or lengths[d.variable.name] for d in variable.dimensions)
        states = [math.prod(unknown.variable.shape) for unknown in description.derivatives]
        description.numberOfContinuousStates = sum(states)
    return description


def simulated(folder, description, lengths, point):
    named = {variable.name: variable for variable in description.modelVariables}
    fmu = fmpy.instantiate_fmu(folder, description)
    if lengths:
        fmu.enterConfigurationMode()
        fmu.setUInt64([named[name].valueReference for name in lengths], [*lengths.values()])
        fmu.exitConfigurationMode()
    rows = fmpy.simulate_fmu(
        folder,
        model_description=description,
        fmu_instance=fmu,
        start_values={n: list(value) if named[n].shape else value[0] for n, value in point.items()},
        relative_tolerance=None if description.coSimulation else 1e-11,
    )
    fmu.freeInstance()
    return {name: np.ravel(rows[-1][name]).astype(float) for name in rows.dtype.names}


def compare(path, interface, lengths):
    folder = unpacked(path, interface)
    description = described(folder, lengths)
    variables = description.modelVariables
    point = {
        v.name: np.resize(np.array(v.start.split(), float), math.prod(v.shape)) * 0.97 + 0.01
        for v in variables
        if v.type in CONTINUOUS and v.causality in ("input", "parameter")
    }
    outputs = [v for v in variables if v.causality == "output" and v.type not in NOT_NUMBERS]
    smooth = [v.name for v in outputs if v.type in CONTINUOUS]
    discipline = from_fmu(
        folder,
        shared=list(point),
        outputs=[Constraint(v.name, lower=0) for v in outputs],
        parameters=lengths,
    )
    theirs = partial(simulated, folder, description, lengths)
    with library_alone():
        values = theirs(point)
    try:
        found = discipline.function({**point, **lengths})
    except EvaluationError as error:
        raise ProblemError(f"a failed evaluation: {error}") from None
    for name, value in found.items():
        check(name, value, values[name], VALUES)
    if not (point and smooth):
        return "values only: it has no continuous input or no continuous output"
    blocks = {v.name: {} for v in outputs}
    with library_alone():
        for name, value in point.items():
            sides = [
                [theirs({**point, name: value + sign * step}) for sign in (1, -1)]
                for step in STEP * np.eye(len(value))
            ]
            for output, row in blocks.items():
                slopes = [(up[output] - down[output]) / (2 * STEP) for up, down in sides]
                row[name] = np.transpose(slopes)
    ours = Evaluated(discipline, point)
    ours.check_jacobian(blocks, DERIVATIVES)
    return "differenced" * ours.differenced
