"""What passes for acceptable where no step can be taken."""

from types import SimpleNamespace

import pytest

from coopt.numerics.nlp.measures import KktResiduals
from coopt.numerics.nlp.termination import Termination


@pytest.mark.parametrize(("tolerance", "level"), [(1e-12, 1e-5), (1e-8, 1e-5), (1e-4, 1e-2)])
def test_a_stall_is_acceptable_at_a_hundred_tolerances_or_at_1e_5(tolerance, level):
    def passes(error):
        errors = KktResiduals(stationarity=error, objective_terms=1.0)
        return Termination(tolerance).acceptable_at_a_stall(SimpleNamespace(objective=1.0), errors)

    assert passes(0.9 * level) and not passes(1.1 * level)


@pytest.mark.parametrize(("uncertainty", "accepted"), [(1.0, True), (1e3, False), (1e13, False)])
def test_an_uncertainty_beyond_the_objectives_gradient_excuses_nothing(uncertainty, accepted):
    errors = KktResiduals(stationarity=uncertainty, uncertainty=uncertainty, objective_terms=1.0)
    merit = SimpleNamespace(objective=1.0)
    assert Termination(1e-8).acceptable_at_a_stall(merit, errors) is accepted
