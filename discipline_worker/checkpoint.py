"""What a worker keeps of a run at each accepted iterate.

The inner state is sealed (protocol/checkpoints.py). After a change to a `SCHEMA` that
`WorkerState` reaches, raise the number in its name: an older state then resumes as a warm start.
A new key that ends in `?` needs no new number.
"""

from typing import Any

from coopt.discipline_worker.scale_probe import InitialDerivatives
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.worker.newton import NewtonBlockState
from coopt.numerics.worker.sqp import SqpBlockState
from coopt.protocol.values import Named
from coopt.records import record


@record
class WorkerCheckpoint:
    round: int
    local: dict[str, Named]  # by discipline, in the user's units: a warm start for any batching
    solver: bytes | None  # a sealed `WorkerState`

    SCHEMA = "Worker: round local solver"


@record
class BatchSnapshot:
    names: tuple[str, ...]
    first_scale: Floats  # of the local variables, with which the start was evaluated
    scale: Floats
    floor: Floats  # of the scales
    row_scale: Floats
    initial: InitialDerivatives | None
    block: NewtonBlockState | SqpBlockState | None
    differences: dict[str, Any] | None  # with the keys that derivatives/saved.py declares
    origin: Floats | None = None  # of all the variables, the shared ones too
    pinned: Floats | None = None  # 1 for a free local variable whose bounds are widened
    previous: Floats | None = None  # where the steps came from, which decides a kink's probe

    SCHEMA = (
        "Batch: names first_scale scale floor row_scale initial block differences origin? pinned? "
        "previous?"
    )


@record
class WorkerState:
    batches: tuple[BatchSnapshot, ...]

    SCHEMA = "Batches-2: batches"
