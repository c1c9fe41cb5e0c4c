"""The messages that set a run up and collect its results, whatever its method.

Values here are in the user's units. docs/messages.md gives their order.
"""

import json
from dataclasses import field
from typing import Any

from coopt.protocol.binding import Binding
from coopt.protocol.declarations import Floats, Quantity
from coopt.protocol.forms import by_key
from coopt.protocol.values import Named, from_plain, to_plain
from coopt.records import comparable, record


@record
class LocalResult:
    """A discipline's private results. A worker started apart never sends them."""

    discipline: str
    local: Named
    outputs: Named
    multipliers: Named
    units: dict[str, str] = field(default_factory=dict)  # of the local variables that have some
    objectives: tuple[dict[str, Any], ...] = ()  # each one's name, weight and units
    binding: tuple[Binding, ...] = ()

    SCHEMA = "LocalResult: discipline local outputs multipliers units objectives binding"

    def to_json(self) -> str:
        return json.dumps(
            to_plain(by_key(self)) | {"binding": [by_key(limit) for limit in self.binding]},
            allow_nan=False,
        )

    @classmethod
    def from_json(cls, text: str) -> "LocalResult":
        """Read only the fields that a warm start needs."""
        stored = json.loads(text)
        local, outputs, prices = (
            from_plain(stored[k], k, 1) for k in ("local", "outputs", "multipliers")
        )
        return cls(stored["discipline"], local, outputs, prices)


@record
class Earlier:
    """What an earlier result holds of one discipline, for a warm start."""

    discipline: str
    sensitivities: Named
    local: LocalResult | None

    SCHEMA = "Earlier: discipline sensitivities local"


@comparable
class Conversion:
    """A value v in the units `source` is `factor`·v + `offset` in the merged units `target`."""

    source: str
    target: str
    factor: float
    offset: float

    SCHEMA = "Conversion: source target factor offset"


@record
class Prepare:
    """Begin a run. Reply: `Prepared`."""

    method: str
    options: dict[str, Any]
    newton: bool  # whether steps are interior-point Newton steps, and not SQP steps
    alone: bool  # whether each discipline is a batch of its own
    tolerance: float
    round: int  # the number of this request, by which both sides stamp their snapshots
    shared: tuple[Quantity, ...]  # this worker's, merged
    links: tuple[Quantity, ...]  # likewise
    shared_names: tuple[str, ...]  # of the whole problem, which no output may take
    earlier: tuple[Earlier, ...] | None  # None for a cold start
    conversions: tuple[Conversion, ...] = ()  # for each quantity that it has in other units

    SCHEMA = (
        "Prepare: method options newton alone tolerance round shared links shared_names earlier "
        "conversions"
    )


@record
class Prepared:
    recalled: int | None  # the round of the snapshot from which it can resume exactly, if any

    SCHEMA = "Prepared: recalled"


@record
class Sweep:
    """Run these producers once, for their couplings' starting values. Reply: `Swept`."""

    disciplines: tuple[str, ...]
    known: dict[str, Floats]

    SCHEMA = "Sweep: disciplines known"


@record
class Swept:
    couplings: dict[str, Floats]

    SCHEMA = "Swept: couplings"


@record
class Place:
    """Evaluate at the start, or restore the snapshot if `exact`. Reply: `Placed`."""

    start: Floats  # of every entry of `Prepare.shared`
    scale: Floats
    floor: Floats  # lower limits on the scales, from a scale probe; 0 where there is none
    exact: bool

    SCHEMA = "Place: start scale floor exact"


@record
class Placed:
    """Magnitudes at the start, from which the objective and the links are scaled."""

    objective: float
    local_slope: float  # the objective's largest scaled local derivative, as a power of two
    gradient: Floats  # of the objective, by the free scaled shared entries
    influence: Floats  # of those entries: their shares of the gradients of the worker's values
    produced: Floats  # the magnitudes of the couplings that it computes; 0 for other entries
    links: Floats
    link_slopes: Floats  # the squared norms of their gradients

    SCHEMA = "Placed: objective local_slope gradient influence produced links link_slopes"


@record
class Scale:
    """The scale factors that all workers must agree on. Reply: `Scaled`."""

    objective: float
    shared: Floats  # the final scale of each free shared entry
    links: Floats
    shares: Floats  # for each free shared entry, 1 over the disciplines that name it

    SCHEMA = "Scale: objective shared links shares"


@record
class Scaled:
    """The method's own requests may follow."""

    SCHEMA = "Scaled"


@record
class Review:
    """Compare the scaling with what the last accepted iterate suggests. Reply: `Reviewed`."""

    restart: bool  # take that iterate as the start: `Place` and `Scale` follow
    size: float = 0.0  # if not 0, shrink local scales until no gradient's terms exceed this

    SCHEMA = "Review: restart size"


@record
class Reviewed:
    """The largest factors by which scales would change, as powers of two."""

    variables: float
    rows: float
    shrunken_rows: float  # among the rows that have shrunk, for which the tolerance is too lax

    SCHEMA = "Reviewed: variables rows shrunken_rows"


@record
class ProbeScales:
    """Look for progress that poor scaling hides at the last iterate. Reply: `ScalesProbed`.

    Everything is scaled, and the Lagrangian includes only the constraints that have a multiplier.
    """

    target: float  # the optimality tolerance, or more where noise limits the gradients' accuracy
    gain: float  # the least decrease of the Lagrangian that justifies a restart

    SCHEMA = "Gauge: target gain"


@record
class ScalesProbed:
    widened: bool  # whether a restart would raise a local variable's scale
    swing: float  # the largest |x|·`terms` of a local variable x
    tiny_limits: float  # the most that a limit far below the scales adds to the Lagrangian
    differenced: bool  # whether any of its derivatives come from finite differences
    slope: Floats  # of the Lagrangian, by the free shared entries
    terms: Floats  # the summed magnitudes of that gradient's terms, now or at the start

    SCHEMA = "Gauged: widened swing tiny_limits differenced slope terms"


@record
class TryProbePoint:
    """After `ProbeScales`: evaluate at a probe point. Reply: `ProbePointTried`."""

    move: Floats  # of the free shared entries

    SCHEMA = "Venture: move"


@record
class ProbePointTried:
    answered: bool
    change: float  # of that Lagrangian
    noise: float  # in the change

    SCHEMA = "Ventured: answered change noise"


@record
class Collect:
    """Report on the last accepted iterate. Reply: `Collected`."""

    violation: float | None  # if given, name the rows whose scaled violation exceeds it
    round: int | None = None  # report that round's iterate, if a later one was interrupted

    SCHEMA = "Collect: violation round"


@record
class Report:
    discipline: str
    sensitivities: Named
    evaluations: dict[str, int]
    seconds: float  # in the user's code
    violated: tuple[str, ...] | None  # constraints, or None; no names from a worker started apart
    violated_over: tuple[str, ...]  # the shared variables in those, else couplings that disagree
    runaway: tuple[str, ...] | None  # local variables, likewise
    local: LocalResult | None

    SCHEMA = (
        "Report: discipline sensitivities evaluations seconds violated violated_over runaway local"
    )


@record
class Collected:
    reports: tuple[Report, ...]
    seconds: dict[str, float]  # spent on "setup", "user_code" and "linear_algebra"

    SCHEMA = "Collected: reports seconds"


MESSAGES = (
    Collect,
    Collected,
    ProbeScales,
    ScalesProbed,
    Place,
    Placed,
    Prepare,
    Prepared,
    Review,
    Reviewed,
    Scale,
    Scaled,
    Sweep,
    Swept,
    TryProbePoint,
    ProbePointTried,
)
