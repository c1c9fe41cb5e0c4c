"""What an adapter tells of a model, whatever library it comes from."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from coopt.discipline_worker.roles import Constraint, Objective, Size, Variable
from coopt.protocol.errors import ProblemError, near_name


@dataclass(frozen=True)
class Selection:
    """The part of a model that one discipline uses. An output is described as a `Variable`."""

    variables: Sequence[Variable]
    parameters: Mapping[str, Any]
    outputs: Sequence[Variable]


@dataclass(frozen=True)
class Code:
    """What a `Discipline` calls. It must pickle, or say why it cannot."""

    function: Callable[[dict[str, Any]], dict[str, Any]]
    jacobian: Callable[[dict[str, Any]], Any] | None = None
    derivatives: str = "finite-difference"


class Model(Protocol):
    """A model by its own names. A name that it lacks raises `ProblemError`."""

    @property
    def design_variables(self) -> Collection[str]:
        """What the model itself says that an optimiser chooses, if it says so."""

    @property
    def inputs(self) -> Collection[str]:
        """Every continuous value that may be set."""

    @property
    def responses(self) -> Collection[str]:
        """The model's own objectives and constraints."""

    @property
    def outputs(self) -> Collection[str]:
        """Every continuous value that it computes."""

    def variable(self, declared: Variable) -> Variable:
        """What the model knows of that input, in the declared units if any, with flat arrays."""

    def output(self, name: str, units: str | None) -> Variable:
        """The size and the units of that output."""

    def role(self, name: str, units: str | None) -> Objective | Constraint:
        """The model's own use of one of its `responses`."""

    def code(self, selection: Selection) -> Code: ...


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


def own_units(owner: str, name: str, declared: str | None, own: str | None) -> str | None:
    """The units of a value, for a library that converts none."""
    if declared and own and declared != own:
        raise ProblemError(
            f'{owner}: "{name}" is declared in {declared}, but the model has it in {own} and does '
            f'not convert: declare units="{own}", or leave the units out'
        )
    return declared or own
