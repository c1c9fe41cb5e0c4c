"""Describes and runs a GEMSEO discipline, of GEMSEO 6.3 or 7."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from gemseo.core.discipline.discipline import Discipline as GemseoDiscipline

from coopt.adapters.comparison import Reference
from coopt.adapters.digests import digest
from coopt.adapters.model import Code, Selection, plain, size_of, unknown
from coopt.discipline_worker.roles import Constraint, Objective, Variable
from coopt.launch.pickling import dumps
from coopt.protocol.errors import EvaluationError, ProblemError

# GEMSEO's default tolerance. An MDA that was asked for more often stalls at round-off, harmlessly.
CONVERGED = 1e-6
# An MDA reports these beside its results.
DIAGNOSTICS = ("MDA residuals norm",)


class GemseoModel:
    """A GEMSEO discipline has no design variables, bounds or units: those lie in its scenario."""

    responses: Sequence[str] = ()

    def __init__(self, source: Any, selection: Selection) -> None:
        self.owner = selection.owner
        self.selection = selection
        self.is_ours = callable(source)
        self.discipline = source() if self.is_ours else source
        if not isinstance(self.discipline, GemseoDiscipline):
            raise ProblemError(
                f"{self.owner}: from_gemseo takes a GEMSEO discipline or a function that builds "
                f"one, not {self.discipline!r}"
            )
        self.grammar = self.discipline.io.input_grammar
        self.continuous = _continuous(self.grammar)
        self.outputs = _continuous(self.discipline.io.output_grammar)
        # What an MDA both reads and computes is only its first guess.
        self.solved = set(self.outputs) if any(_solvers(self.discipline)) else set()
        self.inputs = [name for name in self.continuous if name not in self.solved]
        self._sample: dict[str, Any] | None = None
        for name in selection.parameters.keys() - self.grammar.keys():
            raise unknown(self.owner, "input", name, list(self.grammar))

    def design_variables(self) -> list[Variable]:
        return []

    def variable(self, declared: Variable) -> Variable:
        name = declared.name
        if name not in self.grammar:
            raise unknown(self.owner, "input", name, self.continuous)
        if name not in self.continuous:
            raise ProblemError(
                f'{self.owner}: "{name}" is discrete in the model, so it can only be a parameter'
            )
        if name in self.solved:
            raise ProblemError(
                f'{self.owner}: the model solves for "{name}", and would overwrite a value set on '
                "it: declare it as an output"
            )
        default = self.grammar.defaults.get(name)
        if default is None:
            return Variable(name, declared.size or size_of(np.shape(np.asarray(declared.start))))
        return Variable(name, size_of(np.shape(default)), start=np.ravel(plain(default)))

    def output(self, declared: Variable) -> Variable:
        name = declared.name
        if name not in self.discipline.io.output_grammar:
            raise unknown(self.owner, "output", name, self.outputs)
        size = declared.size or size_of(np.shape(self._sampled()[name]))
        return Variable(name, size, units=declared.units)

    def role(self, output: Variable) -> Objective | Constraint:
        raise unknown(self.owner, "objective or constraint", output.name, ())

    def code(self) -> Code:
        function = self._function(list(self.selection.outputs))
        # GEMSEO's differences know no bounds, and are not counted or journalled. Ours are.
        differenced = "differences" in self.discipline.linearization_mode
        jacobian = None if differenced else function.jacobian
        return Code(function, jacobian, reference=self._reference(function))

    def _reference(self, function: "GemseoFunction") -> Reference | None:
        """A worker gets a pickled copy, from which a discipline may leave attributes out."""
        if self.is_ours:
            return None
        try:
            copy = pickle.loads(dumps(function))
        except Exception:  # the user's own classes: then no worker gets a copy either
            return None
        for part in _parts(copy.discipline):
            part.cache = None
        start = self.selection.start()
        advice = "pickling loses a part of it, so give from_gemseo a function that builds it"
        error = max([CONVERGED, *(s.settings.tolerance for s in _solvers(self.discipline))])
        return Reference(start, lambda: function(start), advice, error, function=copy)

    def _function(self, outputs: Sequence[str]) -> "GemseoFunction":
        missing = set(self.grammar.required_names) - {*self.grammar.defaults, *self.selection.taken}
        if missing:
            raise ProblemError(
                f"{self.owner}: the model has no default for {', '.join(sorted(missing))}: "
                "declare each as a variable or a parameter"
            )
        variables = [variable.name for variable in self.selection.variables]
        return GemseoFunction(self.discipline, variables, outputs)

    def _sampled(self) -> dict[str, Any]:
        """Only a run shows the sizes of outputs. It is made at the start, which GEMSEO caches."""
        if self._sample is None:
            function = self._function(list(self.discipline.io.output_grammar))
            point = self.selection.start()
            try:
                self._sample = function.execute(point)
            except Exception as error:  # the user's own code
                raise ProblemError(
                    f"{self.owner}: the model failed at its start ({error!r}), where it was run "
                    "to learn its outputs' sizes: give another start, or a size for each output"
                ) from error
        return self._sample


class GemseoFunction:
    """A discipline's function and Jacobian."""

    def __init__(self, discipline: Any, variables: Sequence[str], outputs: Sequence[str]) -> None:
        self.discipline = discipline
        self.variables = variables
        self.outputs = outputs
        self._fingerprint = _fingerprint(discipline, variables, outputs)

    def __call__(self, inputs: dict[str, Any]) -> dict[str, Any]:
        return {name: plain(value) for name, value in self.execute(inputs).items()}

    def execute(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        with _ready_after_failure(self.discipline):
            data = self.discipline.execute(self._arrays(inputs))
        for solver in _solvers(self.discipline):
            if not solver.normed_residual <= max(CONVERGED, solver.settings.tolerance):
                raise EvaluationError(
                    f"{solver.name} did not converge: its residual is {solver.normed_residual:.1e}"
                )
        return {name: data[name] for name in self.outputs}

    def jacobian(self, inputs: dict[str, Any]) -> dict[str, dict[str, Any]]:
        discipline = self.discipline
        wanted = [
            name for name in _continuous(discipline.io.output_grammar) if name in self.outputs
        ]
        discipline.add_differentiated_inputs(self.variables)
        discipline.add_differentiated_outputs(wanted)
        try:
            with _ready_after_failure(discipline):
                blocks = discipline.linearize(self._arrays(inputs))
        except (ValueError, KeyError):
            if any(map(_lacks_jacobian, _parts(discipline))):
                return {}
            raise
        return {of: {wrt: _matrix(blocks[of][wrt]) for wrt in self.variables} for of in wanted}

    def fingerprint(self) -> dict[str, str]:
        return self._fingerprint

    def _arrays(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """Continuous inputs as the grammar wants them: arrays, even of one number."""
        grammar = self.discipline.io.input_grammar
        data = dict(inputs)
        for name in filter(grammar.data_converter.is_continuous, inputs):
            array = np.array(inputs[name], dtype=np.float64, ndmin=1)
            default = grammar.defaults.get(name)
            if isinstance(default, np.ndarray) and default.size == array.size:
                data[name] = array.reshape(default.shape)
            else:
                data[name] = grammar.data_converter.convert_array_to_value(name, array)
        return data


def _continuous(grammar: Any) -> list[str]:
    is_continuous = grammar.data_converter.is_continuous
    return [name for name in grammar if is_continuous(name) and name not in DIAGNOSTICS]


def _lacks_jacobian(part: Any) -> bool:
    """After a run, since a discipline may fill its Jacobian in as it runs."""
    inherited = type(part)._compute_jacobian is GemseoDiscipline._compute_jacobian
    return inherited and not part.jac and "differences" not in part.linearization_mode


def _matrix(block: Any) -> Any:
    operator = hasattr(block, "get_matrix_representation")
    return (block.get_matrix_representation() if operator else block).real


def _parts(discipline: Any) -> Iterator[Any]:
    yield discipline
    for part in [*getattr(discipline, "inner_mdas", ()), *getattr(discipline, "disciplines", ())]:
        yield from _parts(part)


def _solvers(discipline: Any) -> Iterator[Any]:
    """The outermost MDAs that iterate. One that does not converge only logs it."""
    if hasattr(discipline, "normed_residual") and not hasattr(discipline, "inner_mdas"):
        yield discipline
    else:
        for part in getattr(discipline, "inner_mdas", getattr(discipline, "disciplines", ())):
            yield from _solvers(part)


@contextmanager
def _ready_after_failure(discipline: Any) -> Iterator[None]:
    """Where GEMSEO tracks statuses, a discipline that failed refuses to run again."""
    try:
        yield
    except Exception:
        for part in _parts(discipline):
            part.execution_status.value = part.execution_status.Status.DONE
        raise


def _fingerprint(
    discipline: Any, variables: Sequence[str], outputs: Sequence[str]
) -> dict[str, str]:
    parts = [
        (type(part), getattr(part, "expressions", None), getattr(part, "py_func", None))
        for part in _parts(discipline)
    ]
    defaults = discipline.io.input_grammar.defaults
    constants = {name: value for name, value in defaults.items() if name not in variables}
    return {
        "GEMSEO discipline": digest(*parts, outputs),
        "GEMSEO discipline's default inputs": digest(constants),
    }


open_model = GemseoModel
