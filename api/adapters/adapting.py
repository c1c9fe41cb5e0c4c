"""Makes a `Discipline` of a model, filling in from it what the user left out."""

import importlib
import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, TypedDict, TypeVar

import numpy as np

from coopt.adapters.model import Model, Selection
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.roles import Constraint, Coupling, Link, Objective, Role, Variable
from coopt.protocol.errors import ProblemError, near_name

log = logging.getLogger("coopt")

Sized = TypeVar("Sized", Variable, Constraint, Link)


class Keywords(TypedDict, total=False):
    """What every adapter takes after the model and the name."""

    shared: Iterable[Variable | str] | None
    local: Iterable[Variable | str] | None
    outputs: Iterable[Role | str] | None
    rename: Mapping[str, str] | None
    parameters: Mapping[str, Any] | None
    derivatives: str | None
    step: float | None
    journal: bool
    version: str | None


def adapt(extra: str, model: Any, name: str | None, keywords: Keywords, **own: Any) -> Discipline:
    """Adapt `model` through the module of that `extra`, which takes the keywords `own` too."""
    if name is None:
        name = getattr(model, "__name__", type(model).__name__).strip("<>")
    given = _checked(name, keywords)
    if callable(model):
        return Discipline.deferred(name, partial(_discipline, extra, model, name, given, own))
    return _discipline(extra, model, name, given, own)


def optional_module(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(f"coopt.adapters.{module}")
    except ModuleNotFoundError as error:
        raise ProblemError(
            f"this adapter needs {error.name}, which is not installed: "
            f'run pip install ".[{extra}]" in a checkout of coopt'
        ) from error


def _checked(name: str, keywords: Keywords) -> dict[str, Any]:
    """The keywords that were given, refused now rather than in the worker that builds the model."""
    for key in keywords.keys() - Keywords.__optional_keys__:
        raise ProblemError(
            f'{name}: an adapter takes no "{key}"{near_name(key, Keywords.__optional_keys__)}'
        )
    given: dict[str, Any] = {key: value for key, value in keywords.items() if value is not None}
    for field, kind in (("shared", Variable), ("local", Variable), ("outputs", Role)):
        if field not in given:
            continue
        wanted = "Variable" if kind is Variable else "Objective, Constraint, Coupling, Link"
        if isinstance(given[field], str) or not isinstance(given[field], Iterable):
            raise ProblemError(f"{name}: {field} takes a list, not {given[field]!r}")
        given[field] = tuple(given[field])
        for member in given[field]:
            if not isinstance(member, kind | str):
                raise ProblemError(f"{name}: {field} holds {member!r}: give a {wanted} or name")
    for field in ("rename", "parameters"):
        if not isinstance(given.get(field, {}), Mapping):
            raise ProblemError(f"{name}: {field} takes a dict by name, not {given[field]!r}")
    if given.get("derivatives", "finite-difference") != "finite-difference":
        raise ProblemError(
            f"{name}: an adapter takes the model's own derivatives, "
            f'or derivatives="finite-difference", not {given["derivatives"]!r}'
        )
    return given


def _discipline(
    extra: str, source: Any, name: str, given: dict[str, Any], own: dict[str, Any]
) -> Discipline:
    model: Model = optional_module(f"{extra}_model", extra).open_model(name, source, **own)
    settings = dict(given)
    declarer = _Declarer(name, model, given.get("rename", {}))
    parameters = given.get("parameters", {})
    shared, local = declarer.variables(
        settings.pop("shared", None), settings.pop("local", None), parameters
    )
    roles = declarer.roles(settings.pop("outputs", None))
    declarer.check_rename()
    code = model.code(Selection(declarer.inputs, parameters, list(declarer.outputs.values())))
    if "derivatives" not in settings:
        settings.update(jacobian=code.jacobian, derivatives=code.derivatives)
    return Discipline(name, code.function, shared=shared, local=local, outputs=roles, **settings)


class _Declarer:
    """Completes declarations, by the problem's names, and notes what they use of the model."""

    def __init__(self, owner: str, model: Model, rename: Mapping[str, str]) -> None:
        self.owner = owner
        self.model = model
        self.rename = rename
        self.model_names = {ours: theirs for theirs, ours in rename.items()}
        self.inputs: list[Variable] = []
        self.outputs: dict[str, Variable] = {}

    def variables(
        self,
        shared: Iterable[Variable | str] | None,
        local: Iterable[Variable | str] | None,
        parameters: Mapping[str, Any],
    ) -> tuple[list[Variable], list[Variable]]:
        """A model's own design variables are local. If it has none, its inputs are shared."""
        listed = [[self._variable(each) for each in group or ()] for group in (shared, local)]
        taken = {variable.name for variable in self.inputs} | parameters.keys()
        design = self.model.design_variables
        own = (() if design else self.model.inputs, design)
        for given, group, names in zip((shared, local), listed, own, strict=True):
            if given is None:
                group += [self._variable(self._ours(name)) for name in names if name not in taken]
        return listed[0], listed[1]

    def roles(self, outputs: Iterable[Role | str] | None) -> list[Role]:
        """A model's own objectives and constraints. If it has none, its outputs are couplings."""
        if outputs is None:
            outputs = [self._ours(name) for name in self.model.responses] or [
                Coupling(Variable(self._ours(name))) for name in self.model.outputs
            ]
        return [role for role in map(self._role, outputs) if role is not None]

    def check_rename(self) -> None:
        model = self.model
        known = {*model.inputs, *model.outputs, *self.outputs, *(v.name for v in self.inputs)}
        for name in self.rename.keys() - known:
            raise ProblemError(
                f'{self.owner}: rename holds "{name}", which the model does not have'
                f"{near_name(name, known)}: it takes {{model's name: problem's name}}"
            )

    def _ours(self, name: str) -> str:
        return self.rename.get(name, name)

    def _theirs(self, name: str) -> str:
        return self.model_names.get(name, name)

    def _variable(self, given: Variable | str) -> Variable:
        declared = Variable(given) if isinstance(given, str) else given
        theirs = replace(declared, name=self._theirs(declared.name))
        complete = self._filled(theirs, self.model.variable(theirs))
        self.inputs.append(complete)
        return replace(complete, name=declared.name)

    def _output(self, name: str, units: str | None) -> Variable:
        theirs = self._theirs(name)
        if theirs not in self.outputs:
            self.outputs[theirs] = self.model.output(theirs, units)
        elif units not in (None, self.outputs[theirs].units):
            raise ProblemError(
                f'{self.owner}: output "{name}" is in {self.outputs[theirs].units} in one role '
                f"and in {units} in another: give both the same units"
            )
        return self.outputs[theirs]

    def _role(self, given: Role | str) -> Role | None:
        """A plain name has the role that the model gives it, and is only reported if none."""
        if isinstance(given, Coupling):
            named: Any = given.variable
            variable = named if isinstance(named, Variable) else Variable(named)
            return Coupling(self._filled(variable, self._output(variable.name, variable.units)))
        name, units = (given, None) if isinstance(given, str) else (given.name, given.units)
        output = self._output(name, units)
        own = None
        if output.name in self.model.responses:
            own = replace(self.model.role(output.name, output.units), name=name)
        if isinstance(given, str):
            return own
        if isinstance(given, Objective):
            return self._objective(given, output, own)
        if isinstance(given, Constraint) and isinstance(own, Constraint):
            given = _with_limits(given, own)
        return self._filled(given, output)  # type: ignore[type-var]

    def _objective(self, given: Objective, output: Variable, own: Role | None) -> Objective:
        if _count(output) != 1:
            raise ProblemError(
                f'{self.owner}: objective "{given.name}" must be one number, '
                f"but the model gives {_count(output)}"
            )
        if isinstance(own, Objective) and own.weight < 0 < given.weight:
            log.warning(
                '%s: the model maximises "%s", but it is declared with a positive weight, '
                "so it is minimised",
                self.owner,
                given.name,
            )
        return replace(given, units=output.units)

    def _filled(self, declared: Sized, own: Variable) -> Sized:
        if declared.size is not None and _count(declared) != _count(own):
            raise ProblemError(
                f'{self.owner}: "{declared.name}" is declared with the size {declared.size}, '
                f"but it has {_count(own)} values in the model"
            )
        left_out = [field for field, value in vars(declared).items() if value is None]
        return replace(declared, **{field: getattr(own, field, None) for field in left_out})


def _with_limits(given: Constraint, own: Constraint) -> Constraint:
    """An equality and a range do not mix, so the kind that the user gave wins."""
    fields = ["scale"]
    if given.equals is None:
        fields += ["lower", "upper"]
        if given.lower is None and given.upper is None:
            fields.append("equals")
    return replace(given, **{f: getattr(own, f) for f in fields if getattr(given, f) is None})


def _count(declared: Variable | Constraint | Link) -> int:
    return 1 if declared.size is None else math.prod(np.atleast_1d(declared.size).tolist())
