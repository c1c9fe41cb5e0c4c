"""`from_pyomo`, against published optima and Pyomo's own evaluation."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, SumExpression

import coopt
from coopt import Coupling, Objective, Problem, ProblemError, Variable
from coopt.adapters import from_pyomo

CROPS = ["wheat", "corn", "beets"]


def farmer(harvest):
    """One of three scenarios of Birge and Louveaux, Introduction to Stochastic Programming, 1.1."""
    m = pyo.ConcreteModel()
    m.harvest = pyo.Param(initialize=harvest, mutable=True)
    m.acres = pyo.Var(CROPS, bounds=(0, 500))
    m.bought = pyo.Var(CROPS[:2], within=pyo.NonNegativeReals)
    m.sold = pyo.Var([*CROPS, "surplus"], within=pyo.NonNegativeReals)
    m.sold["beets"].setub(6000)
    tons = {c: m.harvest * rate * m.acres[c] for c, rate in zip(CROPS, [2.5, 3, 20], strict=True)}
    feed = {"wheat": 200, "corn": 240}
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)
    m.feed = pyo.Constraint(
        CROPS[:2], rule=lambda m, c: tons[c] + m.bought[c] - m.sold[c] >= feed[c]
    )
    m.beets = pyo.Constraint(expr=m.sold["beets"] + m.sold["surplus"] <= tons["beets"])
    costs = [(m.acres, [150, 230, 260]), (m.bought, [238, 210]), (m.sold, [-170, -150, -36, -10])]
    cost = sum(p * x for var, prices in costs for p, x in zip(prices, var.values(), strict=True))
    m.profit = pyo.Objective(expr=-cost / 3, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("workers", [0, 2])
def test_the_two_stage_farmer_earns_the_published_108390(workers):
    scenarios = [
        from_pyomo(farmer(1.2), "good", shared=["acres"]),
        from_pyomo(lambda: farmer(1), "fair", shared=["acres"]),
        from_pyomo(farmer(1), "poor", shared=["acres"], parameters={"harvest": 0.8}),
    ]
    result = coopt.solve(Problem(scenarios), workers=workers)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-108390, rel=1e-6)
    assert result.shared["acres"] == pytest.approx([170, 80, 250], abs=1e-3)
    assert result.local["poor"]["bought"] == pytest.approx([0, 48], abs=1e-3)
    assert result.evaluations["good"]["hessian"] > 0


def test_a_var_or_an_expression_can_be_a_coupling():
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    for m in (first, second):
        m.z = pyo.Var([0, 1], initialize={0: 5, 1: 2}, bounds=lambda m, k: (-10 * (1 - k), 10))
        m.y1 = pyo.Var(initialize=4, bounds=(3.16, None))
    first.x, first.y2 = pyo.Var(initialize=1, bounds=(0, 10)), pyo.Var(initialize=1)
    m = first
    m.state = pyo.Constraint(expr=m.y1 == m.z[0] ** 2 + m.z[1] + m.x - 0.2 * m.y2)
    m.cost = pyo.Objective(expr=m.x**2 + m.z[1] + m.y1 + pyo.exp(-m.y2))
    second.y2 = pyo.Expression(expr=pyo.sqrt(second.y1) + second.z[0] + second.z[1])
    sellar = [
        from_pyomo(first, "first", shared=["z", "y2"], outputs=["cost", "state", Coupling("y1")]),
        from_pyomo(second, "second", shared=["z", "y1"]),
    ]
    assert coopt.solve(Problem(sellar), workers=0).objective == pytest.approx(3.183394, abs=1e-5)


def test_every_kind_of_expression_has_the_value_that_pyomo_gives():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize={1: 0.3, 2: 0.7})
    m.p = pyo.Param(initialize=2, mutable=True)
    a, b = m.x.values()
    m.inner = pyo.Expression(expr=a * b)
    names = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp log log10 sqrt ceil floor"
    expressions = [
        *(getattr(pyo, name)(a) for name in names.split()),
        pyo.acosh(1 + a),
        abs(a - b),
        a**b / (m.p * m.inner) - 2**a + pyo.exp(m.p),
        pyo.Expr_if(a <= b, a, b),
        pyo.Expr_if(pyo.inequality(0, b, 0.5), a, -b),
        MaxExpression((a, b, 0.5)),
        3.5,
    ]
    m.all = pyo.Expression(range(len(expressions)), rule=lambda m, k: expressions[k])
    function = from_pyomo(m, "m", outputs=["all"]).function
    assert function({"x": [0.3, 0.7]})["all"] == pytest.approx([pyo.value(e) for e in expressions])


def plant():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=1, bounds=(0, 9))
    m.x[2].fix(5)
    m.unused = pyo.Var()
    m.unit = pyo.Block()
    m.unit.flow = pyo.Var(initialize=2)
    m.most = pyo.Param(initialize=3, mutable=True)
    m.baked = pyo.Param(range(2), initialize=1)
    m.unit.cap = pyo.Constraint(expr=(1, m.unit.flow + m.x[0], m.most))
    m.off = pyo.Constraint(expr=m.x[0] >= 8)
    m.off.deactivate()
    m.cost = pyo.Objective(expr=sum((m.x[k] - 4) ** 2 for k in range(3)) + (m.unit.flow - 4) ** 2)
    return m


def test_fixed_and_unused_entries_are_held_and_a_limit_follows_its_parameter():
    discipline = from_pyomo(plant(), "plant", parameters={"most": 6})
    result = coopt.solve(Problem([discipline]), workers=0)
    assert set(result.local["plant"]) == {"x", "unit.flow"}
    assert result.local["plant"]["x"] == pytest.approx([3, 4, 5, 1], abs=1e-5)
    assert result.multipliers["plant"]["unit.cap"] == pytest.approx(-2, abs=1e-4)


def test_limits_and_bounds_follow_a_parameter_that_is_changed_from_outside():
    model = pyo.ConcreteModel()
    model.p = pyo.Param(initialize=1, mutable=True)
    model.x, model.y, model.z = pyo.Var(bounds=(model.p, None)), pyo.Var(), pyo.Var()
    model.floor = pyo.Constraint(expr=model.y >= 2 * model.p)
    model.tie = pyo.Constraint(expr=model.z == model.p + 5)
    model.cost = pyo.Objective(expr=model.x + model.y + model.z)
    with coopt.Solver(Problem([from_pyomo(model, parameters={"p": 1.0})]), workers=0) as solver:
        result = solver.solve()
        for p in (3, -2):
            result = solver.solve(changes={"p": p}, start=result)
            assert result.objective == pytest.approx(4 * p + 5, abs=1e-6)
    sharing = Problem([from_pyomo(model, shared=["x"], parameters={"p": 1.0})])
    with pytest.raises(coopt.ProblemError, match='in a bound of the shared variable "x"'):
        coopt.solve(sharing, changes={"p": 3}, workers=0)


def test_sharing_one_entry_leaves_the_others_local():
    discipline = from_pyomo(plant(), "plant", shared=["size"], rename={"x[1]": "size"})
    assert [variable.name for variable in discipline.shared] == ["size"]
    assert {variable.name for variable in discipline.local} == {"x[0]", "unit.flow"}


def test_a_block_is_a_model_with_names_of_its_own():
    discipline = from_pyomo(plant().unit, shared=["x[0]"])
    assert [variable.name for variable in discipline.local] == ["flow"]
    assert discipline.function({"flow": 2, "x[0]": 1}) == {"cap": 3}


def test_a_list_that_drops_constraints_is_warned_of(caplog):
    from_pyomo(plant(), "plant", outputs=[Objective("cost")])
    assert "plant: outputs leaves out the model's constraints unit.cap" in caplog.text


def test_the_fingerprint_follows_the_models_data():
    prints = [from_pyomo(farmer(h), "a").function.fingerprint() for h in (1, 1, 1.2)]
    assert prints[0] == prints[1] != prints[2]


def with_integer(m):
    m.x[0].domain = pyo.Integers


def with_external(m):
    m.gamma = pyo.ExternalFunction(math.gamma)
    m.extra = pyo.Constraint(expr=m.gamma(m.x[0]) <= 1)


def with_range(m):
    m.top = pyo.Var(initialize=2)
    m.top.fix()
    m.range = pyo.Constraint(expr=(0, m.x[0], m.top))


def with_connector(m):
    m.pipe = pyo.Connector(initialize={"flow": m.x[0]})
    m.joined = pyo.Constraint(expr=m.pipe == 1)


def with_sos(m):
    m.sos = pyo.SOSConstraint(var=m.x, sos=1)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (with_integer, {"shared": ["x"]}, 'plant: the entries of "x" differ in their domains'),
        (with_external, {}, 'external function "gamma"'),
        (with_range, {"shared": ["top"]}, "variable limit top"),
        (with_connector, {}, '"pipe" is in an expression.*expands it'),
        (with_sos, {}, '"sos" is of the kind SOSConstraint'),
        (id, {"shared": ["unit.flw"]}, 'did you mean "unit.flow"'),
        (id, {"shared": ["x", "x[1]"]}, r'"x\[1\]" is declared twice'),
        (id, {"shared": [Variable("x", 3)]}, "has 4 values in the model"),
        (id, {"parameters": {"baked": np.ones(2)}}, "mutable=True"),
        (id, {"parameters": {"most": [1, 2]}}, "takes 1 numbers"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_cause(change, keywords, message):
    model = plant()
    change(model)
    with pytest.raises(ProblemError, match=message):
        from_pyomo(model, "plant", **keywords)


def test_a_model_that_pyomo_evaluates_in_another_way_is_refused():
    class Halved(SumExpression):
        """It tells numbers from symbols, as an extension's code may."""

        def _apply_operation(self, arguments):
            return sum(arguments) / (2 if isinstance(arguments[0], float) else 1)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3)
    m.cost = pyo.Objective(expr=Halved([m.x, m.x]))
    with pytest.raises(ProblemError, match=r'm: your model gives "cost" = 3, but coopt gets 6'):
        from_pyomo(m, "m")


def test_terms_that_cancel_and_a_start_with_no_value_are_no_mismatch():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.1, bounds=(-5, 5))
    m.cost = pyo.Objective(expr=(m.x + 1e12) / 3 * 3 - 1e12)
    m.domain = pyo.Constraint(expr=pyo.log(m.x - 1) + (m.x - 1) ** 0.5 >= 0)
    assert from_pyomo(m, "m").function({"x": 2.0}) == pytest.approx(
        {"cost": 2, "domain": 1}, abs=1e-3
    )


def test_discrete_variables_become_choices():
    m = pyo.ConcreteModel()
    m.n = pyo.Var([0, 1], bounds=(0, 5))
    m.n[0].domain = pyo.Integers
    m.on = pyo.Var([0, 1], within=pyo.Binary)
    m.gauges = pyo.Set(initialize=[0.5, 1.25, 2])
    m.gauge = pyo.Var(within=m.gauges)
    pulls = [(m.n[0], 2.7), (m.n[1], 2.7), (m.on[0], 0.2), (m.on[1], 3), (m.gauge, 1)]
    m.miss = pyo.Objective(expr=sum((variable - target) ** 2 for variable, target in pulls))
    result = coopt.solve(Problem([from_pyomo(m, "m", shared=["gauge"])]), workers=0)
    found = result.local["m"]
    assert (result.shared["gauge"], found["n[0]"], found["on"].tolist()) == (1.25, 3, [0, 1])
    assert found["n[1]"] == pytest.approx(2.7)
