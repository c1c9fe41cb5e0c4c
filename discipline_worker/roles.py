"""Variables, and the roles that a discipline's outputs play.

These only record what the user wrote, with None for what was left out. A `Discipline` checks
them, so that an error can name it.
"""

from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

Size = int | tuple[int, ...] | None


@dataclass(frozen=True, eq=False)
class Variable:
    """An input that the optimiser chooses: a float, or an array of the shape `size`.

    `start`, the bounds and `scale` (a typical magnitude) are one number or one for each entry.
    Equal bounds fix the variable. No function is ever called outside the bounds.

    With `choices`, each entry of the answer is one of those numbers, and with `integer` a whole
    number. The function is also called with values in between.
    """

    name: str
    size: Size = None
    _: KW_ONLY
    start: ArrayLike | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    units: str | None = None
    scale: ArrayLike | None = None
    choices: ArrayLike | None = None
    integer: bool = False

    HASHED_AS = "Variable: name size start lower upper units scale"


@dataclass(frozen=True, eq=False)
class Objective:
    """A term of the sum that is minimised. A negative `weight` maximises it."""

    name: str
    _: KW_ONLY
    weight: float = 1
    priority: int = 1
    units: str | None = None

    HASHED_AS = "Objective: name weight priority units"


@dataclass(frozen=True, eq=False)
class Constraint:
    """Limits on an output of this discipline."""

    name: str
    size: Size = None
    _: KW_ONLY
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    equals: ArrayLike | None = None
    units: str | None = None
    scale: ArrayLike | None = None

    HASHED_AS = "Constraint: name size lower upper equals units scale"


@dataclass(frozen=True, eq=False)
class Coupling:
    """This discipline computes the shared `variable`, as its output of the same name."""

    variable: Variable

    HASHED_AS = "Coupling: variable"

    @property
    def name(self) -> str:
        return self.variable.name


@dataclass(frozen=True, eq=False)
class Link:
    """Limits on the sum of the outputs of this name, over disciplines, each times its `weight`."""

    name: str
    size: Size = None
    _: KW_ONLY
    weight: float = 1
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    equals: ArrayLike | None = None
    units: str | None = None
    scale: ArrayLike | None = None

    HASHED_AS = "Link: name size weight lower upper equals units scale"


Role = Objective | Constraint | Coupling | Link
