"""`coopt check` names wrong derivatives and noise, and raises no false alarm."""

import zlib

import numpy as np
import pytest
from support.checking import check_disciplines

from coopt import Constraint, Discipline, EvaluationError, Objective, Variable


def hashed(x, size=None):
    return np.random.default_rng(zlib.crc32(np.asarray(x).tobytes())).normal(size=size)


BLEMISHES = {
    "none": lambda y, x: y,
    "six digits": lambda y, x: np.array([float(f"{value:.5e}") for value in y]),
    "single precision": lambda y, x: y.astype(np.float32),
    "noise": lambda y, x: y + 1e-7 * hashed(x, len(y)),
    "failures": lambda y, x: y * np.nan if hashed(x) > 1.5 and (x != 1).any() else y,
}


def field(inputs, blemish="none", wrong=None, calls=None):
    """Its inputs differ in size, half start on a bound, and each has a kink at its start."""
    random = np.random.default_rng(inputs)
    mixing, unit = random.uniform(1, 2, (5, inputs)), 10.0 ** random.integers(-3, 4, inputs)
    upper = unit * random.choice([1, 4], inputs)

    def function(v):
        assert (v["x"] >= 0).all() and (v["x"] <= upper).all()
        x = v["x"] / unit
        if calls is not None:
            calls.append(x)
        return {"y": BLEMISHES[blemish](mixing @ (np.exp(x) + np.abs(x - 1) - np.e), x)}

    def jacobian(v):
        x = v["x"] / unit
        block = mixing * (np.exp(x) + np.sign(x - 1)) / unit
        if wrong:
            block[wrong] *= 1.3
        return {"y": {"x": block}}

    x = Variable("x", inputs, start=unit, lower=0, upper=upper)
    outputs = [Constraint("y", 5, upper=0)]
    return Discipline("field", function, local=[x], outputs=outputs, jacobian=jacobian)


@pytest.mark.parametrize("inputs", [3, 40])
@pytest.mark.parametrize("blemish", BLEMISHES)
def test_a_right_jacobian_passes_and_one_wrong_entry_is_named(blemish, inputs):
    code, report = check_disciplines(field(inputs, blemish))
    assert code == 0 and "agrees with differences" in report, report

    code, report = check_disciplines(field(inputs, blemish, wrong=(3, 2)))
    assert code == 2 and 'the derivative of "y[3]" by "x[2]"' in report, report
    assert report.count("the derivative of") == 1


def test_a_wrong_entry_among_two_thousand_inputs_costs_few_runs():
    right, wrong = [], []
    assert check_disciplines(field(2000, calls=right))[0] == 0
    assert '"y[1]" by "x[1234]"' in check_disciplines(field(2000, wrong=(1, 1234), calls=wrong))[1]
    assert len(right) == 16 and len(wrong) <= 70


def scalar(function, start=0.0, **keywords):
    x, y = Variable("x", start=start), Variable("y", start=1)
    return Discipline("part", function, local=[x, y], outputs=[Objective("f")], **keywords)


def test_a_wrong_factor_is_found_though_the_start_is_zero():
    slopes = {"jacobian": lambda v: {"f": {"x": v["x"], "y": 1}}}
    report = check_disciplines(scalar(lambda v: {"f": v["x"] ** 2 + v["y"]}, **slopes))[1]
    assert "FAULT         part: its Jacobian is wrong" in report and '"f" by "x"' in report


def test_a_block_that_is_left_out_is_found():
    both = scalar(lambda v: ({"f": v["x"] + 3 * v["y"]}, {"f": {"x": 1}}), jacobian=True)
    assert '"f" by "y" is given as 0, and differences give 3' in check_disciplines(both)[1]


def test_a_slightly_wrong_entry_is_only_advice():
    rough = scalar(lambda v: ({"f": v["x"] + v["y"]}, {"f": {"x": 1.0002, "y": 1}}), jacobian=True)
    code, report = check_disciplines(rough)
    assert code == 0 and "slightly off" in report


def test_a_function_sharper_than_the_step_is_no_wrong_jacobian():
    def function(v):
        slopes = {"x": 1e5 * np.cos(1e5 * v["x"]), "y": 1}
        return {"f": np.sin(1e5 * v["x"]) + v["y"]}, {"f": slopes}

    assert "Jacobian is wrong" not in check_disciplines(scalar(function, jacobian=True))[1]


def test_a_complex_step_that_drops_a_term_is_a_fault():
    dropped = scalar(lambda v: {"f": abs(v["x"]) + v["y"]}, 1.0, derivatives="complex-step")
    code, report = check_disciplines(dropped)
    assert code == 2 and "drops the imaginary part" in report


def curved(hessian, given=True):
    def jacobian(v):
        x, y = v["x"], v["y"]
        return {"f": {"x": 2 * x, "y": 2 * y}, "g": {"x": 2 * x * y, "y": x * x}}

    return Discipline(
        "curved",
        lambda v: {"f": v["x"] ** 2 + v["y"] ** 2, "g": v["x"] ** 2 * v["y"]},
        local=[Variable("x", start=2), Variable("y", start=3)],
        outputs=[Objective("f"), Constraint("g", lower=1)],
        jacobian=jacobian if given else None,
        hessian=hessian,
    )


def second(v, w, mixed=2):
    by_x = {"x": 2 * w["f"] + 2 * v["y"] * w["g"], "y": mixed * v["x"] * w["g"]}
    return {"x": by_x, "y": {"y": 2 * w["f"]}}


@pytest.mark.parametrize("given", [True, False])
def test_a_wrong_second_derivative_is_named_with_its_output(given):
    assert check_disciplines(curved(second, given))[0] == 0
    code, report = check_disciplines(curved(lambda v, w: second(v, w, mixed=1), given))
    assert code == 2 and report.count("second derivative") == 1
    assert 'the second derivative of "g" by "x" and "y"' in report


def test_a_hessian_that_ignores_its_weights_is_a_fault():
    code, report = check_disciplines(curved(lambda v, w: second(v, {"f": 1, "g": 1})))
    assert code == 2 and "not in proportion to the weights" in report


@pytest.mark.parametrize(("noise", "code"), [(1e-6, 0), (0.1, 2)])
def test_a_noisy_output_is_named_and_is_a_fault_only_if_it_cripples(noise, code):
    part = Discipline(
        "mesh",
        lambda v: {"mass": v["x"] ** 2, "drag": v["x"] + noise * hashed(v["x"])},
        local=[Variable("x", start=2)],
        outputs=[Objective("mass"), Constraint("drag", upper=3)],
    )
    found, report = check_disciplines(part)
    assert found == code and 'output "drag" is noisy' in report and 'output "mass"' not in report


def test_six_printed_digits_are_only_noted():
    report = check_disciplines(field(3, "six digits"))[1]
    notes, _, advice = report.partition("advice")
    assert "y to 6 digits" in notes and "digits" not in advice and "no fault" in report


def test_coarse_rounding_is_a_fault_and_an_output_that_is_clipped_is_not():
    code, report = check_disciplines(scalar(lambda v: {"f": round(v["x"], 2)}, start=0.37))
    assert code == 2 and 'output "f" is coarsely rounded' in report
    assert check_disciplines(scalar(lambda v: {"f": min(v["x"], 0.51)}, start=0.5))[0] == 0


def test_a_root_at_its_bound_is_not_taken_for_noise():
    x = Variable("x", start=0, lower=0, upper=1)
    root = Discipline("root", lambda v: {"f": v["x"] ** 0.5}, local=[x], outputs=[Objective("f")])
    assert check_disciplines(root)[1].endswith("no fault\n")


def test_a_model_that_can_take_no_difference_is_a_fault():
    def function(v):
        if (v["x"], v["y"]) != (0, 1):
            raise EvaluationError("no convergence")
        return {"f": 1.0}

    code, report = check_disciplines(scalar(function))
    assert code == 2 and "no step for a derivative" in report


def test_a_variable_of_a_misjudged_magnitude_gets_advice_on_its_scale():
    code, report = check_disciplines(
        scalar(
            lambda v: {"f": 1e-8 * v["x"] + v["y"] ** 2},
            jacobian=lambda v: {"f": {"x": 1e-8, "y": 2 * v["y"]}},
        )
    )
    assert code == 0 and '"x" may be badly scaled' in report


@pytest.mark.parametrize(
    ("derivatives", "cost"),
    [("finite-difference", "3 runs"), ("complex-step", "3 runs"), ("casadi", "no runs")],
)
def test_the_runs_of_an_iteration_are_predicted(derivatives, cost):
    part = scalar(lambda v: {"f": v["x"] * v["y"]}, derivatives=derivatives)
    assert f"iteration     {cost}" in check_disciplines(part)[1]
