"""From the targets of a command to one problem."""

import importlib
import inspect
import itertools
import json
import os
import sys
import tomllib
import traceback
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType, UnionType
from typing import Any

from coopt.discipline_worker.discipline import Discipline
from coopt.problem import Problem
from coopt.protocol.errors import ProblemError, near_name

_DEFAULT_NAME = "problem"
_TRUTHS = {"true": True, "yes": True, "on": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "off": False, "0": False}
_module_numbers = itertools.count()


def load_problem(targets: Sequence[str], settings: Mapping[str, str]) -> Problem:
    """`settings`, as text, go to each target that takes them."""
    modules: dict[Path, ModuleType] = {}
    found = [_find(target, modules) for target in targets]
    texts = {key.replace("-", "_"): text for key, text in settings.items()}
    arguments = [_arguments(thing, texts) for thing in found]
    for key in texts.keys() - {key for taken in arguments for key in taken}:
        offered = [name for thing in found for name in _parameters(thing)]
        known = f": they take {', '.join(dict.fromkeys(offered))}" if offered else ""
        raise ProblemError(f'no target takes the setting "{key}"{near_name(key, offered)}{known}')
    problems = [_problem(*each) for each in zip(targets, found, arguments, strict=True)]
    if len(problems) == 1:
        return problems[0]
    return Problem(
        [discipline for problem in problems for discipline in problem.disciplines],
        links=[link for problem in problems for link in problem.links],
    )


def load_problem_from(folder: Path, targets: Sequence[str], settings: Mapping[str, str]) -> Problem:
    """Load it again in a worker. A target may have changed the folder that workers inherit."""
    os.chdir(folder)
    return load_problem(targets, settings)


def split(target: str) -> tuple[str, str | None]:
    """The file and the name in `file.py:name`. A Windows drive's colon is part of the file."""
    file, colon, name = target.rpartition(":")
    return (file, name) if colon and file.lower().endswith(".py") else (target, None)


def _find(target: str, modules: dict[Path, ModuleType]) -> object:
    file, name = split(target)
    path = Path(file).expanduser()
    if path.suffix.lower() not in (".py", ".toml", ".nl"):
        return _built_in(target)
    if not path.is_file():
        raise ProblemError(f"there is no file {path}")
    if path.suffix.lower() == ".toml":
        return _discipline_file(path)
    if path.suffix.lower() == ".nl":
        return _whole_model(path)
    if path.resolve() not in modules:
        modules[path.resolve()] = _run_file(path)
    names = vars(modules[path.resolve()])
    name = name or _DEFAULT_NAME
    if name not in names:
        fit = [key for key, value in names.items() if isinstance(value, Problem | Discipline)]
        raise ProblemError(
            f'{path} defines no "{name}"{near_name(name, names)}: '
            f"name what to load as {path}:{fit[0] if fit else 'NAME'}"
        )
    return names[name]


def _built_in(target: str) -> object:
    from coopt.problems import BUILT_IN

    if target not in BUILT_IN:
        raise ProblemError(
            f'the target "{target}" is unknown{near_name(target, BUILT_IN)}: give file.py[:name], '
            f"a discipline file .toml, a model .nl, or one of {', '.join(BUILT_IN)}"
        )
    module, function = BUILT_IN[target].split(":")
    return getattr(importlib.import_module(module), function)


def _whole_model(path: Path) -> Problem:
    from coopt.whole.nl_file import load_nl
    from coopt.whole.splitting import blocks_of, problem_of

    model = load_nl(path)
    return problem_of(model, blocks_of(model))


def _discipline_file(path: Path) -> object:
    """A function whose keyword arguments are the file's parameters."""
    from coopt import load

    discipline = load(path)
    names = {name.replace("-", "_"): name for name in discipline.parameters}

    def build(**values: Any) -> Discipline:
        discipline.parameters |= {names[key]: value for key, value in values.items()}
        return discipline

    parameters = []
    for key, name in names.items():
        default = discipline.parameters[name]
        with suppress(ValueError):  # not a name that Python allows
            kind = float if isinstance(default, float) else inspect.Parameter.empty
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(key, keyword, default=default, annotation=kind))
    build.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return build


def _run_file(path: Path) -> ModuleType:
    """As a script can, it can import its neighbours."""
    name, path = f"coopt_target_{next(_module_numbers)}", path.resolve()
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    with _blaming(str(path)):
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


@contextmanager
def _blaming(target: str) -> Iterator[None]:
    try:
        yield
    except ProblemError:
        raise
    except (Exception, SystemExit) as error:
        frames = error.__traceback__
        while frames and frames.tb_frame.f_code.co_filename == __file__:
            frames = frames.tb_next
        account = "".join(traceback.format_exception(type(error), error, frames))
        raise ProblemError(f"{target} cannot be loaded:\n{account.rstrip()}") from None


def _problem(target: str, thing: Any, arguments: dict[str, Any]) -> Problem:
    if callable(thing):
        for name, parameter in _parameters(thing).items():
            if parameter.default is parameter.empty and name not in arguments:
                raise ProblemError(f"{target} needs --set {name}=VALUE")
        with _blaming(target):
            thing = thing(**arguments)
    if isinstance(thing, Problem):
        return thing
    if isinstance(thing, Discipline):
        return Problem([thing])
    if isinstance(thing, Iterable) and not isinstance(thing, str | Mapping):
        return Problem(thing)
    raise ProblemError(
        f"{target} gives {type(thing).__name__}, not a Problem, a Discipline or a list of those"
    )


def _signature(thing: Any) -> Sequence[inspect.Parameter]:
    for evaluated in (True, False):
        with suppress(Exception):  # not callable, or an annotation names what is not imported
            return list(inspect.signature(thing, eval_str=evaluated).parameters.values())
    return []


def _parameters(thing: object) -> dict[str, inspect.Parameter]:
    return {
        p.name: p for p in _signature(thing) if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }


def _arguments(thing: object, texts: Mapping[str, str]) -> dict[str, Any]:
    named = _parameters(thing)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in _signature(thing))
    return {
        key: _converted(text, named[key]) if key in named else guessed(text)
        for key, text in texts.items()
        if key in named or takes_any
    }


def _converted(text: str, parameter: inspect.Parameter) -> Any:
    kind = parameter.annotation
    if typing.get_origin(kind) in (UnionType, typing.Union):
        kinds = [member for member in typing.get_args(kind) if member is not type(None)]
        kind = kinds[0] if len(kinds) == 1 else None
    if kind is parameter.empty and isinstance(parameter.default, str | bool):
        kind = type(parameter.default)
    try:
        if kind is bool:
            return _TRUTHS[text.lower()]
        return kind(text) if kind in (int, float, str, Path) else guessed(text)
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        raise ProblemError(f'the setting {parameter.name} takes {wanted}, not "{text}"') from None


def guessed(text: str) -> Any:
    """A number, a truth value, a list or a table, if the text is one."""
    for read in (json.loads, lambda text: tomllib.loads(f"value = {text}")["value"], float):
        with suppress(ValueError):
            if isinstance(value := read(text), int | float | list | dict | str):
                return value
    return {"true": True, "false": False}.get(text.lower(), text)
