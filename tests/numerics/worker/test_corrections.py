"""Second-order corrections, on Powell's example of the Maratos effect."""

import numpy as np
import pytest
from support.small import minimised

from coopt import Constraint, Variable
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.sqp import SqpBlock


def powell(v):
    circle = v["x"][0] ** 2 + v["x"][1] ** 2
    return {"f": 2 * (circle - 1) - v["x"][0], "circle": circle}


def solved(angle, **keywords):
    x = Variable("x", 2, start=[np.cos(angle), np.sin(angle)])
    result = minimised(powell, [x], [Constraint("circle", equals=1)], **keywords)
    assert result.objective == pytest.approx(-1, abs=1e-5)


def test_a_correction_leaves_the_newton_step_to_go_back_to(monkeypatch):
    handle, mark, systems, marked = WorkerHalf.handle, PrimalDual.mark, [], set()

    def noted(half, request):
        if isinstance(request, m.Substitute):
            systems.append(request.system)
        return handle(half, request)

    monkeypatch.setattr(WorkerHalf, "handle", noted)
    monkeypatch.setattr(PrimalDual, "mark", lambda own: marked.add(systems[-1]) or mark(own))
    solved(0.5, derivatives="casadi", settings={"options": {"batch": False}})
    assert "correction" in systems and marked and "correction" not in marked


def test_tangents_have_no_predicted_error_where_they_touch(monkeypatch):
    predict, errors = SqpBlock._second_order, []

    def also_at_the_step(block, solved, touch, step):
        errors.append((predict(block, solved, touch, step), predict(block, solved, step, step)))
        return errors[-1][0]

    monkeypatch.setattr(SqpBlock, "_second_order", also_at_the_step)
    solved(2.0)
    away, touching = np.max(errors, axis=0)
    assert away > 1e-3 and touching == 0
