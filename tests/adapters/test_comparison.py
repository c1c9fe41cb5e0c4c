"""The comparison of an adapted function with the user's own model."""

import math

import numpy as np
import pytest

from coopt import EvaluationError, ProblemError
from coopt.adapters import comparison
from coopt.adapters.comparison import Reference, compare


def square(inputs):
    return {"y": np.array([1, inputs["x"] ** 2])}


def model(*values, runs=None, **more):
    """A model whose second entry takes these values in turn."""
    runs = [] if runs is None else runs

    def outputs():
        runs.append(values[len(runs) % len(values)])
        return {"y": [1, runs[-1]]}

    return Reference({"x": 3}, outputs, "give a builder", **more)


def test_a_model_that_agrees_runs_once_and_an_expensive_one_never():
    runs = []
    compare("wing", square, model(9 + 1e-12, runs=runs))
    compare("wing", square, model(10, runs=runs), expensive=True)
    assert len(runs) == 1
    with pytest.raises(ProblemError):
        compare("wing", square, model(10, simulates=False), expensive=True)


def test_a_mismatch_is_refused_with_both_values():
    message = 'wing: your model gives "y" = 9.001 at entry 1, but coopt gets 9 .*: give a builder'
    with pytest.raises(ProblemError, match=message):
        compare("wing", square, model(9.001))
    with pytest.raises(ProblemError, match="coopt gets nan"):
        compare("wing", lambda inputs: {"y": [1, math.nan]}, model(9))
    with pytest.raises(ProblemError, match="copy of it raises KeyError"):
        compare("wing", lambda inputs: inputs["z"], model(9))


def test_a_difference_is_refused_only_beyond_the_models_noise():
    compare("wing", square, model(9.001, 8.9995))
    compare("wing", square, model(9.001, error=1e-3))
    for noisy in (model(10.001, 9.9995), model(9.1, error=1e-3)):
        with pytest.raises(ProblemError):
            compare("wing", square, noisy)


def test_a_point_with_no_answer_refuses_nothing(caplog):
    def fails(*inputs):
        raise EvaluationError("off the map")

    caplog.set_level("INFO", "coopt")
    compare("wing", square, model(math.nan))
    compare("wing", square, Reference({"x": 3}, fails, ""))
    compare("wing", fails, model(10))
    assert caplog.text.count("off the map") == 2


def test_a_slow_comparison_says_how_to_avoid_it(monkeypatch, caplog):
    monkeypatch.setattr(comparison, "SLOW", -1)
    compare("wing", square, model(9))
    assert "journal=True, or a function that builds the model" in caplog.text
