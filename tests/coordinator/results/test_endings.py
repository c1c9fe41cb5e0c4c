"""An infeasible problem's message names the limit at fault, and not the couplings behind it."""

import pytest

from coopt import Constraint, Coupling, Discipline, Objective, Problem, Variable, solve

pytestmark = pytest.mark.parametrize("derivatives", ["finite-difference", "casadi"])


def chain(derivatives, limit=0, **last_bounds):
    """y0 = x, y1 = y0 + 1 and y2 = y1 + 1, with x in [0, 1]. So y2 lies in [2, 3]."""
    x = Variable("x", start=0.5, lower=0, upper=1)
    y0, y1 = Variable("y0", start=1), Variable("y1", start=1)
    y2 = Variable("y2", start=6, **last_bounds)
    steps = {
        "a": (lambda v: {"y0": v["x"]}, x, [Coupling(y0)]),
        "b": (lambda v: {"y1": v["y0"] + 1}, y0, [Coupling(y1)]),
        "c": (lambda v: {"y2": v["y1"] + 1}, y1, [Coupling(y2)]),
        "d": (
            lambda v: {"f": v["y2"] ** 2, "reach": v["y2"]},
            y2,
            [Objective("f"), Constraint("reach", lower=limit)],
        ),
    }
    return Problem(
        Discipline(name, function, shared=[read], outputs=outputs, derivatives=derivatives)
        for name, (function, read, outputs) in steps.items()
    )


def message_of(problem):
    result = solve(problem, workers=0)
    assert result.status == "infeasible"
    return result.message


def test_a_constraint_behind_three_couplings_is_named_alone(derivatives):
    assert message_of(chain(derivatives, limit=5)).startswith(
        "the constraints of d (reach) cannot all be met within the bounds, over the shared "
        "variables y2."
    )


def test_the_bound_of_a_coupling_is_named_alone(derivatives):
    message = message_of(chain(derivatives, lower=5))
    assert message.startswith("the lower bounds of y2 cannot all be met")


def test_couplings_with_no_solution_are_named(derivatives):
    u, w = Variable("u", start=1), Variable("w", start=1)
    first = Discipline(
        "first",
        lambda v: {"u": v["w"] ** 2 + 1, "f": v["w"] ** 2},
        shared=[w],
        outputs=[Coupling(u), Objective("f")],
        derivatives=derivatives,
    )
    second = Discipline(
        "second",
        lambda v: {"w": v["u"]},
        shared=[u],
        outputs=[Coupling(w)],
        derivatives=derivatives,
    )
    message = message_of(Problem([first, second]))
    assert message.startswith("the couplings u, w cannot be made to agree")
