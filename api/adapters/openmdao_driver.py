"""An OpenMDAO driver that runs coopt's optimiser on the whole model."""

import logging
from typing import Any

import numpy as np
from openmdao.core.driver import Driver, RecordingDebugging

import coopt
from coopt.adapters import openmdao_structure as structure
from coopt.adapters.model import limited
from coopt.adapters.openmdao_function import failures_contained, seeded
from coopt.adapters.openmdao_limits import (
    STORES_SCALED,
    limits,
    magnitude,
    sense,
    stored_scaling,
    unscaled,
)
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.roles import Objective, Role, Variable
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import DisciplineError

log = logging.getLogger("coopt")

SUPPORTS = {
    "optimization": True,
    "gradients": True,
    "inequality_constraints": True,
    "equality_constraints": True,
    "two_sided_constraints": True,
    "linear_constraints": True,
    "simultaneous_derivatives": True,
    "multiple_objectives": False,
    "integer_design_vars": False,
    "distributed_design_vars": False,
}


class CooptDriver(Driver):  # type: ignore[misc]
    """Stands in for `ScipyOptimizeDriver`, and takes its options. It runs in this process.

    After a run the model is at the last accepted design, and `coopt_result` is coopt's `Result`.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.supports.update(SUPPORTS)
        self.opt_settings: dict[str, Any] = {}
        self.coopt_result: coopt.Result | None = None
        self.fail = False
        self._point: list[bytes] | None = None
        self._linear: dict[str, dict[str, Floats]] | None = None

    def _declare_options(self) -> None:
        declare = self.options.declare
        declare("tol", 1e-6, lower=0.0, desc="Tolerance of the optimality conditions.")
        declare("maxiter", 200, lower=0, desc="Most iterations.")
        declare("disp", True, types=(int, bool), desc="Print how the run ended.")
        for ignored in ("optimizer", "singular_jac_tol"):
            declare(ignored, None, desc="Ignored, as scripts for other drivers set it.")
        declare(
            "singular_jac_behavior",
            "warn",
            values=["error", "warn", "ignore"],
            desc="What to do about a response that depends on no design variable.",
        )

    def _get_name(self) -> str:
        return "Coopt"

    def run(self) -> bool:
        """Optimise, and return True on failure, as OpenMDAO's drivers do."""
        self.result.reset()
        self.iter_count = 0
        self._total_jac = self._total_jac_linear = self._point = self._linear = None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars:
            raise RuntimeError(f"{self.msginfo}: the problem has no design variables.")
        if len(self._objs) > 1:
            raise RuntimeError(f"{self.msginfo} does not support multiple objectives.")
        try:
            result = coopt.solve(
                coopt.Problem([self._discipline()]),
                workers=0,
                tolerance=self.options["tol"] or None,
                max_iterations=int(self.opt_settings.get("maxiter", self.options["maxiter"])),
                progress=False,
            )
        except DisciplineError as error:
            raise error.__cause__ or error from None  # a script expects its own exception
        self.coopt_result = result
        self.fail = not result.success
        if result.history:
            self._evaluate(result.local["model"])
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if self.fail or self.options["disp"]:
            print(f"Optimization {'FAILED' if self.fail else 'Complete'}: {result.message}")
        return self.fail

    def _discipline(self) -> Discipline:
        """Each quantity in its declared units, unscaled, so that multipliers are prices."""
        start = self.get_design_var_values(driver_scaling=STORES_SCALED)
        local = []
        for name, meta in self._designvars.items():
            lower, upper = limits(meta)
            local.append(
                Variable(
                    name,
                    len(lower),
                    start=unscaled(meta, start[name]),
                    lower=lower,
                    upper=upper,
                    scale=magnitude(meta),
                )
            )
        roles: list[Role] = [Objective(name, weight=sense(m)) for name, m in self._objs.items()]
        for name, meta in self._cons.items():
            roles.append(
                limited(Variable(name, int(meta["size"]), scale=magnitude(meta)), *limits(meta))
            )
        return Discipline(
            "model",
            self._evaluate,
            local=local,
            outputs=roles,
            jacobian=self._jacobian if self._has_totals() else None,
        )

    def _has_totals(self) -> bool:
        model = self._problem().model
        inputs, outputs = (
            [meta["source"] for meta in each.values()]
            for each in (self._designvars, self._responses)
        )
        if structure.without_linear_solver(model):
            flaw = "a cycle or an implicit state has no linear solver"
        elif structure.without_derivatives(model, inputs, outputs):
            flaw = "a component declares no partials"
        else:
            return True
        log.warning("%s: %s, so finite differences replace the model's totals", self.msginfo, flaw)
        return False

    def _evaluate(self, design: dict[str, Any]) -> dict[str, Any]:
        model = self._problem().model
        point = [np.asarray(design[name], dtype=np.float64).tobytes() for name in self._designvars]
        if point != self._point:
            self._point = None
            with failures_contained(model):
                put = self.set_design_var if STORES_SCALED else self._set_design_var
                for name, meta in self._designvars.items():
                    adder, scaler = stored_scaling(meta)
                    put(name, (design[name] + adder) * scaler)
                with RecordingDebugging(self._get_name(), self.iter_count, self):
                    self.iter_count += 1
                    self._run_solve_nonlinear()
            self._point = point
        values = {
            **self.get_objective_values(driver_scaling=STORES_SCALED),
            **self.get_constraint_values(driver_scaling=STORES_SCALED),
        }
        return {name: unscaled(self._responses[name], np.ravel(values[name])) for name in values}

    @seeded()
    def _jacobian(self, design: dict[str, Any]) -> dict[str, dict[str, Floats]]:
        self._evaluate(design)
        if self._linear is None:
            linear = [name for name, meta in self._cons.items() if meta["linear"]]
            self._linear = self._totals(linear) if linear else {}
            self._problem().get_total_coloring(self._coloring_info, run_model=False)
        return {**self._linear, **self._totals(self._get_ordered_nl_responses())}

    def _totals(self, responses: list[str]) -> dict[str, dict[str, Floats]]:
        totals = self._compute_totals(
            responses, list(self._designvars), "dict", driver_scaling=STORES_SCALED
        )
        scalers = {wrt: stored_scaling(meta)[1] for wrt, meta in self._designvars.items()}
        return {
            of: {
                wrt: block * scalers[wrt] / stored_scaling(self._responses[of])[1][:, None]
                for wrt, block in row.items()
            }
            for of, row in totals.items()
        }
