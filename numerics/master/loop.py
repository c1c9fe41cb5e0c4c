"""The optimisation loop: step until the optimality conditions hold, and restore when stuck.

It follows Algorithm A of Wächter and Biegler, "On the implementation of an interior-point filter
line-search algorithm for large-scale nonlinear programming". It does no I/O and has no limit:
whoever consumes its iterations decides when to stop early.
"""

from collections.abc import Generator

from coopt.numerics import tuning
from coopt.numerics.master.managed_steps import ManagedSteps
from coopt.numerics.master.restoration import restore
from coopt.numerics.master.steps import Ending, Iteration, Steps, iteration_of
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.termination import Verdict, optimality


def minimise(steps: Steps) -> Generator[Iteration, None, Ending]:
    """Yield each iterate, and return how the loop ended. `steps.advance` takes one whole step."""
    termination = steps.termination
    while True:
        merit, errors = steps.merit, steps.errors
        verdict = termination.judge(merit, errors)
        yield iteration_of(steps, final=verdict is Verdict.CONVERGED)
        if verdict is Verdict.RUNAWAY:
            return Ending.RUNAWAY
        if verdict is Verdict.GO_ON and steps.advance():
            continue
        # The loop has converged or stalled. Refining the finite differences may change either.
        # At a converged point they are only checked if they are accurate enough (`certain`), or if
        # central ones cannot be (`too_noisy`).
        certain = termination.certain(merit, errors)
        too_noisy = termination.too_noisy(merit, errors)
        if _differences_refined(steps, verdict is Verdict.CONVERGED and (certain or too_noisy)):
            continue
        if verdict is Verdict.CONVERGED and certain:
            return Ending.OPTIMAL
        if verdict is not Verdict.GO_ON or termination.acceptable_at_a_stall(merit, errors):
            return Ending.ACCEPTABLE if certain else Ending.NOISY
        if tuning.on.retry and steps.retry():
            continue
        if termination.feasible(errors):  # the tolerance may have been tightened beyond reach
            met = optimality(errors) <= termination.tolerance
            return Ending.ACCEPTABLE if met else Ending.STALLED
        if ending := (yield from restore(steps)):
            return ending


def _differences_refined(steps: Steps, confirming: bool) -> bool:
    """Whether some discipline's finite differences could be made better, and have been."""
    if isinstance(steps, ManagedSteps):
        return steps.refine_differences(confirming) and steps.refresh()
    replies = steps.assembler.tell(m.RefineDifferences(confirming), m.DifferencesRefined)
    return any(reply.changed for reply in replies) and steps.refresh()
