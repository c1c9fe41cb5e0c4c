"""What legacy codes do to a clean function's outputs, and a probe of one discipline's evaluator."""

import zlib

import numpy as np

from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.roles import Constraint, Variable
from coopt.protocol.errors import EvaluationError


def hashed(values, salt=0):
    """A number in [0, 1) that depends on each bit of `values`."""
    return np.random.default_rng([zlib.crc32(np.asarray(values, float).tobytes()), salt]).random()


def printed(values, form=".5e"):
    return np.reshape([float(format(value, form)) for value in np.ravel(values)], np.shape(values))


def jittered(values, inputs, size=1e-6):
    errors = [2 * hashed(inputs, salt) - 1 for salt in range(1, np.size(values) + 1)]
    return values + size * np.reshape(errors, np.shape(values))


BLEMISHES = {
    "six digits": lambda values, inputs: printed(values),
    "five decimals": lambda values, inputs: printed(values, ".5f"),
    "float32": lambda values, inputs: np.float32(values),
    "additive noise": jittered,
    "hidden rounding": lambda values, inputs: printed(values / np.pi) * np.pi,
}


def column(*values):
    return np.array(values, float).reshape(-1, 1)


def dense(sparse):
    matrix = np.zeros(sparse.pattern.shape)
    np.add.at(matrix, (sparse.pattern.rows, sparse.pattern.columns), sparse.values[:, 0])
    return matrix


class Probe:
    """The evaluator of `y = function(x)`, and each `x` that it has asked for."""

    def __init__(self, function, inputs, outputs, lower=None, upper=None, folder=None, **settings):
        self.points = []

        def recorded(v):
            self.points.append(v["x"].copy())
            return {"y": function(v["x"])}

        for method in ("rounded", "attach", "cancel"):
            if hasattr(function, method):
                setattr(recorded, method, getattr(function, method))
        x, y = Variable("x", inputs, lower=lower, upper=upper), Constraint("y", outputs, upper=0)
        self.discipline = Discipline("probe", recorded, local=[x], outputs=[y], **settings)
        self.evaluator = FunctionEvaluator(self.discipline, folder)

    def jacobian(self, x):
        return dense(self.evaluator.jacobian(column(*x)))

    @property
    def runs(self):
        return len(self.points)


def blemished(discipline, blemish=None, failing=0.0, salt=0):
    """The discipline with no derivatives, blemished outputs, and a share of points that fail."""
    first = []

    def function(v):
        inputs = np.concatenate([np.ravel(value) for value in v.values()])
        if not first:
            first.append(inputs)
        if hashed(np.append(inputs, salt)) < failing and (inputs != first[0]).any():
            raise EvaluationError("it did not converge")
        outputs = discipline.function(v).items()
        spoil = BLEMISHES.get(blemish, lambda values, inputs: values)
        return {name: spoil(y, np.append(inputs, [k, salt])) for k, (name, y) in enumerate(outputs)}

    declared = {name: getattr(discipline, name) for name in ("shared", "local", "outputs")}
    return Discipline(discipline.name, function, **declared)
