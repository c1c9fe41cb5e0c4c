"""Each part of a Pyomo model counts once, or the user is told. The optima are closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.contrib.pynumero.interfaces import external_grey_box as grey
from pyomo.core.base.component import ActiveComponent

import coopt
from coopt import Problem, ProblemError
from coopt.adapters import from_pyomo


def optimum(*disciplines):
    result = coopt.solve(Problem(disciplines), workers=0)
    assert result.status == "optimal"
    return pytest.approx(result.objective, abs=1e-5)


def bowl():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, bounds=(-10, 10))
    m.o = pyo.Objective(expr=(m.x - 3) ** 2)
    return m


def blocks():
    """The optimum is 6 at x = 1, and 5 if each block has an x of its own."""
    m = pyo.ConcreteModel()
    m.x, m.s = pyo.Var(initialize=1), pyo.Block([1, 3])
    for s, b in m.s.items():
        b.y = pyo.Var()
        b.c, b.o = pyo.Constraint(expr=b.y >= s - m.x), pyo.Objective(expr=b.y**2 + m.x**2)
    return m


class Square(grey.ExternalGreyBoxModel):
    def input_names(self):
        return ["u"]

    def output_names(self):
        return ["y"]

    def evaluate_outputs(self):
        return np.ones(1)


class Budget(ActiveComponent):
    """A kind from another package, which coopt has never heard of."""

    def __init__(self):
        super().__init__(ctype=Budget)
        self._constructed = True


def arc(m):
    m.y = pyo.Var()
    m.a, m.b = network.Port(initialize={"v": m.x}), network.Port(initialize={"v": m.y})
    return network.Arc(source=m.a, destination=m.b)


def derivative(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t)
    return dae.DerivativeVar(m.y)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda m: grey.ExternalGreyBoxBlock(external_model=Square()), "a discipline of its own"),
        (lambda m: gdp.Disjunction(expr=[[m.x <= 1], [m.x >= 4]]), "gdp.fix_disjuncts"),
        (lambda m: mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.x <= 1)), "mpec"),
        (arc, "network.expand_arcs"),
        (derivative, "first discretise"),
        (lambda m: Budget(), "of the kind Budget"),
    ],
)
def test_a_kind_that_is_not_known_is_refused(part, message):
    m = bowl()
    m.part = part(m)
    with pytest.raises(ProblemError, match=f'm: "part.*{message}'):
        from_pyomo(m, "m")


def test_what_is_deactivated_or_constrains_nothing_is_accepted(caplog):
    m = bowl()
    m.pipe = arc(m)
    m.y.setub(2)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    m.budget, m.dual = Budget(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.budget.deactivate()
    m.flag, m.names = pyo.BooleanVar(), pyo.Set(initialize=["a"])
    assert optimum(from_pyomo(m, "m")) == 1
    assert not caplog.text


@pytest.mark.parametrize(("chosen", "expected"), [(True, 4), (False, 0), (None, 0)])
def test_a_lone_disjunct_holds_if_its_indicator_is_fixed_at_true(chosen, expected, caplog):
    m = bowl()
    m.d = gdp.Disjunct()
    m.d.c = pyo.Constraint(expr=m.x <= 1)
    if chosen is not None:
        m.d.indicator_var.fix(chosen)
    assert optimum(from_pyomo(m, "m")) == expected
    assert ("the disjuncts d are in no disjunction" in caplog.text) == (chosen is None)


def test_a_free_variable_that_local_leaves_out_keeps_its_value_with_a_warning(caplog):
    m = bowl()
    m.y = pyo.Var(initialize=1, bounds=(0, 2))
    m.c = pyo.Constraint(expr=m.y == m.x)
    assert optimum(from_pyomo(m, "m", local=["x", "y"])) == 1
    assert not caplog.text
    assert optimum(from_pyomo(m, "m", local=["x"])) == 4
    assert "m: local leaves out the free variables y" in caplog.text


def test_an_entry_of_a_constraint_keeps_its_limit_and_the_others_are_warned_of(caplog):
    m = bowl()
    m.c = pyo.Constraint([1, 2], rule=lambda m, i: m.x <= 8 - 3 * i)
    assert optimum(from_pyomo(m, "m", outputs=["o", "c[1]", "c[2]"])) == 1
    assert not caplog.text
    assert optimum(from_pyomo(m, "m", outputs=["o", "c[1]"])) == 0
    assert "leaves out the model's constraints c[2]," in caplog.text


def test_a_referenced_objective_or_constraint_counts_once(caplog):
    m = bowl()
    m.c = pyo.Constraint(expr=m.x <= 2)
    m.same_o, m.same_c, m.same_x = map(pyo.Reference, (m.o, m.c, m.x))
    discipline = from_pyomo(m, "m")
    assert [role.name for role in discipline.outputs] == ["o", "c"]
    assert optimum(discipline) == 1
    assert not caplog.text


def test_two_active_objectives_are_summed_with_a_warning_unless_both_are_named(caplog):
    m = bowl()
    m.second = pyo.Objective(expr=(m.x - 1) ** 2)
    assert optimum(from_pyomo(m, "m", outputs=["o", "second"])) == 2
    assert not caplog.text
    assert optimum(from_pyomo(m, "m")) == 2
    assert "2 active objectives (o, second)" in caplog.text


def test_a_variable_that_two_blocks_use_must_be_shared(caplog):
    m = blocks()
    assert optimum(*(from_pyomo(b, shared=["x"]) for b in m.s.values())) == 6
    assert not caplog.text
    assert optimum(*(from_pyomo(b) for b in m.s.values())) == 5
    assert "s[1] and s[3] both use x of one model" in caplog.text


def test_scenarios_of_one_model_have_their_own_variables_with_no_warning(caplog):
    m = bowl()
    m.x.setub(2)
    assert optimum(from_pyomo(m, "a"), from_pyomo(m, "b")) == 2
    assert not caplog.text


def test_a_constraint_of_the_parent_is_warned_of_until_a_discipline_has_it(caplog):
    m = blocks()
    m.cap = pyo.Constraint(expr=m.x <= 0.5)
    first, second = (from_pyomo(b, shared=["x"]) for b in m.s.values())
    assert optimum(from_pyomo(m.s[1], shared=["x"], outputs=["o", "c", "cap"]), second) == 7
    assert not caplog.text
    assert optimum(first, second) == 6
    assert "the model around it has cap on the same variables" in caplog.text


def test_a_block_that_a_function_builds_is_warned_of_its_parents_constraint(caplog):
    m = blocks()
    m.cap = pyo.Constraint(expr=m.x <= 0.5)
    assert optimum(from_pyomo(lambda: m.s[3], "late")) == 4.5
    assert "late: the model around it has cap" in caplog.text


@pytest.mark.parametrize("added", ["before", "after"])
def test_an_integral_is_accepted_once_the_model_is_discretised(added):
    """The trapezoidal rule on t = 0, 1/2, 1 gives (x - t)² the least integral 1/8."""
    m = pyo.ConcreteModel()
    m.t, m.x = dae.ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=3)
    if added == "after":
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x - t) ** 2)
    m.o = pyo.Objective(rule=lambda m: m.area)
    if added == "before":
        with pytest.raises(ProblemError, match="first discretise"):
            from_pyomo(m, "m")
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    assert optimum(from_pyomo(m, "m")) == 0.125


def test_the_warning_of_a_split_variable_gives_its_name_in_each_block(caplog):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.x, m.b.x = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.a.o, m.b.o = pyo.Objective(expr=m.a.x**2), pyo.Objective(expr=(m.b.x - 10) ** 2)
    m.a.c = pyo.Constraint(expr=m.a.x >= m.b.x - 2)
    coopt.Problem([from_pyomo(m.a), from_pyomo(m.b)])
    assert 'x ("b.x" in a: rename it in both)' in caplog.text
    caplog.clear()
    a = from_pyomo(m.a, shared=["y"], rename={"b.x": "y"})
    b = from_pyomo(m.b, shared=["y"], rename={"x": "y"})
    assert coopt.solve(coopt.Problem([a, b]), workers=0).objective == pytest.approx(32)
    assert not caplog.text
