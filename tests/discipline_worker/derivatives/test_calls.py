"""What a user's function is given, what it may return, and how its faults are reported."""

import traceback
from fractions import Fraction

import numpy as np
import pytest
from support.blemishes import column

from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.evaluator import Differencing, FailedEvaluation
from coopt.discipline_worker.roles import Constraint, Objective, Variable
from coopt.protocol.errors import DisciplineError, EvaluationError, ProblemError

POINT = column(7.25, 1, 2)
STRESS = np.arange(6.0).reshape(2, 3)


def wing(function, **settings):
    outputs = [Objective("mass"), Constraint("stress", (2, 3), upper=1)]
    local, shared = [Variable("thickness")], [Variable("span", 2)]
    discipline = Discipline(
        "wing", function, local=local, shared=shared, outputs=outputs, **settings
    )
    return FunctionEvaluator(discipline, None)


def answer(**changes):
    return {"mass": 1.5, "stress": STRESS, **changes}


def raising(error):
    def function(v):
        raise error

    return function


def test_the_function_gets_floats_arrays_and_its_own_parameters_by_the_models_names():
    seen, table = [], np.ones(3)
    evaluator = wing(
        lambda v: (
            seen.append(v) or {"m": 1, "stress": STRESS, "cd": 2, "note": "text", "q": [1, 2]}
        ),
        parameters={"table": table},
        rename={"t": "thickness", "m": "mass", "cd": "drag"},
    )
    [report] = evaluator.report(POINT)
    assert isinstance(evaluator, Differencing)
    assert seen[0].keys() == {"t", "span", "table"}
    assert type(seen[0]["t"]) is float and seen[0]["table"] is table
    assert report.keys() == {"mass", "stress", "drag", "q"}
    assert (report["drag"], report["stress"].shape, report["q"].tolist()) == (2, (2, 3), [1, 2])


def test_a_function_may_change_its_inputs_and_reuse_its_outputs():
    stress = np.zeros((2, 3))

    def function(v):
        stress[:] = v.pop("span").sum()
        return answer(stress=stress, spare=stress)

    evaluator = wing(function)
    evaluator.values(POINT), evaluator.values(2 * POINT)
    assert evaluator.values(POINT)[1] == 3 == evaluator.report(POINT)[0]["spare"][0, 0]


@pytest.mark.parametrize(
    "changes",
    [
        {"mass": np.array([[1.5]])},
        {"mass": Fraction(3, 2)},
        {"mass": np.float32(1.5)},
        {"stress": range(6)},
        {"stress": STRESS[:, None, :]},
        {"stress": np.asfortranarray(STRESS)},
    ],
)
def test_ordinary_spellings_of_an_output_are_accepted(changes):
    assert wing(lambda v: answer(**changes)).values(POINT).ravel().tolist() == [1.5, *range(6)]


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "must be a dict by output name, but it is None"),
        (3.0, "of type float"),
        ((answer(), {}), "declare jacobian=True"),
        ({"mass": 1, "Stres": STRESS}, 'no output "stress" .*"Stres"'),
        (answer(stress=STRESS.T), r'"stress" has the shape \(3, 2\).*\(2, 3\)'),
        (answer(stress=1.0), r'"stress" has the shape \(\)'),
        (answer(mass=[1, 2]), '"mass" .* one number'),
        (answer(mass=None), '"mass" must be a number.*None'),
        (answer(mass="1.5"), '"mass" must be a number'),
        (answer(stress=[[1, 2, 3], [4]]), '"stress" must be a number'),
        (answer(mass=(-1.0) ** 0.5), '"mass" is complex'),
        (answer(mass=True), '"mass" is true or false'),
        (answer(stress=STRESS < 3), '"stress" is true or false'),
        (answer(stress=[True] * 6), '"stress" is true or false'),
    ],
)
def test_a_wrong_answer_is_refused_with_the_discipline_and_the_output(returned, message):
    with pytest.raises(ProblemError, match=f"^wing: .*{message}"):
        wing(lambda v: returned).values(POINT)


@pytest.mark.parametrize(
    ("function", "cause", "detail"),
    [
        (lambda v: answer(mass=np.nan), 'output "mass" is NaN', ""),
        (lambda v: answer(stress=np.where(STRESS == 5, np.inf, 0)), '"stress[1, 2]" is inf', ""),
        (lambda v: answer(stress=np.ma.masked_equal(STRESS, 1)), '"stress[0, 1]" is NaN', ""),
        (raising(EvaluationError("buckled")), "EvaluationError", "buckled"),
    ],
)
def test_a_failure_is_paid_for_once_and_its_cause_holds_nothing_private(function, cause, detail):
    evaluator = wing(function)
    for _ in range(2):
        with pytest.raises(FailedEvaluation) as caught:
            evaluator.values(POINT)
    assert cause in caught.value.cause
    assert detail in caught.value.detail and "thickness = 7.25" in caught.value.detail
    assert not any(word in caught.value.cause for word in ("thickness", "7.25", "buckled"))
    assert evaluator.calls()[0].function == 1


def test_nan_in_an_output_with_no_role_is_only_reported():
    assert np.isnan(wing(lambda v: answer(spare=np.nan)).report(POINT)[0]["spare"])


def test_a_bool_with_no_role_is_only_reported():
    assert wing(lambda v: answer(buckled=True)).report(POINT)[0]["buckled"] == 1


def test_an_exception_keeps_only_the_users_frames_and_suggests_the_near_input():
    with pytest.raises(DisciplineError, match=r"^wing: its function raised KeyError$") as caught:
        wing(lambda v: v["thicknes"]).values(POINT)
    cause = caught.value.__cause__
    assert caught.value.discipline == "wing"
    assert [frame.filename for frame in traceback.extract_tb(cause.__traceback__)] == [__file__]
    assert 'did you mean "thickness"' in cause.__notes__[0]


@pytest.mark.parametrize("error", [ProblemError("no such deck"), KeyboardInterrupt()])
def test_a_problem_error_and_an_interrupt_pass_through(error):
    with pytest.raises(type(error)) as caught:
        wing(raising(error)).values(POINT)
    assert caught.value is error


def test_no_point_is_run_twice_and_calls_are_those_that_ran():
    points = []

    def function(v):
        points.append((v["thickness"], *v["span"]))
        return answer(mass=v["thickness"] ** 2 + v["span"].prod(), stress=STRESS + v["span"][0])

    evaluator = wing(function)
    for point in (POINT, POINT, 2 * POINT, 2 * POINT):
        evaluator.values(point), evaluator.jacobian(point), evaluator.report(point)
    evaluator.values(POINT)
    [calls] = evaluator.calls()
    assert len(points) == len(set(points)) == calls.function == 8
    assert calls.jacobian == 0 and calls.seconds > 0
