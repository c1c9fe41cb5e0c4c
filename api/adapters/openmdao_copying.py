"""Sets up an OpenMDAO problem of our own, here or in a worker, and leaves no files behind."""

import atexit
import io
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import openmdao.api as om
from openmdao.core.constants import _SetupStatus
from openmdao.core.driver import Driver
from openmdao.core.system import System

from coopt.adapters.digests import digest
from coopt.launch.pickling import Pickler
from coopt.protocol.errors import ProblemError


@dataclass
class Settings:
    """What a script may have changed in a system since `setup()`, which would make it anew."""

    options: dict[str, Any]
    nonlinear_solver: Any
    linear_solver: Any

    @classmethod
    def of(cls, system: Any) -> "Settings":
        return cls(dict(system.options.items()), system.nonlinear_solver, system.linear_solver)

    def apply(self, system: Any) -> None:
        """An equal option stays the object that `setup` made, which others may refer to."""
        made = dict(system.options.items())
        for name, value in self.options.items():
            if name in made and made[name] is not value and digest(made[name]) != digest(value):
                system.options[name] = value
        if not isinstance(system, om.ExplicitComponent):
            system.nonlinear_solver = self.nonlinear_solver
            system.linear_solver = self.linear_solver


@dataclass
class Blueprint:
    """All that it takes to set a problem up again: the vectors of one that ran do not pickle."""

    model: Any
    model_options: dict[str, Any] = field(default_factory=dict)
    setup: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Settings] = field(default_factory=dict)  # by path

    def declared(self) -> Any:
        """A problem that is not yet set up."""
        problem = om.Problem(reports=False, work_dir=_scratch(), group_by_pre_opt_post=False)
        if isinstance(self.model, om.Group) and not isinstance(self.model, om.ParallelGroup):
            problem.model = self.model
        else:
            problem.model.add_subsystem("model", self.model, promotes=["*"])
        problem.model_options.update(self.model_options)
        return problem

    def problem(self, adjust: Callable[[Any], None] | None = None) -> Any:
        """A problem that is ready to run. `adjust(model)` may change its solvers."""
        problem = self.declared()
        problem.setup(**self.setup)
        for system in problem.model.system_iter(include_self=True):
            if system.pathname in self.settings:
                self.settings[system.pathname].apply(system)
        if adjust:
            adjust(problem.model)
        problem.final_setup()
        for name, value in self.values.items():
            problem.set_val(name, value)
        return problem

    def pickled(self) -> bytes:
        with io.BytesIO() as file:
            _Pickler(file).dump(self)
            return file.getvalue()


def blueprint(owner: str, source: Any) -> Blueprint:
    if isinstance(source, om.Problem):
        if not is_set_up(source):
            return Blueprint(source.model, source.model_options)
        finish_setup(source)
        source = source.model
    if not isinstance(source, System):
        raise ProblemError(
            f"{owner}: from_openmdao takes a component, a group, a problem or a function that "
            f"builds one, not {source!r}"
        )
    meta = source._problem_meta
    if not meta:
        return Blueprint(source)
    if source.pathname or meta["setup_status"] < _SetupStatus.POST_FINAL_SETUP:
        raise ProblemError(
            f"{owner}: this {type(source).__name__} is already part of a problem, which holds its "
            "values: pass that problem, a new instance, or a function that builds one"
        )
    names = [*source._var_allprocs_abs2meta["output"], *source._var_allprocs_discrete["output"]]
    return Blueprint(
        source,
        meta["model_options"],
        {
            "mode": meta["orig_mode"],
            "force_alloc_complex": meta["force_alloc_complex"],
            "derivatives": meta["use_derivatives"],
        },
        {name: source.get_val(name, copy=True) for name in names},
        {each.pathname: Settings.of(each) for each in source.system_iter(include_self=True)},
    )


def is_set_up(problem: Any) -> bool:
    return bool(problem._metadata["setup_status"] >= _SetupStatus.POST_SETUP)


def finish_setup(problem: Any) -> None:
    """Reports hook the instance's method, so call the class's."""
    if problem._metadata["setup_status"] < _SetupStatus.POST_FINAL_SETUP:
        type(problem).final_setup(problem)


@contextmanager
def no_litter() -> Iterator[None]:
    """Problems made meanwhile write no reports or `_out` folder, unless the environment asks."""
    quiet = {"OPENMDAO_REPORTS": "0", "OPENMDAO_WORKDIR": _scratch()}
    added = {key: value for key, value in quiet.items() if key not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for key in added:
            os.environ.pop(key, None)


@cache
def _scratch() -> str:
    """A folder that OpenMDAO creates only if it has something to write, such as a colouring."""
    if chosen := os.environ.get("OPENMDAO_WORKDIR"):
        return chosen
    path = os.path.join(tempfile.gettempdir(), f"coopt-openmdao-{uuid.uuid4().hex}")
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


class _Pickler(Pickler):
    """Leaves out what a set-up model holds and cannot pickle, all of which `setup` makes again."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, om.OptionsDictionary):  # it would drop those that are not recordable
            options = {name: {**meta, "recordable": True} for name, meta in value._dict.items()}
            return object.__new__, (type(value),), {**vars(value), "_dict": options}
        if isinstance(value, om.Problem):  # inside a component, such as a SubmodelComp
            if type(value.driver) is not Driver:
                raise TypeError("a component holds a problem with a driver")
            remake = Blueprint.problem if is_set_up(value) else Blueprint.declared
            return remake, (blueprint("a submodel", value),)
        if isinstance(value, weakref.ref) or type(value).__name__ in ("NodeAttrs", "SuperLU"):
            return type(None), ()
        return super().reducer_override(value)
