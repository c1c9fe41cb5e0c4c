"""Pyomo models that share some variables, as one programme and as one discipline each."""

import casadi
import numpy as np
import pyomo.environ as pyo
from entrants import Run, solved
from programme import Programme, differentiated
from pyomo.core.expr import UnaryFunctionExpression, identify_variables

import coopt
from coopt.adapters import from_pyomo
from corpus.cases import Model


def _active(models, kind):
    return [row for model in models for row in model.component_data_objects(kind, active=True)]


def _numbers(values, default):
    return np.array([default if value is None else value for value in values], dtype=float)


def _traced(node, symbols):
    """The expression in CasADi, by none of coopt's code."""
    if id(node) in symbols:
        return symbols[id(node)]
    if not (hasattr(node, "is_expression_type") and node.is_expression_type()):
        return casadi.SX(float(pyo.value(node)))
    arguments = [_traced(argument, symbols) for argument in node.args]
    if isinstance(node, UnaryFunctionExpression):
        return getattr(casadi, node.getname())(*arguments)
    return node._apply_operation(arguments)


def joined(models, shared=()):
    """Minimise the sum of the objectives, with the variables of these names equal in all models."""
    goals = [int(goal.sense) * goal.expr for goal in _active(models, pyo.Objective)]
    rows = _active(models, pyo.Constraint)
    bodies = [sum(goals), *(row.body for row in rows)]
    variables = [models[0].find_component(name) for name in shared]
    column = {id(m.find_component(name)): k for m in models for k, name in enumerate(shared)}
    for body in bodies:
        for variable in identify_variables(body, include_fixed=False):
            if column.setdefault(id(variable), len(variables)) == len(variables):
                variables.append(variable)
    x = casadi.SX.sym("x", len(variables))
    entries = casadi.vertsplit(x)
    symbols = {key: entries[k] for key, k in column.items()}
    outputs = casadi.vertcat(*(_traced(body, symbols) for body in bodies))
    programme = Programme(
        **differentiated(casadi.Function("pyomo", [x], [outputs])),
        start=_numbers((variable.value for variable in variables), 0),  # as Pyomo tells Ipopt
        lower=_numbers((variable.lb for variable in variables), -np.inf),
        upper=_numbers((variable.ub for variable in variables), np.inf),
        row_lower=_numbers((row.lb for row in rows), -np.inf),
        row_upper=_numbers((row.ub for row in rows), np.inf),
    )
    named = {f"model{k}": model for k, model in enumerate(models)}
    disciplines = [from_pyomo(model, name, shared=shared) for name, model in named.items()]

    def solve(mode, settings):
        result = solved(coopt.Problem(disciplines), **settings)
        point = np.full(len(variables), np.nan)
        for owner, model in named.items():
            for name, values in {**result.shared, **result.local[owner]}.items():
                found = model.find_component(name)
                members = found.values() if found.is_indexed() else [found]
                for member, value in zip(members, np.ravel(values), strict=True):
                    if id(member) in column:
                        point[column[id(member)]] = value
        return Run.of(result, point.tolist())

    return Model(programme, solve)
