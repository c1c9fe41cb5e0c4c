"""What a result says of where its time went."""

import time

import pytest

from coopt import Discipline, Objective, Problem, Variable, solve

NAP = 0.05


@pytest.mark.parametrize("workers", [0, 2])
def test_each_workers_seconds_add_up_and_show_whose_code_is_slow(workers):
    def slow(v):
        time.sleep(NAP)
        return {"f": (v["x"] - 1) ** 2}

    parts = {"quick": lambda v: {"f": (v["x"] - 3) ** 2}, "slow": slow}
    shared, outputs = [Variable("x", start=5)], [Objective("f")]
    problem = Problem(Discipline(n, f, shared=shared, outputs=outputs) for n, f in parts.items())
    result = solve(problem, workers=workers)
    timing = result.timing
    assert timing["total"] == pytest.approx(timing["setup"] + timing["solve"])
    assert len(timing["workers"]) == max(workers, 1)
    for worker in timing["workers"]:
        kinds = ("setup", "user_code", "linear_algebra", "waiting")
        assert sum(worker[kind] for kind in kinds) == pytest.approx(timing["total"])
    slept = NAP * result.evaluations["slow"]["function"]
    assert timing["workers"][-1]["user_code"] >= timing["disciplines"]["slow"] >= slept
