"""A wrong declaration is refused before the first iteration, with its cause."""

import numpy as np
import pytest

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    Link,
    Objective,
    Problem,
    ProblemError,
    Variable,
    solve,
)

X = Variable("x", start=1)


def one(name="wing", function=lambda v: {"mass": 1.0}, outputs=(), **keywords):
    return Discipline(name, function, outputs=[Objective("mass"), *outputs], **keywords)


def producing(name, reads, makes):
    def function(v):
        return {"mass": 1.0, makes: 1.0}

    return one(name, function, [Coupling(Variable(makes))], shared=[Variable(reads)])


REFUSALS = {
    r'wing: variable "t" has crossed bounds at entry 1': lambda: [
        one(local=[Variable("t", 2, lower=[0, 3], upper=2)])
    ],
    r'wing: variable "t" has NaN in its start': lambda: [one(local=[Variable("t", start=np.nan)])],
    r'wing: variable "t" has the shape \(3,\), but its start has the shape \(2,\)': lambda: [
        one(local=[Variable("t", 3, start=[1, 2])])
    ],
    r'wing: variable "t" needs a positive, finite scale': lambda: [
        one(local=[Variable("t", scale=0)])
    ],
    r'wing: variable "t" has the size 2.5': lambda: [one(local=[Variable("t", 2.5)])],
    r'wing: the name "x" is repeated': lambda: [one(shared=[X], local=[X])],
    r'wing: the name "x" is both a parameter': lambda: [one(shared=[X], parameters={"x": 1})],
    r'wing: constraint "c" has no limit': lambda: [one(outputs=[Constraint("c")])],
    r'wing: constraint "c" has both equals': lambda: [
        one(outputs=[Constraint("c", equals=0, lower=0)])
    ],
    r"wing: shared takes a list of Variable": lambda: [one(shared=X)],
    r'wing: derivatives="casdi" is unknown \(did you mean "casadi"': lambda: [
        one(derivatives="casdi")
    ],
    r'wing: "x" is renamed to "span"': lambda: [one(shared=[X], rename={"x": "span"})],
    r'"wing" is repeated among disciplines': lambda: [one(), one()],
    r'"x" has the size 2 in tail and 1 in wing': lambda: [
        one(shared=[X]),
        one("tail", shared=[Variable("x", 2)]),
    ],
    r"tail wants at least 2, and wing at most 1": lambda: [
        one(shared=[Variable("x", upper=1)]),
        one("tail", shared=[Variable("x", lower=2)]),
    ],
    r'"x" has two producers, tail and wing': lambda: [
        one(name, outputs=[Coupling(X)]) for name in ("wing", "tail")
    ],
    r'the link "fuel" of wing has no limit': lambda: [one(outputs=[Link("fuel")])],
    r'wing: its output "x" is named like a shared variable': lambda: [
        one(outputs=[Constraint("x", lower=0)]),
        one("tail", shared=[X]),
    ],
    r'tank: its output "x" is named like a shared variable': lambda: [
        one("tank", lambda v: {"mass": 1.0, "x": 2.0}),
        one(shared=[X]),
    ],
    r"couplings .* wait for one another": lambda: [
        producing("p", "a", "b"),
        producing("q", "b", "a"),
    ],
    r'wing: .*"mass".*misspelt as "Mass"': lambda: [one(function=lambda v: {"Mass": 1.0})],
    r'wing: .*"mass".*3': lambda: [one(function=lambda v: {"mass": np.ones(3)})],
    r"different priorities": lambda: [one(outputs=[Objective("cost", priority=2)])],
    r"wing: its build\(\) returned None": lambda: [Discipline.deferred("wing", lambda: None)],
}


@pytest.mark.parametrize(("cause", "disciplines"), REFUSALS.items())
def test_the_refusal_names_the_discipline_and_the_cause(cause, disciplines):
    with pytest.raises(ProblemError, match=cause):
        solve(Problem(disciplines()), workers=0, callback=pytest.fail)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "shur"}, 'did you mean "schur"'),
        ({"options": {"bach": True}}, 'did you mean "batch"'),
        ({"options": {"batch": 3}}, "takes one of true, false"),
        ({"tolerance": -1}, "tolerance must be a positive number"),
        ({"max_iterations": 2.5}, "max_iterations must be an int"),
    ],
)
def test_a_wrong_setting_is_refused(settings, cause):
    with pytest.raises(ProblemError, match=cause):
        solve(Problem([one()]), workers=0, **settings)


def test_bounds_intersect_and_the_first_start_by_name_wins_with_a_warning(caplog):
    seen = []

    def function(v):
        seen.append(float(np.ravel(v["x"])[0]))
        return {"mass": -v["x"]}

    wing = one("wing", function, shared=[Variable("x", 1, start=2, upper=9)])
    tail = one("tail", function, shared=[Variable("x", start=3, upper=5)])
    result = solve(Problem([wing, tail]), workers=0)
    assert (seen[0], max(seen)) == (3, pytest.approx(5))
    assert max(seen) <= 5
    assert result.bound_multipliers["x"] == pytest.approx(-2)
    assert "one start in tail and another in wing" in caplog.text


def test_a_shared_variable_that_only_one_discipline_names_draws_a_warning(caplog):
    parts = [one(name, shared=[Variable(x, start=1)]) for name, x in (("a", "span"), ("b", "spam"))]
    solve(Problem(parts), workers=0)
    assert 'only b names the shared variable "spam" (did you mean "span"?)' in caplog.text
