"""Fronts agree with their closed forms, are evenly spread, and hold no dominated point."""

import numpy as np
import pytest
from support.fronts import TOWNS, concave, convex, octant, single, towns

from coopt import Objective, ProblemError, Solver, Study, Variable, pareto


def columns(study, *names):
    return [np.array(study.table()[name]) for name in names]


def steps(*values):
    return np.linalg.norm([np.diff(own) / np.ptp(own) for own in values], axis=0)


def nearest(*values):
    places = np.array([own / np.ptp(own) for own in values]).T
    return np.sort(np.linalg.norm(places[:, None] - places, axis=2), axis=1)[:, 1]


def test_a_convex_front_sums_over_disciplines_and_leaves_other_objectives_out():
    front = pareto(convex(), ["a", "b"], points=7, workers=2)
    a, b, slope = columns(front, "a", "b", "slope")
    assert np.sqrt(a) + np.sqrt(b) == pytest.approx(np.full(7, 8**0.5), abs=1e-4)
    assert [a[0], b[0], a[-1], b[-1]] == pytest.approx([0, 8, 8, 0], abs=1e-4)
    assert slope[1:-1] == pytest.approx(-np.sqrt(b / a)[1:-1], rel=1e-3)
    assert slope[0] < -100 < -0.01 < slope[-1] < 0
    assert steps(a, b).max() < 1.1 * steps(a, b).min()
    assert front.best is None


def test_a_concave_front_is_found_between_its_ends_which_are_polished():
    front = pareto(concave(), ["a", "b"], points=7, workers=0)
    a, b, slope = columns(front, "a", "b", "slope")
    angles = np.linspace(0, np.pi / 2, 7)
    assert np.hypot(a, b) == pytest.approx(np.ones(7), abs=1e-5)
    assert np.arctan2(a, b) == pytest.approx(angles, abs=0.02)
    assert slope[1:-1] == pytest.approx(-(a / b)[1:-1], rel=1e-3)
    assert all(len(case) == 1 for case in front.cases)


def test_a_maximised_and_weighted_objective_keeps_its_own_sense():
    problem = single(
        lambda v: {"cost": 1e6 * v["x"] ** 2, "range": v["x"]},
        [Variable("x", start=2, lower=1, upper=5)],
        ["cost", Objective("range", weight=-2, units="km")],
    )
    front = pareto(problem, ["range", "cost"], points=4, changes={"range": {"upper": 6}}, workers=0)
    reach, cost, slope = columns(front, "range", "cost", "slope")
    assert reach[[0, -1]] == pytest.approx([2, 6], rel=1e-5)
    assert cost == pytest.approx(1e6 * reach**2 / 4, rel=1e-5)
    # An end's slope is taken a thousandth of the range inside it, where it is 2e-3 higher.
    assert slope == pytest.approx(1e6 * reach / 2, rel=3e-3)
    assert front.objectives[0] == {"name": "range", "sense": "maximise", "units": "km"}


def test_a_disconnected_front_has_points_on_each_piece_and_none_that_the_true_front_dominates():
    def wavy(a):
        return 1 - a - 0.12 * np.sin(5 * np.pi * a)

    problem = single(
        lambda v: {"a": v["x"], "b": wavy(v["x"])},
        [Variable("x", start=0.9, lower=0, upper=1)],
        "ab",
        jacobian=lambda v: {
            "a": {"x": 1},
            "b": {"x": -1 - 0.6 * np.pi * np.cos(5 * np.pi * v["x"])},
        },
    )
    a, b = columns(pareto(problem, ["a", "b"], points=5, workers=0), "a", "b")
    dense = np.linspace(0, 1, 100_001)
    assert b == pytest.approx(np.interp(a, dense, np.minimum.accumulate(wavy(dense))), abs=1e-4)
    assert (np.diff(b) < 0).all()
    assert len(a) == 5
    assert set(np.digitize(a, [0.25, 0.65])) == {0, 1, 2}


def test_a_front_of_fewer_designs_than_points_has_them_all():
    problem = single(
        lambda v: {"a": v["x"], "b": 1 / v["x"]}, [Variable("x", choices=[1, 4])], "ab"
    )
    front = pareto(problem, ["a", "b"], points=3, workers=0)
    assert front.table()["a"] == pytest.approx([1, 4])
    assert "no more of the 3 were found" in front.message


@pytest.mark.parametrize("second", [lambda x: 2 * (x[0] - 1) ** 2, lambda x: (x[1] - 2) ** 2])
def test_objectives_that_do_not_conflict_give_one_point_and_say_so(second):
    problem = single(
        lambda v: {"a": (v["x"][0] - 1) ** 2, "b": second(v["x"])},
        [Variable("x", 2, start=5)],
        "ab",
    )
    front = pareto(problem, ["a", "b"], workers=0)
    assert front.success
    assert "do not conflict" in front.summary()
    assert np.ravel(columns(front, "a", "b")) == pytest.approx([0, 0], abs=1e-4)


def test_three_objectives_cover_a_concave_surface_evenly():
    front = pareto(octant(), ["a", "b", "c"], points=10, workers=0)
    a, b, c, by_a, by_b = columns(front, "a", "b", "c", "slope by a", "slope by b")
    assert np.linalg.norm([a, b, c], axis=0) == pytest.approx(np.ones(10), abs=1e-5)
    assert [a.max(), b.max(), c.max()] == pytest.approx([1, 1, 1], abs=1e-4)
    assert nearest(a, b, c).min() > 0.7 * nearest(a, b, c).max()
    inside = np.min([a, b, c], axis=0) > 0.1
    assert inside.any()
    assert by_a[inside] == pytest.approx(-a[inside] / c[inside], rel=1e-3)
    assert by_b[inside] == pytest.approx(-b[inside] / c[inside], rel=1e-3)


def test_three_convex_objectives_give_designs_in_the_triangle_of_their_optima():
    front = pareto(towns(), ["a", "b", "c"], points=7, workers=0)
    places = np.array([[*result.local["all"]["x"], 1] for result in front.results])
    shares = places @ np.linalg.inv(np.column_stack([TOWNS, np.ones(3)]))
    assert shares.shape == (7, 3)
    assert shares.min() > -1e-4
    assert shares.max(axis=0) == pytest.approx([1, 1, 1], abs=1e-4)
    assert shares.min(axis=1).max() > 0.05


def test_an_infeasible_problem_has_no_front():
    front = pareto(concave(), ["a", "b"], changes={"radius": 9}, workers=0)
    assert (front.status, front.table()["status"]) == ("failed", ["infeasible"])
    assert '"a" alone has no optimum' in front.message


def test_a_limit_at_which_the_model_fails_is_a_row_after_the_front():
    def function(v):
        if 0.4 < v["x"] < 0.6:
            raise RuntimeError("resonance")
        return {"a": v["x"], "b": 1 - v["x"]}

    variable = Variable("x", start=0.95, lower=0, upper=1)
    problem = single(function, [variable], "ab", jacobian=lambda v: {"a": {"x": 1}, "b": {"x": -1}})
    table = pareto(problem, ["a", "b"], points=3, workers=0).table()
    assert table["status"][:3] == ["optimal"] * 3
    assert table["status"][3] == "failed"
    assert np.isnan(table["a"][3])


def test_a_stopped_front_resumes_to_the_same_points(tmp_path):
    rows = []
    with Solver(convex(), workers=0, run_dir=tmp_path) as solver:
        part = solver.pareto(
            ["a", "b"], points=4, callback=lambda r: rows.append(r) or len(rows) > 14
        )
        assert part.status == "interrupted"
        whole = solver.pareto(["a", "b"], points=4)
        again = solver.pareto(["a", "b"], points=4, callback=lambda row: True)
    assert len(whole.results) == 4
    assert again.points == whole.points == Study.load(tmp_path).points
    assert again.evaluations == whole.evaluations


@pytest.mark.parametrize(
    ("objectives", "points", "words"),
    [
        (["a"], 5, "two or three different names"),
        (["a", "a"], 5, "two or three different names"),
        ("ab", 5, "a list"),
        (["a", "othre"], 5, 'did you mean "other"'),
        (["a", "x"], 5, "of the kind variable"),
        (["left:a", "b"], 5, "bare name"),
        (["a", "b"], 1, "points takes an int of 2 or more"),
    ],
)
def test_wrong_objectives_are_refused(objectives, points, words):
    with pytest.raises(ProblemError, match=words):
        pareto(convex(), objectives, points=points, workers=0)
