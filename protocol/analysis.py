"""The messages of an analysis. docs/messages.md describes them.

Values are in the merged units, and not scaled.
"""

import numpy as np
from numpy.typing import NDArray

from coopt.protocol.conversation import Prepare
from coopt.protocol.declarations import Floats, Quantity
from coopt.protocol.verdicts import Violation
from coopt.records import record

# The coarsest relative rounding that counts as noise: that of four digits.
MAX_ROUNDING = 1e-3


@record
class Free:
    """A local variable that may move."""

    discipline: str
    name: str
    entry: int | None  # in C order. None for all

    SCHEMA = "Free: discipline name entry"


@record
class Hold:
    """Begin an analysis, with the local variables at their start. Reply: `Holding`."""

    problem: Prepare
    free: tuple[Free, ...]
    reached: tuple[str, ...]  # the disciplines that a free variable affects

    SCHEMA = "Hold: problem free reached"


@record
class Equality:
    """An equality constraint of a reached discipline."""

    discipline: str
    name: str | None  # None if it is not offered
    count: int  # of its entries that are equalities

    SCHEMA = "Equality: discipline name count"


@record
class Holding:
    free: dict[str, Quantity]  # by discipline: its free entries, with their bounds and start
    equalities: tuple[Equality, ...]
    clipped: dict[str, tuple[str, ...]]  # local variables that start outside bounds, if offered

    SCHEMA = "Holding: free equalities clipped"


@record
class Block:
    rows: NDArray[np.int64]  # among the entries that a discipline produces
    columns: NDArray[np.int64]  # among the shared entries that it reads

    SCHEMA = "Block: rows columns"


@record
class Evaluate:
    """Run these disciplines once. Reply: `Evaluated`."""

    runs: dict[str, Floats]  # the shared entries that each one reads
    free: dict[str, Floats]  # new values of its free local entries
    jacobians: dict[str, Block]  # at its latest run, if that needs no finite differences

    SCHEMA = "Evaluate: runs free jacobians"


@record
class Evaluated:
    couplings: dict[str, Floats]  # by discipline: the entries that it produces
    noise: dict[str, float]  # their relative rounding, where they have few digits
    failures: dict[str, str]  # in place of its couplings
    jacobians: dict[str, Floats]
    objective: float | None  # of the worker's latest runs, once each discipline has had one

    SCHEMA = "Evaluated: couplings noise failures jacobians objective"


@record
class Balance:
    """What the latest runs give for the links and the offered equalities. Reply: `Balanced`."""

    SCHEMA = "Balance:"


@record
class Measured:
    values: Floats
    noise: Floats

    SCHEMA = "Measured: values noise"


@record
class Balanced:
    links: Measured | None  # the worker's sums, by the entries that have a limit
    equalities: Measured | None  # less their limits. Both are None until all have had a run
    magnitudes: Floats  # of those equalities

    SCHEMA = "Balanced: links equalities magnitudes"


@record
class BeginTrim:
    """Until `EndTrim`, have `Prepare` pose the equalities alone. Reply: `Noted`."""

    SCHEMA = "BeginTrim:"


@record
class EndTrim:
    """Hold the free local variables at the last accepted iterate, if any. Reply: `Noted`."""

    SCHEMA = "EndTrim:"


@record
class Conclude:
    """List the constraints that the latest runs break. Reply: `Concluded`."""

    level: float  # the violation that is allowed, relative to a limit's magnitude
    trimmed: bool  # whether the reached disciplines' equalities are known to be met

    SCHEMA = "Conclude: level trimmed"


@record
class Concluded:
    violations: tuple[Violation, ...]
    unmet: tuple[Equality, ...]

    SCHEMA = "Concluded: violations unmet"


REQUESTS = (Hold, Evaluate, Balance, BeginTrim, EndTrim, Conclude)
MESSAGES = (*REQUESTS, Holding, Evaluated, Balanced, Concluded)
