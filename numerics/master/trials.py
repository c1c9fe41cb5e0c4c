"""The search between two iterates: solve with the stand-ins, run the real disciplines, and repeat.

The trust region lies about the iterate, where the stand-ins have the real slopes. Each real run
corrects them, so a further trial is a second-order correction that costs one run and no Jacobian.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.qp_solver import MIN_GAIN, Point
from coopt.numerics.master.sqp_steps import MAX_CAP, MIN_CAP, SqpSteps
from coopt.numerics.nlp import stand_in_messages as s
from coopt.numerics.nlp.measures import Merit, residual_merit, total
from coopt.numerics.nlp.messages import Done
from coopt.numerics.nlp.qp import excess, trust_region
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import ACCEPTABLE, Verdict

# The most SQP steps on one problem with stand-ins, and its tolerance over the real one's.
MAX_STEPS, FINER = 100, 0.1
# The most real runs between two iterates, and the most in a row that are not kept.
MAX_TRIALS, MAX_MISSES = 12, 4
# A further trial must promise this share of what the earlier ones have gained.
WORTHWHILE = 0.02
# Unless the last one has left only this share of the violation: the next may remove the rest.
CLOSING_IN = 0.1
# The shares of its promise with which a trial is kept, and doubles the trust radius.
ENOUGH, GOOD = 0.1, 0.5
# The trust radius after a first miss, over that trial's distance. A second miss halves it.
AFTER_A_MISS = 1.5
# The ℓ1 merit prices the violation at this many times the largest multiplier, real or foretold.
PRICE = 1.2


class Trials:
    """From the iterate of `real`. After `best`, `radius` is the trust radius for the next."""

    def __init__(self, real: SqpSteps, dear: Sequence[str], radius: float) -> None:
        self._real, self._assembler, self.radius = real, real.assembler, radius
        replies = real.assembler.tell(s.FitStandIns(tuple(dear)), s.StandInsFitted)
        self._read = real.assembler.sum_shared([reply.read for reply in replies]) > 0
        self._differenced = any(reply.differenced for reply in replies)
        self._noise, self._price = 2 * real.errors.noise, 0.0

    def best(self) -> Point | None:
        """The trial of the least ℓ1 merit, which the workers then hold as their last one."""
        real = self._real
        best = last = here = Point(real.merit, real.variables, real.links)
        misses, closing_in = 0, False
        for _ in range(MAX_TRIALS):
            solved = self._solved(last.variables, back=last is best)
            if solved is None or self._is_stuck(solved, best.merit):
                break
            self._price = PRICE * max(solved.step_info.multiplier, real.step_info.multiplier)
            promised = self._gain(best.merit, solved.merit)
            least = max(self._noise, WORTHWHILE * self._gain(here.merit, best.merit))
            if promised <= (0.0 if closing_in else least):
                break
            trial, distance, strayed = self._tried(solved.variables)
            gain = self._gain(best.merit, trial.merit) if trial and not strayed else 0.0
            if trial and gain > ENOUGH * promised and self._passes(trial.merit):
                self._assembler.tell(s.KeepTrial(), Done)
                if gain > GOOD * promised and distance > 0.9 * self.radius:
                    self.radius = min(2 * self.radius, MAX_CAP)
                met = real.termination.strictness * real.termination.tolerance
                closing_in = met < trial.merit.worst < CLOSING_IN * last.merit.worst
                best, last, misses = trial, trial, 0
                if not self._differenced:  # a Jacobian tells more than a run, at no higher cost
                    break
                continue
            misses, closing_in = misses + 1, False
            last = trial if trial and misses == 1 else best
            share = 0.5 if last is best else AFTER_A_MISS
            self.radius = max(min(share * distance, self.radius), MIN_CAP)
            mendable = last is trial and self._gain(here.merit, last.merit) > 0
            if misses == MAX_MISSES or not (best is here or mendable):
                break
        self._assembler.tell(s.DropStandIns(), Done)
        return None if best is here else best

    def _solved(self, variables: Floats, back: bool) -> SqpSteps | None:
        """SQP steps with the stand-ins, inside the trust region, as far as they lead."""
        real, assembler, radius = self._real, self._assembler, self.radius
        region = trust_region(real.region, real.variables, self._read, radius)
        start = Start(np.clip(variables, region.lower, region.upper), real.multipliers)
        assembler.ask(lambda at: s.PoseStandIns(start.point[at.shared, 0], radius, back), Done)
        tolerance = FINER * real.termination.tolerance
        termination = replace(real.termination, tolerance=tolerance, acceptable_run=0)
        negligible = FINER * real.errors.noise * real.termination.too_noisy(real.merit, real.errors)
        try:
            steps = SqpSteps(assembler, region, start, termination)
            for _ in range(MAX_STEPS):
                merit, errors = steps.merit, steps.errors
                near = termination.feasible(errors, ACCEPTABLE)
                if termination.judge(merit, errors) is not Verdict.GO_ON or (
                    near and abs(steps.step_info.slope) < negligible
                ):
                    break
                if not steps.advance() and (
                    termination.acceptable_at_a_stall(merit, errors) or not steps.retry()
                ):
                    break
        except NoAnswer:
            return None
        return steps

    def _tried(self, variables: Floats) -> tuple[Point | None, float, bool]:
        """The real disciplines where the stand-ins led, with the other fields of `RealTried`."""
        assembler = self._assembler
        replies = assembler.tell(s.TryReal(), s.RealTried)
        distance = assembler.total([reply.move for reply in replies]).size
        if assembler.failed([reply.tried.failure for reply in replies]):
            return None, distance, True
        merit = assembler.total([reply.tried.merit for reply in replies])
        links = assembler.sum_links([reply.tried.links for reply in replies])
        own = residual_merit(excess(links, self._real.region), 0.0)
        trial = Point(total([merit, own]), variables, links)
        worse = trial.merit.infeasibility > self._real.merit.infeasibility
        return trial, distance, worse and any(reply.strayed for reply in replies)

    def _is_stuck(self, solved: SqpSteps, best: Merit) -> bool:
        """Whether the violation stays, which is restoration's to deal with."""
        feasible = self._real.termination.feasible(solved.errors, ACCEPTABLE)
        return not feasible and solved.merit.infeasibility > (1 - MIN_GAIN) * best.infeasibility

    def _passes(self, merit: Merit) -> bool:
        """The price changes from one iterate to the next, so only the filter stops a cycle."""
        return self._real.search.passes(self._real.level(merit), self._noise)

    def _gain(self, before: Merit, after: Merit) -> float:
        fall = before.infeasibility - after.infeasibility
        return before.objective - after.objective + self._price * fall
