"""A Pyomo model."""

import pyomo.environ as pyo

from coopt import Problem
from coopt.adapters import from_pyomo

model = pyo.ConcreteModel()
model.x = pyo.Var(initialize=3, bounds=(0.1, None))
model.y = pyo.Var(initialize=7, bounds=(0.1, None))
model.f = pyo.Objective(expr=model.x**2 + model.y**2)
model.c = pyo.Constraint(expr=model.x * model.y >= 4)
problem = Problem([from_pyomo(model, "part", shared=["x"])])

optimum = 8.0  # x = y = 2
keywords = {}


def stop(row):
    return row["iteration"] == 3
