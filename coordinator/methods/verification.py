"""Checks the original problem's KKT conditions at a design, whichever method found it."""

from dataclasses import replace

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.sqp_steps import SqpSteps
from coopt.numerics.master.steps import Iteration, iteration_of
from coopt.numerics.methods.copy_messages import Flatten
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import Termination, Verdict, optimality

# The most times that the finite differences are refined. They can be improved only a few times.
MAX_REFINEMENTS = 4
# The interior-point QP gives a weakly active constraint a multiplier of about √(μ·curvature), not
# 0. An error up to this many times √tolerance may be only that, so the LP's multipliers are tried.
DEGENERATE = 100.0


def verified(prepared: Preparation, shared: Floats) -> Iteration:
    """The iterate at `shared`, marked `final` if the KKT conditions hold there.

    Every worker must already hold the design (`BatchState.hold`). The multipliers come from the SQP
    subproblem there, so they are independent of the method, and the workers keep them for the
    result. If the conditions nearly hold, the LP's multipliers are tried too, which give the least
    error possible.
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
        verdict = termination.judge(steps.merit, steps.errors)  # now with the constraints' Hessians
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
