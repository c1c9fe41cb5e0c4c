"""The couplings are made to agree in few runs, or the result says why they cannot be."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw
from support.loops import loop, runs, snowball

from coopt import (
    Coupling,
    Discipline,
    EvaluationError,
    Link,
    Objective,
    Problem,
    ProblemError,
    Variable,
    analyse,
)
from coopt.problems.sellar import sellar


def same(y):
    return y


def sellars_y2():
    return brentq(lambda y2: np.sqrt(28 - 0.2 * y2) + 7 - y2, 0, 20, xtol=1e-14)


@pytest.mark.parametrize("derivatives", ["exact", "finite-difference", "casadi"])
def test_sellar_takes_four_runs_of_each_discipline_and_no_derivative(derivatives):
    result = analyse(sellar(derivatives), workers=0)
    assert result.shared["y2"] == pytest.approx(sellars_y2(), rel=1e-8)
    assert result.evaluations["first"] == {"function": 4, "jacobian": 0, "hessian": 0}
    assert runs(result)["second"] == 4


def test_a_cycle_needs_no_start():
    assert analyse(snowball(Variable("mass")), workers=0).shared["mass"] == pytest.approx(200)


@pytest.mark.parametrize(
    ("forth", "start", "answer"),
    [
        (lambda x: 3 * x - 2, 5, 1),
        (lambda x: 10 - x**3, 5, 2),
        (lambda x: 3.9 * x * (1 - x), 0.2, 1 - 1 / 3.9),
        (lambda x: 100 * np.exp(-x), 0, lambertw(100).real),
        (lambda x: x - 10 * np.arctan(x - 3), 30, 3),
        (lambda x: np.exp(x) - 2, 6, -2 - lambertw(-np.exp(-2), -1).real),
    ],
)
def test_it_converges_where_gauss_seidel_diverges(forth, start, answer):
    assert abs(forth(answer + 1e-6) - forth(answer)) > 1e-6
    with np.errstate(over="ignore"):
        result = analyse(loop(forth, same, start), workers=0)
    assert result.status == "analysed" and result.warnings == []
    assert result.shared["x"] == pytest.approx(answer, rel=1e-7)


def test_a_linear_cycle_of_arrays_with_a_high_gain_ends_after_a_run_for_each_entry():
    random = np.random.default_rng(0)
    matrix, offset = random.normal(size=(12, 12)), random.normal(size=12)
    problem = loop(lambda x: (matrix @ x.ravel() + offset).reshape(3, 4), same, 0, (3, 4))
    result = analyse(problem, workers=0)
    answer = np.linalg.solve(np.eye(12) - matrix, offset).reshape(3, 4)
    assert np.abs(np.linalg.eigvals(matrix)).max() > 2
    assert result.shared["x"] == pytest.approx(answer, rel=1e-7)
    assert max(runs(result).values()) <= 12 + 3


def test_a_small_gap_is_no_agreement_in_a_loop_with_a_gain_near_one():
    result = analyse(loop(lambda x: x - 1e-6 * np.arctan(x - 3), same, 2), workers=0)
    assert result.shared["x"] == pytest.approx(3, rel=1e-7)


@pytest.mark.parametrize("answer", [0, 1e-9, 1e9])
def test_a_coupling_of_any_magnitude_agrees(answer):
    result = analyse(loop(lambda x: answer + np.sin(x - answer) / 2, same), workers=0)
    assert result.shared["x"] == pytest.approx(answer, rel=1e-5, abs=1e-14)


@pytest.mark.parametrize(
    "forth", [lambda x: x + 1, lambda x: x * x + 1, lambda x: x + 1 / x, lambda x: 1.0 * (x < 0.5)]
)
def test_a_cycle_with_no_solution_fails_and_names_its_couplings(forth):
    result = analyse(loop(forth, same), workers=0)
    assert (result.status, result.success, result.feasible) == ("failed", False, False)
    assert f"the couplings {result.violations[0]['name']}" in result.message
    assert max(runs(result).values()) < 100


def test_what_follows_a_fault_is_not_run_and_other_cycles_are():
    after = Discipline(
        "after", lambda v: {"f": v["x"]}, shared=[Variable("x")], outputs=[Objective("f")]
    )
    disciplines = [*loop(lambda x: x + 1, same).disciplines, after, *snowball().disciplines]
    result = analyse(Problem(disciplines), workers=0)
    assert runs(result)["after"] == 0 and np.isnan(result.objective)
    assert result.shared["mass"] == pytest.approx(200) and "mass" not in result.message


def test_a_discipline_may_read_its_own_coupling():
    x = Variable("x", start=1)
    alone = Discipline("alone", lambda v: {"x": np.cos(v["x"])}, shared=[x], outputs=[Coupling(x)])
    found = analyse(Problem([alone]), workers=0).shared["x"]
    assert found == pytest.approx(brentq(lambda x: np.cos(x) - x, 0, 1))


def step(v):
    return {"out": v["gain"] * np.sqrt(v["in"]), "sum": v["in"]}


def chain(count, closed, derivatives):
    """The names run against the flow. A root fails at any stand-in for a start below zero."""
    names = [f"y{k % count if closed else k}" for k in range(count + 1)]
    return Problem(
        Discipline(
            f"d{count - k:02}",
            step,
            shared=[Variable(names[k], start=-1.0 if k else 4.0)],
            outputs=[Coupling(Variable(names[k + 1])), Link("sum", upper=1e3)],
            rename={"in": names[k], "out": names[k + 1]},
            parameters={"gain": 3.0},
            derivatives=derivatives,
        )
        for k in range(count)
    )


@pytest.mark.parametrize("derivatives", ["finite-difference", "casadi"])
def test_a_chain_takes_one_run_of_each_discipline_even_in_one_batch(derivatives):
    result = analyse(chain(5, False, derivatives), workers=0)
    values = 9 * (4 / 9) ** (0.5 ** np.arange(6))
    assert set(runs(result).values()) == {1} and len(result.history) == 1
    assert result.shared["y5"] == pytest.approx(values[5])
    assert result.links["sum"]["total"] == pytest.approx(values[:5].sum())


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_long_ring_is_swept_with_the_flow_from_where_it_can_be_evaluated():
    result = analyse(chain(20, True, "finite-difference"), workers=0)
    assert list(result.shared.values()) == pytest.approx([9] * 20)
    assert max(runs(result).values()) <= 4


def scenario(v):
    return {"next": v["load"] - 2 * v["now"] ** 3}


def test_the_cycles_of_traced_scenarios_run_side_by_side():
    answers = np.linspace(0.5, 2, 12)
    problem = Problem(
        Discipline(
            f"s{k}",
            scenario,
            shared=[Variable(f"x{k}", start=1)],
            outputs=[Coupling(Variable(f"y{k}"))],
            rename={"now": f"x{k}", "next": f"y{k}"},
            parameters={"load": x + 2 * x**3},
            derivatives="casadi",
        )
        for k, x in enumerate(answers)
    )
    back = Discipline(
        "back",
        lambda v: {f"x{k}": v[f"y{k}"] for k in range(12)},
        shared=[Variable(f"y{k}") for k in range(12)],
        outputs=[Coupling(Variable(f"x{k}")) for k in range(12)],
    )
    result = analyse(Problem([*problem.disciplines, back]), workers=0)
    assert [result.shared[f"x{k}"] for k in range(12)] == pytest.approx(answers)
    assert result.rounds < sum(runs(result).values()) / 3


@pytest.mark.parametrize("derivatives", ["given", "casadi"])
def test_wide_couplings_use_a_jacobian_that_takes_no_differences(derivatives):
    random = np.random.default_rng(1)
    matrix, x = random.normal(size=(30, 30)) / 4, Variable("x", 30, start=0, units="m")
    feet = Variable("y", 30, units="ft")
    how = {"derivatives": derivatives}
    if derivatives == "given":
        how = {"jacobian": lambda v: {"x": {"y": 0.3048 * matrix}}}
    forth = Discipline(
        "forth",
        lambda v: {"y": v["x"] + 1},
        jacobian=lambda v: {"y": {"x": np.eye(30)}},
        shared=[x],
        outputs=[Coupling(Variable("y", 30, units="m"))],
    )
    back = Discipline(
        "back",
        lambda v: {"x": matrix @ (0.3048 * v["y"])},
        shared=[feet],
        outputs=[Coupling(x)],
        **how,
    )
    result = analyse(Problem([forth, back]), workers=0)
    assert result.shared["y"] == pytest.approx(np.linalg.solve(np.eye(30) - matrix, np.ones(30)))
    assert result.evaluations["back"] == {"function": 2, "jacobian": 1, "hessian": 0}


def test_a_failed_evaluation_on_the_way_shortens_the_step():
    failed = []

    def forth(x):
        if x < 0:
            failed.append(x)
            raise EvaluationError("no root")
        return 5 - 4 * np.sqrt(x)

    assert analyse(loop(forth, same, 4), workers=0).shared["x"] == pytest.approx(1)
    assert failed


def test_a_discipline_that_fails_wherever_it_is_tried_is_named():
    def back(y):
        raise EvaluationError("the mesh has folded")

    result = analyse(loop(same, back), workers=0)
    assert result.status == "failed" and runs(result)["back"] == 1
    assert "back: its function raised EvaluationError: the mesh has folded" in result.message


@pytest.mark.parametrize("digits", [4, 6, 7])
def test_rounded_outputs_agree_to_their_rounding_with_no_more_runs(digits):
    def rounded(x):
        return np.array([float(f"{entry:.{digits}g}") for entry in exact(x)])

    def exact(x):
        return 2 + np.cos(x + x[::-1] / 3) * [1.3, 0.7, 1.1]

    clean, result = (analyse(loop(f, same, 2, 3), workers=0) for f in (exact, rounded))
    assert result.status == "analysed" and runs(result)["forth"] <= runs(clean)["forth"] + 2
    assert result.shared["x"] == pytest.approx(clean.shared["x"], rel=10.0 ** (1 - digits))


def test_round_numbers_are_not_taken_for_rounding():
    result = analyse(loop(lambda x: 500_000 + x / 2, same, 999_996), workers=0)
    assert result.shared["x"] == 1e6


def test_noise_that_no_digits_show_ends_with_a_warning():
    result = analyse(loop(lambda x: np.cos(x) + 1e-6 * np.sin(1e13 * x), same), workers=0)
    assert result.status == "analysed" and "noisy" in result.warnings[0]
    assert result.shared["x"] == pytest.approx(0.739085, abs=3e-6)
    assert max(runs(result).values()) < 40


def test_a_forgotten_coupling_is_refused():
    forgetful = Discipline("forgetful", lambda v: {"mass": 1.0}, shared=[Variable("wing")])
    with pytest.raises(ProblemError, match='"mass" is named like a shared variable'):
        analyse(Problem([forgetful, *snowball().disciplines]), workers=0)
