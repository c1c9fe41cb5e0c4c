"""Which disciplines share a trace."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from support.tracing import evaluators, traced

from coopt import Constraint, Discipline, Variable
from coopt.discipline_worker.tracing.catalogue import Catalogue

GAIN = 1.0


def names(found):
    return [[discipline.name for discipline in evaluator.disciplines] for evaluator in found]


def values(found):
    """Each discipline's one output where x is 2, by name."""
    return {
        discipline.name: value
        for e in found
        for discipline, value in zip(
            e.disciplines, e.values(np.full((3, len(e.disciplines)), 2.0))[0], strict=True
        )
    }


def scaled(factor, v):
    return {"c": v["x"][0] * factor}


def nested(depth, v):
    return {"c": np.sin(nested(depth - 1, v)["c"]) if depth else v["x"][0]}


def closure(factor):
    return lambda v: scaled(factor, v)


def with_default(factor):
    return lambda v, factor=factor: scaled(factor, v)


def with_array(factor):
    table = {"factors": np.array([factor])}
    return lambda v: scaled(table["factors"][0], v)


@dataclass
class Model:
    factor: float

    def __call__(self, v):
        return scaled(self.factor, v)


@pytest.mark.parametrize(
    "make",
    [
        closure,
        with_default,
        with_array,
        Model,
        lambda f: Model(f).__call__,
        partial(partial, scaled),
    ],
)
def test_functions_share_a_trace_only_if_they_hold_equal_data(make):
    found = evaluators(
        [traced(make(f), name=n) for n, f in zip("abc", (1.5, 4.0, 1.5), strict=True)]
    )
    assert names(found) == [["a", "c"], ["b"]]
    assert values(found) == {"a": 3, "b": 8, "c": 3}


@pytest.mark.parametrize(
    ("derivatives", "batch"), [("casadi", False), ("casadi", True), ("jax", None)]
)
def test_disciplines_that_differ_in_floats_limits_and_names_are_traced_once(derivatives, batch):
    symbolic_calls = []

    def function(v):
        if not isinstance(v["x"][0], float):
            symbolic_calls.append(1)
        extra = v["list"][1] + v["nested"]["b"][0] + v["count"]
        return {"c": v["x"][0] * v["float"] + v["array"][1] + extra}

    def scenario(k):
        parameters = {"float": k, "array": np.array([0, k]), "list": [0.0, k], "count": 7}
        return Discipline(
            f"d{k}",
            function,
            local=[Variable(f"x{k}", 3, upper=5 + k)],
            outputs=[Constraint("c", lower=k)],
            parameters=parameters | {"nested": {"b": (k, "text")}},
            rename={"x": f"x{k}"},
            derivatives=derivatives,
        )

    found = evaluators([scenario(1.0), scenario(2.0)], batch, catalogue := Catalogue())
    found += evaluators([scenario(3.0)], batch, catalogue)
    assert values(found) == {"d1.0": 12, "d2.0": 17, "d3.0": 22}
    assert len(found) == 2 and len(symbolic_calls) == 1


@pytest.mark.parametrize("derivatives", ["casadi", "jax"])
@pytest.mark.parametrize(
    "use", [math.exp, lambda p: 5 if p > 0 else 1, lambda p: 3 * (float(p) > 0)]
)
def test_a_parameter_that_is_needed_as_a_number_stays_one(derivatives, use):
    def function(v):
        return {"c": use(v["mode"]) * v["x"][0] + v["load"]}

    cases = {"a": (-1.0, 1.0), "b": (2.0, 2.0), "c": (-1.0, 3.0)}
    found = evaluators(
        [
            traced(function, 3, 1, name, derivatives, parameters={"mode": mode, "load": load})
            for name, (mode, load) in cases.items()
        ]
    )
    assert names(found) == [["a", "c"], ["b"]]
    assert values(found) == pytest.approx({k: 2 * use(m) + load for k, (m, load) in cases.items()})


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (lambda k: (lambda v: nested(k, v), {}), "their functions hold different data"),
        (lambda k: (lambda v: nested(v["n"], v), {"n": k}), 'parameter "n" differs'),
        (lambda k: (lambda v: nested(int(v["p"]), v), {"p": 1.0 * k}), '"p" as a number'),
    ],
)
def test_the_log_says_why_many_could_not_be_batched(caplog, scenario, reason):
    made = map(scenario, range(8))
    found = evaluators([traced(f, name=f"d{k}", parameters=p) for k, (f, p) in enumerate(made)])
    assert len(found) == 8
    (message,) = caplog.messages
    assert "d0" in message and reason in message


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("gains", [(2.0, 2.0), (0.0, 2.0)])
def test_a_matrix_keeps_the_zeros_that_all_share(size, gains):
    def scenario(name, matrix):
        return traced(lambda v: {"c": v["A"] @ v["x"]}, size, size, name, parameters={"A": matrix})

    diagonal = [scenario(f"d{k}", g * np.eye(size)) for k, g in enumerate(gains)]
    (evaluator,) = evaluators(diagonal, False, catalogue := Catalogue())
    assert evaluator.jacobian(np.ones((size, 2))).values.tolist() == [list(gains)] * size
    (later,) = evaluators([scenario("full", np.ones((size, size)))], False, catalogue)
    assert (later.values(np.ones((size, 1))) == size).all()


def test_a_new_solve_sees_a_changed_global(monkeypatch):
    discipline = traced(lambda v: scaled(GAIN, v))
    assert values(evaluators([discipline])) == {"wing": 2}
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    assert values(evaluators([discipline])) == {"wing": 6}


def test_a_large_group_is_cut_into_batches_that_share_their_patterns():
    def function(v):
        return {"c": v["x"] ** 2 * v["p"]}

    disciplines = [traced(function, 600, 600, f"d{k}", parameters={"p": k / 2}) for k in range(70)]
    found = evaluators(disciplines, None)
    assert len(found) > 1 and all(evaluator.batched for evaluator in found)
    assert [d for evaluator in found for d in evaluator.disciplines] == disciplines
    jacobians = [e.jacobian(np.ones((600, len(e.disciplines)))) for e in found]
    assert all(jacobian.pattern is jacobians[0].pattern for jacobian in jacobians)
    assert list(np.concatenate([jacobian.values[0] for jacobian in jacobians])) == list(range(70))
