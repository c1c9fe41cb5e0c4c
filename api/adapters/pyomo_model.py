"""Describes a Pyomo model, and makes one CasADi function of it."""

import logging
from collections.abc import Iterable
from itertools import compress
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_variables

from coopt.adapters.model import Code, Selection, limited, own_units, size_of, unknown
from coopt.adapters.pyomo_expressions import Converter
from coopt.adapters.pyomo_function import PyomoFunction
from coopt.discipline_worker.roles import Constraint, Objective, Variable
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import ProblemError

log = logging.getLogger("coopt")

# Components that constrain a model, and that only a transformation turns into plain constraints.
UNTRANSFORMED = (
    "Arc",
    "Complementarity",
    "DerivativeVar",
    "Disjunction",
    "Integral",
    "LogicalConstraint",
    "SOSConstraint",
)
# A Var that is a coupling is also a local variable, which needs a name of its own.
LOCAL_TWIN = " (local)"


class PyomoModel:
    """A component's name stands for all its entries, in its own order, and `x[1]` for one."""

    inputs: tuple[str, ...] = ()

    def __init__(self, source: Any, selection: Selection) -> None:
        self.owner = selection.owner
        self.selection = selection
        self.block = source() if callable(source) else source
        self._check()
        self.components = {
            self._name(component): component
            for component in self.block.component_objects(active=True)
            if component.ctype
            in (pyo.Var, pyo.Param, pyo.Expression, pyo.Objective, pyo.Constraint)
        }
        self.responses = {
            name: None
            for name in self._named(pyo.Objective, pyo.Constraint)
            if _entries(self.components[name])
        }
        self.outputs = self._named(pyo.Expression)
        for variable in self._variables_in(self.responses).values():  # a block's may lie outside it
            component = variable.parent_component()
            self.components.setdefault(self._name(component), component)
        self.numbers = Converter(self.owner, self._parameter_values())

    def design_variables(self) -> list[Variable]:
        """The free variables that the outputs use. An entry that they do not use is held."""
        taken = {id(entry) for name in self.selection.taken for entry in self._input(name)}
        used = self._variables_in(self.selection.outputs)
        free = {key for key, entry in used.items() if key not in taken and not entry.fixed}
        components = [entry.parent_component() for key, entry in used.items() if key in free]
        parts = []
        for component in {id(each): each for each in components}.values():
            if any(id(entry) in taken for entry in _entries(component)):
                parts += [entry for entry in _entries(component) if id(entry) in free]
            else:
                parts.append(component)
        return [self._local(part, free) for part in parts]

    def variable(self, declared: Variable) -> Variable:
        """Naming a variable frees it, but one that is fixed only in part keeps those entries."""
        entries = _entries(self._find(declared.name, "variable", pyo.Var))
        fixed = np.array([entry.fixed for entry in entries])
        held = fixed & ~fixed.all()
        for entry in compress(entries, ~held):
            if not entry.is_continuous():
                raise ProblemError(
                    f'{self.owner}: "{entry.name}" is discrete, and coopt solves continuous '
                    "problems: fix it, or relax its domain"
                )
        start, lower, upper = self._ranges(entries)
        units = entries[0].get_units()
        return Variable(
            declared.name,
            size_of([len(entries)]),
            start=start if any(entry.value is not None for entry in entries) else None,
            lower=np.where(held, start, lower),
            upper=np.where(held, start, upper),
            units=own_units(self.owner, declared, None if units is None else str(units)),
        )

    def output(self, declared: Variable) -> Variable:
        size = size_of([len(self._output(declared.name))])
        return Variable(declared.name, size, units=declared.units)

    def role(self, output: Variable) -> Objective | Constraint:
        entries = self._output(output.name)
        if entries[0].ctype is pyo.Constraint:
            self._refuse_moving_limits(entries)
            lower = self._values((entry.lower for entry in entries), -np.inf)
            return limited(output, lower, self._values((e.upper for e in entries), np.inf))
        if len(entries) > 1:
            raise ProblemError(
                f'{self.owner}: the objective "{output.name}" has {len(entries)} active entries: '
                "leave one active, or declare each as an Objective"
            )
        return Objective(output.name, weight=1 if entries[0].is_minimizing() else -1)

    def code(self) -> Code:
        symbols: dict[str, Any] = {}
        known: dict[int, Any] = {}
        for name in self.selection.taken:
            entries = self._input(name)
            symbols[name] = casadi.SX.sym("input", len(entries))
            for entry, symbol in zip(entries, casadi.vertsplit(symbols[name]), strict=True):
                if known.setdefault(id(entry), symbol) is not symbol:
                    raise ProblemError(f'{self.owner}: "{entry.name}" is declared twice')
        convert = Converter(self.owner, known).walk_expression
        outputs = {
            name: casadi.vertcat(*(convert(_body(entry)) for entry in self._output(name)))
            for name in self.selection.outputs
        }
        self._warn_of_dropped_constraints()
        whole = casadi.Function("model", list(symbols.values()), list(outputs.values()))
        return Code(
            PyomoFunction(whole.serialize(), tuple(symbols), tuple(outputs)), derivatives="casadi"
        )

    def _local(self, part: Any, free: set[int]) -> Variable:
        name, entries = self._name(part), _entries(part)
        start, lower, upper = self._ranges(entries)
        held = np.array([id(entry) not in free for entry in entries])
        return Variable(
            name + LOCAL_TWIN if name in self.selection.couplings else name,
            lower=np.where(held, start, lower),
            upper=np.where(held, start, upper),
        )

    def _check(self) -> None:
        if not isinstance(self.block, BlockData):
            raise ProblemError(
                f"{self.owner}: from_pyomo takes a Pyomo model, a block or a function that builds "
                f"one, not {self.block!r}"
            )
        if not self.block.is_constructed():
            raise ProblemError(f"{self.owner}: the model is abstract: call its create_instance()")
        for component in self.block.component_objects(active=True):
            if (kind := component.ctype.__name__) in UNTRANSFORMED:
                raise ProblemError(
                    f'{self.owner}: "{component.name}" is a {kind}: first apply the Pyomo '
                    "transformation that makes plain constraints of it"
                )

    def _refuse_moving_limits(self, constraints: list[Any]) -> None:
        """A range may have a fixed variable as a limit, which the user may have freed."""
        freed = {id(entry) for each in self.selection.variables for entry in self._input(each.name)}
        for constraint in constraints:
            for limit in (constraint.lower, constraint.upper):
                if any(id(variable) in freed for variable in identify_variables(limit)):
                    raise ProblemError(
                        f'{self.owner}: "{constraint.name}" has the variable limit {limit}: '
                        "write that range as two constraints"
                    )

    def _warn_of_dropped_constraints(self) -> None:
        kept = {id(entry) for name in self.selection.outputs for entry in self._output(name)}
        dropped = [
            name
            for name in self._named(pyo.Constraint)
            if not any(id(entry) in kept for entry in _entries(self.components[name]))
            and name in self.responses
        ]
        if dropped:
            log.warning(
                "%s: outputs leaves out the model's constraints %s, so they do not hold: "
                "name them there, or deactivate them",
                self.owner,
                ", ".join(dropped),
            )

    def _name(self, component: Any) -> str:
        name, prefix = str(component.name), f"{self.block.name}."
        return name if self.block.parent_block() is None else name.removeprefix(prefix)

    def _named(self, *kinds: type) -> list[str]:
        return [name for name, each in self.components.items() if each.ctype in kinds]

    def _find(self, name: str, what: str, *kinds: type) -> Any:
        name = name.removesuffix(LOCAL_TWIN)
        found = self.components.get(name)
        for block in (self.block, self.block.model()):
            if found is None and "[" in name:
                found = block.find_component(name)
        if getattr(found, "ctype", None) not in kinds or not _entries(found):
            raise unknown(self.owner, what, name, self._named(*kinds))
        return found

    def _input(self, name: str) -> list[Any]:
        found = self._find(name, "variable or parameter", pyo.Var, pyo.Param)
        if found.ctype is pyo.Param and not found.parent_component().mutable:
            raise ProblemError(
                f'{self.owner}: the Param "{name}" is built into the model\'s expressions: '
                "declare it with mutable=True"
            )
        return _entries(found)

    def _output(self, name: str) -> list[Any]:
        kinds = pyo.Objective, pyo.Constraint, pyo.Expression, pyo.Var
        return _entries(self._find(name, "output", *kinds))

    def _variables_in(self, outputs: Iterable[str]) -> dict[int, Any]:
        bodies = (_body(entry) for name in outputs for entry in self._output(name))
        return {id(variable): variable for body in bodies for variable in identify_variables(body)}

    def _parameter_values(self) -> dict[int, Any]:
        known: dict[int, Any] = {}
        for name, given in self.selection.parameters.items():
            entries, values = self._input(name), np.ravel(given)
            if values.dtype.kind not in "biuf" or len(values) != len(entries):
                raise ProblemError(
                    f'{self.owner}: the parameter "{name}" takes {len(entries)} numbers, in the '
                    f"order of its index, not {given!r}"
                )
            known |= {id(e): casadi.SX(float(v)) for e, v in zip(entries, values, strict=True)}
        return known

    def _values(self, expressions: Iterable[Any], default: float) -> Floats:
        """Limits may be expressions in parameters."""
        convert = self.numbers.walk_expression
        return np.array([default if each is None else float(convert(each)) for each in expressions])

    def _ranges(self, entries: list[Any]) -> tuple[Floats, Floats, Floats]:
        lower = self._values((entry.lower for entry in entries), -np.inf)
        upper = self._values((entry.upper for entry in entries), np.inf)
        start = np.array([np.nan if each.value is None else each.value for each in entries], float)
        return np.where(np.isnan(start), np.clip(0, lower, upper), start), lower, upper


def _entries(component: Any) -> list[Any]:
    entries = component.values() if component.is_indexed() else [component]
    return [entry for entry in entries if getattr(entry, "active", True)]


def _body(entry: Any) -> Any:
    return entry.body if entry.ctype is pyo.Constraint else entry


open_model = PyomoModel
