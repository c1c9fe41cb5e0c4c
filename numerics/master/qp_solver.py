"""Solves SQP's elastic QP at an iterate: condensed if it can be, and else by rounds."""

from collections.abc import Sequence
from dataclasses import replace

from coopt.numerics import tuning
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.condensed_qp import Solved, solve_condensed
from coopt.numerics.master.interior import InteriorSteps, NoAnswer, posed
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.condensed_messages import CondenseQp
from coopt.numerics.nlp.formulations import Elastic
from coopt.numerics.nlp.measures import KktResiduals, Merit, StepInfo, largest, total
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.qp import PUSH, design_errors, excess, step_region, step_units
from coopt.numerics.nlp.termination import Termination, optimality
from coopt.records import comparable, record

# The ℓ1 penalty on the rows' violation: its least and largest value, and its factor of growth.
MIN_PENALTY, MAX_PENALTY, PENALTY_RISE = 1e3, 1e13, 100.0
# The QP's tolerance, as a fraction of the problem's.
FINER = 1e-2
MAX_ITERATIONS = 200
# Give up on an optional QP after this many iterations: a nonconvex one, or a predicted correction.
PATIENCE = 40
# The QP's gradient has a rounding error of this fraction of the penalty.
PENALTY_ROUNDING = 1e-15
# Its rows have one of this fraction of the iterate's violation.
ROW_ROUNDING = 1e-13
# A step that removes less than this fraction of the violation makes no progress on it. One that
# leaves less than this fraction needs no higher penalty.
MIN_GAIN = 1e-3
# The factor on the cap and the penalty, where the cap keeps a step from lowering the violation.
WIDENING = 1e3
# The most times that an exact Hessian's regularisation is raised to get a descent step.
MAX_REGULARISATIONS = 12
# The most QPs in one predicted correction.
MAX_CORRECTIONS = 3
# Stop correcting when this fraction of the step's predicted second-order violation is left.
CORRECTED_ENOUGH = 0.01
# Drop a correction that is more than this many times the step: the models do not reach there.
MAX_CORRECTION_SIZE = 2.0
# Reject an indefinite QP's uphill step if negative curvature explains more than this fraction of
# its slope.
MAX_CONCAVITY = 0.2
# Above this multiplier (over the objective's magnitude), use BFGS, not the per-output Hessians.
# Such multipliers come from degenerate rows, and only magnify the models' errors.
MAX_MULTIPLIER_FOR_OUTPUT_MODELS = 1e4


@record
class Point:
    """An evaluated point, as the master knows it."""

    merit: Merit
    variables: Floats
    links: Floats


@comparable
class QpSettings:
    """How the QP is posed, as in `PoseQp`."""

    magnitude: float
    tolerance: float
    cap: float
    penalty: float
    radius: float  # the trust radius of a nonconvex QP
    regularisation: float = 0.0
    allow_indefinite: bool = True
    floor: float = 0.0  # of a condensed QP, as in `step_region`


@record
class QpSolution:
    """The step, and the iterate's KKT residuals with the QP's multipliers."""

    qp: QpSettings
    step: Floats
    multipliers: Floats
    errors: KktResiduals
    step_info: StepInfo
    gap: float  # the QP's duality gap

    @property
    def capped(self) -> bool:
        """Whether the step reaches its cap. Its size is relative to 1 + |variable|."""
        return self.step_info.size > 0.49 * self.qp.cap


class QpSteps(InteriorSteps):
    """The elastic QP is always feasible, and its Hessian is exact."""

    def _needs_restoration(self) -> bool:
        return False

    def _damp(self, taken: float) -> None:
        pass


class _GivenUp(Exception):
    """An optional QP has not been solved within `PATIENCE` iterations."""


class QpSolver:
    def __init__(
        self, assembler: Assembler, region: Region, termination: Termination, here: Point
    ) -> None:
        self._assembler, self._region = assembler, region
        self._termination, self._here = termination, here

    def solve(self, qp: QpSettings) -> QpSolution:
        """The step, with the cap, the penalty and the regularisation raised as it needs."""
        solution = self._solution(qp)
        left, now = solution.step_info.infeasibility, self._here.merit.infeasibility
        if left > max(self._termination.tolerance, MIN_GAIN * now):
            solution = self._widened(solution) if tuning.on.cap_widening else solution
            solution = self._steered(solution) if tuning.on.penalty_steering else solution
        for _ in range(MAX_REGULARISATIONS):  # an indefinite exact Hessian may send the step uphill
            step_info, regularisation = solution.step_info, solution.qp.regularisation
            if step_info.curvature >= 0 or not step_info.squares or step_info.slope < 0:
                break
            regularisation = max(
                4 * regularisation, regularisation - 2 * step_info.curvature / step_info.squares
            )
            solution = self._solution(replace(solution.qp, regularisation=regularisation))
        return solution

    def correct(self, qp: QpSettings) -> Floats:
        """The second-order correction: the step with the rows moved to fit the last trial point."""
        return self._again(qp, predicted=False)[0]

    def predicted_correction(self, solution: QpSolution) -> tuple[Floats, float] | None:
        """A second-order correction that costs no evaluation, and its slope.

        It takes SQP steps on the rows' learnt models. None if they are not needed, or diverge.
        """
        plain = step_info = solution.step_info
        if plain.multiplier > MAX_MULTIPLIER_FOR_OUTPUT_MODELS * solution.qp.magnitude:
            return None
        if not tuning.on.predicted_correction:
            return None
        met = 0.1 * self._termination.tolerance * self._termination.strictness
        # A correction that costs the objective more than this would end worse than no step.
        affordable = max(plain.slope, 0.0) + plain.multiplier * self._here.merit.infeasibility
        found, moved = None, 0.0
        for _ in range(MAX_CORRECTIONS):
            if step_info.second_order <= max(met, CORRECTED_ENOUGH * plain.second_order):
                break
            try:
                before, (step, step_info) = step_info, self._again(solution.qp, predicted=True)
            except _GivenUp:
                return found
            moved += step_info.size
            if (
                moved > MAX_CORRECTION_SIZE * plain.size
                or (step_info.second_order > before.second_order and step_info.size > before.size)
                or step_info.infeasibility > plain.infeasibility + 0.5 * plain.second_order
                or step_info.slope > affordable
            ):
                return None
            found = step, step_info.slope
        return found

    def _again(self, qp: QpSettings, *, predicted: bool) -> tuple[Floats, StepInfo]:
        solved, replies = self._solved(qp, corrected=not predicted, predicted=predicted)
        step_info = self._assembler.total([reply.step_info for reply in replies])
        return solved.variables * step_units(self._here.variables), step_info

    def _widened(self, solution: QpSolution) -> QpSolution:
        """Raise a cap that keeps the step from doing anything for the violation."""
        now, wanted = self._here.merit.infeasibility, MIN_GAIN
        while (
            solution.capped and 0 < (gain := now - solution.step_info.infeasibility) < wanted * now
        ):
            qp = solution.qp
            penalty = min(WIDENING * qp.penalty, MAX_PENALTY)
            wider = self._solution(replace(qp, cap=WIDENING * qp.cap, penalty=penalty))
            if now - wider.step_info.infeasibility < 2 * gain:
                return self._solution(qp)
            solution, wanted = wider, 0.5
        return solution

    def _steered(self, solution: QpSolution) -> QpSolution:
        """Raise the penalty if a far higher one would halve the linearised violation, or double
        what the step removes of it (Byrd, Nocedal and Waltz, "Steering exact penalty methods")."""
        qp = solution.qp
        now, before = self._here.merit.infeasibility, solution.step_info.infeasibility
        highest = min(qp.penalty * PENALTY_RISE**3, MAX_PENALTY)
        least = self._solution(replace(qp, penalty=highest)).step_info.infeasibility
        if least > 0.5 * before and now - least <= max(2 * (now - before), MIN_GAIN * now):
            return self._solution(qp)
        while True:
            qp = replace(qp, penalty=min(qp.penalty * PENALTY_RISE, highest))
            solution = self._solution(qp)
            left = solution.step_info.infeasibility - least
            if qp.penalty == highest or left <= (before - least) / PENALTY_RISE:
                return solution

    def _solved(
        self, qp: QpSettings, corrected: bool = False, predicted: bool = False
    ) -> tuple[Solved, list[m.QpSolutionTaken]]:
        """The workers take the same solution, as their step or as its correction."""
        assembler, worst = self._assembler, self._here.merit.worst
        region, start = step_region(self._region, self._here.variables, qp.cap)
        poses = [
            m.PoseQp(
                shared=start[index_map.shared, 0],
                barrier=max(1.0, 0.1 * qp.penalty * min(worst, 1e6)),
                magnitude=qp.magnitude,
                penalty=qp.penalty,
                cap=qp.cap,
                regularisation=qp.regularisation,
                allow_indefinite=qp.allow_indefinite,
                corrected=corrected,
                predicted=predicted,
            )
            for index_map in assembler.index_maps
        ]
        tolerance = max(qp.tolerance, PENALTY_ROUNDING * qp.penalty)
        met = max(FINER * self._termination.tolerance, ROW_ROUNDING * worst)
        correcting = corrected or predicted
        if assembler.condenses and tuning.on.condensed_qp:
            requests = [CondenseQp(pose, qp.floor, tolerance, met) for pose in poses]
            floored = step_region(self._region, self._here.variables, qp.cap, qp.floor)[0]
            solved = solve_condensed(assembler, floored, requests, correcting)
            if solved and solved.taken is not None:
                return solved, solved.taken
            if solved and not corrected and _is_optional(poses[0], solved.met_concavity):
                raise _GivenUp
        solved = self._by_rounds(poses, region, start, Termination(tolerance), met)
        multipliers = solved.multipliers * qp.magnitude
        return solved, assembler.ask(
            lambda s: m.TakeQpSolution(multipliers[s.links, 0], correcting), m.QpSolutionTaken
        )

    def _by_rounds(
        self,
        poses: Sequence[m.PoseQp],
        region: Region,
        start: Floats,
        termination: Termination,
        met: float,
    ) -> Solved:
        """By the decomposed interior-point loop, at three rounds for each of its iterations."""
        pose, each = poses[0], iter(poses)
        merit, links = posed(self._assembler, lambda index_map: next(each))
        unknowns = Elastic(region, pose.penalty)
        unknowns.begin(start, links, pose.barrier, PUSH)
        barrier = Barrier.for_a_qp(pose.barrier)
        steps = QpSteps(self._assembler, unknowns, merit, barrier, termination)
        if not steps.linearise():
            raise NoAnswer(self._assembler.last_failure)
        for count in range(MAX_ITERATIONS):
            feasible = steps.errors.violation <= met
            if (
                feasible and optimality(steps.errors) <= termination.tolerance
            ) or not steps.advance():
                break
            if count >= PATIENCE and _is_optional(pose, bool(steps.system.last_regularisation)):
                if not pose.corrected:
                    raise _GivenUp
                break
        gap = min(steps.errors.products, steps.errors.pairs * termination.tolerance)
        shifts = bool(steps.system.last_regularisation), bool(steps.system.factor.regularisation)
        return Solved(steps.variables, steps.multipliers, gap, *shifts, taken=None)

    def _solution(self, qp: QpSettings) -> QpSolution:
        assembler, region, here = self._assembler, self._region, self._here
        try:
            solved, replies = self._solved(qp)
        except _GivenUp:
            return self._solution(replace(qp, allow_indefinite=False))
        multipliers = solved.multipliers * qp.magnitude
        gradient = assembler.sum_shared([reply.gradient for reply in replies])
        uncertainty = assembler.sum_uncertainty([reply.uncertainty for reply in replies])
        errors = design_errors(
            region, here.variables, here.links, multipliers, gradient, uncertainty=uncertainty
        )
        left = excess(assembler.sum_links([reply.links for reply in replies]), region)
        step_info = StepInfo(multiplier=largest(multipliers), infeasibility=float(left.sum()))
        step_info = total([step_info, assembler.total([reply.step_info for reply in replies])])
        if qp.allow_indefinite and _needs_convex_qp(solved, qp, step_info):
            return self._solution(replace(qp, allow_indefinite=False))
        return QpSolution(
            qp,
            solved.variables * step_units(here.variables),
            multipliers,
            total([errors, assembler.total([reply.errors for reply in replies])]),
            step_info,
            solved.gap * qp.magnitude,
        )


def _is_optional(pose: m.PoseQp, met_concavity: bool) -> bool:
    return pose.predicted or (pose.allow_indefinite and met_concavity)


def _needs_convex_qp(solved: Solved, qp: QpSettings, step_info: StepInfo) -> bool:
    """Whether a step rests on huge multipliers or on negative curvature, which are poorly known.

    A nonconvex QP still serves where its constraints hold the minimum within the trust radius.
    """
    if step_info.multiplier > MAX_MULTIPLIER_FOR_OUTPUT_MODELS * qp.magnitude:
        return True
    if step_info.curvature < min(step_info.slope, -MAX_CONCAVITY * step_info.slope):
        return True
    far = step_info.size > min(0.49 * qp.cap, qp.radius)
    return solved.met_concavity and (far or solved.concave)
