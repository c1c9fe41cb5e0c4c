"""Dymos's examples, as the tests in its package pose them. Each runs until it would optimise."""

import contextlib
import importlib
import io
import os
import unittest
import warnings
from functools import partial
from unittest import mock

from corpus.cases import Case

# name: variables, the module in dymos.examples, and the beginning of its test's name
EXAMPLES = {
    "ssto": (152, "ssto.doc.test_doc_ssto_earth", "test"),
    "ssto-moon": (103, "ssto.doc.test_doc_ssto_linear_tangent_guidance", "test"),
    "brachistochrone": (
        50,
        "brachistochrone.doc.test_doc_brachistochrone",
        "test_brachistochrone_for_docs_gauss",
    ),
    "vanderpol": (379, "vanderpol.doc.test_doc_vanderpol", "test_vanderpol_for_docs_optimize"),
    "double-integrator": (327, "double_integrator.doc.test_doc_double_integrator", "test"),
    "bryson-denham": (360, "double_integrator.test.test_double_integrator_breakwell", "test_ex"),
    "cart-pole": (281, "cart_pole.test.test_cartpole_opt", "test_optimization"),
    "hull": (181, "hull_problem.test.test_hull_problem", "test_hull_radau"),
    "hypersensitive": (328, "hyper_sensitive.doc.test_doc_hyper_sensitive", "test_hyper"),
    "moon-landing": (144, "moon_landing.test.test_moon_landing_problem", "test_problem_lgl"),
    "cannonball": (88, "cannonball.doc.test_doc_two_phase_cannonball", "test"),
}


class _Reached(BaseException):
    """The test has handed over its problem."""


def _stop(problem, *arguments, **keywords):
    raise _Reached(problem)


def _driver(**ignored):
    from coopt.adapters import CooptDriver

    driver = CooptDriver()
    driver.options.declare("print_results", False)  # pyOptSparse's, which the examples set
    return driver


def _posed(module, beginning):
    """The test's problem, with coopt's driver in place of the one that it asks for."""
    with (
        mock.patch.multiple("openmdao.api", pyOptSparseDriver=_driver, ScipyOptimizeDriver=_driver),
        mock.patch("openmdao.utils.testing_utils.require_pyoptsparse", lambda **_: lambda f: f),
        mock.patch("openmdao.api.Problem.run_driver", _stop),
        mock.patch("dymos.run_problem", _stop),
    ):
        suites = unittest.defaultTestLoader.loadTestsFromModule(importlib.import_module(module))
        tests = {test.id().rpartition(".")[2]: test for suite in suites for test in suite}
        name = min(name for name in tests if name.startswith(beginning))
        try:
            getattr(tests[name], name)()
        except _Reached as reached:
            return reached.args[0]
    raise RuntimeError(f"{module}.{name} optimises nothing")


def _example(module, beginning):
    os.environ.update(OPENMDAO_REPORTS="0", MPLBACKEND="Agg")
    from corpus.openmdao_model import driven

    warnings.simplefilter("ignore")  # importing OpenMDAO turns its own on
    with contextlib.redirect_stdout(io.StringIO()):
        return driven(_posed(f"dymos.examples.{module}", beginning))


def dymos_cases():
    for name, (size, *test) in EXAMPLES.items():
        yield Case(f"dymos-{name}", "dymos", size, partial(_example, *test), ("jacobians",))
