"""A discipline as the user declares it."""

import copy
import math
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from pathlib import Path
from types import UnionType
from typing import Any

from coopt.discipline_worker.layout import Layout
from coopt.discipline_worker.quantities import checked_name
from coopt.discipline_worker.roles import Coupling, Role, Variable
from coopt.protocol.errors import DisciplineError, ProblemError, near_name

Function = Callable[[dict[str, Any]], Any]
Weighted = Callable[[dict[str, Any], dict[str, Any]], Any]
# From the parameters, the limits that depend on them, under such keys as "constraint upper NAME".
MovingLimits = Callable[[dict[str, Any]], Mapping[str, Any]]

TRACED = ("casadi", "jax")
DERIVATIVES = ("finite-difference", "complex-step", *TRACED)
# A Jacobian costs a linear solve for each row or for each column. With this many of both, it costs
# more than an iteration's products and the further runs that go with them.
LARGE_JACOBIAN = 100


class Discipline:
    """One department's model: `function(inputs) -> outputs`, both dicts by name.

    The coordinator holds the `shared` variables, and the `local` ones stay with this discipline.
    `outputs` gives outputs their roles; one with none is only reported. `parameters` are constants
    among the inputs. `rename={model's name: problem's name}` applies to the declarations and the
    result, while the function, its derivatives and its parameters keep the model's names.

    Derivatives come from `jacobian`, `vjp` and `hessian` where given, else as `derivatives` says.
    `step` (relative to each variable's magnitude) and `jobs` steer finite differences. With
    `journal`, each evaluation is kept in the run folder. `version` labels the model in the result.

    `cost` is the seconds that a run takes, roughly. `approximation` is a cheap function, discipline
    or discipline file with the same inputs and outputs. Either may save runs of this one.
    """

    def __init__(
        self,
        name: str,
        function: Function,
        *,
        shared: Iterable[Variable] = (),
        local: Iterable[Variable] = (),
        outputs: Iterable[Role] = (),
        parameters: Mapping[str, Any] | None = None,
        jacobian: Function | bool | None = None,
        vjp: Weighted | None = None,
        hessian: Weighted | None = None,
        derivatives: str = "finite-difference",
        step: float | None = None,
        jobs: int = 1,
        journal: bool = False,
        rename: Mapping[str, str] | None = None,
        version: str | None = None,
        cost: float | None = None,
        approximation: "Approximation | None" = None,
    ) -> None:
        self.name = checked_name(name, "a discipline")
        self.function = function
        self.shared: tuple[Variable, ...] = self._listed(shared, "shared", Variable)
        self.local: tuple[Variable, ...] = self._listed(local, "local", Variable)
        self.outputs: tuple[Role, ...] = self._listed(outputs, "outputs", Role)
        self.parameters = self._mapping(parameters, "parameters")
        self.jacobian = jacobian or None
        self.vjp = vjp
        self.hessian = hessian
        self.derivatives = derivatives
        self.step = step
        self.jobs = jobs
        self.journal = journal
        self.rename: dict[str, str] = self._mapping(rename, "rename")
        self.version = None if version is None else str(version)
        self.cost = cost
        self.approximation: Approximation | None = approximation
        if isinstance(approximation, str | os.PathLike):
            self.approximation = Path(approximation).absolute()
        self._build: Callable[[], Discipline] | None = None
        self._evaluator: Any = None  # an `Evaluator` that takes the place of the function
        self._limits: MovingLimits | None = None
        self._check_settings()
        self._layout = Layout(name, self.shared, self.local, self.outputs, self.rename)
        for clash in self.parameters.keys() & self._layout.model_inputs.shapes.keys():
            raise ProblemError(f'{name}: the name "{clash}" is both a parameter and a variable')

    @classmethod
    def deferred(cls, name: str, build: Callable[[], "Discipline"]) -> "Discipline":
        """A discipline that only the worker that owns it builds, so each loads its own data."""
        discipline = cls(name, build)  # type: ignore[arg-type]
        discipline._build = build
        return discipline

    def __repr__(self) -> str:
        return f"Discipline({self.name!r})"

    def _listed(self, given: Iterable[Any], field: str, kind: type | UnionType) -> tuple[Any, ...]:
        wanted = "Variable" if kind is Variable else "Objective, Constraint, Coupling or Link"
        if not isinstance(given, Iterable) or isinstance(given, str):
            raise ProblemError(f"{self.name}: {field} takes a list of {wanted}, not {given!r}")
        members = tuple(given)
        for member in members:
            if not isinstance(member, kind):
                raise ProblemError(f"{self.name}: {field} holds {member!r}, which is no {wanted}")
            if isinstance(member, Coupling) and not isinstance(member.variable, Variable):
                raise ProblemError(
                    f"{self.name}: Coupling takes the shared Variable, not {member.variable!r}"
                )
        return members

    def _mapping(self, given: Mapping[str, Any] | None, field: str) -> dict[str, Any]:
        if given is not None and not isinstance(given, Mapping):
            raise ProblemError(f"{self.name}: {field} takes a dict by name, not {given!r}")
        return dict(given or {})

    def _check_settings(self) -> None:
        name = self.name
        if not callable(self.function):
            raise ProblemError(f"{name}: its function is {self.function!r}, which cannot be called")
        if not (self.jacobian in (None, True) or callable(self.jacobian)):
            raise ProblemError(f"{name}: jacobian takes a function or True, not {self.jacobian!r}")
        for field, code in (("vjp", self.vjp), ("hessian", self.hessian)):
            if not (code is None or callable(code)):
                raise ProblemError(f"{name}: {field} takes a function, not {code!r}")
        if self.derivatives not in DERIVATIVES:
            raise ProblemError(
                f'{name}: derivatives="{self.derivatives}" is unknown'
                f"{near_name(self.derivatives, DERIVATIVES)}: choose from {', '.join(DERIVATIVES)}"
            )
        if self.derivatives in TRACED and (self.jacobian or self.vjp or self.hessian):
            raise ProblemError(
                f'{name}: derivatives="{self.derivatives}" gives the Jacobian and the Hessian: '
                "leave out jacobian, vjp and hessian, or derivatives"
            )
        step: object = self.step
        if step is not None and not (isinstance(step, Real) and 0 < float(step) < math.inf):
            raise ProblemError(f"{name}: step takes a positive number, not {step!r}")
        if not isinstance(self.jobs, int) or self.jobs < 1:
            raise ProblemError(f"{name}: jobs takes an int of 1 or more, not {self.jobs!r}")
        cost: object = self.cost
        is_seconds = cost is not True and isinstance(cost, Real) and 0 < float(cost) < math.inf
        if not (cost is None or is_seconds):
            raise ProblemError(f"{name}: cost takes a positive number of seconds, not {cost!r}")
        cheap: object = self.approximation
        if not (cheap is None or callable(cheap) or isinstance(cheap, Discipline | Path)):
            raise ProblemError(
                f"{name}: approximation takes a function, a Discipline or the path of a discipline "
                f"file, not {cheap!r}"
            )


Approximation = Function | Discipline | str | os.PathLike[str]


def layout_of(discipline: Discipline) -> Layout:
    return discipline._layout


def is_deferred(discipline: Discipline) -> bool:
    return discipline._build is not None


def prefers_products(discipline: Discipline) -> bool:
    """Whether a few calls of its `vjp` are cheaper than a whole Jacobian."""
    layout = discipline._layout
    large = min(layout.inputs.size, layout.outputs.size) >= LARGE_JACOBIAN
    return discipline.vjp is not None and (large or not discipline.jacobian)


def has_hessian(discipline: Discipline) -> bool:
    return discipline.hessian is not None or discipline.derivatives in TRACED


def built(discipline: Discipline) -> Discipline:
    """The discipline itself, or what a deferred one builds, under the deferred one's name."""
    if discipline._build is None:
        return discipline
    name = discipline.name
    try:
        made = discipline._build()
    except (ProblemError, DisciplineError):
        raise
    except Exception as error:
        raise DisciplineError(f"{name}: its build() raised {type(error).__name__}", name) from error
    if not isinstance(made, Discipline):
        raise ProblemError(f"{discipline.name}: its build() returned {made!r}, not a Discipline")
    made = copy.copy(built(made))
    made._layout = copy.copy(made._layout)
    made.name = made._layout.name = discipline.name
    return made
