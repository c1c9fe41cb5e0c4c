"""Makes a `Discipline` of a model, now or in the worker that owns it."""

import importlib
import importlib.util
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import PurePath
from types import ModuleType
from typing import Any, TypedDict

from coopt.adapters.comparison import compare
from coopt.adapters.completion import Completion
from coopt.adapters.model import Model, Selection
from coopt.adapters.parts import PARTS, warn_of_gaps
from coopt.discipline_worker.discipline import Approximation, Discipline
from coopt.discipline_worker.roles import Role, Variable
from coopt.protocol.errors import ProblemError, near_name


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
    cost: float | None
    approximation: Approximation | None


def adapt(extra: str, model: Any, name: str | None, keywords: Keywords, **own: Any) -> Discipline:
    """Adapt `model` through the module of that `extra`, which takes the keywords `own` too."""
    if name is None:
        name = _default_name(model)
    given = _checked(name, keywords)
    if callable(model):
        return Discipline.deferred(name, partial(_discipline, extra, model, name, given, own))
    return _discipline(extra, model, name, given, own)


def optional_module(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(f"coopt.adapters.{module}")
    except ModuleNotFoundError as error:
        raise _missing(error.name, extra) from error


def require(package: str, extra: str) -> None:
    """Refuse to go on without a package that is imported later, or only by the workers."""
    if importlib.util.find_spec(package) is None:
        raise _missing(package, extra)


def _missing(package: str | None, extra: str) -> ProblemError:
    return ProblemError(
        f"this adapter needs {package}, which is not installed: "
        f'run pip install ".[{extra}]" in a checkout of coopt'
    )


def _default_name(model: Any) -> str:
    if isinstance(model, str | PurePath):
        return PurePath(model).stem
    if callable(model):
        return str(getattr(model, "__name__", "model")).strip("<>")
    return str(getattr(model, "name", None) or type(model).__name__)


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
    selection = Selection(name, dict(given.get("parameters", {})), given)
    model: Model = optional_module(f"{extra}_model", extra).open_model(source, selection, **own)
    lists = Completion(model, selection, given.get("rename", {})).lists(
        given.get("shared"), given.get("local"), given.get("outputs")
    )
    code = model.code()
    settings = {**given, **lists, "parameters": selection.parameters}
    if "derivatives" not in given:
        settings.update(jacobian=code.jacobian, vjp=code.vjp, derivatives=code.derivatives)
    discipline = Discipline(name, code.function, **settings)
    discipline._limits = code.limits
    if code.reference is not None:
        compare(name, code.function, code.reference, expensive=discipline.journal)
        if code.passed:
            code.passed()
    if code.part is not None:
        PARTS[discipline] = code.part
        if callable(source):  # no `Problem` ever sees what a worker builds
            warn_of_gaps([discipline])
            del PARTS[discipline]
    return discipline
