"""OpenConcept's hybrid twin, sized by CooptDriver and by OpenMDAO's SLSQP.

    pip install openconcept==1.2.6 ".[openmdao]"
    python benchmarks/openconcept_aircraft.py

The aircraft and its mission are imported from OpenConcept's example. The sizing is adapted from the
one there, with our own range, bounds and limits: the least fuel plus a hundredth of the take-off
mass, over nine variables, within limits on mass, field length, stall, climb, charge and power. Each
driver starts from the example's design with 5% of the power from the battery, and has a tolerance
of 1e-6. It runs once with no scaling, and once with a `ref` on everything.

Model runs and derivative evaluations are counted inside OpenMDAO, alike for both drivers. Each
design is then analysed in a new problem, which gives the objective and the worst violation, as a
fraction of the constraint's typical size. Exits with 1 if coopt fails, or ends above SLSQP.
"""

import argparse
import os
import sys
import tempfile
import time
from unittest import mock

import numpy as np
import openmdao.api as om
from openconcept.examples import HybridTwin

from coopt.adapters import CooptDriver

TOLERANCE = 1e-6
FEASIBLE = 1e-5
CLOSE = 1e-4
MISSION = {"num_nodes": 11, "design_range": 400, "spec_energy": 450}  # NM and Wh/kg
OBJECTIVE = "mixed_objective"  # kg
ELECTRIC = [f"{phase}.hybridization" for phase in ("climb", "cruise", "descent")]
VARIABLES = {  # lower, upper and typical size, in the model's units
    "ac|weights|MTOW": (3500, 5700, 5000),
    "ac|weights|W_battery": (50, 2000, 500),
    "ac|geom|wing|S_ref": (20, 45, 30),
    "ac|propulsion|engine|rating": (200, 2000, 1000),
    "ac|propulsion|generator|rating": (200, 2000, 1000),
    "ac|propulsion|motor|rating": (300, 1500, 500),
    **dict.fromkeys(ELECTRIC, (0.01, 0.9, 1)),
}
CONSTRAINTS = {  # the same, with None for no limit
    "margins.MTOW_margin": (0, None, 1000),
    "rotate.range_final": (None, 1400, 1000),
    "v0v1.Vstall_eas": (None, 43, 40),
    "engineoutclimb.gamma": (0.02, None, 0.02),
    "descent.propmodel.batt1.SOC_final": (0.1, None, 1),
    "climb.throttle": (None, 1, 1),
    "v0v1.propmodel.batt1.component_sizing_margin": (None, 1, 1),
    **{
        f"{phase}.propmodel.{part}.component_sizing_margin": (None, 1, 1)
        for phase in ("climb", "cruise")
        for part in ("eng1", "gen1", "batt1")
    },
}
DRIVERS = {
    "coopt": CooptDriver,
    "SLSQP": lambda **options: om.ScipyOptimizeDriver(optimizer="SLSQP", **options),
}


def aircraft(scaled=False):
    """The sizing problem, set up and at the example's design."""
    problem = HybridTwin.configure_problem()
    model = problem.model
    for add, table in ((model.add_design_var, VARIABLES), (model.add_constraint, CONSTRAINTS)):
        for name, (lower, upper, size) in table.items():
            add(name, lower=lower, upper=upper, ref=size if scaled else None)
    model.add_objective(OBJECTIVE, ref=300 if scaled else None)
    problem.setup()
    problem.set_solver_print(-1)
    HybridTwin.set_values(problem, **MISSION)
    for name in ELECTRIC:
        problem.set_val(name, 0.05)  # the example's 0 is below the bound
    return problem


def analysed(design):
    """The objective of a design, and its worst violation. NaN if the analysis does not converge."""
    problem = aircraft()
    problem.model.nonlinear_solver.options["err_on_non_converge"] = True
    for name, value in design.items():
        problem.set_val(name, value)
    try:
        problem.run_model()
    except om.AnalysisError:
        return np.nan, np.nan
    violation = 0.0
    for name, (lower, upper, size) in CONSTRAINTS.items():
        if lower is not None:
            violation = max(violation, (lower - problem[name].min()) / size)
        if upper is not None:
            violation = max(violation, (problem[name].max() - upper) / size)
    return problem[OBJECTIVE].item(), violation


def counted(model, method):
    return mock.patch.object(model, method, wraps=getattr(model, method))


def optimised(driver, scaled):
    """Success, objective, violation, model runs, derivative evaluations and seconds."""
    problem = aircraft(scaled)
    problem.driver = DRIVERS[driver](tol=TOLERANCE, maxiter=200, disp=False)
    began = time.perf_counter()
    with (
        counted(problem.model, "_solve_nonlinear") as runs,
        counted(problem.driver, "_compute_totals") as totals,
    ):
        success = problem.run_driver().success
    seconds = time.perf_counter() - began
    design = {name: problem[name] for name in VARIABLES}
    return success, *analysed(design), runs.call_count, totals.call_count, seconds


def main():
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    print(
        "| scaled | driver | success | objective, kg | violation | runs | derivatives | seconds |"
    )
    print("|---" * 8 + "|")
    met = True
    for scaled in (False, True):
        feasible = {}
        for driver in DRIVERS:
            success, objective, violation, *calls, seconds = optimised(driver, scaled)
            row = [scaled, driver, success, f"{objective:.4f}", f"{violation:.0e}", *calls]
            print(f"| {' | '.join(map(str, row))} | {seconds:.0f} |", flush=True)
            if success and violation <= FEASIBLE:
                feasible[driver] = objective
        met &= "coopt" in feasible and feasible["coopt"] <= min(feasible.values()) * (1 + CLOSE)
    return 0 if met else 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(OPENMDAO_REPORTS="0", OPENMDAO_WORKDIR=folder)
        sys.exit(main())
