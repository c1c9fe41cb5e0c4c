"""The worker's half of `variable-metric`: the local level of Wierzbicki's method.

"A primal-dual large scale optimization method based on augmented Lagrange functions and interaction
shift prediction". In each iteration, each subsystem takes one step towards the saddle point of its
augmented Lagrangian: (23) in case A, (27) in case B and (35b) in case C, with inequalities as in
(42b).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coopt.discipline_worker.methods.copies import CopiesHalf
from coopt.discipline_worker.methods.subsystem import OutputDerivatives, Subsystem
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.methods import variable_metric_messages as w
from coopt.numerics.methods.saddle_point import (
    ALGORITHMS,
    MIN_SHARE,
    Algorithm,
    Iterate,
    Metric,
    Step,
    damping,
    positive,
)
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.messages import Done
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.handlers import NOTHING
from coopt.records import record

# The backtracking line search for τ: the Armijo constant, the most trials, and the range of the
# factor by which each trial shortens the step.
ARMIJO, MAX_TRIALS, MIN_FACTOR, MAX_FACTOR = 1e-4, 20, 0.1, 0.5
# Relative rounding errors of a derivative, and of a value that may be a sum of far larger terms.
ROUNDING, CANCELLATION = 1e-14, 1e-11
# The Hessian's eigenvalues are raised to this fraction of the KKT error, clipped to this range and
# divided by max(1, ‖y‖∞).
MIN_CURVATURE_FRACTION, MIN_CURVATURE_RANGE = 0.1, (1e-6, 0.1)
# Fraction-to-the-boundary rule: a step leaves the fraction min(this, KKT error) of the distance to
# a bound. Functions are often singular at a bound, where quasi-Newton updates would mislead.
GAP_LEFT = 0.3
# Only this fraction of the penalty terms' Hessian may offset negative curvature. If all of it
# could, a subsystem might be left with almost none, and take its longest step at the least change
# of a price.
CONVEXIFYING = 0.25


@record
class Lagrangian:
    """The augmented Lagrangian around the iterate.

    φ(y, η) = f + ηᵀg + pricesᵀ responses + Σ penalty/2·(output - aim)².
    """

    search: "LocalSearch"
    prices: Floats
    aims: Floats  # by output: a constraint's active limit, or a response's target w

    def weights(self, outputs: Floats, v: Floats) -> Floats:
        """The derivatives of φ by the outputs."""
        return self._linear(v) + self.search.penalties * (outputs - self.aims)

    def value(self, outputs: Floats, v: Floats) -> float:
        """φ, up to a constant. An inactive constraint is penalised if it is now violated."""
        search, rows, limits = self.search, self.search.system.rows, self.search.system.limits
        outside = outputs[rows] - np.clip(outputs[rows], limits.lower, limits.upper)
        outside *= search.penalties[rows] == 0
        penalty = search.penalties @ (outputs - self.aims) ** 2
        penalty += search.local_penalty * outside @ outside
        return float(self._linear(v) @ (outputs - search.outputs) + 0.5 * penalty)

    def gradient(self, move: Floats, v: Floats) -> Floats:
        return self.weights(self.search.outputs, v) @ self.search.derivatives.jacobian

    def violation(self, move: Floats, v: Floats) -> Floats:
        return self.search.predicted(move)[self.search.system.rows]

    def mixed(self, move: Floats, v: Floats) -> tuple[Floats, Floats]:
        return self.search.derivatives.jacobian[self.search.system.rows], np.zeros((len(v), len(v)))

    def _linear(self, v: Floats) -> Floats:
        return np.concatenate([v, self.prices, [1.0]])


class LocalSearch:
    """One subsystem's variables y and multipliers η (`v`), and the matrices A_y and A_v."""

    def __init__(self, system: Subsystem, algorithm: Algorithm) -> None:
        self.system, self._algorithm = system, algorithm
        self.y, self.v = system.start, np.zeros(len(system.limits.lower))
        self.outputs, self.derivatives = system.outputs(self.y), system.derivatives(self.y)
        self.failure = ""

    def reset(self, request: w.ResetMetrics) -> None:
        """Reset both matrices, as in (11f)."""
        self.local_penalty, self._global_penalty = request.local_penalty, request.global_penalty
        self._metric_y = Metric(len(self.y))
        self._metric_v = Metric(len(self.v), 1 / (request.local_penalty or 1.0))
        if not self._algorithm.learns_y:
            objective = np.eye(len(self.outputs))[-1]
            self._metric_y.matrix = self.system.hessian(self.y, objective)
        self._build_model(np.inf)

    @property
    def skipped(self) -> int:
        return self._metric_y.skipped + self._metric_v.skipped

    def predicted(self, move: Floats) -> Floats:
        return np.asarray(self.outputs + self._correction + self.derivatives.jacobian @ move)

    def plan(self, prices: Floats, targets: Floats, compensating: bool) -> tuple[Lagrangian, Step]:
        phi = Lagrangian(self, prices, np.concatenate([self._limit, targets, [0.0]]))
        return phi, self._iterate.step(phi, compensating=compensating)

    def sensitivity(self, step: Step) -> Floats:
        """-d(responses)/d(prices) for the active set of `step`: a term of A_λ in (25a), (29b)."""
        system, jacobian, inverse = self.system, self.derivatives.jacobian, self._iterate.inverse
        rows = jacobian[system.rows][(step.v != 0) | (system.limits.lower == system.limits.upper)]
        held = np.concatenate([rows, np.eye(len(self.y))[step.held != 0]])
        matrix, responses = held @ inverse @ held.T, jacobian[system.responses]
        shift = MIN_SHARE * np.maximum(matrix.diagonal(), MIN_SHARE)
        shift[: len(rows)] += self._iterate.damping
        cross = held @ inverse @ responses.T
        stopped = cross.T @ np.linalg.solve(matrix + np.diag(shift), cross)
        return np.asarray(responses @ inverse @ responses.T - stopped)

    def take(self, phi: Lagrangian, step: Step, error: float) -> float:
        """(10e), then (10b) and the prediction of (10c) for the next iteration. Returns τ."""
        before, old = self.y, self.derivatives
        weights = phi.weights(self.outputs + old.jacobian @ step.direction, step.v)
        length = self._search(phi, step, weights)
        if self._algorithm.learns_y:
            self._learn(self.y - before, old, weights)
        if self._algorithm.learns_v:
            self._metric_v.update(step.v - self.v, step.compensated, ROUNDING)
        self.v = step.v
        self.system.offer(self.y, weights)
        self._build_model(error)
        if not self._algorithm.linearises:
            self._evaluate_prediction(
                self.plan(phi.prices, phi.aims[self.system.responses], False)[1]
            )
        return length

    def _search(self, phi: Lagrangian, step: Step, weights: Floats) -> float:
        """Armijo line search on φ(y, η). Moves y and returns τ, or 0 if every trial fails."""
        system, direction, v = self.system, step.direction, step.v
        first, slope = phi.value(self.outputs, v), phi.gradient(direction, v) @ direction
        noise = np.abs(weights) @ (
            2 * self.derivatives.noise + CANCELLATION * (1 + np.abs(self.outputs))
        )
        length = 1.0
        for _ in range(MAX_TRIALS):
            y = np.clip(self.y + length * direction, system.bounds.lower, system.bounds.upper)
            try:
                outputs = system.outputs(y)
                rise = phi.value(outputs, v) - first
                if self._algorithm.linearises or rise <= ARMIJO * length * slope + noise:
                    derivatives = system.derivatives(y)
                    if not self._algorithm.learns_y:
                        self._metric_y.matrix = system.hessian(y, weights)
                    self.y, self.outputs, self.derivatives = y, outputs, derivatives
                    return length
                vertex = 0.5 * length * slope / (length * slope - rise)
                length *= float(np.clip(np.nan_to_num(vertex), MIN_FACTOR, MAX_FACTOR))
            except Undefined as failure:
                self.failure = str(failure)
                length *= MAX_FACTOR
        return 0.0

    def _learn(self, step: Floats, old: OutputDerivatives, weights: Floats) -> None:
        new = self.derivatives
        errors = old.uncertainty + new.uncertainty + ROUNDING * np.abs(new.jacobian)
        uncertainty = float(np.linalg.norm(np.abs(weights) @ errors))
        self._metric_y.update(step, weights @ (new.jacobian - old.jacobian), uncertainty)

    def _build_model(self, error: float) -> None:
        """Prepare the next step: choose the penalised rows, and add their JᵀρJ to A_y."""
        system, v, jacobian = self.system, self.v, self.derivatives.jacobian
        rows, lower, upper = self.outputs[system.rows], system.limits.lower, system.limits.upper
        shifted = rows + v / (self.local_penalty or np.inf)
        self._limit = np.clip(shifted, lower, upper)
        self.penalties = np.zeros(len(self.outputs))
        self.penalties[system.rows] = self.local_penalty * ((shifted <= lower) | (shifted >= upper))
        self.penalties[system.copies] = self._global_penalty
        known = (jacobian.T * self.penalties) @ jacobian
        min_curvature = float(np.clip(MIN_CURVATURE_FRACTION * error, *MIN_CURVATURE_RANGE)) / max(
            1.0, largest(self.y)
        )
        matrix = positive(self._metric_y.matrix + CONVEXIFYING * known, min_curvature)
        self._correction = np.zeros(len(self.outputs))
        self._iterate = Iterate(
            v,
            positive(matrix + (1 - CONVEXIFYING) * known, min_curvature, -1),
            system.bounds.of_steps(self.y, 1.0 - min(error, GAP_LEFT)),
            system.limits,
            self._metric_v.matrix if self._algorithm.learns_v else None,
            damping(largest(rows - np.clip(rows, lower, upper)), v, self.local_penalty),
        )

    def _evaluate_prediction(self, step: Step) -> None:
        """(4b): evaluate at y + d̃, and keep the linearisation's error as a correction."""
        bounds = self.system.bounds
        try:
            outputs = self.system.outputs(
                np.clip(self.y + step.direction, bounds.lower, bounds.upper)
            )
        except Undefined:
            return
        self._correction = outputs - self.predicted(step.direction)


class VariableMetricHalf(CopiesHalf):
    def __init__(
        self, parts: Sequence[BatchState], shared: int, links: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(parts, shared, links, options)
        self._algorithm = ALGORITHMS[options["algorithm"]]
        self._searches: list[LocalSearch] = []
        self.handlers |= {
            w.SizeUp: self._size_up,
            w.ResetMetrics: self._reset,
            w.PredictResponses: self._predict,
            w.StepLocally: self._step,
        }

    def _size_up(self, request: w.SizeUp) -> w.SizedUp:
        self._systems = [Subsystem(copy) for copy in self.copies]
        return w.SizedUp(
            len(self._systems),
            max(len(system.start) for system in self._systems),
            max(len(system.limits.lower) for system in self._systems),
        )

    def _reset(self, request: w.ResetMetrics) -> Done:
        self._searches = self._searches or [LocalSearch(s, self._algorithm) for s in self._systems]
        for search in self._searches:
            search.reset(request)
        return Done()

    def _plans(self, request: w.PredictResponses) -> list[tuple[Lagrangian, Step]]:
        asked = zip(self._searches, request.prices, request.targets, strict=True)
        return [one.plan(prices, targets, request.compensating) for one, prices, targets in asked]

    def _predict(self, request: w.PredictResponses) -> w.ResponsesPredicted:
        plans = [(phi.search, step) for phi, step in self._plans(request)]
        learnt = self._algorithm.learns_v
        return w.ResponsesPredicted(
            tuple(one.predicted(step.direction)[one.system.responses] for one, step in plans),
            tuple(NOTHING if learnt else one.sensitivity(step) for one, step in plans),
        )

    def _step(self, request: w.StepLocally) -> w.SteppedLocally:
        plans, searches = self._plans(request.predicted), self._searches
        length = min([phi.search.take(phi, step, request.error) for phi, step in plans])
        return w.SteppedLocally(
            tuple(search.outputs[search.system.responses] for search in searches),
            length,
            sum(search.skipped for search in searches),
            max(search.failure for search in searches),
        )
