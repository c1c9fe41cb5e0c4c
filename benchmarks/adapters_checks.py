"""What the checks of `adapters.py` share: a discipline as a worker evaluates it, and a verdict."""

import importlib
import inspect
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import sparse

from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import built, layout_of
from coopt.discipline_worker.tracing.evaluators import traced_evaluators

# The differences allowed, relative to the largest entry of an output or of a row of the Jacobian.
EXACT, DIFFERENCED = 1e-8, 1e-4
# As before `optimal`, differences are checked along a line and improved, at most this often.
CONFIRMATIONS = 4


class NoModel(Exception):
    """The example holds no model, or its own library cannot evaluate it."""


class Mismatch(Exception):
    """The adapter and the library differ."""


@contextmanager
def library_alone():
    """Around code that does not involve coopt, whose failure says nothing about an adapter."""
    try:
        yield
    except (NoModel, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise NoModel(f"{type(error).__name__}: {error}") from error


class Evaluated:
    """A discipline's outputs and sparse Jacobian at `point`, a dict by the model's names.

    `rows` and `columns` give each name's slice. Only outputs with a role have rows.
    """

    def __init__(self, discipline, point):
        discipline = built(discipline)
        layout = layout_of(discipline)
        self.rows, self.columns = layout.model_outputs.slices, layout.model_inputs.slices
        if discipline.derivatives == "casadi":
            (self.evaluator,) = traced_evaluators([discipline], batch=False)
        else:
            self.evaluator = FunctionEvaluator(discipline, None)
        flat = [entry for name in self.columns for entry in np.ravel(point[name])]
        self.inputs = np.array(flat, dtype=float)[:, None]
        self.values = self.evaluator.values(self.inputs)[:, 0]
        found = self.evaluator.jacobian(self.inputs)
        for _ in range(CONFIRMATIONS * isinstance(self.evaluator, FunctionEvaluator)):
            if self.evaluator.confirm(self.inputs):
                break
            found = self.evaluator.jacobian(self.inputs)
        places = found.pattern.rows, found.pattern.columns
        self.jacobian = sparse.csr_array((found.values[:, 0], places), found.pattern.shape)
        self.differenced = self.evaluator.calls()[0].function > 1

    def check_values(self, values, tolerance=EXACT):
        """`values` holds the library's for every output with a role."""
        for name, rows in self.rows.items():
            check(name, self.values[rows], values[name], tolerance)

    def check_jacobian(self, blocks, tolerance=None):
        """`blocks[output][input]` is the library's, as a matrix, dense or sparse."""
        tolerance = tolerance or (DIFFERENCED if self.differenced else EXACT)
        for name, rows in self.rows.items():
            ours = self.jacobian[rows].toarray()
            theirs = np.zeros_like(ours)
            for variable, columns in self.columns.items():
                block = blocks[name][variable]
                block = block.toarray() if sparse.issparse(block) else block
                theirs[:, columns] = np.real(np.reshape(block, theirs[:, columns].shape))
            for k, row in enumerate(theirs):
                check(f"the gradient of {name}[{k}]", ours[k], row, tolerance)


def check(what, ours, theirs, tolerance=EXACT):
    ours, theirs = (np.real(np.ravel(each)).astype(float) for each in (ours, theirs))
    if ours.shape != theirs.shape:
        raise Mismatch(f"{what} has {ours.size} entries, and {theirs.size} in the library")
    allowed = tolerance * np.abs(theirs[np.isfinite(theirs)]).max(initial=1)
    for k in np.flatnonzero(~np.isclose(ours, theirs, rtol=0, atol=allowed)):
        raise Mismatch(
            f"entry {k} of {what} is {ours[k]:.10g}, and {theirs[k]:.10g} in the library"
        )


def classes_in(package, base):
    """The subclasses of `base` that the package defines, outside its tests, by name."""
    root = Path(package.__file__).parent
    for path in sorted(root.rglob("[!_]*.py")):
        name = ".".join(path.relative_to(root).with_suffix("").parts)
        if "test" in name.replace("test_examples", "") or "scripts" in name:
            continue
        try:
            module = importlib.import_module(f"{package.__name__}.{name}")
        except ImportError:  # of an optional library
            continue
        for own, kind in inspect.getmembers(module, inspect.isclass):
            if issubclass(kind, base) and kind.__module__ == module.__name__:
                yield f"{name}.{own}", kind


def central_differences(values_at, point, step=1e-5):
    """`blocks[output][input]` of a function from arrays by name to arrays by name."""
    blocks = {}
    for name, value in point.items():
        for unit in np.eye(np.size(value)):
            move = step * (np.abs(value) + 0.01) * unit.reshape(np.shape(value))
            up, down = (values_at({**point, name: value + side * move}) for side in (1, -1))
            for output in up:
                slope = np.ravel(up[output] - down[output]) / (2 * np.sum(move))
                blocks.setdefault(output, {}).setdefault(name, []).append(slope)
    return {of: {wrt: np.array(row[wrt]).T for wrt in row} for of, row in blocks.items()}
