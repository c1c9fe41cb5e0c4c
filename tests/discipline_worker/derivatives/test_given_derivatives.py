"""Jacobians and Hessians that the user supplies, and the complex step."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from support.blemishes import Probe, column, dense

from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.evaluator import Calls, FailedEvaluation
from coopt.discipline_worker.roles import Constraint, Objective, Variable
from coopt.protocol.errors import DisciplineError, ProblemError

POINT = column(2, 1, 2, 3, 4)
BLOCK = np.arange(1.0, 13).reshape(3, 4)
JACOBIAN = np.block([[10, 2, 2, 2, 2], [np.zeros((3, 1)), BLOCK]])


def outputs(v):
    return {"f": v["a"] * v["m"].sum(), "c": BLOCK @ v["m"].ravel(), "spare": 1.0}


def plate(function=outputs, **settings):
    local, roles = (
        [Variable("a"), Variable("m", (2, 2))],
        [Objective("f"), Constraint("c", 3, upper=0)],
    )
    discipline = Discipline(
        "plate", function, local=local, outputs=roles, parameters={"p": 1}, **settings
    )
    return FunctionEvaluator(discipline, None)


def counts(evaluator):
    [calls] = evaluator.calls()
    return calls.function, calls.jacobian, calls.hessian


@pytest.mark.parametrize(
    ("gradient", "block"),
    [
        (np.full(4, 2), BLOCK),
        (np.full((1, 4), 2), BLOCK.reshape(3, 2, 2)),
        (np.full((2, 2), 2), sp.csr_array(BLOCK)),
        (sp.coo_array(np.full(4, 2)), sp.dia_matrix(BLOCK)),
        (sp.coo_matrix((np.ones(8), ([0] * 8, [0, 1, 2, 3] * 2))), BLOCK.tolist()),
    ],
)
def test_each_form_of_a_block_gives_the_same_exact_jacobian_for_one_call(gradient, block):
    blocks = {"f": {"a": 10, "m": gradient, "p": 5}, "c": {"m": block, "a": 0}, "spare": {"a": 1}}
    evaluator = plate(jacobian=lambda v: blocks)
    for _ in range(2):
        assert (dense(evaluator.jacobian(POINT)) == JACOBIAN).all()
    assert evaluator.confirm(POINT) and not evaluator.uncertainty().values.any()
    assert counts(evaluator)[1:] == (1, 0) and counts(evaluator)[0] <= 1


@pytest.mark.parametrize(
    ("method", "error"), [("finite-difference", 1e-6), ("complex-step", 1e-14)]
)
def test_an_output_that_the_jacobian_leaves_out_is_differenced(method, error):
    evaluator = plate(jacobian=lambda v: {"c": {"m": -BLOCK}}, derivatives=method)
    assert dense(evaluator.jacobian(POINT)) == pytest.approx(
        JACOBIAN * [[1], [-1], [-1], [-1]], error
    )
    assert not dense(evaluator.uncertainty())[1:].any()


def test_one_run_gives_both_the_outputs_and_the_jacobian():
    blocks = {"f": {"a": 10, "m": [2] * 4}, "c": {"m": BLOCK}}
    evaluator = plate(lambda v: (outputs(v), blocks), jacobian=True)
    assert evaluator.values(POINT)[0] == 20 and (dense(evaluator.jacobian(POINT)) == JACOBIAN).all()
    assert counts(evaluator) == (1, 1, 0)
    with pytest.raises(ProblemError, match=r"plate: .* must return \(outputs, jacobian\)"):
        plate(jacobian=True).values(POINT)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (BLOCK, "must be a dict by output name"),
        ({"c": BLOCK}, 'of "c" must be a dict by input name'),
        ({"C": {}}, 'names "C", which is no output .*"c"'),
        ({"c": {"mm": BLOCK}}, 'names "mm", which is no input .*"m"'),
        ({"c": {"m": BLOCK.T}}, r"\(4, 3\), but needs \(3, 4\): is it transposed"),
        ({"c": {"m": sp.csr_array(BLOCK.T)}}, "transposed"),
        ({"c": {"m": 1.0}}, r"shape \(\)"),
        ({"c": {"m": 1j * BLOCK}}, "real numbers"),
    ],
)
def test_a_wrong_jacobian_is_refused_with_its_cause(blocks, message):
    with pytest.raises(ProblemError, match=f"^plate: its Jacobian.*{message}"):
        plate(jacobian=lambda v: blocks).jacobian(POINT)


def test_an_infinite_derivative_fails_unless_its_input_is_fixed():
    blocks = {"y": {"x": [np.inf, 1]}}
    with pytest.raises(FailedEvaluation, match=r'Jacobian of "y\[0\]" is not finite'):
        Probe(np.sum, 2, 1, jacobian=lambda v: blocks).jacobian([0, 1])
    fixed = Probe(np.sum, 2, 1, lower=0, upper=[0, 2], jacobian=lambda v: blocks)
    assert fixed.jacobian([0, 1]).tolist() == [[0, 1]]


def test_a_sparse_pattern_stays_the_same_object_until_it_grows():
    def jacobian(v):
        return {"y": {"x": sp.csr_array(np.diag(np.maximum(v["x"], 0)))}}

    evaluator = Probe(lambda x: np.maximum(x, 0) ** 2 / 2, 100, 100, jacobian=jacobian).evaluator
    first, fewer, more = (evaluator.jacobian(column(*np.arange(100) - k)) for k in (50, 70, 30))
    assert fewer.pattern is first.pattern and len(first.pattern.rows) == 49
    assert len(more.pattern.rows) == 69
    assert (dense(fewer) == np.diag(np.maximum(np.arange(100) - 70, 0))).all()


SQUARE = BLOCK.T @ BLOCK
CROSS = np.array([1.0, 2, 3, 4])


@pytest.mark.parametrize(
    "blocks",
    [
        {"a": {"a": 7, "m": CROSS}, "m": {"m": SQUARE}},
        {"a": {"a": 7}, "m": {"m": np.triu(SQUARE), "a": CROSS}},
        {
            "a": {"a": 7, "m": CROSS},
            "m": {"m": sp.tril(SQUARE), "a": CROSS[:, None]},
            "p": {"a": 1},
        },
        {"a": {"a": [[7]], "m": CROSS.reshape(2, 2)}, "m": {"m": SQUARE.reshape(2, 2, 2, 2)}},
    ],
)
def test_each_form_of_a_hessian_gives_the_same_triangle_for_one_call(blocks):
    weights = []
    evaluator = plate(hessian=lambda v, w: weights.append(w) or blocks)
    for _ in range(2):
        lower = dense(evaluator.hessian(POINT, column(1, 2, 3, 4)))
    assert (lower == np.tril(np.block([[7, CROSS], [CROSS[:, None], SQUARE]]))).all()
    assert weights[0]["f"] == 1 and weights[0]["c"].tolist() == [2, 3, 4]
    assert evaluator.calls() == [Calls(0, 0, 1, evaluator.calls()[0].seconds)]


def test_the_complex_step_is_exact_and_stays_inside_the_bounds():
    probe = Probe(
        lambda x: [np.exp(x[0]) * x[1], np.sin(x[1])], 2, 2, 0, 1, derivatives="complex-step"
    )
    assert probe.jacobian([0, 1]) == pytest.approx(np.array([[1, 1], [0, np.cos(1)]]), 1e-15)
    assert all(((x.real >= 0) & (x.real <= 1)).all() for x in probe.points)
    runs = probe.runs
    probe.jacobian([0.5, 0.5])
    assert probe.evaluator.confirm(column(0.5, 0.5)) and probe.runs <= runs + 3


@pytest.mark.parametrize("dropping", [np.abs, np.real, np.linalg.norm])
def test_a_function_that_drops_the_imaginary_part_is_refused(dropping):
    probe = Probe(
        lambda x: [x[0], 50 * x[0] ** 2 + dropping(x[1])], 2, 2, derivatives="complex-step"
    )
    with pytest.raises(ProblemError, match=r'probe: output "y\[1\]" drops the imaginary part'):
        probe.jacobian([1, 2])


@pytest.mark.parametrize(
    "function",
    [lambda x: x**3, lambda x: np.exp(3e3 * x), lambda x: x * np.sign(x.real), lambda x: 1e9 + x],
)
def test_a_stationary_sharp_or_kinked_function_is_not_taken_to_drop_it(function):
    assert np.isfinite(Probe(function, 1, 1, derivatives="complex-step").jacobian([0])).all()


def test_a_function_that_cannot_take_complex_inputs_is_told_why_it_got_them():
    with pytest.raises(DisciplineError) as caught:
        plate(lambda v: outputs(v) | {"f": math.sqrt(v["a"])}, derivatives="complex-step").jacobian(
            POINT
        )
    assert "complex inputs" in caught.value.__cause__.__notes__[0]
