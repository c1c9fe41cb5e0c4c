"""Describes an FMU from its model description."""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from fmpy.simulation import settable_in_initialization_mode, settable_in_instantiated

from coopt.adapters.comparison import Reference
from coopt.adapters.fmu_derivatives import FMUJacobian, has_derivatives
from coopt.adapters.fmu_description import (
    STRUCTURAL,
    attribute,
    checked_path,
    count,
    read_description,
)
from coopt.adapters.fmu_function import FMUFunction
from coopt.adapters.model import Code, Selection, own_units, size_of, unknown
from coopt.discipline_worker.quantities import quantity
from coopt.discipline_worker.roles import Constraint, Objective, Variable
from coopt.protocol.errors import ProblemError

CONTINUOUS = ("Real", "Float32", "Float64")
NOT_NUMBERS = ("String", "Binary", "Clock")
# FMI 1 and 2 have no arrays, and list a Modelica array's entries as `x[1]` or `x[1,2]`.
ENTRY = re.compile(r"(.+)\[(\d+(?:, ?\d+)*)\]")
# Two simulations may differ by this fraction, where a solver inside starts from its last solution.
NOISE = 1e-3


class FMUModel:
    """A name stands for one of the FMU's variables, or for the entries of an array together."""

    responses: Sequence[str] = ()

    def __init__(self, source: Any, selection: Selection, stop_time: float | None) -> None:
        self.owner = selection.owner
        self.selection = selection
        self.path = checked_path(self.owner, source() if callable(source) else source)
        self.description = read_description(self.owner, self.path, selection.parameters)
        self.stop_time = self._stop_time(stop_time)
        variables = self.description.modelVariables
        self.arrays = {variable.name: np.array([variable]) for variable in variables}
        self.arrays |= _arrays(variables)
        continuous = [
            variable for variable in variables if variable.type in CONTINUOUS and count(variable)
        ]
        self.inputs, self.outputs = (
            list(dict.fromkeys(self._array_name(v) for v in continuous if v.causality == causality))
            for causality in ("input", "output")
        )

    def design_variables(self) -> list[Variable]:
        return []

    def variable(self, declared: Variable) -> Variable:
        entries = self._settable(declared.name)
        for entry in entries:
            if entry.type not in CONTINUOUS or entry.causality == STRUCTURAL:
                kind = "structural" if entry.causality == STRUCTURAL else f"of type {entry.type}"
                raise ProblemError(
                    f'{self.owner}: "{declared.name}" is {kind} in the model, so it can only be a '
                    "parameter"
                )
        start, nominal = _numbers(entries, "start", np.nan), _numbers(entries, "nominal", np.nan)
        return Variable(
            declared.name,
            self._size(declared.name),
            start=None if np.isnan(start).any() else start,
            lower=_numbers(entries, "min", -np.inf),
            upper=_numbers(entries, "max", np.inf),
            units=own_units(self.owner, declared, attribute(entries[0], "unit")),
            scale=np.abs(nominal) if (np.abs(nominal) > 0).all() else None,
        )

    def output(self, declared: Variable) -> Variable:
        name = declared.name
        if name not in self.arrays or self.arrays[name].flat[0].type in NOT_NUMBERS:
            raise unknown(self.owner, "numeric output", name, self.outputs)
        units = own_units(self.owner, declared, attribute(self.arrays[name].flat[0], "unit"))
        return Variable(name, self._size(name), units=units)

    def role(self, output: Variable) -> Objective | Constraint:
        raise unknown(self.owner, "objective or constraint", output.name, ())

    def code(self) -> Code:
        selection = self.selection
        for name, given in selection.parameters.items():
            size = sum(map(count, self._settable(name)))
            if np.size(given) != size:
                raise ProblemError(f'{self.owner}: "{name}" takes {size} values, not {given!r}')
        function = FMUFunction(
            self.path,
            self.description,
            self.stop_time,
            {variable.name: self._settable(variable.name) for variable in selection.variables},
            {name: self._settable(name) for name in selection.parameters},
            {name: list(self.arrays[name].flat) for name in selection.outputs},
        )
        variables = [quantity(variable, self.owner) for variable in selection.variables]
        jacobian = FMUJacobian(function, variables) if has_derivatives(function) else None
        return Code(function, jacobian, reference=self._reference(function))

    def _reference(self, function: FMUFunction) -> Reference:
        """An FMU may keep data outside its instances, which a later evaluation would then see."""
        start = self.selection.start()

        def second_run(inputs: dict[str, Any]) -> dict[str, Any]:
            function(inputs)
            return function(inputs)

        advice = "the FMU carries data from one instance to the next: export it without that"
        return Reference(start, partial(function.plainly, start), advice, NOISE, True, second_run)

    def _stop_time(self, given: Any) -> float:
        experiment = self.description.defaultExperiment
        start = float(getattr(experiment, "startTime", None) or 0)
        if given is None:
            own = float(getattr(experiment, "stopTime", None) or start)
            return own if own > start else start + 1  # outputs may be stale until a step is taken
        if not isinstance(given, int | float) or not start < given < math.inf:
            raise ProblemError(
                f"{self.owner}: stop_time takes a time after {start:g}, not {given!r}"
            )
        return float(given)

    def _array_name(self, variable: Any) -> str:
        entry = ENTRY.fullmatch(variable.name)
        alike = entry and {
            (v.causality, v.type) for v in self.arrays.get(entry[1], np.empty(0)).flat
        }
        return str(entry[1] if entry and alike and len(alike) == 1 else variable.name)

    def _size(self, name: str) -> Any:
        return size_of(self.arrays[name].flat[0].shape or self.arrays[name].shape)

    def _settable(self, name: str) -> list[Any]:
        if name not in self.arrays:
            known = [known for known, array in self.arrays.items() if self._can_set(array.flat[0])]
            raise unknown(self.owner, "input or parameter", name, known)
        if not all(map(self._can_set, self.arrays[name].flat)):
            raise ProblemError(
                f'{self.owner}: the model computes "{name}" or holds it constant, so it cannot be '
                "set: declare it as an output"
            )
        return list(self.arrays[name].flat)

    def _can_set(self, variable: Any) -> bool:
        if self.description.fmiVersion == "1.0":
            return variable.start is not None and variable.variability != "constant"
        return bool(settable_in_instantiated(variable) or settable_in_initialization_mode(variable))


def _arrays(variables: Sequence[Any]) -> dict[str, Any]:
    """The variables whose names index a whole array, by its name."""
    indexed: dict[str, dict[tuple[int, ...], Any]] = {}
    for variable in variables:
        if entry := ENTRY.fullmatch(variable.name):
            indexed.setdefault(entry[1], {})[tuple(map(int, entry[2].split(",")))] = variable
    arrays = {}
    for name, entries in indexed.items():
        shape = [len(set(axis)) for axis in zip(*entries, strict=False)]
        if math.prod(shape) == len(entries):
            arrays[name] = np.array([entries[place] for place in sorted(entries)]).reshape(shape)
    return arrays


def _numbers(entries: Sequence[Any], key: str, default: float) -> Any:
    """An attribute for every value. FMI 3 gives an array one number, or one for each value."""
    parts = []
    for entry in entries:
        text = attribute(entry, key)
        values = default if text is None else np.array(str(text).split(), dtype=np.float64)
        parts.append(np.full(count(entry), values))
    return np.concatenate(parts)


open_model = FMUModel
