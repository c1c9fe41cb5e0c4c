"""`from_pyomo` on the model of each Python file in the folders.

A file runs in a copy of its folder until it calls a solver. Its model is the one that it passes,
or else one that it leaves in a global or builds in a function that needs no argument. An abstract
model takes the data file with the nearest name that fits it.

The discipline must hold each active objective and constraint once, with its sense and limits, and
each free variable in them with its bounds. At a random point near the start, values are compared
with `pyomo.environ.value`, and the Jacobian with Pyomo's reverse differentiation. A model that is
refused is then discretised, reformulated and relaxed by Pyomo, and compared in that form.
"""

import contextlib
import difflib
import inspect
import os
import runpy
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from adapters_checks import Evaluated, Mismatch, NoModel, check, library_alone
from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.kernel.block import IBlock

from coopt import Constraint, Objective, ProblemError
from coopt.adapters import from_pyomo

RESPONSES = (pyo.Objective, pyo.Constraint)
TRANSFORMATIONS = {
    "DerivativeVar": "dae.finite_difference",
    "Connector": "core.expand_connectors",
    "Arc": "network.expand_arcs",
    "Complementarity": "mpec.simple_nonlinear",
    "LogicalConstraint": "core.logical_to_linear",
    "Disjunction": "gdp.bigm",
    "Var": "core.relax_integer_vars",
}
BIG_M = 1e4


def cases(folders):
    os.environ["MPLBACKEND"] = "Agg"
    for folder in folders:
        for path in sorted(folder.rglob("*.py")):
            if path.name != "__init__.py" and not path.name.startswith("test_"):
                yield str(path.relative_to(folder)), partial(compare_file, path)


class Solving(BaseException):
    """The example has passed its model to a solver."""


class Solver:
    def __init__(self, *arguments, **keywords):
        self.options = Bunch()

    def solve(self, model, *arguments, **keywords):
        raise Solving(model)

    set_instance = solve

    def available(self, *arguments, **keywords):
        return True

    def __enter__(self):
        return self

    def __exit__(self, *arguments):
        pass


def model_of(path):
    shutil.copytree(path.parent, ".", dirs_exist_ok=True)
    sys.path.insert(0, os.getcwd())
    type(pyo.SolverFactory).__call__ = Solver
    sys.argv = [path.name]
    try:
        try:
            names = runpy.run_path(path.name, run_name="__main__")
        except (Exception, SystemExit):
            names = runpy.run_path(path.name)
        for model in candidates(names):
            if isinstance(model, IBlock) or (model := instance(model, path)) is not None:
                return model
    except Solving as solving:
        return solving.args[0]
    raise NoModel("it builds no objective or constraint")


def candidates(names):
    values = list(names.values())[::-1]
    yield from (v for v in values if isinstance(v, BlockData | IBlock) and is_whole(v))
    for name, function in names.items():
        if inspect.isfunction(function) and any(w in name for w in ("model", "build", "create")):
            with contextlib.suppress(Exception):
                if isinstance(model := function(), BlockData | IBlock):
                    yield model


def is_whole(block):
    return block.parent is None if isinstance(block, IBlock) else block.parent_block() is None


def instance(model, path):
    """The model with its data, or None if it has no objective or constraint."""
    if model.is_constructed():
        kinds = {kind.__name__ for kind in model.collect_ctypes(active=True)} - {"Var"}
        return model if rows_of(model) or kinds & TRANSFORMATIONS.keys() else None
    files = [file.name for file in Path().glob("*.dat")]
    nearest = difflib.get_close_matches(f"{path.stem}.dat", files, n=8, cutoff=0.5)
    for data in [*nearest, None]:
        with contextlib.suppress(Exception):
            if (filled := instance(model.create_instance(data), path)) is not None:
                return filled
    return None


def rows_of(model):
    return {id(row): row for row in model.component_data_objects(RESPONSES, active=True)}


def compare_file(path):
    with library_alone():
        model = model_of(path)
    try:
        return compare(model)
    except ProblemError as error:
        if isinstance(model, IBlock):
            raise
        try:
            with library_alone():
                transform(model)
            compare(model)
        except (NoModel, ProblemError) as again:
            raise ProblemError(f"{error} [not transformed: {again}]") from None
        raise ProblemError(f"{error} [agrees once transformed]") from None


def transform(model):
    for kind, name in TRANSFORMATIONS.items():
        if kind in {ctype.__name__ for ctype in model.collect_ctypes(active=True)}:
            options = {"bigM": BIG_M} if name == "gdp.bigm" else {}
            pyo.TransformationFactory(name).apply_to(model, **options)


def entries(model, name):
    found = model.find_component(name)
    every = found.values() if found.is_indexed() else [found]
    return [entry for entry in every if getattr(entry, "active", True)]


def limits(entries):
    lower = [-np.inf if entry.lb is None else entry.lb for entry in entries]
    return lower, [np.inf if entry.ub is None else entry.ub for entry in entries]


def compare(model):
    discipline = from_pyomo(model, "model")
    rows = {role.name: entries(model, role.name) for role in discipline.outputs}
    if sorted(id(row) for each in rows.values() for row in each) != sorted(rows_of(model)):
        raise Mismatch("its outputs are not the model's objectives and constraints")
    for role in discipline.outputs:
        if isinstance(role, Objective):
            check(f"the sense of {role.name}", role.weight, int(rows[role.name][0].sense))
        elif isinstance(role, Constraint):
            ours = (role.lower, role.upper) if role.equals is None else (role.equals,) * 2
            check(f"the limits of {role.name}", ours, limits(rows[role.name]))
    bodies = {
        name: [row.body if row.ctype is pyo.Constraint else row.expr for row in each]
        for name, each in rows.items()
    }
    free = {
        id(variable): variable
        for each in bodies.values()
        for body in each
        for variable in identify_variables(body, include_fixed=False)
    }
    point, columns, random = {}, {}, np.random.default_rng(0)
    place = -1
    for variable in discipline.local:
        members = entries(model, variable.name)
        moves = np.array([id(entry) in free for entry in members])
        lower, upper = (np.ravel(side) for side in (variable.lower, variable.upper))
        theirs = limits([entry for entry in members if id(entry) in free])
        check(f"the bounds of {variable.name}", (lower[moves], upper[moves]), theirs)
        start = np.clip(1.0 if variable.start is None else variable.start, lower, upper)
        reach = 0.1 * np.maximum(np.abs(start), 1)
        near = np.maximum(lower, start - reach * (start < 0) - reach * (start == upper))
        point[variable.name] = random.uniform(near, np.minimum(upper, start + reach))
        for entry, value in zip(members, point[variable.name], strict=True):
            place += 1
            if id(entry) in free:
                columns[id(entry)] = place
                entry.set_value(float(value), skip_validation=True)
    if free.keys() - columns.keys():
        raise Mismatch("a free variable is no variable of the discipline")
    with library_alone():
        values = {name: [pyo.value(body) for body in each] for name, each in bodies.items()}
    ours = Evaluated(discipline, point)
    ours.check_values(values)
    note, movable = "", set(columns.values())
    for name, each in bodies.items():
        for row, body in enumerate(each, ours.rows[name].start):
            try:
                check_gradient(f"{name}, row {row}", ours.jacobian, row, body, columns, movable)
            except DifferentiationException:
                note = "Pyomo cannot differentiate all of it"
    return note


def check_gradient(what, jacobian, row, body, columns, movable):
    variables = list(identify_variables(body, include_fixed=False))
    slopes = differentiate(body, wrt_list=variables) if variables else []
    theirs = {columns[id(v)]: slope for v, slope in zip(variables, slopes, strict=True)}
    span = slice(*jacobian.indptr[row : row + 2])
    ours = dict(zip(jacobian.indices[span].tolist(), jacobian.data[span], strict=True))
    places = sorted((ours.keys() | theirs.keys()) & movable)  # the others are held by their bounds
    ours, theirs = ([side.get(place, 0) for place in places] for side in (ours, theirs))
    check(f"the gradient of {what}", ours, theirs)
