"""The master's inner state: what lets a run go on through the very iterates that it would have had.

A checkpoint holds it as sealed bytes (protocol/checkpoints.py). After a change to a `SCHEMA` that
`MasterState` reaches, raise the number in its name: an older state then resumes as a warm start.
A new key that ends in `?` needs no new number.
"""

import math

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.newton_steps import NewtonState
from coopt.numerics.master.sqp_steps import SqpState
from coopt.numerics.nlp.measures import Merit
from coopt.records import comparable, record


@record
class ScalingState:
    """Arrays are by shared entry, in the user's units."""

    start: Floats
    first_scale: Floats  # with which the start was evaluated
    scale: Floats
    floor: Floats  # of the scales
    objective_scale: float
    link_scale: Floats
    origin: Floats | None = None
    pinned: Floats | None = None  # 1 for a free entry whose bounds are widened

    SCHEMA = "Scaling: start first_scale scale floor objective_scale link_scale origin? pinned?"


@record
class MethodState:
    """All but `steps` belong to the methods of DeMiguel and Nogales."""

    steps: NewtonState | SqpState
    safeguarded: bool = False  # whether the last step was `schur`'s
    solved: bool | None = None  # `bilevel`: whether the iterate solves the subproblems
    fallen_back: bool = False  # `bilevel`: whether it has given up its own steps
    recent_merits: tuple[Merit, ...] = ()  # `gauss-seidel`: of the last iterates
    recent_errors: tuple[float, ...] = ()
    kept_errors: tuple[float, ...] = ()  # `gauss-seidel`: after the last steps of its own

    SCHEMA = "Method: steps safeguarded solved fallen_back recent_merits recent_errors kept_errors"


@comparable
class Progress:
    """Since the method was last begun."""

    restarts: int = 0  # before that, for drifting scales
    steps: int = 0
    least_error: float = math.inf
    waited: int = 0  # steps since the least error was last halved
    nudged: bool = False  # whether a saddle is ruled out: by a restart beside it, or earlier

    SCHEMA = "Progress: restarts steps least_error waited nudged?"


@record
class MasterState:
    scaling: ScalingState
    method: MethodState
    progress: Progress

    SCHEMA = "Master-2: scaling method progress"
