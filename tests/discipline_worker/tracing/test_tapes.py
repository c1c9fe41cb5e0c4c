"""The vector kernel and its derivatives, against CasADi's own."""

import casadi
import numpy as np
import pytest
from support.tracing import assert_all_close, dense, evaluators, everything, traced

from coopt import Discipline, Objective, Variable
from coopt.discipline_worker.tracing import instructions, tapes
from coopt.numerics.batched.interpreter import Program, Tape
from coopt.numerics.batched.operations import BINARY, Op

ARITHMETIC = [op for op in Op if op > Op.CONST]
AWKWARD = [0, 1, -1, 0.5, -2.5, 3, 1e-300, 710, -800, 1e9, np.inf, -np.inf, np.nan]


def applied(op, a, b):
    code = getattr(casadi, f"OP_{op.name}")
    return casadi.SX.binary(code, a, b) if op in BINARY else casadi.SX.unary(code, a)


def run_alone(op, points):
    second = 1 if op in BINARY else 0
    op = {Op.SQ: Op.MUL, Op.TWICE: Op.ADD}.get(op, op)  # as the scheduler writes them
    runs = np.array([[Op.INPUT, 2], [op, 3], [Op.OUTPUT, 4]], np.int32)
    rows = np.array([[0, 0, 0, 0], [1, 0, 1, 0], [0, 0, second, 0], [0, 0, 0, 0]], np.uint16)
    return Tape(Program(runs, rows, np.zeros(0)))(points)[0]


def assert_both_paths_agree(function, size, outputs, inputs):
    lanes = inputs.shape[1]
    disciplines = [traced(function, size, outputs, f"d{k}") for k in range(lanes)]
    weights = np.random.default_rng(0).normal(size=(outputs, lanes))
    (general,), (batched,) = (evaluators(disciplines, batch) for batch in (False, True))
    assert batched.batched and not general.batched
    assert_all_close(everything(batched, inputs, weights), everything(general, inputs, weights))


@pytest.mark.parametrize("op", ARITHMETIC, ids=lambda op: op.name)
def test_each_instruction_gives_casadis_values_at_awkward_points(op):
    points = np.array([[a, b] for a in AWKWARD for b in AWKWARD]).T
    x = casadi.SX.sym("x", 2)
    expected = casadi.Function("f", [x], [applied(op, x[0], x[1])])(points).full()[0]
    np.testing.assert_allclose(run_alone(op, points), expected, 1e-14)


@pytest.mark.parametrize("op", ARITHMETIC, ids=lambda op: op.name)
def test_each_instruction_has_casadis_derivatives(op):
    def function(v):
        x = casadi.SX(v["x"]) + (1 if op == Op.ACOSH else 0)
        return {"c": applied(op, x[0] * x[1], x[2] * x[0]) * x[1]}

    assert_both_paths_agree(function, 3, 1, np.random.default_rng(op).uniform(0.2, 0.9, (3, 11)))


@pytest.mark.parametrize(
    ("op", "exact", "reach"), [(Op.SIN, np.sin, 1e5), (Op.COS, np.cos, 1e5), (Op.EXP, np.exp, 700)]
)
def test_elementary_functions_are_right_to_rounding(op, exact, reach):
    random = np.random.default_rng(0)
    x = reach * random.uniform(-1, 1, 20_000) * 10 ** random.uniform(-8, 0, 20_000)
    x = np.concatenate([x, np.arange(-400, 400) * np.pi / 2])
    np.testing.assert_allclose(run_alone(op, np.stack([x, x])), exact(x), 6e-16)


@pytest.mark.parametrize("seed", range(25))
def test_random_expressions_have_casadis_derivatives(seed):
    size, outputs = [(3, 9), (9, 3), (70, 80), (80, 70), (1, 1)][seed % 5]
    forms = [
        lambda a, b: a + b,
        lambda a, b: a - b,
        lambda a, b: -a * b,
        lambda a, b: a * (2 - b) + 1,
        lambda a, b: a / (2 + b**2),
        lambda a, b: casadi.sin(a),
        lambda a, b: casadi.if_else(a > b, a * a, -b),
    ]

    def function(v):
        random = np.random.default_rng(seed)
        made = [*casadi.vertsplit(casadi.SX(v["x"])), casadi.SX(0.5)]
        for _ in range(4 * (size + outputs)):
            a, b = random.integers(len(made), size=2)
            made.append(forms[random.integers(len(forms))](made[a], made[b]))
        return {"c": [made[k] for k in random.integers(len(made), size=outputs)]}

    inputs = np.random.default_rng(seed).uniform(-1, 1, (size, 3))
    assert_both_paths_agree(function, size, outputs, inputs)


def test_a_dense_hessian_outgrows_its_first_room():
    inputs = np.random.default_rng(0).uniform(0, 1, (150, 2))
    assert_both_paths_agree(lambda v: {"c": np.sin(np.sum(v["x"] ** 2))}, 150, 1, inputs)


@pytest.mark.parametrize("lanes", [1, 7, 8, 9, 31])
def test_any_number_of_lanes_runs(lanes):
    inputs = np.random.default_rng(0).uniform(1, 2, (3, lanes))
    assert_both_paths_agree(lambda v: {"c": np.log(v["x"]) * np.exp(v["x"][0])}, 3, 3, inputs)


@pytest.mark.parametrize("batch", [False, True])
def test_a_branch_that_is_not_taken_may_be_undefined(batch):
    def function(v):
        x = v["x"]
        return {"c": casadi.if_else(x > 0, -2 * x * np.sqrt(x), x**2)}

    (evaluator,) = evaluators([traced(function, 2, 2)], batch)
    found = everything(evaluator, np.array([[-3.0], [4.0]]), np.ones((2, 1)))
    assert_all_close(
        found, map(np.array, ([[9], [-16]], [np.diag([-6, -6])], [np.diag([2, -0.75])]))
    )


def test_casadi_evaluates_a_function_with_an_instruction_that_we_lack():
    (evaluator,) = evaluators([traced(lambda v: {"c": casadi.erfinv(v["x"])}, 1)], batch=True)
    x = np.array([[0.3]])
    assert casadi.erf(evaluator.values(x).item()) == pytest.approx(0.3)
    slope = np.sqrt(np.pi) / 2 * np.exp(evaluator.values(x).item() ** 2)
    assert dense(evaluator.jacobian(x)).item() == pytest.approx(slope)


@pytest.mark.parametrize("batch", [False, True])
def test_a_casadi_table_may_be_called(batch):
    knots = np.linspace(0, 3, 9)
    table = casadi.interpolant("table", "bspline", [knots], knots**3)
    (evaluator,) = evaluators([traced(lambda v: {"c": table(v["x"])}, None)], batch)
    found = everything(evaluator, np.array([[2.0]]), np.ones((1, 1)))
    assert_all_close(found, map(np.array, ([[8]], [[[12]]], [[[12]]])))


@pytest.mark.parametrize(
    ("derivatives", "batch"), [("casadi", False), ("casadi", True), ("jax", False)]
)
@pytest.mark.parametrize(("inputs", "outputs"), [(0, 1), (1, 0), (1, 1)])
def test_a_constant_function_needs_no_inputs_or_outputs(derivatives, batch, inputs, outputs):
    discipline = Discipline(
        "wing",
        lambda v: {"cost": -2.5},
        local=[Variable("x")] * inputs,
        outputs=[Objective("cost")] * outputs,
        derivatives=derivatives,
    )
    (evaluator,) = evaluators([discipline], batch)
    point = np.ones((inputs, 1))
    expected = (
        np.full((outputs, 1), -2.5),
        np.zeros((1, outputs, inputs)),
        np.zeros((1, inputs, inputs)),
    )
    assert_all_close(everything(evaluator, point, np.ones((outputs, 1))), expected)
    assert evaluator.report(point) == [{"cost": -2.5}]


def test_a_tape_is_read_one_by_one_where_casadi_stores_it_in_another_way(monkeypatch):
    x = casadi.SX.sym("x", 40)
    function = casadi.Function("f", [x], [casadi.sin(x) * 0.3 - x[0] / x[::-1]])
    assert instructions._serialised(function) is not None
    at_once = tapes._tape(function)
    monkeypatch.setattr(casadi.Function, "serialize", lambda self: "another format")
    assert instructions._serialised(function) is None
    np.testing.assert_array_equal(tapes._tape(function), at_once)
