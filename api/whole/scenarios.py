"""One discipline for each scenario, by mpi-sppy's convention for a scenario's Pyomo model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from coopt.coordinator.result import Result
from coopt.discipline_worker.discipline import Discipline
from coopt.protocol.errors import ProblemError
from coopt.whole.answer import answer_of
from coopt.whole.blocks import (
    Block,
    Part,
    discipline_of,
    form_of,
    idle_rows,
    local_parts,
    version_of,
)
from coopt.whole.function import BlockFunction, Form
from coopt.whole.operators import exponents_of
from coopt.whole.pyomo_source import PyomoSource, pyomo_source


@dataclass(frozen=True)
class Scenarios:
    creator: Callable[..., Any]
    keywords: Mapping[str, Any]
    count: int

    def discipline(self, name: str) -> Discipline:
        """The Pyomo model is dropped once it is converted."""
        scenario = self.creator(name, **self.keywords)
        source, block = _converted(scenario, name)
        model = source.model
        if fault := model.contradiction():
            raise ProblemError(f"{name}: {fault}")
        weight = model.sense * _probability(scenario, name, self.count)
        form, constants = form_of(model, block, model.offset, np.zeros(model.size, np.int64))
        function = _function(form, constants[_exponents(form)].tobytes())
        return discipline_of(model, block, function, constants, weight, version_of([block]))


def write_scenario(result: Result, scenario: Any, name: str) -> None:
    """The duals are those of the extensive form, so they carry the scenario's probability."""
    source, block = _converted(scenario, name)
    if result.versions[name].get("version") != version_of([block]):
        raise ProblemError(f'this model is not the scenario "{name}" that was solved')
    source.write_back(answer_of(source.model, [block], result, source.model.sense), scenario)


def _converted(scenario: Any, name: str) -> tuple[PyomoSource, Block]:
    nodes = getattr(scenario, "_mpisppy_node_list", None)
    if nodes is None:
        raise ProblemError(
            f"{name}: its model has no _mpisppy_node_list, so nothing says which variables the "
            "scenarios share: call mpi-sppy's attach_root_node, or attach its ScenarioNodes"
        )
    common = {str(node.name): [*node.nonant_vardata_list, *_supplements(node)] for node in nodes}
    every = [variable for own in common.values() for variable in own]
    if len(set(map(id, every))) < len(every):
        raise ProblemError(f"{name}: its nodes list a variable twice")
    fixed = [variable for variable in every if variable.fixed]
    for variable in fixed:
        variable.unfix()
    try:
        source = pyomo_source(scenario, name, every, named=False)
    finally:
        for variable in fixed:
            variable.fix()
    model, vertex = source.model, {id(v): k for k, v in enumerate(source.variables)}
    for variable in fixed:
        model.lower[vertex[id(variable)]] = model.upper[vertex[id(variable)]] = variable.value
    shared = [
        part
        for node, own in common.items()
        for part in local_parts(model, np.array([vertex[id(v)] for v in own], int), node, False)
    ]
    needed = model.needed_by(model.terms)
    local = np.setdiff1d(needed[needed < model.variables], [vertex[id(v)] for v in every])
    rows = np.union1d(model.terms.target[model.terms.target < model.objective], idle_rows(model))
    return source, Block(
        name,
        model.terms,
        needed[needed >= model.variables],
        local_parts(model, local, "variables", False),
        shared,
        [Part("constraints", rows)] if len(rows) else [],
        [],
    )


def _supplements(node: Any) -> list[Any]:
    """What mpi-sppy also holds equal among scenarios, but only in the extensive form."""
    return list(getattr(node, "nonant_ef_suppl_vardata_list", None) or ())


def _probability(scenario: Any, name: str, count: int) -> float:
    given: object = getattr(scenario, "_mpisppy_probability", None)
    if given is None or (isinstance(given, str) and given == "uniform"):
        return 1 / count
    if not (isinstance(given, Real) and 0 <= float(given) <= 1):
        raise ProblemError(f'{name}: _mpisppy_probability is {given!r}, not "uniform" or in [0, 1]')
    return float(given)


@lru_cache(maxsize=64)
def _exponents(form: Form) -> Any:
    """Which constants are exponents."""
    weights = [False] * sum(count for _, count in form.runs)
    numbers = [flag for shape, count in form.runs for flag in exponents_of(shape) * count]
    return np.array([*weights, *numbers, False])


@lru_cache(maxsize=64)
def _function(form: Form, exponents: bytes) -> BlockFunction:
    """No scenario sees the others, so every constant but an exponent is a parameter."""
    constants = np.zeros(len(_exponents(form)))
    constants[_exponents(form)] = np.frombuffer(exponents)
    return BlockFunction(form, constants, np.flatnonzero(~_exponents(form)))
