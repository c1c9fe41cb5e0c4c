"""The optimisation loop: step until the optimality conditions hold, and restore when stuck.

It follows Algorithm A of Wächter and Biegler, "On the implementation of an interior-point filter
line-search algorithm for large-scale nonlinear programming". It does no I/O and has no limit:
whoever consumes its iterations decides when to stop early.
"""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.interior import InteriorSteps, posed
from coopt.numerics.master.newton_steps import NewtonSteps
from coopt.numerics.master.sqp_steps import SqpSteps
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.bounds import pushed_inside
from coopt.numerics.nlp.measures import KktResiduals, Merit
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.start import slack_push
from coopt.numerics.nlp.termination import ACCEPTABLE, Termination, Verdict, optimality

Steps = NewtonSteps | SqpSteps

# κ_resto: restoration ends when the infeasibility has fallen by this factor.
RESTORED = 0.9
# The gradient of restoration's objective at its start, per unit of a row's slope.
RESTORATION_WEIGHT = 100.0
# Relative to that weight: a point of least infeasibility, and one where no step can be taken.
MIN_INFEASIBLE, MIN_INFEASIBLE_AT_A_STALL = 1e-7, 1e-3
# Restoration has stalled if so many steps in a row gain less than the rows' noise.
MAX_UNSEEN = 10


class Ending(Enum):
    OPTIMAL = auto()
    ACCEPTABLE = auto()
    NOISY = auto()
    INFEASIBLE = auto()
    RUNAWAY = auto()
    STALLED = auto()


@dataclass(frozen=True, eq=False)
class Iteration:
    """An accepted iterate, scaled, as the master knows it."""

    variables: Floats
    links: Floats
    link_multipliers: Floats
    merit: Merit
    errors: KktResiduals
    barrier: float
    length: float
    restoring: bool = False
    final: bool = False  # whether it has converged, so that no further step will be taken
    notes: Mapping[str, float] = field(default_factory=dict)  # a method's own, for the history


def minimise(steps: Steps) -> Generator[Iteration, None, Ending]:
    termination = steps.termination
    while True:
        merit, errors = steps.merit, steps.errors
        verdict = termination.judge(merit, errors)
        yield iteration_of(steps, final=verdict is Verdict.CONVERGED)
        if verdict is Verdict.RUNAWAY:
            return Ending.RUNAWAY
        if verdict is Verdict.GO_ON and steps.advance():
            continue
        certain = termination.certain(merit, errors)
        # Central differences are worth their runs where they could make a converged point certain.
        hopeless = errors.noise > termination.target(merit, errors) ** 1.5
        if _differences_refined(
            steps, confirming=verdict is Verdict.CONVERGED and (certain or hopeless)
        ):
            continue
        if verdict is Verdict.CONVERGED and certain:
            return Ending.OPTIMAL
        if verdict is not Verdict.GO_ON or termination.acceptable_at_a_stall(merit, errors):
            return Ending.ACCEPTABLE if certain else Ending.NOISY
        if steps.retry():
            continue
        if termination.feasible(errors):  # the tolerance may have been tightened beyond reach
            return (
                Ending.ACCEPTABLE if optimality(errors) <= termination.tolerance else Ending.STALLED
            )
        if ending := (yield from _restore(steps)):
            return ending


def iteration_of(
    steps: InteriorSteps | SqpSteps, restoring: bool = False, final: bool = False
) -> Iteration:
    return Iteration(
        steps.variables,
        steps.links,
        steps.multipliers,
        steps.merit,
        steps.errors,
        steps.barrier_value,
        steps.length,
        restoring,
        final,
    )


def _differences_refined(steps: Steps, confirming: bool) -> bool:
    """Whether some discipline's finite differences could be made better, and have been."""
    replies = steps.assembler.tell(m.RefineDifferences(confirming), m.DifferencesRefined)
    return any(reply.changed for reply in replies) and steps.refresh()


def _restore(steps: Steps) -> Generator[Iteration, None, Ending | None]:
    """Minimise the squared residuals until the filter accepts a point (their section 3.3).

    Least squares, because the ℓ1 norm has a false minimum in their own trap for interior methods.
    """
    entry = steps.restored_level(steps.merit)
    steps.search.exclude(entry)
    inner, least, unseen = _restoration(steps), math.inf, 0
    while inner is not None:
        advanced = inner.advance()
        merit, errors, unknowns = inner.merit, inner.errors, inner.unknowns
        level = steps.restored_level(merit)
        feasible = steps.termination.feasible(errors)
        if feasible:
            steps.search.filter = []
        if feasible or (
            level.infeasibility <= RESTORED * entry.infeasibility and steps.search.passes(level)
        ):
            steps.leave_restoration(unknowns)
            return None
        yield iteration_of(inner, restoring=True)
        slope = optimality(errors) / (unknowns.penalty * merit.worst)
        if errors.runaway:
            return Ending.RUNAWAY
        unseen += 1
        if not errors.row_noise or merit.squares**0.5 < least - errors.row_noise:
            least, unseen = merit.squares**0.5, 0
        blurred = unseen >= MAX_UNSEEN and slope <= MIN_INFEASIBLE_AT_A_STALL
        if slope <= MIN_INFEASIBLE or blurred or not advanced:
            stationary = slope <= MIN_INFEASIBLE_AT_A_STALL and not inner.bends_down
            far = not steps.termination.feasible(errors, ACCEPTABLE)
            return Ending.INFEASIBLE if stationary and far else Ending.STALLED
    return Ending.STALLED


def _restoration(steps: Steps) -> InteriorSteps | None:
    assembler, region, push = steps.assembler, steps.region, steps.restoration_push
    worst = steps.merit.worst
    penalty, barrier = RESTORATION_WEIGHT / worst, Barrier(max(steps.barrier_value, 0.1 * worst))
    variables = pushed_inside(steps.variables, region.lower, region.upper, push)
    merit, links = posed(
        assembler, lambda s: m.PoseRestoration(variables[s.shared, 0], barrier.value, penalty, push)
    )
    unknowns = PrimalDual(region, penalty=penalty)
    unknowns.begin(variables, links, barrier.value, slack_push(penalty))
    termination = Termination(MIN_INFEASIBLE * min(1.0, worst))
    inner = InteriorSteps(assembler, unknowns, merit, barrier, termination)
    inner.least_shift = barrier.value**0.5  # in place of their proximity term
    return inner if inner.linearise() else None
