"""The filter line search on scripted paths. Steps and equations are Wächter and Biegler's."""

import pytest

from coopt.numerics.master.line_search import FilterEntry, LineSearch, SearchStart


class Scripted:
    """`along(length)` gives (θ, φ) or None. The k-th correction leads to `corrections[k]`."""

    def __init__(self, along, corrections=(), has_derivatives=lambda length: True):
        self._along, self._corrections = along, list(corrections)
        self._has_derivatives, self._corrected = has_derivatives, None
        self.calls = []

    def attempt(self, length):
        self.calls.append(("attempt", length))
        level = self._corrected or self._along(length)
        return level and FilterEntry(*level)

    def correct(self, length):
        self.calls.append(("correct", length))
        if not self._corrections:
            return None
        self._corrected = self._corrections.pop(0)
        return 0.9

    def accept(self, length):
        self.calls.append(("accept", length))
        return self._has_derivatives(length)

    def revert(self):
        self.calls.append(("revert", None))
        self._corrected = None

    def lengths(self, call):
        return [length for name, length in self.calls if name == call]


def start(infeasibility, objective, slope, longest=1.0, noise=0.0, multiplier=None):
    return SearchStart(
        FilterEntry(infeasibility, objective), slope, longest, 1.0, noise, multiplier
    )


def test_a_feasible_point_halves_its_step_until_armijos_condition_holds():
    search, path = LineSearch(0.0), Scripted(lambda a: (0.0, -a + 5 * a * a))

    assert search.search(path, start(0.0, 0.0, -1.0)) == 0.125

    assert path.lengths("attempt") == [1.0, 0.5, 0.25, 0.125]
    assert not path.lengths("correct") and not search.filter


def test_a_decrease_far_below_what_the_slope_promises_is_not_enough():
    path = Scripted(lambda a: (0.0, -1e-10 if a == 1 else -a))
    assert LineSearch(0.0).search(path, start(0.0, 0.0, -1.0)) == 0.5


def test_near_feasibility_a_descent_step_cannot_pay_for_a_rise_with_feasibility():
    path = Scripted(lambda a: (1e-6 * (1 - a), 1.0 if a == 1 else -a))
    assert LineSearch(1.0).search(path, start(1e-6, 0.0, -1.0)) == 0.5


@pytest.mark.parametrize("trial", [(0.5, 7.0), (3.0, 4.0)])
def test_an_infeasible_point_accepts_a_gain_in_either_measure_and_enters_the_filter(trial):
    search = LineSearch(1.0)

    assert search.search(Scripted(lambda a: trial), start(1.0, 5.0, 1.0)) == 1.0

    assert search.filter == [pytest.approx((1 - 1e-5, 5 - 1e-8), rel=1e-12)]


def test_the_filter_stops_a_cycle_between_two_points():
    search = LineSearch(1.0)
    search.search(Scripted(lambda a: (0.5, 7.0)), start(1.0, 5.0, 1.0))
    back = Scripted(lambda a: (0.5 + 0.5 * a, 7.0 - 2 * a))

    assert search.search(back, start(0.5, 7.0, -2.0)) == 0.5

    search.reset()
    assert search.search(back, start(0.5, 7.0, -2.0)) == 1.0


@pytest.mark.parametrize("trial", [(2e4, -1.0), (0.5, 2e5)])
def test_no_gain_in_one_measure_excuses_an_explosion_of_the_other(trial):
    path = Scripted(lambda a: trial if a == 1 else (0.5, 0.0))
    assert LineSearch(1.0).search(path, start(1.0, 0.0, 1.0)) == 0.5


def test_a_full_step_that_the_rows_curvature_spoils_is_corrected():
    """The Maratos effect: both measures rise along a good step."""
    path = Scripted(lambda a: (0.1 * a * a, 0.1 * a), corrections=[(1e-3, -0.5)])

    assert LineSearch(0.0).search(path, start(0.0, 0.0, -1.0)) == 0.9

    assert path.calls == [("attempt", 1.0), ("correct", 1.0), ("attempt", 0.9), ("accept", 0.9)]


@pytest.mark.parametrize(
    ("keywords", "infeasibilities", "tried"),
    [
        ({}, [0.5, 0.25, 0.1, 0.05, 0.01], [1.0, 0.9, 0.9, 0.9]),
        ({}, [0.5, 0.499, 0.1], [1.0, 0.9]),
        ({"costly": True}, [0.5, 0.25], [1.0]),
    ],
)
def test_corrections_go_on_while_they_gain_and_are_then_undone(keywords, infeasibilities, tried):
    corrections = [(infeasibility, 1.0) for infeasibility in infeasibilities]
    path = Scripted(lambda a: (1.0, 1.0) if a == 1 else (0.0, -a), corrections)

    assert LineSearch(0.0, **keywords).search(path, start(0.0, 0.0, -1.0)) <= 0.5

    assert path.lengths("correct") == tried
    assert [name for name, _ in path.calls[-3:]] == ["revert", "attempt", "accept"]


def test_a_point_with_no_values_or_no_derivatives_is_stepped_back_from():
    path = Scripted(lambda a: None if a > 0.5 else (0.0, -a), has_derivatives=lambda a: a < 0.5)

    assert LineSearch(0.0).search(path, start(0.0, 0.0, -1.0)) == 0.25

    assert path.calls[2:4] == [("accept", 0.5), ("revert", None)]


@pytest.mark.parametrize(("slope", "shortest"), [(1.0, 0.05 * 1e-5), (-0.1, 0.05 * 1e-8 / 0.1)])
def test_the_search_gives_up_at_the_length_of_equation_23(slope, shortest):
    path = Scripted(lambda a: (1.0, 1.0))

    assert LineSearch(1.0).search(path, start(1.0, 0.0, slope)) is None

    assert shortest <= min(path.lengths("attempt")) < 2 * shortest
    assert not path.lengths("accept")


def test_a_rise_within_the_noise_is_accepted_unless_the_step_is_cut_very_short():
    noisy = start(0.0, 0.0, -1e-6, noise=1e-3)
    assert LineSearch(0.0).search(Scripted(lambda a: (0.0, 5e-4)), noisy) == 1.0
    assert LineSearch(0.0).search(Scripted(lambda a: (0.0, 5e-4 + (a > 0.01))), noisy) is None


def test_a_costly_search_goes_straight_to_the_minimum_of_a_parabola():
    path = Scripted(lambda a: (0.0, -a + 2.5 * a * a))

    LineSearch(0.0, costly=True).search(path, start(0.0, 0.0, -1.0))

    assert path.lengths("attempt") == pytest.approx([1.0, 0.2])


def test_a_costly_search_does_not_pay_more_for_feasibility_than_it_is_worth():
    path = Scripted(lambda a: (1 - a, 100 * a * a))
    length = LineSearch(1.0, costly=True).search(path, start(1.0, 0.0, 0.0, multiplier=10.0))
    assert 0.1 <= length <= 0.2  # 100·a² ≤ 2·10·a


def test_a_restored_search_judges_as_the_one_that_was_saved():
    saved, restored = LineSearch(30.0), LineSearch(0.0)
    saved.exclude(FilterEntry(1.0, 5.0))

    restored.restore(saved.snapshot())

    trials = [FilterEntry(2.0, 6.0), FilterEntry(2e5, 0.0), FilterEntry(4e5, 0.0)]
    assert [restored.passes(trial) for trial in trials] == [False, True, False]
