"""The worker's half of a step on stand-ins: a second problem, beside the real one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.approximations import Approximations
from coopt.discipline_worker.batch import Batch
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.marks import is_differenced
from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.hessians.interface import EstimateState
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp import stand_in_messages as s
from coopt.numerics.nlp.measures import StepInfo, largest
from coopt.numerics.nlp.messages import DifferencesRefined, Done
from coopt.numerics.nlp.model import Derivatives, Hessian
from coopt.numerics.nlp.qp import excess, step_units, trust_region
from coopt.numerics.nlp.start import Start
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.contribution import summed
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.newton import gradient_uncertainty
from coopt.numerics.worker.sqp import SqpBlockState
from coopt.numerics.worker.stand_in import StandIn, Taylor

# A `StandIn` is dense, so it serves up to this many values times variables.
MAX_NUMBERS = 1_000_000
# A cheap discipline keeps no Jacobian that was taken closer than this to the next iterate.
MIN_APART = 1e-6
# A trial may add to a dear row's violation this share of Σ |slope · move|.
MAX_STRAY = 0.25


class StandingIn:
    """From `FitStandIns` to `DropStandIns`. The real half stays at its iterate meanwhile."""

    def __init__(
        self,
        request: s.FitStandIns,
        batches: Sequence[Batch],
        real: WorkerHalf,
        approximations: Approximations,
    ) -> None:
        self._real, dear = real, set(request.dear)
        with np.errstate(all="ignore"):
            self._twins = [
                _Twin(batch, part, not dear.isdisjoint(batch.names), approximations)
                for batch, part in zip(batches, real.parts, strict=True)
            ]
        self._inner: WorkerHalf | None = None

    def fitted(self) -> s.StandInsFitted:
        twins = self._twins
        read = (own.read[len(own.real.region.lower) :].astype(np.float64) for own in twins)
        entries = summed((own.real.shared for own in twins), read, self._real.shared)
        return s.StandInsFitted(entries, any(own.differenced for own in twins))

    def handle(self, request: object) -> object:
        real, twins = self._real, self._twins
        match request:
            case s.PoseStandIns():
                parts = [own.posed(request) for own in twins]
                self._inner = WorkerHalf(parts, real.shared, real.links)
            case s.TryReal():
                by_part = {own.real: own for own in twins}
                with np.errstate(all="ignore"):
                    tried = real.tried(lambda part: by_part[part].try_real())
                move = StepInfo(size=max(own.distance() for own in twins))
                strayed = not tried.failure and any(own.has_strayed() for own in twins)
                return s.RealTried(tried, move, strayed)
            case s.KeepTrial():
                for own in twins:
                    own.keep()
            case s.DropStandIns():
                for own in twins:
                    own.drop()
            case _:
                return (self._inner or real).handle(request)
        return Done()


def refine_some(
    request: s.RefineSome, batches: Sequence[Batch], real: WorkerHalf
) -> DifferencesRefined:
    changed, dear = False, set(request.dear)
    for batch, part in zip(batches, real.parts, strict=True):
        if dear.isdisjoint(batch.names) != request.of_dear:
            at, derivatives = part.sqp_block.accepted, part.sqp_block.derivatives
            doubt = gradient_uncertainty(derivatives, at.weights) if derivatives else None
            harmless = request.of_dear and doubt is not None and largest(doubt) < request.harmless
            _economise(batch, request.of_dear)
            with np.errstate(all="ignore"):
                changed |= part.model.refine_differences(at.point, request.confirming or harmless)
    return DifferencesRefined(changed)


def _economise(batch: Batch, dear: bool) -> None:
    if dear and isinstance(batch.source, FunctionEvaluator):
        batch.source.economise()


class _Twin:
    """One batch in the second problem: its stand-in if it is dear, and else itself."""

    def __init__(
        self, batch: Batch, real: BatchState, dear: bool, approximations: Approximations
    ) -> None:
        self.real, block, form = real, real.sqp_block, batch.form
        self._at = block.accepted
        inputs = dear & (form.free < form.layout.inputs.size)
        self.read = np.broadcast_to(inputs[:, None], self._at.point.shape)
        self.differenced = dear and is_differenced(batch.model)
        self._model: StandIn | Taylor | _Aside = _Aside(batch.model)
        _economise(batch, dear)
        if dear:
            size = len(form.free)
            is_small = 0 < size * max(form.size, size) <= MAX_NUMBERS
            self._model = (
                StandIn(block, self.read, approximations.model_for(batch))
                if is_small and not block.exact_hessian
                else Taylor(block)
            )
        self._first = self._best = replace(block.snapshot(), weights=self._at.weights)
        self._kept: tuple[Floats, Floats, Floats] | None = None
        self._inner: BatchState | None = None

    def posed(self, request: s.PoseStandIns) -> BatchState:
        real, local = self.real, slice(len(self.real.region.lower))
        state = self._best if request.back else self._reached()
        region = trust_region(real.region, self._at.point[local], self.read[local], request.radius)
        variables = np.clip(state.point[local], region.lower, region.upper)
        point = np.concatenate([variables, request.shared[real.shared]])
        self._inner = BatchState(
            self._model,
            region,
            Start(point),
            real.shared,
            real.links,
            state.share,
            real.batched,
            replace(state, point=point),
        )
        self._inner.kkt.discloses = real.kkt.discloses
        return self._inner

    def try_real(self) -> None:
        state = self._reached()
        values = self.real.model.values(state.point)
        self._trial = state.point, values, state.weights
        self.real.sqp_block.propose(*self._trial)
        if not isinstance(self._model, _Aside):
            self._model.learn(state.point, values)

    def distance(self) -> float:
        step = self._reached().point - self._at.point
        return largest(step * self.read / step_units(self._at.point))

    def has_strayed(self) -> bool:
        """Whether the trial broke a row by much of what the step did to it. The merit misses that
        where the multipliers are still small."""
        real, at, derivatives = self.real, self._at, self.real.sqp_block.derivatives
        if isinstance(self._model, _Aside) or derivatives is None:
            return False
        (point, values, _), rows = self._trial, slice(real.kkt.rows)
        noise = None if derivatives.noise is None else derivatives.noise[rows]
        rise = excess(values[rows], real.region, noise) - excess(at.values[rows], real.region)
        return bool(
            (rise > MAX_STRAY * derivatives.jacobian.term_sizes(point - at.point)[rows]).any()
        )

    def keep(self) -> None:
        self._best, self._kept = self._reached(), self._trial

    def drop(self) -> None:
        if self._kept:
            self.real.sqp_block.propose(*self._kept)
            if isinstance(self._model, _Aside):
                self.real.sqp_block.estimate.restore(_thinned(self._best))

    def _reached(self) -> SqpBlockState:
        """The curvature that was learnt of a stand-in is dropped, since its next form differs."""
        assert self._inner is not None, "no problem with stand-ins has been posed"
        block = self._inner.sqp_block
        state = replace(block.snapshot(), weights=block.accepted.weights)
        is_real = isinstance(self._model, _Aside)
        return state if is_real else replace(state, estimate=self._first.estimate)


def _thinned(state: SqpBlockState) -> EstimateState:
    """A solve ends in tiny steps. Over those, finer differences would look like huge curvature."""
    here, samples = state.point[:, 0], state.estimate.samples
    apart = (own for own in samples if largest((own[0] - here) / step_units(here)) > MIN_APART)
    return replace(state.estimate, samples=tuple(apart))


class _Aside:
    """A cheap discipline, whose model keeps the Jacobians of the real iterates for its reports."""

    def __init__(self, model: ScaledModel) -> None:
        self._model = model

    def values(self, point: Floats) -> Floats:
        return self._model.values(point)

    def derivatives(self, point: Floats) -> Derivatives:
        model = self._model
        kept = model.recent.copy(), model.previous
        try:
            return model.derivatives(point)
        finally:
            model.recent, model.previous = kept

    def hessian(self, point: Floats, weights: Floats) -> Hessian | None:
        return self._model.hessian(point, weights)

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return self._model.refine_differences(point, confirming)
