"""What an adapter tells of a model, whatever library it comes from."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from coopt.adapters.comparison import Reference
from coopt.adapters.parts import Part
from coopt.coordinator.setup.units import Inconvertible, conversion
from coopt.discipline_worker.discipline import MovingLimits
from coopt.discipline_worker.quantities import quantity
from coopt.discipline_worker.roles import Constraint, Objective, Size, Variable
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import ProblemError, near_name


@dataclass
class Selection:
    """The part of a model that one discipline uses, as far as it has been declared.

    An output is described as a `Variable`, and `couplings` are among the outputs. `given` holds
    the adapter's keywords as the user gave them.
    """

    owner: str
    parameters: Mapping[str, Any]
    given: Mapping[str, Any] = field(default_factory=dict)
    variables: list[Variable] = field(default_factory=list)
    outputs: dict[str, Variable] = field(default_factory=dict)
    couplings: set[str] = field(default_factory=set)

    @property
    def taken(self) -> list[str]:
        return [*(variable.name for variable in self.variables), *self.parameters]

    def start(self) -> dict[str, Any]:
        """The parameters, and each variable at its start (1 if it has none) inside its bounds."""
        point = dict(self.parameters)
        for variable in self.variables:
            checked = quantity(variable, self.owner)
            start = np.ones(checked.size) if checked.start is None else checked.start
            point[checked.name] = checked.shaped(np.clip(start, checked.lower, checked.upper))
        return point


@dataclass(frozen=True)
class Code:
    """What a `Discipline` calls. It must pickle, or say why it cannot.

    `reference` is what the function is compared with: None if it runs the user's model itself.
    `passed` is called once it has agreed with that.
    `part` is for a library whose models can be cut into several disciplines.
    """

    function: Callable[[dict[str, Any]], dict[str, Any]]
    jacobian: Callable[[dict[str, Any]], Any] | None = None
    derivatives: str = "finite-difference"
    reference: Reference | None = None
    part: Part | None = None
    limits: MovingLimits | None = None
    passed: Callable[[], None] | None = None
    vjp: Callable[[dict[str, Any], dict[str, Any]], Any] | None = None


class Model(Protocol):
    """A model by its own names. A name that it lacks raises `ProblemError`.

    It is opened with the `Selection` that is then filled: the listed variables first, then the
    outputs, then the remaining design variables.
    """

    @property
    def inputs(self) -> Collection[str]:
        """What is shared when no list says so: nothing, if it has design variables."""

    @property
    def responses(self) -> Collection[str]:
        """The model's own objectives and constraints."""

    @property
    def outputs(self) -> Collection[str]:
        """The continuous values that it computes."""

    def design_variables(self) -> list[Variable]:
        """What the model itself leaves to an optimiser, less what is selected already."""

    def variable(self, declared: Variable) -> Variable:
        """What the model knows of that input, in the declared units if any, with flat arrays."""

    def output(self, declared: Variable) -> Variable:
        """The size and the units of that output."""

    def role(self, output: Variable) -> Objective | Constraint:
        """The model's own use of one of its `responses`."""

    def code(self) -> Code: ...


def size_of(shape: Sequence[int]) -> Size:
    """The libraries keep a number as an array of one entry. We declare it with no size."""
    return None if tuple(shape) in ((), (1,)) else tuple(shape)


def plain(value: Any) -> Any:
    """A copy of a library's value, as `size_of` declares it."""
    array = np.array(np.real(value), dtype=np.float64)
    return array if size_of(array.shape) else array.item()


def unknown(owner: str, kind: str, name: str, candidates: Collection[str]) -> ProblemError:
    hint = near_name(name, candidates)
    if not hint:
        shown = ", ".join(list(candidates)[:12]) + (", ..." if len(candidates) > 12 else "")
        hint = f" (it has {shown or 'none'})"
    return ProblemError(f'{owner}: the model has no {kind} "{name}"{hint}')


def own_units(owner: str, declared: Variable, own: str | None) -> str | None:
    """The units of a value, for a library that converts none."""
    if declared.units and own and not _same_units(declared.units, own):
        raise ProblemError(
            f'{owner}: "{declared.name}" is declared in {declared.units}, but the model has it in '
            f'{own} and does not convert: declare units="{own}", or leave the units out'
        )
    return declared.units or own


def _same_units(first: str, second: str) -> bool:
    if first == second:
        return True
    try:
        change = conversion(first, second)
    except Inconvertible:
        return False
    return (change.factor, change.offset) == (1, 0)


def limited(output: Variable, lower: Floats, upper: Floats) -> Constraint:
    own = Constraint(output.name, output.size, units=output.units, scale=output.scale)
    if np.array_equal(lower, upper):
        return replace(own, equals=lower)
    return replace(own, lower=lower, upper=upper)
