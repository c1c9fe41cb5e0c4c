"""Solves the elastic quadratic model at an iterate, by the interior-point loop."""

from dataclasses import dataclass, replace

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.interior import InteriorSteps, NoAnswer, posed
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.measures import KktResiduals, Merit, StepInfo, largest, total
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.qp import PUSH, design_errors, excess, step_region, step_units
from coopt.numerics.nlp.termination import Termination, optimality

# The price of violating a row: at least, at most, and the steps that it rises by.
MIN_PRICE, MAX_PRICE, PRICE_RISE = 1e3, 1e13, 100.0
# The model is solved this much more finely than the problem, in at most so many iterations.
FINER, MAX_ITERATIONS = 1e-2, 200
# A bent model, or a bold one that is not convex, can be done without, and is given up after these.
PATIENCE = 40
# A gradient is no more exact than this share of its price, nor a row than that of its violation.
PRICE_ROUNDING, ROW_ROUNDING = 1e-15, 1e-13
# A step that mends less than this share of the violation does nothing for it, and one that leaves
# less has no need of a higher price.
MIN_GAIN = 1e-3
WIDENING = 1e3
MAX_SHIFTS = 12
# A step is bent at most this often, until this share of its bend is left. One that this moves by
# more than so many times its size has left what the learnt models know.
MAX_BENDS, STRAIGHT_ENOUGH, MAX_SWERVE = 3, 0.01, 2.0
# A bold step that climbs may owe this share of its slope to negative curvature.
MAX_CONCAVITY = 0.2
# Larger multipliers than this come of degenerate rows, and only magnify their models' errors.
MAX_BELIEVED = 1e4


@dataclass(frozen=True, eq=False)
class Design:
    """An iterate, as the master knows it."""

    merit: Merit
    variables: Floats
    links: Floats


@dataclass(frozen=True)
class Terms:
    """How the model is posed, as in `PoseQp`."""

    magnitude: float
    tolerance: float
    cap: float
    price: float
    radius: float  # within which a bold model that is not convex is believed
    shift: float = 0.0
    allow_indefinite: bool = True


@dataclass(frozen=True, eq=False)
class Proposal:
    """The model's solution, and how the iterate stands by its multipliers."""

    terms: Terms
    step: Floats
    multipliers: Floats
    errors: KktResiduals
    step_info: StepInfo
    gap: float  # how far the step may be from the model's least value

    @property
    def held_back(self) -> bool:
        """Whether the step reaches its cap. Its size is relative to 1 + |variable|."""
        return self.step_info.size > 0.49 * self.terms.cap


class _GivenUp(Exception):
    """A model that can be done without has not been solved in good time."""


class QpSolver:
    def __init__(
        self, assembler: Assembler, region: Region, termination: Termination, design: Design
    ) -> None:
        self._crew, self._region, self._termination, self._design = (
            assembler,
            region,
            termination,
            design,
        )

    def propose(self, terms: Terms) -> Proposal:
        proposal = self._proposal(terms)
        left, now = proposal.step_info.infeasibility, self._design.merit.infeasibility
        if left > max(self._termination.tolerance, MIN_GAIN * now):
            proposal = self._steered(self._widened(proposal))
        for _ in range(MAX_SHIFTS):  # exact Hessians may bend the model the wrong way
            step_info, shift = proposal.step_info, proposal.terms.shift
            if step_info.curvature >= 0 or not step_info.squares or step_info.slope < 0:
                break
            shift = max(4 * shift, shift - 2 * step_info.curvature / step_info.squares)
            proposal = self._proposal(replace(proposal.terms, shift=shift))
        return proposal

    def correct(self, terms: Terms) -> Floats:
        """The step again, with the rows moved to agree with the last trial point."""
        return self._again(terms, bent=False)[0]

    def bent(self, proposal: Proposal) -> tuple[Floats, float] | None:
        """The step that meets the rows as they have been learnt to curve, and its slope.

        These are steps of SQP on the learnt models. None if they are not needed, or go astray.
        """
        plain = step_info = proposal.step_info
        if plain.multiplier > MAX_BELIEVED * proposal.terms.magnitude:
            return None
        met = 0.1 * self._termination.tolerance * self._termination.strictness
        found, swerve = None, 0.0
        for _ in range(MAX_BENDS):
            if step_info.bend <= max(met, STRAIGHT_ENOUGH * plain.bend):
                break
            try:
                before, (step, step_info) = step_info, self._again(proposal.terms, bent=True)
            except _GivenUp:
                return found
            swerve += step_info.size
            if (
                swerve > MAX_SWERVE * plain.size
                or (step_info.bend > before.bend and step_info.size > before.size)
                or step_info.infeasibility > plain.infeasibility + 0.5 * plain.bend
            ):
                return None
            found = step, step_info.slope
        return found

    def _again(self, terms: Terms, *, bent: bool) -> tuple[Floats, StepInfo]:
        steps = self._solved(terms, corrected=not bent, bent=bent)
        replies = self._take_solution(steps.multipliers * terms.magnitude, corrected=True)
        step_info = self._crew.total([reply.step_info for reply in replies])
        return steps.variables * step_units(self._design.variables), step_info

    def _widened(self, proposal: Proposal) -> Proposal:
        """Raise a cap that keeps the step from doing anything for the violation."""
        now, wanted = self._design.merit.infeasibility, MIN_GAIN
        while (
            proposal.held_back
            and 0 < (gain := now - proposal.step_info.infeasibility) < wanted * now
        ):
            terms = proposal.terms
            price = min(WIDENING * terms.price, MAX_PRICE)
            wider = self._proposal(replace(terms, cap=WIDENING * terms.cap, price=price))
            if now - wider.step_info.infeasibility < 2 * gain:
                return self._proposal(terms)
            proposal, wanted = wider, 0.5
        return proposal

    def _steered(self, proposal: Proposal) -> Proposal:
        """Raise the price if a far higher one would halve the linearised violation, or double what
        the step mends of it (Byrd, Nocedal and Waltz, "Steering exact penalty methods")."""
        terms = proposal.terms
        now, before = self._design.merit.infeasibility, proposal.step_info.infeasibility
        highest = min(terms.price * PRICE_RISE**3, MAX_PRICE)
        least = self._proposal(replace(terms, price=highest)).step_info.infeasibility
        if least > 0.5 * before and now - least <= max(2 * (now - before), MIN_GAIN * now):
            return self._proposal(terms)
        while True:
            terms = replace(terms, price=min(terms.price * PRICE_RISE, highest))
            proposal = self._proposal(terms)
            left = proposal.step_info.infeasibility - least
            if terms.price == highest or left <= (before - least) / PRICE_RISE:
                return proposal

    def _solved(self, terms: Terms, corrected: bool = False, bent: bool = False) -> InteriorSteps:
        region, start = step_region(self._region, self._design.variables, terms.cap)
        first = max(1.0, 0.1 * terms.price * min(self._design.merit.worst, 1e6))
        merit, links = posed(
            self._crew,
            lambda index_map: m.PoseQp(
                shared=start[index_map.shared, 0],
                barrier=first,
                magnitude=terms.magnitude,
                price=terms.price,
                cap=terms.cap,
                shift=terms.shift,
                allow_indefinite=terms.allow_indefinite,
                corrected=corrected,
                bent=bent,
            ),
        )
        unknowns = PrimalDual(region, price=terms.price)
        unknowns.begin(start, links, first, PUSH)
        termination = Termination(max(terms.tolerance, PRICE_ROUNDING * terms.price))
        steps = InteriorSteps(self._crew, unknowns, merit, Barrier.for_a_model(first), termination)
        if not steps.linearise():
            raise NoAnswer(self._crew.last_failure)
        met = max(FINER * self._termination.tolerance, ROW_ROUNDING * self._design.merit.worst)
        for count in range(MAX_ITERATIONS):
            feasible = steps.errors.violation <= met
            if (
                feasible and optimality(steps.errors) <= termination.tolerance
            ) or not steps.advance():
                break
            if count >= PATIENCE and (bent or (terms.allow_indefinite and steps.system.last_shift)):
                if not corrected:
                    raise _GivenUp
                break
        return steps

    def _take_solution(self, multipliers: Floats, corrected: bool) -> list[m.QpSolutionTaken]:
        return self._crew.ask(
            lambda s: m.TakeQpSolution(multipliers[s.links, 0], corrected), m.QpSolutionTaken
        )

    def _proposal(self, terms: Terms) -> Proposal:
        """The workers take the same solution as their step."""
        assembler, region, design = self._crew, self._region, self._design
        try:
            steps = self._solved(terms)
        except _GivenUp:
            return self._proposal(replace(terms, allow_indefinite=False))
        multipliers = steps.multipliers * terms.magnitude
        replies = self._take_solution(multipliers, corrected=False)
        gradient = assembler.sum_shared([reply.gradient for reply in replies])
        uncertainty = assembler.sum_uncertainty([reply.uncertainty for reply in replies])
        errors = design_errors(
            region, design.variables, design.links, multipliers, gradient, uncertainty=uncertainty
        )
        left = excess(assembler.sum_links([reply.links for reply in replies]), region)
        step_info = StepInfo(multiplier=largest(multipliers), infeasibility=float(left.sum()))
        step_info = total([step_info, assembler.total([reply.step_info for reply in replies])])
        if terms.allow_indefinite and _is_rash(steps, terms, step_info):
            return self._proposal(replace(terms, allow_indefinite=False))
        gap = min(steps.errors.products, steps.errors.pairs * steps.termination.tolerance)
        return Proposal(
            terms,
            steps.variables * step_units(design.variables),
            multipliers,
            total([errors, assembler.total([reply.errors for reply in replies])]),
            step_info,
            gap * terms.magnitude,
        )


def _is_rash(steps: InteriorSteps, terms: Terms, step_info: StepInfo) -> bool:
    """Whether a step rests on huge multipliers, or on negative curvature, which is least known.

    A model that is not convex still serves where constraints hold its minimum nearby.
    """
    if step_info.multiplier > MAX_BELIEVED * terms.magnitude:
        return True
    if step_info.curvature < min(step_info.slope, -MAX_CONCAVITY * step_info.slope):
        return True
    far = step_info.size > min(0.49 * terms.cap, terms.radius)
    return bool(steps.system.last_shift and (far or steps.system.factor.shift))
