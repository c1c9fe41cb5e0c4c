"""Checks the original problem's optimality conditions at a design that any method found."""

from dataclasses import replace

from coopt.coordinator.preparation import Preparation
from coopt.numerics.loop import Iteration, iteration_of
from coopt.numerics.model_steps import ModelSteps
from coopt.numerics.part import Start
from coopt.numerics.sparse import Floats
from coopt.numerics.stop import Stop, Verdict


def verified(prepared: Preparation, shared: Floats) -> Iteration:
    """The iterate at `shared`, where every worker's parts must already be held (`Part.hold`).

    Its multipliers are those of the quadratic model there, so they owe nothing to the method, and
    the workers keep them for the result. It is `final` if the conditions hold.
    """
    stop = Stop(prepared.tolerance, prepared.objective_scale)
    steps = ModelSteps(prepared.crew, prepared.region, Start(shared), stop)
    converged = stop.judge(steps.merit, steps.errors) is Verdict.CONVERGED
    return replace(iteration_of(steps), final=converged and stop.certain(steps.merit, steps.errors))
