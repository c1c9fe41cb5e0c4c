"""A multistart finds the local optima, and groups the starts that reach the same one."""

import pytest
from support.fronts import single

from coopt import ProblemError, Variable, multistart
from coopt.problems.sellar import sellar


def test_both_of_sellars_minima_are_found():
    study = multistart(sellar(), starts=6, workers=0)
    values = [study.results[rows[0]].objective for rows in study.groups]
    assert values == pytest.approx([3.183394, 4.1308], abs=1e-4)
    assert study.best is study.results[study.groups[0][0]]
    assert sorted(row for rows in study.groups for row in rows) == list(range(6))
    assert "2 optima from 6 starts" in study.summary()


def test_mirrored_optima_are_two_though_their_objectives_and_a_variable_are_zero():
    problem = single(
        lambda v: {"f": (v["x"] ** 2 - 1) ** 2 + v["y"] ** 2},
        [Variable("x", lower=-2, upper=2), Variable("y", lower=-1, upper=1)],
        "f",
    )
    table = multistart(problem, starts=4, seed=3, workers=0).table()
    assert len(set(table["group"])) == 2
    assert len({(g, round(x)) for g, x in zip(table["group"], table["all:x"], strict=True)}) == 2


def test_a_seed_gives_one_start_in_each_part_of_the_changed_bounds():
    def starts(seed):
        problem = single(lambda v: {"f": v["x"]}, [Variable("x", lower=0, upper=9)], "f")
        changes = {"x": {"upper": 4}}
        study = multistart(
            problem, starts=4, seed=seed, changes=changes, max_iterations=0, workers=0
        )
        assert (study.groups, study.success) == ([], False)
        return study.table()["objective"]

    assert sorted(map(int, starts(1))) == [0, 1, 2, 3]
    assert starts(1) == starts(1) != starts(2)


@pytest.mark.parametrize("wrong", [{"starts": 0}, {"starts": 2.5}, {"seed": -1}, {"seed": None}])
def test_a_wrong_count_or_seed_is_refused(wrong):
    with pytest.raises(ProblemError, match="takes an int"):
        multistart(sellar(), workers=0, **wrong)
