"""A discipline with only a `vjp` serves every call, and with wide couplings needs few products."""

import numpy as np
import pytest
from support import plates
from support.checking import check_disciplines
from support.plates import adjoint_problem, optimum, slope

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    EvaluationError,
    Objective,
    Problem,
    ProblemError,
    Variable,
    analyse,
    solve,
)


def most(result, kind):
    return max(calls.get(kind, 0) for calls in result.evaluations.values())


def bowl(vjp=lambda v, w: {"x": 2 * w["f"] * (v["x"] - 1) + w["sum"]}, **settings):
    return Discipline(
        "bowl",
        lambda v: {"f": np.sum((v["x"] - 1) ** 2), "sum": np.sum(v["x"])},
        local=[Variable("x", (2, 3), start=0.1)],
        outputs=[Objective("f"), Constraint("sum", upper=3)],
        vjp=vjp,
        **settings,
    )


@pytest.mark.parametrize("method", ["schur", "direct"])
def test_a_jacobian_is_assembled_from_products(method):
    result = solve(Problem([bowl()]), workers=0, method=method)
    assert result.success and result.objective == pytest.approx(1.5, abs=1e-5)
    calls = result.evaluations["bowl"]
    assert calls["jacobian"] == 0 and 0 < calls["vjp"] <= 2 * calls["function"]
    assert f"{calls['vjp']} products" in result.summary()


def test_the_journal_answers_products(tmp_path):
    first = solve(Problem([bowl(journal=True)]), workers=0, run_dir=tmp_path)
    journal = next(tmp_path.rglob("journal/*.jsonl"))
    for path in tmp_path.rglob("*"):
        if path.is_file() and path != journal:
            path.unlink()
    again = solve(Problem([bowl(journal=True)]), workers=0, run_dir=tmp_path)
    assert again.objective == first.objective and most(again, "vjp") == 0 < most(first, "vjp")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vjp": True}, "bowl: vjp takes a function"),
        ({"derivatives": "casadi"}, "leave out jacobian, vjp and hessian"),
        ({"vjp": lambda v, w: [1]}, "bowl: its vjp must be a dict by input name"),
        ({"vjp": lambda v, w: {"y": 1}}, 'its vjp names "y", which is no input'),
        (
            {"vjp": lambda v, w: {"x": np.ones(5)}},
            r'its vjp by "x" has the shape \(5,\), but needs \(2, 3\)',
        ),
    ],
)
def test_a_bad_vjp_is_refused(settings, message):
    with pytest.raises(ProblemError, match=message):
        solve(Problem([bowl(**settings)]), workers=0)


def test_a_product_that_is_not_finite_is_called_a_vjp():
    report = check_disciplines(bowl(lambda v, w: {"x": np.nan * v["x"]}))[1]
    assert 'its vjp of "f" is not finite' in report


def test_check_finds_a_wrong_product_and_a_misused_weight():
    code, report = check_disciplines(bowl())
    assert code == 0 and "1 run, 2 products" in report
    wrong = bowl(lambda v, w: {"x": w["f"] * (v["x"] - 1) + w["sum"]})
    assert "its vjp is wrong" in check_disciplines(wrong)[1]
    squared = bowl(lambda v, w: {"x": 2 * w["f"] ** 2 * (v["x"] - 1) + w["sum"]})
    assert "its vjp is not the weighted sum" in check_disciplines(squared)[1]


def test_an_analysis_spends_no_product():
    result = analyse(adjoint_problem(), workers=0)
    assert result.success and result.evaluations["upper"]["vjp"] == 0


def test_the_products_do_not_grow_with_the_width_and_the_prices_are_true():
    result = solve(adjoint_problem(), workers=1)
    assert result.problem["couplings"] == "eliminated" and result.status == "optimal"
    assert result.objective == pytest.approx(optimum(), abs=1e-7)
    price = result.multipliers["lower"]["peak"]
    assert price == pytest.approx(slope("peak", plates.PEAK) / 100, rel=1e-4)
    assert sum(own["power"] for own in result.sensitivities.values()) == pytest.approx(0, abs=1e-5)
    wide = solve(adjoint_problem(1000), workers=0)
    assert wide.status == "optimal" and most(wide, "vjp") < 1.5 * most(result, "vjp") < 150


def test_a_fixed_variable_and_a_link_have_their_prices():
    result = solve(adjoint_problem(), workers=0, changes={"bias": 0.3, "spent": {"upper": 0.9}})
    assert most(result, "vjp") and result.status == "optimal"
    prices = result.multipliers["lower"]["bias"], result.links["spent"]["multiplier"]
    expected = slope("bias", 0.3, budget=0.9), slope("budget", 0.9, bias=0.3)
    assert prices == pytest.approx(expected, rel=1e-4)


def test_a_narrow_black_box_a_jacobian_and_other_units_take_part():
    level, mean = Variable("level", start=3), Variable("mean", start=0)
    source = Discipline(
        "source",
        lambda v: {"field": np.full(30, v["level"] ** 3 + v["mean"] / 2)},
        shared=[level, mean],
        outputs=[Coupling(Variable("field", 30, units="m"))],
    )
    meter = Discipline(
        "meter",
        lambda v: {"mean": np.mean(v["field"]) / 100},
        vjp=lambda v, w: {"field": np.full(30, w["mean"] / 3000)},
        shared=[Variable("field", 30, units="cm")],
        outputs=[Coupling(mean)],
    )
    judge = Discipline(
        "judge",
        lambda v: {"miss": (v["mean"] - 3) ** 2 + 12 * v["level"]},
        jacobian=lambda v: {"miss": {"mean": 2 * (v["mean"] - 3), "level": 12}},
        shared=[Variable("level", lower=0.8), mean],
        outputs=[Objective("miss")],
    )
    result = solve(Problem([source, meter, judge]), workers=0)
    assert result.problem["couplings"] == "eliminated" and result.status == "optimal"
    assert result.shared["level"] == pytest.approx(1, abs=1e-5)  # where 12·x²·(2x³ - 3) + 12 = 0


def test_a_product_that_fails_shortens_the_step():
    count = iter(range(1000))

    def fragile(v, w):
        if (k := next(count)) == 12:
            raise EvaluationError("the adjoint diverged")
        return {"above": np.full(plates.WIDTH, np.nan)} if k == 20 else plates.lower_vjp(v, w)

    result = solve(plates.problem(products=(plates.upper_vjp, fragile)), workers=0)
    assert result.problem["couplings"] == "eliminated" and most(result, "vjp") > 20
    assert result.objective == pytest.approx(optimum(), abs=1e-7)


def test_many_rows_and_few_variables_are_differenced():
    result = solve(adjoint_problem(most=9.0), workers=0, max_iterations=1)
    assert result.problem["couplings"] == "eliminated" and not most(result, "vjp")
