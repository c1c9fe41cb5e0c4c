"""One Pyomo model serves many scenarios."""

import gc
import weakref

import pyomo.environ as pyo
import pytest

from coopt import Problem, ProblemError, solve
from coopt.adapters import from_pyomo


@pytest.fixture
def m():
    return aiming()


def aiming():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.aim = pyo.Param(["near", "far"], initialize={"near": 0, "far": 10}, mutable=True)
    m.shift = pyo.Param(initialize=0, mutable=True)
    m.miss = pyo.Expression(expr=m.x - m.aim["near"] - m.aim["far"] - m.shift)
    m.gain = pyo.Objective(expr=-(m.miss**2), sense=pyo.maximize)
    return m


def scenario(m, name="a", far=10.0, **more):
    return from_pyomo(m, name, shared=[m.x], parameters={m.aim: {"far": far}}, **more)


def test_weights_keep_the_models_sense_and_the_model_is_converted_once(m):
    first, second = scenario(m, "a", 4, weight=0.75), scenario(m, "b", 8, weight=0.25)
    assert first.function is second.function
    result = solve(Problem([first, second]), workers=0)
    assert (result.shared["x"], result.objective) == pytest.approx((5, 3))


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.shift.set_value(-7),
        lambda m: m.miss.set_value(m.x - 3),
        lambda m: m.gain.set_value(-((m.x - 3) ** 2)),
    ],
)
def test_a_model_that_has_changed_is_converted_again(m, change):
    scenario(m)
    change(m)
    assert solve(Problem([scenario(m)]), workers=0).shared["x"] == pytest.approx(3)


def test_a_conversion_does_not_keep_its_model_alive():
    scenario(m := aiming())
    alive = weakref.ref(m)
    del m
    gc.collect()
    assert alive() is None


def test_mistakes_are_named(m):
    with pytest.raises(ProblemError, match="no index 'middle'"):
        from_pyomo(m, parameters={"aim": {"middle": 1}})
    other = aiming()
    with pytest.raises(ProblemError, match="belongs to another model"):
        from_pyomo(m, shared=[other.x])
    with pytest.raises(ProblemError, match="weight multiplies"):
        from_pyomo(m, outputs=["miss"], weight=2)
