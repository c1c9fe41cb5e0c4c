"""Fills in from a model what the user's declarations leave out."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from coopt.adapters.model import Model, Selection
from coopt.discipline_worker.roles import (
    Constraint,
    Coupling,
    Link,
    Objective,
    Role,
    Size,
    Variable,
)
from coopt.protocol.errors import ProblemError, near_name

log = logging.getLogger("coopt")

Sized = TypeVar("Sized", bound=Variable | Constraint | Link)


class Completion:
    """Completes declarations by the problem's names, and selects them by the model's."""

    def __init__(self, model: Model, selection: Selection, rename: Mapping[str, str]) -> None:
        self.owner = selection.owner
        self.model = model
        self.selection = selection
        self.rename = rename
        self.model_names = {ours: theirs for theirs, ours in rename.items()}

    def lists(
        self,
        shared: Iterable[Variable | str] | None,
        local: Iterable[Variable | str] | None,
        outputs: Iterable[Role | str] | None,
    ) -> dict[str, list[Any]]:
        """The three lists of a `Discipline`.

        A model's design variables are local, and its objectives and constraints keep their roles.
        One that has none is an analysis: its inputs are shared, and its outputs are couplings.
        """
        model = self.model
        own = [self._variable(each) for each in local or ()]
        if shared is None:
            shared = [self._ours(name) for name in model.inputs if name not in self.selection.taken]
        reads = [self._variable(each) for each in shared]
        if outputs is None:
            outputs = [self._ours(name) for name in model.responses] or [
                Coupling(Variable(self._ours(name))) for name in model.outputs
            ]
        roles = [role for role in map(self._role, outputs) if role is not None]
        if local is None:
            own = [
                self._variable(replace(variable, name=self._ours(variable.name)))
                for variable in model.design_variables()
            ]
        self._check_rename()
        return {"shared": reads, "local": own, "outputs": roles}

    def _check_rename(self) -> None:
        selection = self.selection
        known = {*self.model.inputs, *self.model.outputs, *selection.outputs, *selection.taken}
        for name in self.rename.keys() - known:
            raise ProblemError(
                f'{self.owner}: rename holds "{name}", which is none of its variables or outputs'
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
        self.selection.variables.append(complete)
        return replace(complete, name=declared.name)

    def _output(self, name: str, size: Size = None, units: str | None = None) -> Variable:
        theirs, outputs = self._theirs(name), self.selection.outputs
        if theirs not in outputs:
            outputs[theirs] = self.model.output(Variable(theirs, size, units=units))
        elif units not in (None, outputs[theirs].units):
            raise ProblemError(
                f'{self.owner}: output "{name}" is in {outputs[theirs].units} in one role and in '
                f"{units} in another: give both the same units"
            )
        return outputs[theirs]

    def _own_role(self, name: str, output: Variable) -> Objective | Constraint | None:
        if output.name not in self.model.responses:
            return None
        return replace(self.model.role(output), name=name)

    def _role(self, given: Role | str) -> Role | None:
        """A plain name has the role that the model gives it, and is only reported if none."""
        if isinstance(given, str):
            return self._own_role(given, self._output(given))
        if isinstance(given, Objective):
            return self._objective(given)
        if isinstance(given, Coupling):
            named: Any = given.variable
            variable = named if isinstance(named, Variable) else Variable(named)
            output = self._output(variable.name, variable.size, variable.units)
            self.selection.couplings.add(output.name)
            return Coupling(self._filled(variable, output))
        output = self._output(given.name, given.size, given.units)
        own = self._own_role(given.name, output)
        if isinstance(given, Constraint) and isinstance(own, Constraint):
            given = _with_limits(given, own)
        return self._filled(given, output)

    def _objective(self, given: Objective) -> Objective:
        output = self._output(given.name, 1, given.units)
        if _count(output) != 1:
            raise ProblemError(
                f'{self.owner}: objective "{given.name}" must be one number, '
                f"but the model gives {_count(output)}"
            )
        own = self._own_role(given.name, output)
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
        found: dict[str, Any] = {field: getattr(own, field, None) for field in left_out}
        if isinstance(declared, Variable) and own.integer:
            found["integer"] = True
        return replace(declared, **found)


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
