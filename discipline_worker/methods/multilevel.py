"""The worker's half of `multilevel`: keeps its disciplines' points, and sums their models."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from coopt.discipline_worker.methods.local_sweep import LocalSweep
from coopt.discipline_worker.methods.ranked_objectives import Expansion, RankedObjectives
from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.methods import multilevel_messages as m
from coopt.numerics.methods.spectrum import Resolution
from coopt.numerics.nlp.dense import moderate
from coopt.numerics.nlp.measures import RUNAWAY, largest
from coopt.numerics.nlp.messages import Done
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.contribution import summed
from coopt.numerics.worker.handlers import NOTHING, WorkerHalf


class MultilevelHalf(WorkerHalf):
    def __init__(
        self, parts: Sequence[BatchState], shared: int, links: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(parts, shared, links)
        self._places = [part.shared[:, 0] for part in parts]
        self.handlers |= {
            m.RankObjectives: self._rank,
            m.OpenLevel: self._open,
            m.BalanceLevel: lambda r: self._reduced_gradient(
                lambda sweep, at: sweep.balance(r.multiplier[at])
            ),
            m.MeasureLevel: self._measure,
            m.EliminateLevel: self._eliminate,
            m.DescendLevel: self._descend,
            m.MoveTrialPoint: self._move,
            m.SettleTrialPoint: self._settle,
        }

    def _rank(self, request: m.RankObjectives) -> m.LevelsReady:
        self._objectives, self._trials = [], []
        for part in self.parts:
            assert isinstance(part.model, ScaledModel)
            name = part.model.form.discipline.name
            if part.kkt.rows:
                return m.LevelsReady(f"{name} has constraints")
            if np.isfinite([part.region.lower, part.region.upper]).any():
                return m.LevelsReady(f"{name} has bounds on its local variables")
            objectives = RankedObjectives(part.model, part.start.point, request.priorities)
            self._objectives.append(objectives)
            self._trials.append(Expansion(objectives, objectives.start))
        return m.LevelsReady("")

    def _open(self, request: m.OpenLevel) -> m.LevelPull:
        if not request.level:
            pairs = zip(self._trials, self.parts, strict=True)
            self._sweeps = [LocalSweep(trial, part.kkt.variables) for trial, part in pairs]
        return self._reduced_gradient(lambda sweep, at: sweep.open())

    def _reduced_gradient(self, of: Callable[[LocalSweep, Indices], Floats]) -> m.LevelPull:
        try:
            gradients = [of(*pair) for pair in zip(self._sweeps, self._places, strict=True)]
            return m.LevelPull("", moderate(summed(self._places, gradients, self.shared)))
        except Undefined as failure:
            return m.LevelPull(str(failure), NOTHING)

    def _measure(self, request: m.MeasureLevel) -> m.LevelMeasured:
        try:
            sums, sizes = zip(*(sweep.measure() for sweep in self._sweeps), strict=True)
            return m.LevelMeasured("", moderate(np.sum(sums, 0)), moderate(np.max(sizes, 0)))
        except Undefined as failure:
            return m.LevelMeasured(str(failure), NOTHING, NOTHING)

    def _eliminate(self, request: m.EliminateLevel) -> m.LevelEliminated:
        resolution = Resolution(request.least_curvature, request.least_slope, request.residual)
        spectra, substeps = zip(
            *(s.eliminate(request.radius, request.as_equation, resolution) for s in self._sweeps),
            strict=True,
        )
        schurs, metrics, gradients, changes = zip(*(s.reduced() for s in self._sweeps), strict=True)
        shared = self.shared
        entries = [at[:, None] * shared + at for at in self._places]
        return m.LevelEliminated(
            schur=summed(entries, schurs, shared * shared).reshape(shared, shared),
            metric=summed(entries, metrics, shared * shared).reshape(shared, shared),
            gradient=summed(self._places, gradients, shared),
            change=sum(changes),
            length=max(float(np.linalg.norm(substep.step)) for substep in substeps),
            reached=all(substep.reached for substep in substeps),
            convex=not any(spectrum.falling.any() for spectrum in spectra),
            valley=any(spectrum.flat.any() for spectrum in spectra),
        )

    def _descend(self, request: m.DescendLevel) -> Done:
        for sweep, at in zip(self._sweeps, self._places, strict=True):
            sweep.descend(request.step[at])
        return Done()

    def _move(self, request: m.MoveTrialPoint) -> Done:
        for k, part in enumerate(self.parts):
            point = self._trials[k].point + self._sweeps[k].step
            point[part.kkt.variables :] = request.shared[self._places[k]]
            if not np.array_equal(point, self._trials[k].point):
                self._trials[k] = Expansion(self._objectives[k], point)
        return Done()

    def _settle(self, request: m.SettleTrialPoint) -> m.TrialPointSettled:
        if request.accepted:
            self._iterates = list(self._trials)
            for part, own, at in zip(self.parts, self._objectives, self._iterates, strict=True):
                part.hold(own.accepted(at))
        self._trials = list(self._iterates)
        return m.TrialPointSettled(
            objective=float(sum(at.values.sum() for at in self._iterates)),
            runaway=any(largest(at.point) > RUNAWAY for at in self._iterates),
        )
