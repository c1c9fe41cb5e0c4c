"""A request that comes too early is refused by name, and does not end in a traceback."""

import pytest

from coopt import solve
from coopt.numerics.nlp import messages as m
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.phases import OutOfOrder
from coopt.problems import get


@pytest.mark.parametrize(
    ("before", "early", "text"),
    [
        (m.Begin, m.Revert(), "Revert out of order: it follows Begin"),
        (m.Linearise, m.Factor(), "Factor out of order: it follows Linearise"),
        (m.Substitute, m.Correct(1.0), "Correct out of order: it follows Substitute"),
        (m.Try, m.LeaveRestoration(0.1), "LeaveRestoration out of order"),
        (m.Try, m.LineariseSqp(False, None), "Survey out of order"),
    ],
)
def test_a_request_before_its_phase_is_refused_and_harms_nothing(monkeypatch, before, early, text):
    handle, refusals = WorkerHalf.handle, []

    def preceded(half, request):
        if isinstance(request, before) and not refusals:
            with pytest.raises(OutOfOrder) as refusal:
                handle(half, early)
            refusals.append(str(refusal.value))
        return handle(half, request)

    monkeypatch.setattr(WorkerHalf, "handle", preceded)

    assert solve(get("sellar"), workers=0).objective == pytest.approx(3.183394)
    assert text in refusals[0]
