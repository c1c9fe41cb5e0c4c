"""An OpenMDAO problem whose driver is coopt's, as a programme in the scaling that it declares.

It needs OpenMDAO 3.44 or later, which keeps limits unscaled.
"""

from functools import partial
from unittest import mock

import numpy as np
from entrants import MAX_ITERATIONS, Run
from openmdao.api import AnalysisError
from programme import Programme

import coopt
from coopt.adapters.openmdao_function import seeded
from corpus.cases import Model

INFINITE = 1e20  # a limit of this size is none


class _Scaled:
    """Design variables or responses in one vector, as OpenMDAO's own drivers see them."""

    def __init__(self, declared):
        self.declared = declared
        self.adder, self.scaler = self._field(0, "total_adder"), self._field(1, "total_scaler")

    def _field(self, default, *keys):
        parts = []
        for meta in self.declared.values():
            given = (meta[key] for key in keys if meta.get(key) is not None)
            parts.append(np.full(meta["size"], np.ravel(next(given, default)), dtype=float))
        return np.concatenate(parts)

    def vector(self, values):
        joined = np.concatenate([np.ravel(values[name]) for name in self.declared])
        return (joined + self.adder) * self.scaler

    def named(self, vector):
        ends = np.cumsum([meta["size"] for meta in self.declared.values()])
        parts = np.split(vector / self.scaler - self.adder, ends[:-1])
        return dict(zip(self.declared, parts, strict=True))

    def limits(self):
        sides = np.array(
            [self._field(-np.inf, "equals", "lower"), self._field(np.inf, "equals", "upper")]
        )
        sides = np.where(abs(sides) < INFINITE, sides, [[-np.inf], [np.inf]])
        return np.sort((sides + self.adder) * self.scaler, axis=0)  # a scaler may be negative


@seeded()  # the driver takes over the colouring that is found here
def driven(problem):
    problem.run_model()
    driver = problem.driver
    inputs, outputs = _Scaled(driver._designvars), _Scaled(driver._objs | driver._cons)
    wrt, (m, n) = list(inputs.declared), (len(outputs.scaler), len(inputs.scaler))
    linear = [name for name, meta in driver._cons.items() if meta["linear"]]
    constant = problem.compute_totals(linear, wrt, "dict") if linear else {}
    driver._coloring_info.show_summary = False
    problem.get_total_coloring(driver._coloring_info, run_model=False)

    def design():
        return inputs.vector(driver.get_design_var_values(driver_scaling=False))

    def values(point):
        for name, value in inputs.named(point).items():
            driver._set_design_var(name, value)
        try:
            problem.model.run_solve_nonlinear()
        except AnalysisError:
            return np.full(m, np.nan)
        objective = driver.get_objective_values(driver_scaling=False)
        return outputs.vector(objective | driver.get_constraint_values(driver_scaling=False))

    def jacobian(point):
        if not np.isfinite(values(point)).all():
            return np.full((m, n), np.nan)
        varying = driver._get_ordered_nl_responses()
        totals = constant | driver._compute_totals(varying, wrt, "dict", driver_scaling=False)
        matrix = np.block([[totals[of][name] for name in wrt] for of in outputs.declared])
        return outputs.scaler[:, None] * matrix / inputs.scaler

    def solve(mode, settings):
        driver.opt_settings = {}
        driver.options.set(maxiter=MAX_ITERATIONS, disp=False)
        with mock.patch("coopt.solve", partial(coopt.solve, **settings)):  # the driver takes none
            problem.run_driver()
        return Run.of(driver.coopt_result, design().tolist())

    uses, rows = np.ones((m, n), dtype=bool), outputs.limits()[:, 1:]
    return Model(Programme(values, jacobian, None, uses, design(), *inputs.limits(), *rows), solve)
