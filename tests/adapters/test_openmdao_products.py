"""`from_openmdao` gives products where a whole Jacobian takes many solves."""

import numpy as np
import openmdao.api as om
import pytest

from coopt import Coupling, Objective, Problem, Variable, solve
from coopt.adapters import from_openmdao


def field(formula, width, **others):
    arrays = {name: {"shape": width, "units": "m"} for name in "uvw" if name in formula}
    return om.ExecComp(formula, has_diag_partials=True, **{**arrays, **others})


def loop(width, mode="auto"):
    """A cycle with its own solver, a scaled output, and a part that no output depends on."""
    group = om.Group()
    scaled = {"shape": width, "units": "m", "ref": 5.0}
    group.add_subsystem("a", field("v = sin(u) + w / 2", width, v=scaled), promotes=["*"])
    group.add_subsystem("b", field("w = v / 2", width), promotes=["*"])
    group.add_subsystem("idle", om.ExecComp("z = 2 * y"))
    group.nonlinear_solver = om.NonlinearBlockGS(maxiter=60, atol=1e-13, rtol=1e-13)
    return om.Problem(group, reports=False).setup(mode=mode)


def adapted(width, **options):
    return from_openmdao(
        loop(width, **options),
        shared=[Variable("u", units="cm")],
        outputs=[Coupling(Variable("v", units="mm")), Coupling("w")],
    )


def test_a_product_is_that_of_the_closed_form_at_each_point():
    discipline, weights = adapted(100), np.linspace(-1, 2, 100)
    for u in (np.linspace(0, 90, 100), np.full(100, 30.0)):
        for share in (1.0, 0.0):
            found = discipline.vjp({"u": u}, {"v": share * weights, "w": np.ones(100)})
            expected = np.cos(u / 100) / 75 * (1000 * share * weights + 0.5)
            assert found["u"] == pytest.approx(expected, rel=1e-9)


def test_a_narrow_model_and_a_forward_one_keep_to_jacobians():
    assert adapted(20).vjp is None and adapted(100, mode="fwd").vjp is None


def test_a_wide_cycle_is_solved_by_products():
    width = 100
    first = om.Group()
    first.add_subsystem("a", field("u = x + v / 2", width), promotes=["*"])
    mean = om.ExecComp("f = (sum(u) / 100 - 2) ** 2 + x ** 2", u={"shape": width, "units": "m"})
    first.add_subsystem("b", mean, promotes=["*"])
    disciplines = [
        from_openmdao(
            first, "first", shared=["v"], local=["x"], outputs=[Coupling("u"), Objective("f")]
        ),
        from_openmdao(field("v = u / 2", width), "second"),
    ]
    result = solve(Problem(disciplines), workers=0)
    assert result.status == "optimal" and result.local["first"]["x"] == pytest.approx(24 / 25)
    assert all(c["jacobian"] == 0 < c["vjp"] < 50 for c in result.evaluations.values())
