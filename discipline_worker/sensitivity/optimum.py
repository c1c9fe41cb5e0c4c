"""Answers the requests of protocol/sensitivity.py for all of a worker's batches together."""

from collections.abc import Sequence

import numpy as np

from coopt.discipline_worker.offering import Offers
from coopt.discipline_worker.reporting import Design
from coopt.discipline_worker.sensitivity.batch_optimum import BatchOptimum
from coopt.discipline_worker.sensitivity.fixed import as_declared
from coopt.discipline_worker.sensitivity.parameters import NoDerivative, Remake
from coopt.discipline_worker.sensitivity.quotient import relative_noise
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.messages import Reduction
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.worker.contribution import SINGULAR, Contribution, summed
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.phases import OutOfOrder
from coopt.numerics.worker.tangent import Forcing
from coopt.protocol import sensitivity as s
from coopt.protocol.declarations import Quantity
from coopt.protocol.values import Named

REQUESTS = (s.OpenOptimum, s.Perturb, s.FactorActive, s.Aim, s.Improve, s.Revise)


class Optimum:
    """It only reads the method's state, so a run could go on after it."""

    def __init__(
        self,
        designs: Sequence[Design],
        half: WorkerHalf,
        shared: Sequence[Quantity],
        offers: Offers,
        remake: Remake,
    ) -> None:
        self._half, self._designs, self._shared = half, designs, shared
        self._offers, self._remake = offers, remake
        self._batches: list[BatchOptimum] = []
        self._forcings: list[Forcing] = []
        self._layout: Contribution | None = None
        self._fixed: list[Floats] = []
        # Where each lane's border lies in the worker's.
        self._places = [np.concatenate([p.shared, p.links + half.shared]) for p in half.parts]

    def is_of(self, designs: Sequence[Design]) -> bool:
        return [d.accepted for d in designs] == [d.accepted for d in self._designs]

    def handle(self, request: object) -> object:
        if isinstance(request, s.OpenOptimum):
            return self._open(request)
        _require(self._batches, "OpenOptimum")
        if isinstance(request, s.Perturb):
            return self._perturb(request)
        with np.errstate(all="ignore"):  # the master checks the residuals instead
            match request:
                case s.FactorActive():
                    return self._factor(request)
                case s.Aim():
                    return self._aim(request)
                case s.Improve():
                    return self._improve(request)
            assert isinstance(request, s.Revise)
            return self._revise(request)

    def _open(self, request: s.OpenOptimum) -> s.OptimumOpened:
        declared = as_declared(self._shared, request.lower, request.upper)
        try:
            self._batches = self._batches or [BatchOptimum(d, declared) for d in self._designs]
            for batch in self._batches:
                batch.open()
                if request.hessians:
                    batch.tangent  # noqa: B018
        except (NoDerivative, Undefined) as failure:
            return s.OptimumOpened(str(failure), np.zeros(0), False, 0.0)
        gradients = (b.gradient[b.batch.form.free_local :] for b in self._batches)
        return s.OptimumOpened(
            "",
            summed((part.shared for part in self._half.parts), gradients, self._half.shared),
            any(batch.active.doubtful.any() for batch in self._batches),
            max(relative_noise(batch.outputs) for batch in self._batches),
        )

    def _perturb(self, request: s.Perturb) -> s.Perturbed:
        shifts = {shift.discipline: shift for shift in request.shifts}
        for shift in request.shifts:
            self._offers.require(shift.discipline, shift.name)
        shared, changes = (request.shared, request.entry) if request.shared else None, []
        try:
            for batch in self._batches:
                own = {
                    k: shifts[name] for k, name in enumerate(batch.batch.names) if name in shifts
                }
                changes.append(batch.change(own, shared, request.design, self._remake))
        except NoDerivative as failure:
            return s.Perturbed(str(failure), 0.0, (), False)
        self._forcings = [b.forcing(c) for b, c in zip(self._batches, changes, strict=True)]
        self._fixed = [change.fixed for change in changes]
        return s.Perturbed(
            "",
            sum(map(BatchOptimum.slope, self._batches, self._forcings)),
            tuple(lever for change in changes for lever in change.levers),
            all(change.gradient is not None for change in changes),
        )

    def _factor(self, request: s.FactorActive) -> Reduction:
        groups, self._layout = [], None
        for batch, at in zip(self._batches, self._places, strict=True):
            own = batch.tangent.factor(
                request.unknown[at] > 0, request.regularisation, request.careful
            )
            if own is None:
                return SINGULAR
            groups.append(own)
        self._layout = Contribution(self._half.parts, groups, self._half.shared, self._half.links)
        return self._layout.reduction(groups, np.zeros((self._layout.size, 2)))

    def _aim(self, request: s.Aim) -> s.Missed:
        _require(self._layout, "FactorActive")
        _require(request.settling or self._forcings, "Perturb")
        for k, (batch, at) in enumerate(zip(self._batches, self._places, strict=True)):
            if request.settling:
                forcing = Forcing(batch.gradient, 0 * batch.accepted.values, batch.active.closing())
                multipliers = batch.accepted.weights[: batch.batch.form.rows]
                batch.tangent.aim(forcing, request.known[at], multipliers)
            else:
                batch.tangent.aim(self._forcings[k], request.known[at])
        return self._missed()

    def _improve(self, request: s.Improve) -> s.Missed:
        assert self._layout is not None, "Improve follows FactorActive and Aim"
        for batch, places in zip(self._batches, self._layout.places, strict=True):
            batch.tangent.improve([request.step[at] for at in places])
        return self._missed()

    def _missed(self) -> s.Missed:
        assert self._layout is not None
        responses, reduced, sizes = zip(*(b.tangent.missed() for b in self._batches), strict=True)
        response = summed(self._places, responses, self._half.shared + self._half.links)
        remainder = self._layout.summed(reduced)
        if not np.isfinite(response.sum() + remainder.sum() + sum(sizes)):
            return s.Missed(np.zeros_like(response), np.zeros_like(remainder), 1e300, 0.0)
        size = max(largest(batch.tangent.solution) for batch in self._batches)
        return s.Missed(response, remainder, max(sizes), size)

    def _revise(self, request: s.Revise) -> s.Revised:
        changed = weak = False
        local: dict[str, Named] = {}
        for k, batch in enumerate(self._batches):
            active, count = batch.active, batch.batch.form.free_local
            if request.how == "reset":
                batch.open()
            elif request.how == "release":
                active.release_weak()
                weak |= bool(active.weak.any())
            elif request.how == "settle":
                moves, repricing = batch.tangent.outcome()
                repricing[:count] -= batch.gradient[:count]
                changed |= active.settle(moves, repricing)
                batch.correction = batch.tangent.point, batch.tangent.multipliers
            else:
                moves, repricing = batch.tangent.outcome()
                found = active.follow(moves - self._forcings[k].limits, repricing, request.size)
                changed, weak = changed or found[0], weak or found[1]
                local |= self._by_name(batch, moves[:count], self._fixed[k])
        return s.Revised(changed, weak, local)

    def _by_name(self, batch: BatchOptimum, moves: Floats, fixed: Floats) -> dict[str, Named]:
        free, whole = batch.batch.form.free[: len(moves)], fixed.copy()
        whole[free] = moves * batch.batch.model.scale[free]
        local = {}
        for lane, form in enumerate(batch.batch.forms):
            name, values = form.discipline.name, form.variables.unpack(whole[:, lane])
            offered = (q.name for q in form.layout.local if self._offers(name, q.name))
            local[name] = {variable: values[variable] for variable in offered}
        return local


def _require(reached: object, request: str) -> None:
    if not reached:
        raise OutOfOrder(f"the coordinator asked about the optimum out of order: {request} is due")
