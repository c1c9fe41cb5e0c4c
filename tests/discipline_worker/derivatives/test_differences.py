"""Finite differences against closed forms: their steps, their accuracy and what they cost."""

import copy
import threading
import tracemalloc

import numpy as np
import pytest
from support.blemishes import BLEMISHES, Probe, column, dense, hashed, jittered, printed

from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.protocol.errors import DisciplineError
from coopt.protocol.limits import Malformed

STARTS = [np.array([1, 2, 0.5, 1]), np.array([1.31234, 0.7312345, 1.123, 2.1])]


def model(x):
    return np.array(
        [x[0] ** 2 * x[1] + np.exp(x[2]) + x[3], np.sin(x[0]) + x[3] ** 3, x[1] * x[2] - 1.2]
    )


def slopes(x):
    return np.array(
        [
            [2 * x[0] * x[1], x[0] ** 2, np.exp(x[2]), 1],
            [np.cos(x[0]), 0, 0, 3 * x[3] ** 2],
            [0, x[2], x[1], 0],
        ]
    )


def error(probe, x):
    return np.abs(probe.jacobian(x) - slopes(x)).max() / np.abs(slopes(x)).max()


def sharpened(probe, x):
    for _ in range(5):
        if not probe.evaluator.refine_differences(column(*x)):
            return probe.jacobian(x)
    pytest.fail("sharpen never ran out of remedies")


class Deck:
    """A program that reads three decimals and prints six digits."""

    def __init__(self):
        self.attached = []

    def __call__(self, x):
        assert (x == np.round(x, 3)).all()
        return printed(model(x))

    def rounded(self, inputs):
        return {"x": np.round(inputs["x"], 3)}

    def attach(self, folder, lower, upper):
        self.attached.append((folder, upper["x"].tolist()))


@pytest.mark.parametrize("x", STARTS)
def test_a_clean_function_costs_one_run_an_input_and_two_to_confirm(x):
    probe = Probe(model, 4, 3)
    assert error(probe, x) < 1e-7 and probe.runs == 5
    assert error(probe, 1.1 * x) < 1e-7 and probe.runs == 10
    assert probe.evaluator.confirm(column(*1.1 * x)) and probe.runs <= 12


def test_differences_turn_central_when_sharpened_and_forward_again_far_away():
    probe, x = Probe(model, 4, 3), STARTS[1]
    sharpened(probe, x)
    runs = probe.runs
    assert error(probe, x) < 1e-10 and probe.evaluator.confirm(column(*x)) and probe.runs == runs
    assert error(probe, 1.001 * x) < 1e-10 and probe.runs == runs + 9
    assert error(probe, 2 * x) < 1e-7 and probe.runs == runs + 14


@pytest.mark.parametrize("at", [0, 1e-9, 0.3, 1])
@pytest.mark.parametrize(("lower", "upper"), [(5e-13, 1.5e-12), (0, 1e-9), (-3, 0), (1e6, 1e6 + 1)])
def test_every_point_is_inside_the_bounds_and_central_is_second_order_on_one(lower, upper, at):
    width = upper - lower
    probe = Probe(lambda x: np.exp((x - lower) / width), 1, 1, lower, upper)
    x = [min(lower + at * width, upper)]
    assert probe.jacobian(x).item() * width == pytest.approx(np.exp(at), 1e-4)
    assert sharpened(probe, x).item() * width == pytest.approx(
        np.exp(at), 1e-5 if lower > 1 else 1e-8
    )
    assert lower <= min(probe.points) and max(probe.points) <= upper


def test_fixed_entries_cost_nothing_and_merged_bounds_are_obeyed():
    probe, x = Probe(model, 4, 3), STARTS[0]
    probe.evaluator.confine(column(0, 2, 0, 1), column(1, 2, 1, 1), column(1, 1, 1, 1))
    assert probe.jacobian(x) == pytest.approx(slopes(x) * [1, 0, 1, 0], 1e-6)
    assert probe.runs == 3 and max(point[0] for point in probe.points) == 1
    probe.evaluator.confine(column(0, 0, 0, 0), column(3, 3, 3, 3), column(1, 1, 1, 1))
    assert error(probe, x) < 1e-7


@pytest.mark.parametrize("x", [STARTS[1], np.zeros(4)])
def test_each_step_follows_its_own_inputs_magnitude(x):
    scales = np.array([1e6, 1e-3, 1e-9, 1e12])
    probe = Probe(lambda x: model(x / scales), 4, 3)
    probe.evaluator.confine(column(*[-np.inf] * 4), column(*[np.inf] * 4), column(*scales))
    assert probe.jacobian(x * scales) * scales == pytest.approx(slopes(x), abs=1e-6)


def test_a_step_that_changes_nothing_is_lengthened():
    probe = Probe(lambda x: x[0] ** 2 + (x[1] / 1e9 - 2) ** 2, 2, 1)
    assert probe.jacobian([1, 0]) == pytest.approx(np.array([[2, -4e-9]]), rel=2e-2, abs=0)


def test_a_rounded_output_of_an_input_that_has_shrunk_is_not_stepped_past_its_curvature():
    probe = Probe(lambda x: printed(1 / x), 1, 1)
    probe.evaluator.confine(column(0.01), column(10), column(6))
    assert probe.jacobian([0.02]).item() == pytest.approx(-2500, rel=0.06)


def test_the_users_step_is_relative_and_is_kept():
    probe = Probe(lambda x: x**2, 1, 1, step=1e-2)
    assert probe.jacobian([50]).item() == pytest.approx(100.5)
    assert sharpened(probe, [50]).item() == pytest.approx(100)


def test_a_failed_point_is_tried_on_the_other_side_then_with_other_steps():
    x = STARTS[1]
    walled = Probe(lambda at: model(at) if (at <= x).all() else [np.nan] * 3, 4, 3)
    assert error(walled, x) < 1e-7 and walled.runs == 9
    assert sharpened(walled, x) == pytest.approx(slopes(x), abs=1e-8)
    fragile = Probe(
        lambda at: model(at) if hashed(at) < 0.5 or (at == x).all() else [np.nan] * 3, 4, 3
    )
    assert error(fragile, x) < 1e-6


def test_a_point_with_no_neighbour_fails_and_leaves_the_last_jacobian_as_it_was():
    probe = Probe(lambda x: x**2 if x < 2 or x == 3 else np.nan, 1, 1)
    probe.jacobian([1])
    with pytest.raises(FailedEvaluation, match=r'is NaN: stepping "x\[0\]"') as caught:
        probe.jacobian([3])
    assert "x[" not in caught.value.cause
    assert probe.jacobian([1]).item() == pytest.approx(2)


@pytest.mark.parametrize("x", STARTS)
@pytest.mark.parametrize("blemish", BLEMISHES)
def test_noise_is_found_at_the_first_jacobian_and_its_uncertainty_covers_the_error(blemish, x):
    probe = Probe(lambda x: BLEMISHES[blemish](model(x), x), 4, 3)
    assert error(probe, x) < 1e-2 and probe.runs <= 20
    x, runs = 1.013 * x, probe.runs
    assert error(probe, x) < 1e-2 and probe.runs == runs + 5
    for jacobian in (probe.jacobian, lambda x: sharpened(probe, x)):
        assert (np.abs(jacobian(x) - slopes(x)) <= 3 * dense(probe.evaluator.uncertainty())).all()
    assert error(probe, x) < 2e-3
    assert probe.evaluator.noise().min() > 1e-8 and probe.evaluator.noise().max() < 1e-4


@pytest.mark.parametrize("offset", [0, 1e3])
@pytest.mark.parametrize("blemish", ["six digits", "float32", "hidden rounding"])
def test_rounding_never_gives_a_zero_gradient(blemish, offset):
    probe = Probe(lambda x: BLEMISHES[blemish](offset + ((x - 1) ** 2).sum(), x), 3, 1)
    assert probe.jacobian([0, 0, 0]) == pytest.approx(np.full((1, 3), -2), rel=0.2)


def test_hidden_rounding_is_measured_again_once_the_output_has_grown():
    probe = Probe(lambda x: BLEMISHES["hidden rounding"](x**2, x), 1, 1)
    for x in (2.1, 210):
        assert probe.jacobian([x]).item() == pytest.approx(2 * x, 1e-2)
    assert 0.01 < probe.evaluator.noise().item() < 1


def test_a_step_of_the_users_that_rounding_swallows_leaves_a_huge_uncertainty():
    probe = Probe(lambda x: printed(np.exp(x)), 1, 1, step=1e-9)
    assert probe.jacobian([1]).item() == 0 and dense(probe.evaluator.uncertainty()).item() > np.e
    assert not probe.evaluator.confirm(column(1))


def test_confirm_finds_a_rounded_part_behind_a_smooth_one():
    probe, x = Probe(lambda x: printed(np.exp(x[0])) + np.sqrt(x).sum(), 2, 1), [1.0, 4.0]
    assert probe.jacobian(x)[0] == pytest.approx([0.5, 0.25])
    assert not probe.evaluator.confirm(column(*x))
    assert probe.jacobian(x)[0] == pytest.approx([np.e + 0.5, 0.25], rel=2e-2)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1 + (x - 1) ** 2,
        lambda x: 3 * x + 25,
        lambda x: np.abs(x - 1.0007) + x / 2,
        lambda x: np.exp(2e3 * (x - 1)),
        lambda x: np.tanh(1e5 * (x - 1.00002)),
        lambda x: np.maximum(x - 0.1, 1),
        lambda x: 7.0,
    ],
)
def test_round_flat_kinked_and_sharp_functions_are_not_taken_for_noisy(function):
    probe = Probe(function, 1, 1)
    sharpened(probe, [1])
    assert probe.evaluator.noise().item() < 1e-9


def test_the_noise_of_values_with_an_exact_jacobian_is_measured_when_progress_stalls():
    probe = Probe(
        lambda x: jittered(model(x), x), 4, 3, jacobian=lambda v: {"y": {"x": slopes(v["x"])}}
    )
    assert probe.evaluator.refine_differences(column(*STARTS[1]))
    assert probe.evaluator.noise() == pytest.approx(np.full((3, 1), 2e-6), abs=1.8e-6)
    assert not probe.evaluator.refine_differences(column(*STARTS[1]))


def test_ripples_that_passed_for_noise_are_forgotten_where_a_shorter_line_resolves_them():
    def slope(v):
        return {"y": {"x": np.array([[1 + np.cos(v["x"][0])]])}}

    probe = Probe(lambda x: x + np.sin(x), 1, 1, jacobian=slope)
    probe.evaluator.confine(column(-np.inf), column(np.inf), column(1e4))
    assert probe.evaluator.refine_differences(column(3e7)) and probe.evaluator.noise() > 0.1
    assert probe.evaluator.refine_differences(column(1)) and probe.evaluator.noise() < 1e-4


def test_a_program_wastes_no_run_and_is_differenced_at_the_values_in_its_deck(tmp_path):
    deck, x = Deck(), STARTS[1]
    probe = Probe(deck, 4, 3, upper=5, folder=tmp_path)
    probe.evaluator.confine(column(0, 0, 0, 0), column(4, 4, 4, 4), column(1, 1, 1, 1))
    assert deck.attached == [(tmp_path, [5] * 4), (tmp_path, [4] * 4)]
    assert error(probe, x) < 5e-3 and error(probe, x + 1e-6) < 5e-3 and probe.runs == 5
    assert probe.evaluator.noise()[:, 0] == pytest.approx(np.abs(slopes(x)).sum(1) * 5e-4, rel=0.1)


def test_jobs_run_side_by_side():
    together = threading.Barrier(4, timeout=30)

    def function(x):
        if threading.current_thread() is not threading.main_thread():
            together.wait()
        return model(x)

    probe = Probe(function, 4, 3, jobs=4)
    assert error(probe, STARTS[1]) < 1e-7 and probe.evaluator.calls()[0].function == 5


def test_an_error_in_one_job_cancels_the_others():
    cancelled, waited = threading.Event(), []

    def function(x):
        if x[1] != 2:
            raise RuntimeError
        if x[0] != 1:
            waited.append(cancelled.wait(30))
        return model(x)

    function.cancel = cancelled.set
    with pytest.raises(DisciplineError):
        Probe(function, 4, 3, jobs=2).jacobian(STARTS[0])
    assert waited == [True]


def chain(x):
    return x[:-1] ** 2 * x[1:]


def chain_slopes(x):
    return np.diag(np.append(2 * x[:-1] * x[1:], 0))[:-1] + np.diag(x[:-1] ** 2, 1)[:-1]


def test_columns_share_runs_once_their_zeros_have_been_seen_at_two_points():
    probe, costs = Probe(chain, 30, 29), []
    for k in range(4):
        x, runs = np.linspace(1, 2, 30) + k / 7, probe.runs
        assert probe.jacobian(x) == pytest.approx(chain_slopes(x), abs=1e-5)
        costs.append(probe.runs - runs)
    assert costs == [31, 31, 4, 4]


@pytest.mark.parametrize("row", [0, 28])
def test_an_entry_that_appears_later_is_not_lost_among_shared_runs(row):
    def function(x):
        return chain(x) + (np.arange(29) == row) * max(x[10] - 3, 0)

    probe = Probe(function, 30, 29)
    for shift in (0, 0.1, 0.2, 2):
        jacobian = probe.jacobian(x := np.linspace(1, 2, 30) + shift)
    assert jacobian[row, 10] == pytest.approx(1, 1e-5)
    jacobian[row, 10] = 0
    assert jacobian == pytest.approx(chain_slopes(x), abs=1e-4)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_differences_of_a_large_model_hold_no_dense_matrix(noise):
    size, random = 2500, np.random.default_rng(0)
    probe = Probe(lambda x: chain(x) + noise * random.uniform(-1, 1, size - 1), size, size - 1)
    probe.points = type("Forgetful", (), {"append": lambda self, point: None})()
    tracemalloc.start()
    jacobian = probe.evaluator.jacobian(column(*np.linspace(1, 2, size)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 2 * (size - 1) <= len(jacobian.pattern.rows) < 6 * size
    assert peak < 8 * size**2 / 3


def is_plain(data):
    if isinstance(data, dict | list):
        return all(map(is_plain, data.values() if isinstance(data, dict) else data))
    if isinstance(data, np.ndarray):
        return data.dtype == np.float64
    return data is None or type(data) in (bool, int, float, str)


@pytest.mark.parametrize("blemish", ["six digits", "additive noise", None])
@pytest.mark.parametrize("stop", range(4))
def test_a_restored_evaluator_asks_for_the_very_same_points(blemish, stop):
    def advance(probe, k):
        probe.jacobian(x := np.linspace(1, 2, 12) + k / 70)
        if k in (1, 3):
            probe.evaluator.refine_differences(column(*x))

    def function(x):
        return BLEMISHES[blemish](chain(x), x) if blemish else chain(x)

    first, second = Probe(function, 12, 11), Probe(function, 12, 11)
    for k in range(stop + 1):
        advance(first, k)
    state = first.evaluator.snapshot()
    assert is_plain(state)
    second.evaluator.restore(copy.deepcopy(state))
    first.points.clear()
    for probe in (first, second):
        for k in range(stop + 1, 6):
            advance(probe, k)
    assert np.array_equal(first.points, second.points)


@pytest.mark.parametrize(
    "damage",
    [
        lambda state: None,
        lambda state: state | {"digits": None},
        lambda state: state | {"digits": {}},
        lambda state: state | {"sweep": state["sweep"] | {"steps": ["no type", np.ones(4)]}},
        lambda state: Probe(model, 5, 3).evaluator.snapshot(),
    ],
)
def test_a_state_that_cannot_be_taken_up_is_refused_and_changes_nothing(damage):
    probe = Probe(model, 4, 3)
    probe.jacobian(STARTS[1])
    with pytest.raises(Malformed):
        probe.evaluator.restore(damage(probe.evaluator.snapshot()))
    assert error(probe, STARTS[1]) < 1e-7 and probe.runs == 5


def test_a_stored_key_may_be_missing_if_it_has_a_default_or_be_unknown():
    first, second = Probe(model, 4, 3), Probe(model, 4, 3)
    first.jacobian(STARTS[1])
    state = first.evaluator.snapshot()
    del state["progress"]["stale"]
    state["progress"]["dropped since"] = 1
    second.evaluator.restore(state)
    assert error(second, STARTS[1]) < 1e-7 and second.runs == 1
