"""The messages that ask how an optimum changes. docs/messages.md describes them.

The workers stand at the optimum. A worker's *border* is as in the interior-point loop, and vectors
on it are scaled.
"""

from typing import Literal

from coopt.protocol.declarations import Floats
from coopt.protocol.values import Named
from coopt.records import record

Moved = Literal["value", "lower", "upper", "equals"]


@record
class CollectOptimum:
    """As `Collect`, with the prices of fixed variables, which may cost runs. Reply: `Collected`."""

    lower: Floats  # of every entry of `Prepare.shared`, as declared and merged, before any change
    upper: Floats

    SCHEMA = "CollectOptimum: lower upper"


@record
class OpenOptimum:
    """Sort the limits into active and inactive. Reply: `OptimumOpened`."""

    lower: Floats  # as in `CollectOptimum`
    upper: Floats
    hessians: bool  # whether to take them now, by differences where a discipline has none

    SCHEMA = "OpenOptimum: lower upper hessians"


@record
class OptimumOpened:
    failure: str
    gradient: Floats  # of the Lagrangian, by the free shared entries
    doubtful: bool  # whether a limit has both a small gap and a small price
    noise: float  # the largest of a discipline's Lagrangian, relative to its terms

    SCHEMA = "OptimumOpened: failure gradient doubtful noise"


@record
class Shift:
    """One entry of a parameter, or the limits of one entry of a variable or a constraint."""

    discipline: str
    role: Literal["parameter", "variable", "constraint"]
    name: str
    entry: int  # in C order

    SCHEMA = "Shift: discipline role name entry"


@record
class Perturb:
    """Raise all of these at the rate 1, in the user's units. Reply: `Perturbed`."""

    shifts: tuple[Shift, ...]
    shared: str | None  # a shared variable. Only a fixed one moves the models
    entry: int  # of that
    design: bool  # whether `Aim` will follow

    SCHEMA = "Perturb: shifts shared entry design"


@record
class Lever:
    """What a further solve needs to know of a shift that has an effect."""

    shift: Shift | None  # None for the shared entry
    moved: Moved
    value: float
    length: float  # the magnitude that a step is relative to
    lowest: float  # that it may be moved to
    highest: float
    resolution: float  # of a program's deck, or 0

    SCHEMA = "Lever: shift moved value length lowest highest resolution"


@record
class Perturbed:
    failure: str
    objective: float  # this worker's part of the optimum's slope, scaled. NaN if it is unknown
    levers: tuple[Lever, ...]
    exact: bool  # whether it has the derivatives that `Aim` needs

    SCHEMA = "Perturbed: failure objective levers exact"


@record
class FactorActive:
    """As `Factor`, with active limits as equalities and no others. Reply: `Reduction`."""

    unknown: Floats  # by the shared entries and the links: 1 where the master solves for it, else 0
    regularisation: float
    careful: bool

    SCHEMA = "FactorActive: unknown regularisation careful"


@record
class Aim:
    """Begin to solve for the last `Perturb`'s derivatives. Reply: `Missed`."""

    known: Floats  # by the shared entries and the links: the steps that are prescribed, else 0
    settling: bool  # solve for the step to the exact optimum instead

    SCHEMA = "Aim: known settling"


@record
class Improve:
    """Add this step on the border, and the local one that goes with it. Reply: `Missed`."""

    step: Floats

    SCHEMA = "Improve: step"


@record
class Missed:
    """The residuals of the solution so far."""

    response: Floats  # the Lagrangian's gradient by the shared entries, then the links' values
    remainder: Floats  # the local residual, reduced onto the border
    residual: float  # the largest local one
    size: float  # the solution's largest local entry

    SCHEMA = "Missed: response remainder residual size"


@record
class Revise:
    """Let limits change sides as the solution asks. Reply: `Revised`.

    "reset" goes back to the first sorting, and "release" lets the weakly active limits go.
    """

    how: Literal["settle", "follow", "reset", "release"]
    size: float  # the solution's largest entry

    SCHEMA = "Revise: how size"


@record
class Revised:
    changed: bool  # if so, `FactorActive` is due
    weak: bool  # whether a weakly active limit is moved, or with "release" whether there is any
    local: dict[str, Named]  # with "follow": the derivatives by discipline, of offered names only

    SCHEMA = "Revised: changed weak local"


MESSAGES = (
    CollectOptimum,
    OpenOptimum,
    OptimumOpened,
    Perturb,
    Perturbed,
    FactorActive,
    Aim,
    Improve,
    Missed,
    Revise,
    Revised,
)
