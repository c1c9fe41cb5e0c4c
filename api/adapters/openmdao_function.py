"""Runs an OpenMDAO model, and takes its total derivatives."""

import logging
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.total_jac import _TotalJacInfo
from openmdao.utils import array_utils

from coopt.adapters import openmdao_products as products
from coopt.adapters import openmdao_structure as structure
from coopt.adapters.digests import digest
from coopt.adapters.model import plain
from coopt.adapters.openmdao_copying import blueprint, finish_setup, is_set_up, no_litter
from coopt.discipline_worker.discipline import LARGE_JACOBIAN
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import EvaluationError, ProblemError

log = logging.getLogger("coopt")


@dataclass(frozen=True, eq=False)
class Port:
    """Some `entries` (None for all) of the output `source`: ours = (theirs + offset) · factor."""

    source: str
    shape: tuple[int, ...]
    units: str | None
    factor: float
    offset: float
    entries: Any = None

    def read(self, problem: Any) -> Floats:
        values: Floats = self.rows(np.ravel(problem.get_val(self.source))) + self.offset
        return values * self.factor

    def write(self, problem: Any, value: Any) -> None:
        problem.set_val(self.source, np.reshape(value, self.shape) / self.factor - self.offset)

    def rows(self, whole: Floats) -> Floats:
        return whole if self.entries is None else whole[self.entries]


class Host:
    """Holds the problem that we run: a copy of the user's model, which stays as it was.

    A model that a function built is ours already. One that cannot be copied is run as it is.
    """

    def __init__(self, owner: str, source: Any) -> None:
        self.owner = owner
        self._plan: bytes | None = None  # a pickled `Blueprint`
        self._obstacle = "it was built by a function in this process"
        self._problem: Any = None
        self.original: Any = None  # the user's own root, if it is set up and ours is a copy
        if callable(source):
            with no_litter():
                source = source()
        else:
            plan = blueprint(owner, source)
            try:
                pickle.loads(pickled := plan.pickled())
                self._plan = pickled
                self.original = plan.model if plan.settings else None
                return
            except Exception as error:  # pickling runs the user's classes, which raise anything
                self._obstacle = str(error)
        self._problem = self._prepared(source)

    def __getstate__(self) -> dict[str, Any]:
        if self._plan is None:
            raise ProblemError(
                f"{self.owner}: its OpenMDAO model cannot be sent to a worker ({self._obstacle}): "
                "give from_openmdao a function that builds the model, or solve with workers=0"
            )
        return {**vars(self), "_problem": None, "original": None}

    @property
    def problem(self) -> Any:
        if self._problem is None:
            assert self._plan is not None
            self._problem = self._prepared(pickle.loads(self._plan).problem())
        return self._problem

    def _prepared(self, source: Any) -> Any:
        if isinstance(source, om.Problem) and is_set_up(source):
            problem = source
            finish_setup(problem)
        else:
            problem = blueprint(self.owner, source).problem()
        structure.refuse_unsolved_cycles(self.owner, problem.model)
        if groups := structure.without_linear_solver(problem.model):
            log.info("%s: adding a DirectSolver, for total derivatives", self.owner)
            adjust = partial(structure.add_linear_solvers, groups)
            problem = blueprint(self.owner, problem).problem(adjust)
        problem.set_solver_print(-1)
        type(problem).final_setup(problem)
        return problem


class OpenMDAOFunction:
    """A discipline's function and derivatives. Solvers start from the last run that succeeded."""

    def __init__(
        self,
        host: Host,
        inputs: Mapping[str, Port],
        parameters: Sequence[str],
        outputs: Mapping[str, Port],
    ) -> None:
        self.host = host
        self.inputs = inputs
        self.parameters = parameters
        self.outputs = outputs
        root = host.problem.model
        structure.refuse_unsolved_states(host.owner, root, _sources(inputs), _sources(outputs))
        lacking = structure.without_derivatives(root, _sources(inputs), _sources(outputs))
        self.differentiated = {n: port for n, port in outputs.items() if port.source not in lacking}
        if lacking:
            names = ", ".join(name for name in outputs if name not in self.differentiated)
            log.info("%s: the model lacks partials for %s, so we difference", host.owner, names)
        self._fingerprint = _fingerprint(root, inputs, outputs)
        self._point: list[bytes] | None = None
        self._totals: Any = None
        self._is_linearised = False  # at that point, for products

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_point": None, "_totals": None}

    def __call__(self, inputs: dict[str, Any]) -> dict[str, Any]:
        problem = self._run(inputs)
        return {
            name: plain(port.read(problem).reshape(port.shape))
            for name, port in self.outputs.items()
        }

    def jacobian(self, inputs: dict[str, Any]) -> dict[str, dict[str, Floats]]:
        with self._differentiating(inputs):
            totals = self._totals.compute_totals()
        return {
            name: {
                wrt: of.rows(totals[of.source, port.source]) * (of.factor / port.factor)
                for wrt, port in self.inputs.items()
            }
            for name, of in self.differentiated.items()
        }

    @property
    def has_products(self) -> bool:
        """Whether they are possible, and cheaper than whole Jacobians."""
        problem = self.host.problem
        rows, columns = (
            sum(port.read(problem).size for port in ports.values())
            for ports in (self.outputs, self.inputs)
        )
        return (
            len(self.differentiated) == len(self.outputs)
            and min(rows, columns) >= LARGE_JACOBIAN
            and products.solves_in_reverse(problem, by_default=rows < columns)
        )

    def vjp(self, inputs: dict[str, Any], weights: dict[str, Any]) -> dict[str, Floats]:
        problem = self.host.problem
        seeds = {s: np.zeros(np.size(problem.get_val(s))) for s in _sources(self.outputs)}
        for name, weight in weights.items():
            seed = seeds[(of := self.outputs[name]).source]
            entries = np.arange(len(seed)) if of.entries is None else of.entries
            np.add.at(seed, entries, np.ravel(weight) * of.factor)
        with self._differentiating(inputs):
            if not self._is_linearised:
                products.linearise(self._totals)
                self._is_linearised = True
            found = products.product(self._totals, seeds, _sources(self.inputs))
        return {name: found[port.source] / port.factor for name, port in self.inputs.items()}

    def fingerprint(self) -> dict[str, str]:
        return self._fingerprint

    @contextmanager
    def _differentiating(self, inputs: dict[str, Any]) -> Iterator[None]:
        problem = self._run(inputs)  # totals are those of the last point that was run
        if self._totals is None:
            # With no driver, the `indices`, units and scaling of declarations do not apply.
            self._totals = _TotalJacInfo(
                problem,
                _sources(self.differentiated),
                _sources(self.inputs),
                "flat_dict",
                approx=problem.model._owns_approx_jac,
                driver_scaling=False,
                driver=False,
            )
        if not self._is_linearised and structure.has_stale_residuals(problem.model):
            problem.model.run_apply_nonlinear()
        with (
            failures_contained(problem.model),
            must_converge(problem.model, "linear_solver"),
            seeded(),
        ):
            yield

    def _run(self, inputs: dict[str, Any]) -> Any:
        problem = self.host.problem
        point = [np.asarray(inputs[name], dtype=np.float64).tobytes() for name in self.inputs]
        point += [digest(inputs[name]).encode() for name in self.parameters]
        if point != self._point:
            self._point, self._is_linearised = None, False
            with failures_contained(problem.model):
                for name, port in self.inputs.items():
                    port.write(problem, inputs[name])
                for name in self.parameters:
                    problem.set_val(name, inputs[name])
                with must_converge(problem.model, "nonlinear_solver"):
                    problem.model.run_solve_nonlinear()
            self._point = point
        return problem


@contextmanager
def seeded() -> Iterator[None]:
    """OpenMDAO finds a colouring at random points, and another colouring gives other derivatives,
    if only in their last digits. This draws the same points in every run."""
    own, state = array_utils._randgen, np.random.get_state()
    array_utils._randgen = np.random.default_rng(0)
    np.random.seed(0)
    try:
        yield
    finally:
        array_utils._randgen = own
        np.random.set_state(state)


@contextmanager
def must_converge(model: Any, kind: str) -> Iterator[None]:
    """Makes a solver of that kind raise `AnalysisError` if it does not converge."""
    lenient = [
        solver.options
        for solver in structure.outermost_solvers(model, kind)
        if "err_on_non_converge" in solver.options and not solver.options["err_on_non_converge"]
    ]
    for options in lenient:
        options["err_on_non_converge"] = True
    try:
        yield
    finally:
        for options in lenient:
            options["err_on_non_converge"] = False


@contextmanager
def failures_contained(model: Any) -> Iterator[None]:
    """An `AnalysisError` is a failed evaluation, and no later run starts from it."""
    restore = restorer(model)
    try:
        yield
    except Exception as error:
        restore()
        if isinstance(error, om.AnalysisError):
            raise EvaluationError(str(error)) from error
        raise


def restorer(model: Any) -> Callable[[], None]:
    """A function that puts back the values that the model's vectors have now."""
    before = [(vector, vector.asarray(copy=True)) for vector in model.get_nonlinear_vectors()]

    def restore() -> None:
        for vector, values in before:
            vector.set_val(values)

    return restore


def _sources(ports: Mapping[str, Port]) -> list[str]:
    return list(dict.fromkeys(port.source for port in ports.values()))


def _fingerprint(
    root: Any, inputs: Mapping[str, Port], outputs: Mapping[str, Port]
) -> dict[str, str]:
    chosen = _sources(inputs)
    ports = [(name, port.units, port.entries) for name, port in [*inputs.items(), *outputs.items()]]
    systems = [
        (each.pathname, type(each), dict(each.options.items()), getattr(each, "_exprs", None))
        for each in root.system_iter(include_self=True)
    ]
    constants = {
        name: root.get_val(name)
        for name, meta in root._var_allprocs_abs2meta["output"].items()
        if "openmdao:indep_var" in meta["tags"] and name not in chosen
    }
    return {
        "OpenMDAO model": digest(*systems, ports, root._conn_global_abs_in2out),
        "OpenMDAO model's constant inputs": digest(constants, dict(root._discrete_outputs.items())),
    }
