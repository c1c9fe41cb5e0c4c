"""Finds a Pyomo block's components by name, and refuses kinds whose meaning coopt does not know."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import identify_variables

from coopt.adapters.model import unknown
from coopt.adapters.parts import Row, listed
from coopt.protocol.errors import ProblemError

log = logging.getLogger("coopt")

RESPONSES = (pyo.Objective, pyo.Constraint)
NAMED = (pyo.Var, pyo.Param, pyo.Expression, *RESPONSES)
# Marks a variable from outside the block, if one inside has the same name.
OUTER = " (outer)"
# What to do about the kinds that Pyomo itself can turn into plain constraints.
REMEDIES = {
    "Arc": "first apply network.expand_arcs",
    "Complementarity": "first apply an mpec transformation, such as mpec.simple_nonlinear",
    "DerivativeVar": "first discretise the model, with dae.collocation or dae.finite_difference",
    "Disjunction": "first fix its indicators, and apply gdp.fix_disjuncts",
    "ExternalGreyBoxBlock": "make a discipline of its own of the external model",
    "Integral": "first discretise the model, with dae.collocation or dae.finite_difference",
}


class Components:
    """The active components of a block and of the blocks in it, by names relative to it."""

    def __init__(self, owner: str, block: Any) -> None:
        self.owner = owner
        self.block = block
        if not isinstance(block, BlockData):
            raise ProblemError(
                f"{owner}: from_pyomo takes a model or a block of pyomo.environ, or a function "
                f"that builds one, not a {type(block).__module__}.{type(block).__name__}"
            )
        self.model = block.model()  # a block alone does not keep its parent alive
        if not block.is_constructed():
            raise ProblemError(f"{owner}: the model is abstract: call its create_instance()")
        if not block.active:
            raise ProblemError(f'{owner}: the block "{block.name}" is deactivated: activate it')
        self._undecided: list[str] = []
        self._by_name = {self._relative(each): each for each in self._accepted(block)}
        if self._undecided:
            log.warning(
                "%s: the disjuncts %s are in no disjunction, so their constraints do not hold: "
                "fix each indicator_var at True to impose them, or at False",
                owner,
                listed(self._undecided),
            )

    def named(self, *kinds: type) -> list[str]:
        return [name for name, each in self._by_name.items() if kind_of(each) in kinds]

    def find(self, name: str, what: str, *kinds: type) -> Any:
        """The component or entry of that name, in the block or else in the model around it."""
        found = self._by_name.get(name)
        if found is None:
            found = None if name.endswith(OUTER) else _look_up(self.block, name)
        if found is None:
            found = _look_up(self.model, name.removesuffix(OUTER))
        if not hasattr(found, "ctype") or kind_of(found) not in kinds or not entries(found):
            raise unknown(self.owner, what, name, self.named(*kinds))
        return found

    def name(self, part: Any) -> str:
        """A name by which `find` gives this component or entry, wherever it lies."""
        name, whole = self._relative(part), part.parent_component()
        if self._by_name.get(self._relative(whole), whole) is not whole:
            name += OUTER
        if part is whole or name.endswith(OUTER) or _look_up(self.block, name) is not part:
            self._by_name[name] = part
        return name

    def responses(self) -> list[str]:
        """Names that cover each active objective and constraint once, though it is referenced."""
        components = [self._by_name[name] for name in self.named(*RESPONSES)]
        covered = {id(e) for c in components if not c.is_reference() for e in entries(c)}
        names: list[str] = []
        for name, component in zip(self.named(*RESPONSES), components, strict=True):
            new = active = entries(component)
            if component.is_reference():
                new = list({id(e): e for e in active if id(e) not in covered}.values())
                covered.update(map(id, new))
            names += [name] if new and len(new) == len(active) else map(self.name, new)
        return names

    def _relative(self, component: Any) -> str:
        name, prefix = str(component.name), f"{self.block.name}."
        return name if self.block.parent_block() is None else name.removeprefix(prefix)

    def _accepted(self, block: Any) -> Iterator[Any]:
        for component in block.component_objects(active=True):
            kind = kind_of(component)
            if kind in NAMED:
                yield component
            elif kind.__name__ == "Disjunct":
                if not component.is_reference():
                    yield from self._in_disjuncts(component)
            elif _constrains(component):
                remedy = REMEDIES.get(kind.__name__, "write it as constraints, or deactivate it")
                raise ProblemError(
                    f'{self.owner}: "{component.name}" is of the kind {kind.__name__}, which '
                    f"coopt cannot solve as it is: {remedy}"
                )

    def _in_disjuncts(self, component: Any) -> Iterator[Any]:
        """A disjunct that is in no disjunction holds if its indicator is fixed at True."""
        for disjunct in entries(component):
            if disjunct.indicator_var.fixed and disjunct.indicator_var.value:
                yield from self._accepted(disjunct)
            elif not disjunct.indicator_var.fixed:
                self._undecided.append(disjunct.name)


def kind_of(component: Any) -> Any:
    """Its `ctype`. An `Integral` that was added after discretisation is a complete expression."""
    if component.ctype.__name__ == "Integral":
        domain = type(component.parent_component().get_continuousset())
        domains = component.model().component_objects(domain)
        if all("scheme" in each.get_discretization_info() for each in domains):
            return pyo.Expression
    return component.ctype


def entries(component: Any) -> list[Any]:
    every = component.values() if component.is_indexed() else [component]
    return [entry for entry in every if getattr(entry, "active", True)]


def body(entry: Any) -> Any:
    return entry.body if entry.ctype is pyo.Constraint else entry


def variables_in(rows: Iterable[Any]) -> dict[int, Any]:
    return {id(variable): variable for row in rows for variable in identify_variables(body(row))}


def rows_outside(model: Any, blocks: list[Any]) -> Iterator[Row]:
    """The active objectives and constraints of `model` that lie in none of `blocks`."""
    inside = {id(block) for block in blocks}
    above = {id(parent) for block in blocks for parent in _parents(block)}
    for block in model.block_data_objects(active=True):
        if id(block) not in inside and inside.isdisjoint(map(id, _parents(block))):
            for row in block.component_data_objects(RESPONSES, active=True, descend_into=False):
                yield Row(row.name, id(row), variables_in([row]), id(block) in above)


def _parents(block: Any) -> Iterator[Any]:
    while (block := block.parent_block()) is not None:
        yield block


def _constrains(component: Any) -> bool:
    """Whether a component of another kind than `NAMED` may change the solution.

    Pyomo lets a user deactivate all that can. Sets, ports and the like cannot be deactivated.
    """
    if component.ctype is pyo.Suffix:  # "sosno" declares special ordered sets to an AMPL solver
        return bool(component.local_name == "sosno" and len(component))
    if component.ctype in (pyo.Block, pyo.ExternalFunction):
        return False
    meaningful = isinstance(component, ActiveComponent | pyo.Var | pyo.Expression)
    return meaningful and (not hasattr(component, "values") or bool(entries(component)))


def _look_up(block: Any, name: str) -> Any:
    try:
        return block.find_component(name)
    except (OSError, ValueError, TypeError):  # text that is no name in Pyomo's syntax
        return None
