"""What a traced function may do, and what its author is told when it may not."""

import math
import subprocess
import sys
import traceback

import casadi
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, special
from scipy.integrate import trapezoid
from support.tracing import assert_all_close, dense, evaluators, everything, traced

from coopt import Constraint, Discipline, DisciplineError, Objective, ProblemError, Variable
from coopt.discipline_worker.evaluator import FailedEvaluation

MATRIX = np.array([[1.0, 0, 2, 0, 0, 1], [0, 3, 0, 0, -1, 0]])
POINT = np.array([0.7, 1.3, 0.4, 1.9, 1.1, 0.6])


def filled(x):
    result = np.zeros_like(x)
    result[0] = 2.0
    result[1:] += x[:-1] * x[1:]
    np.add.at(result, [0, 0, 3], x[:3])
    return result


def accumulated(x):
    total = first = x[0]
    for entry in x:
        total += entry**2
    return [total, first]


NUMPY_CODE = [
    lambda x: np.sum(np.sin(x[1:]) * x[:-1]) + np.dot(x, x),
    lambda x: x.sum() * x.mean() / len(x) + x @ x,
    lambda x: [a * b for a, b in zip(x, x[::-1], strict=True)],
    lambda x: np.concatenate([x[:2] ** 2, [1.0, x[3]], np.exp(x[4:])]),
    lambda x: np.array([x[0] * x[1], 2.0]) * x[2] + np.sqrt(np.array([x[3], x[4]])),
    lambda x: MATRIX @ x**2 + x @ MATRIX.T,
    lambda x: sparse.csr_array(MATRIX) @ x**2,
    lambda x: sparse.csr_matrix(MATRIX).dot(x / x.sum()) + x @ sparse.csc_array(MATRIX.T),
    lambda x: x[np.array([True, False, True, False, False, True])] ** 3,
    lambda x: x.reshape((2, 3))[0, :] ** 2,
    lambda x: (x.reshape(2, 3) ** 2).sum(axis=0) * x.reshape(3, 2).T[1],
    lambda x: (x[:, None] * x[None, :2]).ravel(),
    lambda x: np.where((x > 1) & (x < 1.5), x**2, -x) * len(x),
    lambda x: np.maximum(x, 1.0) * np.clip(x, 0.5, 1.5) * abs(x - 1) * x.max(),
    lambda x: np.cumsum(np.diff(x) ** 2) * np.prod(x) + np.roll(x, 1)[1:],
    lambda x: np.linalg.solve(np.outer(x[:2], x[2:4]) + np.eye(2), x[4:]) * np.linalg.norm(x),
    lambda x: np.einsum("ij,j->i", MATRIX, x**2) + np.polyval([1, 2, 3], x[0]),
    lambda x: np.interp(x, [0.5, 1, 1.5], [1, 3, 2]) * x.size,
    lambda x: np.stack([x, x**2]).mean(axis=0) + special.erf(x) + special.expit(x),
    lambda x: np.hstack([x[0], trapezoid(x**2), np.arctan2(x[1], x[2]), np.var(x)]),
    lambda x: casadi.mtimes(MATRIX, casadi.sin(x)) * len(x),
    filled,
    accumulated,
]


@pytest.mark.parametrize("code", NUMPY_CODE, ids=range(len(NUMPY_CODE)))
def test_ordinary_numpy_code_is_traced_as_numpy_runs_it(code):
    def plain(x):
        return np.array(code(x), float).ravel()

    (evaluator,) = evaluators([traced(lambda v: {"c": code(v["x"])}, 6, len(plain(POINT)))])
    differences = [(plain(POINT + h) - plain(POINT - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(evaluator.values(POINT[:, None])[:, 0], plain(POINT), 1e-13)
    jacobian = dense(evaluator.jacobian(POINT[:, None]))[0]
    np.testing.assert_allclose(jacobian, np.transpose(differences), 1e-6, 1e-7)


@pytest.mark.parametrize("derivatives", ["casadi", "jax"])
@pytest.mark.parametrize("shape", [(2, 3), (3, 1, 2)])
def test_arrays_are_flattened_in_c_order(derivatives, shape):
    factors = np.arange(6.0).reshape(shape)

    def function(v):
        return {"c": v["x"] ** 2 * v["factors"]}

    settings = {"derivatives": derivatives, "parameters": {"factors": factors}}
    (evaluator,) = evaluators([traced(function, shape, shape, **settings)])
    k = np.arange(6)
    expected = (k * POINT**2)[:, None], np.diag(2 * k * POINT)[None], np.diag(2 * k * POINT)[None]
    assert_all_close(everything(evaluator, POINT[:, None], POINT[:, None]), expected)


@pytest.mark.parametrize("derivatives", ["casadi", "jax"])
def test_the_report_has_every_numeric_output_by_the_problems_names(derivatives):
    def function(v):
        x = v["length"]
        return {"mass": x[0] * x[1], "twice": 2 * x, "first": x[0], "count": 3, "note": "text"}

    discipline = Discipline(
        "wing",
        function,
        local=[Variable("span", 2)],
        outputs=[Objective("weight")],
        rename={"length": "span", "mass": "weight", "twice": "double"},
        derivatives=derivatives,
    )
    ((report,),) = [e.report(np.array([[2.0], [5.0]])) for e in evaluators([discipline])]
    assert list(report.pop("double")) == [4, 10]
    assert report == {"weight": 10, "first": 2, "count": 3}
    assert all(isinstance(value, float) for value in report.values())


@pytest.mark.parametrize("derivatives", ["casadi", "jax"])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda v: {"C": v["x"][0]}, r'wing: .* no output "c" \(did you mean "C"\?\)'),
        (lambda v: {"c": v["x"]}, 'wing: output "c" has 3 values, 1 were declared'),
        (lambda v: {"c": "heavy"}, 'wing: output "c" is not made of real numbers'),
        (lambda v: {"c": v["x"][0] > 2}, 'wing: output "c" is true or false'),
        (lambda v: {"c": [v["x"][0] > 2]}, 'wing: output "c" is true or false'),
        (lambda v: v["x"][0], "wing: its function must return a dict"),
        (lambda v: {"c": max(v["x"][0], 2)}, "wing: its function branches on a variable"),
        (lambda v: {"c": math.exp(v["x"][0])}, "wing: .*cannot be traced.* math"),
        (lambda v: {"c": 1 if float(v["x"][0]) > 5 else v["x"][1]}, "wing: .*cannot be traced"),
    ],
)
def test_a_function_that_cannot_be_traced_is_refused_with_the_reason(
    derivatives, function, message
):
    with pytest.raises(ProblemError, match=message):
        evaluators([traced(function, derivatives=derivatives)])


def test_a_function_that_answers_differently_to_symbols_is_refused():
    def function(v):
        return {"c": v["x"][0] + isinstance(v["x"][0], float)}

    with pytest.raises(ProblemError, match='wing: output "c" differs between a call with numbers'):
        evaluators([traced(function)])


@pytest.mark.parametrize("derivatives", ["casadi", "jax"])
def test_the_users_own_exception_is_the_cause(derivatives):
    with pytest.raises(DisciplineError, match="wing: its function raised KeyError") as caught:
        evaluators([traced(lambda v: {"c": len(v["x"]) * v["y"]}, derivatives=derivatives)])
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("derivatives", ["casadi", "jax"])
@pytest.mark.parametrize(
    "code", [lambda x: x["y"], lambda x: math.exp(x[0]), lambda x: max(x[0], 2)], ids=range(3)
)
def test_a_tracing_error_shows_the_users_line_and_none_of_ours(derivatives, code):
    with pytest.raises((ProblemError, DisciplineError)) as caught:
        evaluators([traced(lambda v: {"c": code(v["x"])}, derivatives=derivatives)])
    files = [frame.filename for frame in traceback.extract_tb(caught.value.__cause__.__traceback__)]
    assert __file__ in files
    assert not [file for file in files if file != __file__ and "discipline_worker" in file]


def test_tracing_leaves_casadi_and_scipy_as_they_were():
    before = casadi.SX.__float__, sparse.csr_array.__matmul__
    with pytest.raises(ProblemError):
        evaluators([traced(lambda v: {"c": math.exp(v["x"][0])})])
    assert (casadi.SX.__float__, sparse.csr_array.__matmul__) == before


@pytest.mark.parametrize("library", ["casadi", "jax"])
def test_a_missing_library_names_its_extra(monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ProblemError, match=rf'wing: .* pip install "\.\[{library}\]"'):
        evaluators([traced(lambda v: {"c": 1.0}, derivatives=library)])


@pytest.mark.parametrize(
    ("derivatives", "batch", "size"),
    [("casadi", False, 3), ("casadi", True, 3), ("jax", False, 3), ("jax", False, 50)],
)
def test_a_lane_that_is_not_finite_names_its_discipline_and_output(derivatives, batch, size):
    def function(v):
        return {"c": [v["x"][1], v["x"][0] ** 0.5]}

    disciplines = [traced(function, size, 2, f"d{k}", derivatives) for k in range(3)]
    (evaluator,) = evaluators(disciplines, batch)
    inputs = np.ones((size, 3))
    inputs[0, 1] = -7
    with pytest.raises(FailedEvaluation, match=r'd1: output "c\[1\]" is not finite') as caught:
        evaluator.values(inputs)
    assert "-7" in caught.value.detail and "-7" not in caught.value.cause
    inputs[0, 1] = 0
    with pytest.raises(FailedEvaluation, match=r'd1: a derivative of output "c\[1\]"'):
        evaluator.jacobian(inputs)
    with pytest.raises(FailedEvaluation, match="d1: a second derivative"):
        evaluator.hessian(inputs, np.ones((2, 3)))
    assert [(c.function, c.jacobian, c.hessian) for c in evaluator.calls()] == [(1, 1, 1)] * 3


@pytest.mark.parametrize("batch", [False, True])
def test_the_derivative_by_a_fixed_variable_may_be_infinite(batch):
    discipline = Discipline(
        "wing",
        lambda v: {"c": np.sqrt(v["x"][0]) + v["x"][1] ** 2},
        local=[Variable("x", 2, lower=0, upper=[0, 9])],
        outputs=[Constraint("c", lower=0)],
        derivatives="casadi",
    )
    (evaluator,) = evaluators([discipline], batch)
    found = everything(evaluator, np.array([[0.0], [3.0]]), np.ones((1, 1)))
    assert_all_close(found, map(np.array, ([[9]], [[[0, 6]]], [np.diag([0, 2])])))


@pytest.mark.parametrize("size", [5, 200])
def test_jax_has_casadis_derivatives_as_entries_appear(size):
    """A chain with a dense row and a dense column, from a start where most entries vanish."""
    precision = jnp.ones(1).dtype  # which other libraries may have set, and ours must leave

    def chain(library):
        def function(v):
            x = v["x"]
            links = library.sin(x[1:] * x[:-1]) * x[0] + v["p"] * library.maximum(x[1:], 0.5) ** 2
            return {"c": library.concatenate([links, library.sum(x**3).reshape(1)])}

        return function

    ours, theirs = (
        evaluators(
            [traced(chain(lib), size, size, f"d{p}", kind, parameters={"p": p}) for p in (1.0, 2.5)]
        )[0]
        for lib, kind in ((jnp, "jax"), (np, "casadi"))
    )
    random = np.random.default_rng(0)
    for inputs in (np.zeros((size, 2)), random.random((size, 2)), random.random((size, 2))):
        weights = random.normal(size=(size, 2))
        assert_all_close(everything(ours, inputs, weights), everything(theirs, inputs, weights))
    assert len(ours.jacobian(inputs).values) <= 5 * size
    assert jnp.ones(1).dtype == precision


def test_a_small_problem_does_not_import_llvmlite():
    script = """
import sys
from coopt import Discipline, Objective, Variable
from coopt.discipline_worker.tracing.evaluators import traced_evaluators
def cost(v):
    return {"cost": v["x"] ** 2}
settings = dict(local=[Variable("x")], outputs=[Objective("cost")], derivatives="casadi")
(evaluator,) = traced_evaluators([Discipline(name, cost, **settings) for name in "abc"], None)
assert not evaluator.batched and not {"llvmlite", "scipy.sparse"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
