"""Pyomo's own solver tests for continuous models, with `coopt` on the PATH as an ASL solver.

    python benchmarks/whole_pyomo_tests.py PYOMO_SOURCE

Pyomo's wheel has the models but not their expected results, so this takes the folder of its source.
"""

import sys
import unittest
from pathlib import Path

import pyomo.environ  # noqa: F401
from pyomo.opt import TerminationCondition
from pyomo.solvers.tests.models.base import all_models

CAPABILITIES = {"linear", "quadratic_objective", "quadratic_constraint"}


def fault(kind, source):
    """By the steps of Pyomo's test_writers.py, with the duals that it asks of Ipopt."""
    case = kind()
    case.results_file = str(source / "pyomo/solvers/tests/models" / Path(case.results_file).name)
    case.generate_model(["dual"])
    case.warmstart_model()
    solver, results = case.solve("coopt", "nl", {}, {}, False, False)
    ending = results.solver.termination_condition
    try:
        case.post_solve_test_validation(unittest.TestCase(), results)
    except AssertionError:
        return f"{ending}: {results.solver.message}"
    if ending in (TerminationCondition.unbounded, TerminationCondition.infeasible):
        return None
    case.model.solutions.load_from(results, default_variable_value=solver.default_variable_value())
    agrees, message = case.validate_current_solution(
        suffixes=case.test_suffixes, exclude_suffixes={}
    )
    return None if agrees else message


if __name__ == "__main__":
    for kind in all_models().values():
        if kind.capabilities <= CAPABILITIES and not kind.__name__.endswith("_kernel"):
            print(kind.description, fault(kind, Path(sys.argv[1])) or "passes", flush=True)
