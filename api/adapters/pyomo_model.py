"""Describes a Pyomo model, and converts it to one CasADi function."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from functools import cached_property, partial
from itertools import chain, compress, product
from typing import Any
from weakref import WeakKeyDictionary

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import identify_variables

from coopt.adapters.comparison import Reference
from coopt.adapters.model import Code, Selection, limited, own_units, size_of
from coopt.adapters.parts import Part, listed
from coopt.adapters.pyomo_components import (
    RESPONSES,
    Components,
    body,
    entries,
    rows_outside,
)
from coopt.adapters.pyomo_conversion import Conversion, conversion_of
from coopt.adapters.pyomo_expressions import Calculator, Converter
from coopt.adapters.pyomo_function import PyomoFunction
from coopt.discipline_worker.quantities import checked_weight
from coopt.discipline_worker.roles import Constraint, Objective, Variable
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import ProblemError

log = logging.getLogger("coopt")

# A Var that is a coupling is also a local variable, which needs a name of its own.
LOCAL_TWIN = " (local)"
# CasADi and Python may round an expression's largest term differently, by this fraction of it.
ROUNDING = 1e-14

_SIDES = ("lower", -np.inf), ("upper", np.inf)

# An object that stands for each adapted model, and does not keep it alive.
_identities: WeakKeyDictionary[Any, object] = WeakKeyDictionary()


class PyomoModel:
    """A component's name stands for all its entries, in its own order, and `x[1]` for one."""

    inputs: tuple[str, ...] = ()

    def __init__(self, source: Any, selection: Selection, weight: float = 1) -> None:
        self.owner = selection.owner
        self.weight = checked_weight(weight, self.owner)
        self.selection = selection
        self.block = source() if callable(source) else source
        self.components = Components(self.owner, self.block)
        self.model = self.components.model
        self.responses = dict.fromkeys(self.components.responses())
        self.outputs = self.components.named(pyo.Expression)
        selection.parameters = {n: self._ordered(n, v) for n, v in selection.parameters.items()}
        self.numbers = Converter(self.owner, self._parameter_values())
        self.is_weighted = False  # whether an objective has taken the weight
        self.held: set[int] = set()  # the fixed entries of declared variables

    def design_variables(self) -> list[Variable]:
        """The free variables that the outputs use. An entry that they do not use is held."""
        taken = {id(entry) for name in self.selection.taken for entry in self._input(name)}
        used = self._used
        free = {key for key, entry in used.items() if key not in taken and not entry.fixed}
        components = [entry.parent_component() for key, entry in used.items() if key in free]
        parts = []
        for component in {id(each): each for each in components}.values():
            members = entries(component)
            helds = [id(e) not in free for e in members], [e.fixed for e in members]
            is_whole = all(_is_alike(members, held) for held in helds)
            if not is_whole or any(id(entry) in taken for entry in members):
                parts += [entry for entry in members if id(entry) in free]
            else:
                parts.append(component)
        return [self._local(part, free) for part in parts]

    def variable(self, declared: Variable) -> Variable:
        """Naming a variable frees it, but one that is fixed only in part keeps those entries."""
        members = entries(self._find(declared.name, "variable", pyo.Var))
        fixed = np.array([entry.fixed for entry in members])
        held = fixed & ~fixed.all()
        self.held.update(map(id, compress(members, held)))
        discrete = _discrete(compress(members, ~held))
        if discrete and not _is_alike(members, held.tolist()):
            raise ProblemError(
                f'{self.owner}: the entries of "{declared.name}" differ in their domains, or are '
                "fixed between their values: declare each entry by itself"
            )
        start, lower, upper = self._ranges(members)
        units = members[0].get_units()
        return Variable(
            declared.name,
            size_of([len(members)]),
            start=start if any(entry.value is not None for entry in members) else None,
            lower=np.where(held, start, lower),
            upper=np.where(held, start, upper),
            units=own_units(self.owner, declared, None if units is None else str(units)),
            **(self._domain(discrete[0]) if discrete else {}),
        )

    def _domain(self, entry: Any) -> dict[str, Any]:
        """Of a discrete entry, as the keywords of a `Variable`."""
        if entry.is_integer():
            return {"integer": True}
        if not entry.domain.isfinite():
            raise ProblemError(
                f'{self.owner}: "{entry.name}" has the domain {entry.domain}, which is neither '
                "continuous, nor whole numbers, nor a list of values: fix it, or relax its domain"
            )
        return {"choices": list(entry.domain)}

    def output(self, declared: Variable) -> Variable:
        members = self._output(declared.name)
        if members[0].ctype in RESPONSES:  # one entry, or a reference, has a role as well
            self.responses[declared.name] = None
        return Variable(declared.name, size_of([len(members)]), units=declared.units)

    def role(self, output: Variable) -> Objective | Constraint:
        members = self._output(output.name)
        if members[0].ctype is pyo.Constraint:
            self._refuse_moving_limits(members)
            lower = self._values((entry.lower for entry in members), -np.inf)
            return limited(output, lower, self._values((e.upper for e in members), np.inf))
        if len(members) > 1:
            raise ProblemError(
                f'{self.owner}: the objective "{output.name}" has {len(members)} active entries: '
                "leave one active, or declare each as an Objective"
            )
        self.is_weighted = True
        return Objective(
            output.name, weight=self.weight * (1 if members[0].is_minimizing() else -1)
        )

    def code(self) -> Code:
        if self.weight != 1 and not self.is_weighted:
            raise ProblemError(
                f"{self.owner}: weight multiplies the model's own objective, and outputs has none"
            )
        taken = {name: self._input(name) for name in self.selection.taken}
        rows = {name: self._output(name) for name in self.selection.outputs}
        symbols = {n: casadi.SX.sym("input", len(taken[n])) for n in self.selection.parameters}
        declared: set[int] = set()
        for entry in chain.from_iterable(taken.values()):
            if id(entry) in declared:
                raise ProblemError(f'{self.owner}: "{entry.name}" is declared twice')
            declared.add(id(entry))
        function = self._conversion.function(self.owner, taken, rows)
        self._check_undeclared_variables(declared)
        self._warn_of_dropped_constraints()
        self._warn_of_summed_objectives()
        return Code(
            function,
            derivatives="casadi",
            reference=None if function in self._conversion.checked else self._reference(rows),
            passed=partial(self._conversion.checked.add, function),
            part=self._part(),
            limits=self._moving_limits(symbols, rows),
        )

    def _moving_limits(
        self, symbols: dict[str, Any], rows: dict[str, list[Any]]
    ) -> PyomoFunction | None:
        """The limits and bounds that are expressions in the parameters."""
        known = {
            id(entry): symbol
            for name, whole in symbols.items()
            for entry, symbol in zip(self._input(name), casadi.vertsplit(whole), strict=True)
        }
        limited = {f"variable {{}} {v.name}": self._input(v.name) for v in self.selection.variables}
        limited |= {
            f"constraint {{}} {n}": own for n, own in rows.items() if own[0].ctype is pyo.Constraint
        }
        convert, moving = Converter(self.owner, known).walk_expression, {}
        for (key, members), (side, default) in product(limited.items() if known else (), _SIDES):
            limits = [getattr(entry, side) for entry in members]
            if not all(type(limit) in native_types for limit in limits):
                column = casadi.vertcat(*(convert(default if x is None else x) for x in limits))
                if casadi.symvar(column):
                    moving[key.replace("{}", side, 1)] = column
        if not moving:
            return None
        function = casadi.Function("limits", list(symbols.values()), list(moving.values()))
        return PyomoFunction(function.serialize(), tuple(symbols), tuple(moving))

    @cached_property
    def _conversion(self) -> Conversion:
        """Once the outputs are all selected."""
        return conversion_of(self.block, self._rows())

    @property
    def _used(self) -> dict[int, Any]:
        return self._conversion.variables

    def _rows(self) -> list[Any]:
        return [entry for name in self.selection.outputs for entry in self._output(name)]

    def _reference(self, rows: dict[str, list[Any]]) -> Reference:
        start = self.selection.start()
        calculator = Calculator(
            {
                id(entry): float(value)
                for name, values in start.items()
                for entry, value in zip(self._input(name), np.ravel(values), strict=True)
            }
        )
        values = {name: [calculator.walk_expression(body(e)) for e in rows[name]] for name in rows}
        advice = "coopt cannot convert one of its expressions: write that in another way"
        error = ROUNDING * calculator.largest
        return Reference(start, lambda: values, advice, error, simulates=False)

    def _part(self) -> Part:
        variables = {
            id(entry): variable.name.removesuffix(LOCAL_TWIN)
            for variable in self.selection.variables
            for entry in self._input(variable.name)
            if id(entry) in self._used and id(entry) not in self.held
        }
        identity = _identities.setdefault(self.model, object())
        rows = frozenset(map(id, self._rows()))
        if self.block is self.model:
            return Part(identity, rows, variables)
        return Part(identity, rows, variables, self.block, partial(rows_outside, self.model))

    def _local(self, part: Any, free: set[int]) -> Variable:
        name, members = self.components.name(part), entries(part)
        start, lower, upper = self._ranges(members)
        held = np.array([id(entry) not in free for entry in members])
        return Variable(
            name + LOCAL_TWIN if name in self.selection.couplings else name,
            lower=np.where(held, start, lower),
            upper=np.where(held, start, upper),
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

    def _check_undeclared_variables(self, declared: Container[int]) -> None:
        for key in self.held & self._used.keys():
            if self._used[key].value is None:
                raise ProblemError(f'{self.owner}: "{self._used[key].name}" is fixed at no value')
        frozen = [v for key, v in self._used.items() if key not in declared and not v.fixed]
        if frozen:
            log.warning(
                "%s: local leaves out the free variables %s, so they keep their values: "
                "name them there, or fix them",
                self.owner,
                listed(self._names(frozen)),
            )

    def _warn_of_dropped_constraints(self) -> None:
        kept = set(map(id, self._rows()))
        dropped = {
            id(entry): entry
            for name in self.responses
            for entry in self._output(name)
            if entry.ctype is pyo.Constraint and id(entry) not in kept
        }
        if dropped:
            log.warning(
                "%s: outputs leaves out the model's constraints %s, so they do not hold: "
                "name them there, or deactivate them",
                self.owner,
                listed(self._names(dropped.values())),
            )

    def _warn_of_summed_objectives(self) -> None:
        names = [name for name in self.responses if self._output(name)[0].ctype is pyo.Objective]
        if len(names) > 1 and "outputs" not in self.selection.given:
            log.warning(
                "%s: the model has %d active objectives (%s), and coopt optimises their sum: "
                "deactivate all but one, or name in outputs those that count",
                self.owner,
                len(names),
                listed(names),
            )

    def _names(self, chosen: Iterable[Any]) -> list[str]:
        """The names of these entries, or of their component where all its entries are there."""
        groups = defaultdict(list)
        for entry in chosen:
            groups[id(entry.parent_component())].append(entry)
        parts = []
        for group in groups.values():
            whole = group[0].parent_component()
            parts += [whole] if len(group) == len(entries(whole)) else group
        return [self.components.name(part) for part in parts]

    def _find(self, name: str, what: str, *kinds: type) -> Any:
        return self.components.find(name.removesuffix(LOCAL_TWIN), what, *kinds)

    def _input(self, name: str) -> list[Any]:
        found = self._find(name, "variable or parameter", pyo.Var, pyo.Param)
        if found.ctype is pyo.Param and not found.parent_component().mutable:
            raise ProblemError(
                f'{self.owner}: the Param "{name}" is built into the model\'s expressions: '
                "declare it with mutable=True"
            )
        return entries(found)

    def _output(self, name: str) -> list[Any]:
        kinds = pyo.Objective, pyo.Constraint, pyo.Expression, pyo.Var
        return entries(self._find(name, "output", *kinds))

    def _ordered(self, name: str, given: Any) -> Any:
        """Values by index, in the order of the index. One that is left out is the model's own."""
        if not isinstance(given, Mapping):
            return given
        by_index = {entry.index(): entry for entry in self._input(name)}
        for index in given.keys() - by_index.keys():
            raise ProblemError(f'{self.owner}: the parameter "{name}" has no index {index!r}')
        try:
            own = {index: entry.value for index, entry in by_index.items() if index not in given}
            values = [float((own if index in own else given)[index]) for index in by_index]
        except (TypeError, ValueError):
            raise ProblemError(
                f'{self.owner}: the parameter "{name}" needs a number for each index that has no '
                f"value in the model, not {given!r}"
            ) from None
        return np.array(values) if len(values) > 1 else values[0]

    def _parameter_values(self) -> dict[int, Any]:
        known: dict[int, Any] = {}
        for name, given in self.selection.parameters.items():
            members, values = self._input(name), np.ravel(given)
            if values.dtype.kind not in "biuf" or len(values) != len(members):
                raise ProblemError(
                    f'{self.owner}: the parameter "{name}" takes {len(members)} numbers, in the '
                    f"order of its index, not {given!r}"
                )
            known |= {id(e): casadi.SX(float(v)) for e, v in zip(members, values, strict=True)}
        return known

    def _values(self, expressions: Iterable[Any], default: float) -> Floats:
        """Limits may be expressions in parameters."""
        convert = self.numbers.walk_expression
        return np.array([default if each is None else float(convert(each)) for each in expressions])

    def _ranges(self, members: list[Any]) -> tuple[Floats, Floats, Floats]:
        lower = self._values((entry.lower for entry in members), -np.inf)
        upper = self._values((entry.upper for entry in members), np.inf)
        start = np.array([np.nan if each.value is None else each.value for each in members], float)
        return np.where(np.isnan(start), np.clip(0, lower, upper), start), lower, upper


def _one_a_domain(members: Iterable[Any]) -> list[Any]:
    """Pyomo is slow to tell a domain's kind, and a large variable has few domains."""
    return [*{id(entry.domain): entry for entry in members}.values()]


def _discrete(members: Iterable[Any]) -> list[Any]:
    return [entry for entry in _one_a_domain(members) if not entry.is_continuous()]


def _is_alike(members: list[Any], held: list[bool]) -> bool:
    """Whether one catalogue, or none, serves every entry."""
    free = [entry for entry, is_held in zip(members, held, strict=True) if not is_held]
    if not _discrete(free):
        return True
    kinds = {"integer" if e.is_integer() else id(e.domain) for e in _one_a_domain(free)}
    values = (entry.value for entry in compress(members, held))
    if kinds == {"integer"}:
        return all(value is None or value == round(value) for value in values)
    return len(kinds) == 1 and not any(held)


open_model = PyomoModel
