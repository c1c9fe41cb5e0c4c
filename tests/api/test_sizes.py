"""Sizes beyond the limits are refused before memory is taken for them."""

import tracemalloc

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


def bowl(v):
    return {"f": np.sum((v["x"] - 1) ** 2)}


@pytest.mark.parametrize(
    ("declared", "limit"),
    [
        ({"local": [Variable("x", 10**10)]}, "100,000,000"),
        ({"local": [Variable("x", (10**5, 10**5))]}, "100,000,000"),
        ({"outputs": [Constraint("g", 10**10, upper=0)]}, "100,000,000"),
        ({"shared": [Variable("x", 10_000_001)]}, "10,000,000"),
        ({"shared": [Variable("x", 6_000_000), Variable("y", 6_000_000)]}, "10,000,000"),
        ({"outputs": [Coupling(Variable("y", 10**10))]}, "10,000,000"),
        ({"outputs": [Link("y", 10**10)]}, "10,000,000"),
    ],
)
def test_a_declaration_over_a_limit_is_refused_with_it(declared, limit):
    tracemalloc.start()
    try:
        with pytest.raises(ProblemError, match=f"wing: .* over the limit of {limit}$"):
            Discipline("wing", bowl, **{"outputs": [Objective("f")], **declared})
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_the_problems_own_links_have_the_limit_too():
    wing = Discipline("wing", bowl, local=[Variable("x")], outputs=[Objective("f")])
    with pytest.raises(ProblemError, match="over the limit of 10,000,000"):
        solve(Problem([wing], links=[Link("y", 10**10, upper=1)]), workers=0)


def test_a_schur_complement_over_the_limit_is_refused_before_any_run():
    wing = Discipline("wing", pytest.fail, shared=[Variable("x", 20_000)], outputs=[Objective("f")])
    with pytest.raises(ProblemError, match=r"wing has 20,000 free .* the limit is 16,000"):
        solve(Problem([wing]), workers=0)


def test_fixed_entries_do_not_count_towards_it():
    upper = np.where(np.arange(20_000) < 3, 5.0, 0.0)
    wing = Discipline(
        "wing",
        bowl,
        shared=[Variable("x", 20_000, lower=0, upper=upper)],
        outputs=[Objective("f")],
        jacobian=lambda v: {"f": {"x": 2 * (v["x"] - 1)}},
    )
    assert solve(Problem([wing]), workers=0).shared["x"][:4] == pytest.approx(
        [1, 1, 1, 0], abs=1e-4
    )
