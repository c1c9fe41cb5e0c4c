"""Checks the original problem's optimality conditions at a design that any method found."""

from dataclasses import replace

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.loop import Iteration, iteration_of
from coopt.numerics.master.sqp_steps import SqpSteps
from coopt.numerics.methods.copy_messages import Flatten
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import Termination, Verdict, optimality

# Finite differences can be made better only a few times.
MAX_REFINEMENTS = 4
# The quadratic model gives a row that binds at no price the root of its barrier for a multiplier,
# times that of the curvature. This many times the root of the tolerance may be no more than that.
DEGENERATE = 100.0


def verified(prepared: Preparation, shared: Floats) -> Iteration:
    """The iterate at `shared`, where every worker's parts must already be held (`Part.hold`).

    Its multipliers are those of the quadratic model there, so they owe nothing to the method, and
    the workers keep them for the result. It is `final` if the conditions hold. Where they nearly
    do, the linear model's multipliers are tried, which leave the least error that any can.
    """
    termination = prepared.new_termination()
    found = _judged(prepared, shared, termination)
    error, target = optimality(found.errors), termination.target(found.merit, found.errors)
    if termination.feasible(found.errors) and target < error <= DEGENERATE * target**0.5:
        prepared.assembler.tell(Flatten(), m.Done)
        found = _judged(prepared, shared, termination)
        if not found.final and optimality(found.errors) > error:
            return _judged(prepared, shared, termination)
    return found


def _judged(prepared: Preparation, shared: Floats, termination: Termination) -> Iteration:
    steps = SqpSteps(prepared.assembler, prepared.region, Start(shared), termination)
    verdict = termination.judge(steps.merit, steps.errors)
    exact = any(declaration.has_hessian for declaration in prepared.declarations)
    if (
        verdict is Verdict.GO_ON
        and exact
        and termination.feasible(steps.errors)
        and steps.refresh()
    ):
        verdict = termination.judge(steps.merit, steps.errors)  # now the rows' curvature counts too
    for _ in range(MAX_REFINEMENTS):
        if verdict not in (Verdict.CONVERGED, Verdict.NOISE):
            break
        final = verdict is Verdict.CONVERGED and termination.certain(steps.merit, steps.errors)
        replies = prepared.assembler.tell(
            m.RefineDifferences(confirming=final), m.DifferencesRefined
        )
        if not any(reply.changed for reply in replies):
            return replace(iteration_of(steps), final=final)
        verdict = termination.judge(steps.merit, steps.errors) if steps.refresh() else Verdict.GO_ON
    return iteration_of(steps)
