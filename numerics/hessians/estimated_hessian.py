"""Gives a model an estimated Hessian, so that Newton steps can be taken on it."""

from coopt.numerics.hessians.interface import HessianEstimate
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.model import Derivatives, Hessian, Model


class EstimatedHessian:
    """A `Model` of one lane, with the discipline's own Hessian if it has one. Otherwise the
    `estimate` is updated wherever the Hessian is asked for.

    In restoration the objective's weight is 0. Only a model that is made for `restoring` learns
    there, so that the rows' curvature never mixes with the original Lagrangian's.
    """

    def __init__(self, model: Model, estimate: HessianEstimate, *, restoring: bool = False) -> None:
        self._model, self._estimate, self._restoring = model, estimate, restoring
        self._latest: tuple[Floats, Derivatives] | None = None

    def values(self, point: Floats) -> Floats:
        return self._model.values(point)

    def derivatives(self, point: Floats) -> Derivatives:
        if self._latest is None or self._latest[0] is not point:
            self._latest = point, self._model.derivatives(point)
        return self._latest[1]

    def hessian(self, point: Floats, weights: Floats) -> Hessian | None:
        exact = self._model.hessian(point, weights)
        if exact is not None or not (weights[-1, 0] or self._restoring):
            return exact
        self._estimate.update(point, self.derivatives(point), weights)
        return self._estimate.hessian(weights)

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        changed = _refined(self._model, self._estimate, point, confirming)
        if changed:
            self._latest = None
        return changed


class TrackedHessian:
    """A `Model` of one lane for a discipline with no Hessian, which is reused by one subproblem
    after another. Its `estimate` is updated at every Jacobian, with the latest `weights`."""

    def __init__(self, model: Model, estimate: HessianEstimate, weights: Floats) -> None:
        self._model, self._estimate, self._weights = model, estimate, weights

    def values(self, point: Floats) -> Floats:
        return self._model.values(point)

    def derivatives(self, point: Floats) -> Derivatives:
        derivatives = self._model.derivatives(point)
        self._estimate.update(point, derivatives, self._weights)
        return derivatives

    def hessian(self, point: Floats, weights: Floats) -> Hessian:
        self._weights = weights
        return self._estimate.hessian(weights, allow_indefinite=True)

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return _refined(self._model, self._estimate, point, confirming)


def _refined(model: Model, estimate: HessianEstimate, point: Floats, confirming: bool) -> bool:
    changed = model.refine_differences(point, confirming)
    if changed:  # the change from one kind of differences to another is not curvature
        estimate.restore(estimate.snapshot())
    return changed
