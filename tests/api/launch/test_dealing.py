"""Which worker gets which disciplines, and how many workers there are by default."""

from functools import partial

import numpy as np
import pytest
from support.tracing import traced

from coopt import Discipline
from coopt.launch.dealing import paying_workers, share_out


def square(v):
    return {"c": v["x"][0] ** 2}


def cube(v):
    return {"c": v["x"][0] ** 3}


def simulated(v):
    state = v["x"]
    for _ in range(100):
        state = state + 0.01 * np.sin(state)
    return {"c": state.T @ state}


def scenarios(function, count, size=3, **settings):
    names = (f"{function.__name__}{size}.{k}" for k in range(count))
    return [traced(function, size, name=name, **settings) for name in names]


def kinds(disciplines, count):
    shares = share_out(disciplines, count)
    assert sorted(d.name for share in shares for d in share) == sorted(d.name for d in disciplines)
    return sorted(sorted(d.name.split(".")[0] for d in share) for share in shares)


def test_two_kinds_that_each_fill_one_vector_are_not_mixed():
    both = scenarios(square, 8) + scenarios(cube, 8)
    assert kinds(both, 2) == [["cube3"] * 8, ["square3"] * 8]


def test_large_and_small_scenarios_in_turn_leave_no_worker_with_all_the_large():
    pairs = zip(scenarios(square, 8, size=900), scenarios(square, 8), strict=True)
    shares = kinds([d for pair in pairs for d in pair], 2)
    assert [share.count("square900") for share in shares] == [4, 4]


def test_deferred_ones_of_two_builders_in_turn_are_each_shared():
    builders = [partial(square, None), partial(cube, None)] * 4
    deferred = [Discipline.deferred(f"{b.func.__name__}.{k}", b) for k, b in enumerate(builders)]
    assert kinds(deferred, 2) == [["cube", "cube", "square", "square"]] * 2


def test_a_dear_code_gets_a_worker_to_itself():
    cheap, dear = (
        scenarios(function, count, derivatives="finite-difference", cost=cost)
        for function, count, cost in ((square, 4, 1), (cube, 1, 60))
    )
    assert kinds(cheap + dear, 2) == [["cube3"], ["square3"] * 4]


@pytest.mark.parametrize("count", range(1, 12))
def test_no_worker_is_idle_beside_one_with_several_like_scenarios(count):
    sizes = [len(share) for share in share_out(scenarios(square, 9), count)]
    assert len(sizes) == min(count, 9) and max(sizes) - min(sizes) <= 1


@pytest.mark.parametrize(
    ("disciplines", "expected"),
    [
        (lambda: scenarios(square, 40), 0),
        (lambda: scenarios(square, 1, size=90_000), 0),
        (lambda: scenarios(square, 80, size=1000), 3),
        (lambda: scenarios(square, 400, size=1000), 8),
        (lambda: scenarios(simulated, 60, size=100), 8),
        (lambda: scenarios(square, 2, derivatives="finite-difference"), 8),
        (lambda: [Discipline.deferred("unknown", square)], 8),
    ],
)
def test_only_work_that_is_known_to_be_light_gets_fewer_workers_than_cores(disciplines, expected):
    assert paying_workers(disciplines(), 8) == expected
