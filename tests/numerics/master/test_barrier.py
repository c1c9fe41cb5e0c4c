"""The barrier parameter's rules, on residuals that are made up."""

import pytest

from coopt.numerics.master.barrier import Barrier
from coopt.numerics.nlp.measures import KktResiduals

TOLERANCE = 1e-8


def centred(product, stationarity=0.0, unexplained=None):
    """Four pairs of a gap and a multiplier, all with this product."""
    return KktResiduals(
        stationarity=stationarity,
        unexplained=stationarity if unexplained is None else unexplained,
        largest_product=product,
        smallest_product=product,
        products=4 * product,
        pairs=4,
    )


def update(barrier, errors, violation=0.0, length=1.0, stuck=False):
    return barrier.update(errors, violation, length, TOLERANCE, stuck)


@pytest.mark.parametrize(("stationarity", "violation"), [(1.1, 0.0), (0.0, 1.1)])
def test_the_monotone_rule_waits_until_the_barrier_problem_is_solved(stationarity, violation):
    barrier = Barrier(0.1)
    assert not update(barrier, centred(0.1, stationarity), violation)
    assert barrier.value == 0.1


@pytest.mark.parametrize(("before", "after"), [(0.1, 0.02), (1e-4, 1e-6), (1e-8, TOLERANCE / 11)])
def test_the_monotone_rule_is_equation_7_of_waechter_and_biegler(before, after):
    barrier = Barrier(before)
    assert update(barrier, centred(before, 9 * before))
    assert barrier.value == pytest.approx(after)


def test_the_monotone_rule_goes_on_while_the_next_problem_is_solved_too():
    barrier = Barrier(0.1)
    update(barrier, centred(0.1))
    assert barrier.value == pytest.approx(0.02**1.5)


def test_neither_noise_nor_a_step_lost_in_rounding_holds_the_barrier_up():
    noisy, stuck = Barrier(0.1), Barrier(0.1)

    update(noisy, centred(0.1, 50.0, unexplained=0.9))
    update(stuck, centred(0.1, 50.0), stuck=True)

    assert [noisy.value, stuck.value] == pytest.approx([0.02, 0.02])


@pytest.mark.parametrize(
    ("product", "length", "sigma"),
    [(0.5, 1.0, 0.1), (0.5, 0.5, 0.25), (0.5, 0.1, 0.3), (0.0025, 1.0, 0.05), (1e-6, 1.0, 0.02)],
)
def test_the_adaptive_rule_centres_less_after_a_long_step_and_near_the_end(product, length, sigma):
    barrier = Barrier.adaptive(0.1)
    assert update(barrier, centred(product), length=length)
    assert barrier.value == pytest.approx(sigma * product)


def test_on_a_qp_the_barrier_falls_superlinearly_whatever_the_error():
    barrier = Barrier.for_a_qp(0.1)
    update(barrier, centred(1e-5, stationarity=1.0))
    assert barrier.value == pytest.approx(1e-5**1.5)


@pytest.mark.parametrize(
    ("errors", "length", "value"),
    [
        (centred(1e-6, stationarity=0.1), 1.0, 1e-3 * 0.1**2),
        (centred(1e-12), 1.0, TOLERANCE / 11),
        (centred(1e6), 1.0, 1.0),
        (centred(1e-6), 0.0, 0.1),
    ],
    ids=["far from the solution", "at the tolerance", "huge products", "before any step"],
)
def test_the_adaptive_rule_keeps_within_its_limits(errors, length, value):
    barrier = Barrier.adaptive(0.1)
    update(barrier, errors, length=length)
    assert barrier.value == pytest.approx(value)


def test_without_progress_the_monotone_rule_takes_over_until_it_has_solved_a_problem():
    barrier, stalled = Barrier.adaptive(0.1), centred(0.01, stationarity=1.0)
    for _ in range(8):
        update(barrier, stalled)
    assert barrier.value == pytest.approx(0.001)

    assert update(barrier, stalled)
    assert barrier.value == pytest.approx(0.8 * 0.01)
    assert not update(barrier, centred(0.01, stationarity=0.5))  # progress, but not solved

    assert update(barrier, centred(0.01, stationarity=0.05))
    assert barrier.value == pytest.approx(0.1 * 0.01)
