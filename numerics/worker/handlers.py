"""The worker's half of the loop: answers each request for all of its batches together."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp import condensed_messages as c
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.measures import Accuracy, KktResiduals, Merit, StepInfo, total
from coopt.numerics.nlp.model import OVERFLOW, Undefined
from coopt.numerics.nlp.qp import QpPoint
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.condensing import Condensation, can_condense
from coopt.numerics.worker.contribution import SINGULAR, Contribution, summed
from coopt.numerics.worker.kkt import Eliminated
from coopt.numerics.worker.newton import Linearisation
from coopt.numerics.worker.phases import OutOfOrder, check_order

NOTHING = np.zeros(0)
OVERFLOWED = Accuracy(residual=1e300)


def _finite(*measures: object) -> bool:
    return math.isfinite(sum(sum(vars(measure).values()) for measure in measures))


def _is_finite(report: Linearisation) -> bool:
    return _finite(report.errors) and bool(np.isfinite(report.gradient).all())


class WorkerHalf:
    def __init__(self, parts: Sequence[BatchState], shared: int, links: int) -> None:
        self.parts, self.shared, self.links = parts, shared, links
        self._condensation: Condensation | None = None
        self.handlers: dict[type, Callable[[Any], object]] = {
            m.Begin: lambda r: self.tried(lambda part: part.begin(r.barrier)),
            m.Centre: lambda r: self.tried(lambda part: part.centre(r)),
            m.SwitchToSqp: self._switch_to_sqp,
            m.Linearise: self._linearise,
            m.Factor: self._factor,
            m.Substitute: self._substitute,
            m.Try: self._try,
            m.Correct: self._correct,
            m.Revert: self._revert,
            m.RefineDifferences: self._refine_differences,
            m.PoseRestoration: lambda r: self.tried(lambda part: part.pose_restoration(r)),
            m.LeaveRestoration: lambda r: self.tried(lambda p: p.leave_restoration(r.barrier)),
            m.LineariseSqp: self._linearise_sqp,
            m.PoseQp: self._pose_qp,
            m.TakeQpSolution: self._take_solution,
            c.CondenseQp: self._condense_qp,
            c.CheckQp: self._check_qp,
            c.WithdrawQp: self._withdraw_qp,
            m.TrySqpStep: self._try_sqp_step,
        }

    def handle(self, request: object) -> object:
        check_order(request, self.parts)
        if not isinstance(request, c.CheckQp | c.WithdrawQp):
            self._condensation = None
        with np.errstate(all="ignore"):  # replies are checked for overflow instead
            return self.handlers[type(request)](request)

    def _switch_to_sqp(self, request: m.SwitchToSqp) -> m.Done:
        for part in self.parts:
            assert part.accepted is not None
            part.hold(part.accepted)
            part.share = np.concatenate(
                [np.ones_like(part.region.lower), request.shares[part.shared]]
            )
        return m.Done()

    def _linearise(self, request: m.Linearise) -> m.Linearised:
        try:
            reports: list[Linearisation] = []
            groups: list[list[Eliminated] | None] = []
            for part in self.parts:  # each is factored while its derivatives are in the cache
                reports.append(
                    part.block.linearise(request.move, request.link_multipliers[part.links])
                )
                if request.factor and None not in groups and _is_finite(reports[-1]):
                    groups.append(part.block.factor(request.factor))
            errors, gradient, uncertainty = self._gathered(reports)
            if not (_finite(errors) and np.isfinite(gradient).all()):
                raise Undefined(OVERFLOW)
            reduction = self._reduction(groups) if request.factor else None
        except Undefined as failure:
            return m.Linearised(str(failure), KktResiduals(), NOTHING, NOTHING, None)
        return m.Linearised("", errors, gradient, uncertainty, reduction)

    def _factor(self, request: m.Factor) -> m.Reduction:
        return self._reduction(part.block.factor(request) for part in self.parts)

    def _reduction(self, factored: Iterable[list[Eliminated] | None]) -> m.Reduction:
        groups = []
        for of_part in factored:
            if of_part is None:
                return SINGULAR
            groups.append(of_part)
        layout = self._layout = Contribution(self.parts, groups, self.shared, self.links)
        columns = zip(*(part.block.reduced() for part in self.parts), strict=True)
        rhs = np.stack([layout.summed(column) for column in columns], axis=1)
        return layout.reduction(groups, rhs)

    def _substitute(self, request: m.Substitute) -> m.Substituted:
        layout = self._layout
        step_infos, accuracies, residuals, remainders = zip(
            *(
                part.block.substitute(request, [request.step[at] for at in places])
                for part, places in zip(self.parts, layout.places, strict=True)
            ),
            strict=True,
        )
        residual, remainder = layout.summed(residuals), layout.summed(remainders)
        if not (_finite(*step_infos, *accuracies) and np.isfinite(residual + remainder).all()):
            return m.Substituted(
                StepInfo(), OVERFLOWED, np.zeros(layout.size), np.zeros(layout.size)
            )
        return m.Substituted(total(step_infos), total(accuracies), residual, remainder)

    def _try(self, request: m.Try) -> m.Tried:
        return self.tried(
            lambda p: p.block.attempt(request.length, request.shared[p.shared], request.kept)
        )

    def _correct(self, request: m.Correct) -> m.Corrected:
        rhs = self._layout.summed(part.block.correct(request.length) for part in self.parts)
        return m.Corrected(np.nan_to_num(rhs))

    def _revert(self, request: m.Revert) -> m.Done:
        for part in self.parts:
            part.current.revert()
        return m.Done()

    def _refine_differences(self, request: m.RefineDifferences) -> m.DifferencesRefined:
        changed = False
        for part in self.parts:
            accepted = part.accepted
            if accepted and part.model.refine_differences(accepted.point, request.confirming):
                changed = True
                if part.posed or part.share is None:
                    part.block.derivatives = None
        return m.DifferencesRefined(changed)

    def _linearise_sqp(self, request: m.LineariseSqp) -> m.SqpLinearised:
        for part in self.parts:
            part.posed = None
            part.sqp_block.mark()
        try:
            terms = [part.sqp_block.linearise(request.moved, request.reset) for part in self.parts]
        except Undefined as failure:
            return m.SqpLinearised(str(failure), 0.0)
        return m.SqpLinearised(
            "" if math.isfinite(sum(terms)) else OVERFLOW, min(max(terms), 1e300)
        )

    def _pose_qp(self, request: m.PoseQp) -> m.Tried:
        def pose(part: BatchState) -> None:
            part.posed = part.sqp_block.pose(request, request.shared[part.shared])

        return self.tried(pose)

    def _take_solution(self, request: m.TakeQpSolution) -> m.QpSolutionTaken:
        blocks = [part.block for part in self.parts]
        solved = [QpPoint(b.point, b.values, b.unknowns.iterate.multipliers) for b in blocks]
        for part in self.parts:
            part.posed = None
        return self._taken(solved, request.link_multipliers, request.corrected)

    def _condense_qp(self, request: c.CondenseQp) -> c.Condensed:
        if not can_condense(self.parts):
            return c.Condensed(None, None)
        for part in self.parts:
            part.posed = None
        self._condensation = Condensation(self.parts, self.shared, self.links, request)
        return c.Condensed(self._condensation.condensed(), None)

    def _check_qp(self, request: c.CheckQp) -> c.Condensed:
        condensation = self._condensed()
        if (solved := condensation.solved(request)) is None:
            return c.Condensed(condensation.condensed(), None)
        links = request.multipliers[: self.links] * condensation.request.pose.magnitude
        return c.Condensed(None, self._taken(solved, links, request.corrected))

    def _withdraw_qp(self, request: c.WithdrawQp) -> m.Done:
        self._condensed().withdraw()
        return m.Done()

    def _condensed(self) -> Condensation:
        if self._condensation is None:
            raise OutOfOrder("the coordinator sent CheckQp or WithdrawQp before CondenseQp")
        return self._condensation

    def _taken(
        self, solved: Sequence[QpPoint], link_multipliers: Floats, corrected: bool
    ) -> m.QpSolutionTaken:
        if corrected:
            changes = [
                part.sqp_block.correct(block, link_multipliers[part.links])
                for part, block in zip(self.parts, solved, strict=True)
            ]
            return m.QpSolutionTaken(KktResiduals(), total(changes), NOTHING, NOTHING, NOTHING)
        reports, step_infos, links = zip(
            *(
                part.sqp_block.take_solution(block, link_multipliers[part.links])
                for part, block in zip(self.parts, solved, strict=True)
            ),
            strict=True,
        )
        errors, gradient, uncertainty = self._gathered(reports)
        return m.QpSolutionTaken(
            errors, total(step_infos), gradient, uncertainty, self.link_sums(links)
        )

    def _try_sqp_step(self, request: m.TrySqpStep) -> m.Tried:
        for part in self.parts:
            part.posed = None  # the master may have given up on the last QP, and not taken it
        return self.tried(
            lambda part: part.sqp_block.attempt(
                request.length, request.shared[part.shared], request.corrected, request.min_move
            )
        )

    def tried(self, evaluate: Callable[[BatchState], None]) -> m.Tried:
        try:
            for part in self.parts:
                evaluate(part)
        except Undefined as failure:
            return m.Tried(str(failure), Merit(), NOTHING)
        merits, links = zip(*(part.current.merit() for part in self.parts), strict=True)
        sums = self.link_sums(links)
        if not (_finite(*merits) and np.isfinite(sums).all()):
            return m.Tried(OVERFLOW, Merit(), NOTHING)
        return m.Tried("", total(merits), sums)

    def link_sums(self, links: Sequence[Floats]) -> Floats:
        if not self.links:
            return NOTHING
        return summed((part.links for part in self.parts), links, self.links)

    def _gathered(self, reports: Sequence[Linearisation]) -> tuple[KktResiduals, Floats, Floats]:
        places = [part.shared for part in self.parts]
        gradient = summed(places, (report.gradient for report in reports), self.shared)
        unsure = [
            (at, report.uncertainty)
            for at, report in zip(places, reports, strict=True)
            if report.uncertainty is not None
        ]
        uncertainty = NOTHING
        if unsure:
            uncertainty = summed((at for at, _ in unsure), (u for _, u in unsure), self.shared)
        return total([report.errors for report in reports]), gradient, uncertainty
