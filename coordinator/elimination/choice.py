"""Decides whether a run eliminates its couplings, and if so learns what the workers hold."""

import logging
from collections.abc import Sequence

from coopt.coordinator.elimination.space import Space
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.merging import Merged
from coopt.coordinator.setup.preparation import SQP_TOLERANCE, plain_request
from coopt.coordinator.setup.width import WIDE, width
from coopt.numerics.nlp.assembler import BadReply
from coopt.protocol import elimination as e
from coopt.protocol.declarations import Declaration, free, joined
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed

logger = logging.getLogger("coopt")

# Elimination pays where the free design entries, each of which may cost every discipline a run, are
# at most this many times the coupling entries that one reads.
DESIGN_PER_ENTRY = 2
# The reduced problem and the coupled system's factors are dense, so it is chosen only up to these.
MAX_DESIGN, MAX_ADJOINT_DESIGN, MAX_DISCIPLINES = 200, 1000, 12
# Adjoints pay where the rows and the objective, each of which may cost every discipline a few
# products, are at most this many times the coupling entries, each of which would cost one.
ROWS_PER_ENTRY = 0.5
# Where tangents pay too, adjoints are taken up to this many rows for each free design entry.
ROWS_PER_DESIGN = 2


def may_eliminate(settings: Settings, declarations: Sequence[Declaration]) -> bool:
    """As far as the declarations tell."""
    form = settings.options.get("couplings", "idf")
    if form is not None:
        return form == "eliminated" and any(d.produces for d in declarations)
    few = len(declarations) <= MAX_DISCIPLINES
    return few and not any(d.has_hessian for d in declarations) and width(declarations) >= WIDE


def chosen_space(
    team: Roster, settings: Settings, merged: Merged, earlier: Result | None
) -> Space | None:
    """None if the couplings are to stay variables. Where the user asked otherwise, it raises."""
    asked = settings.options["couplings"] is not None
    found = _space_or_obstacle(team, settings, merged, earlier, asked)
    if not isinstance(found, str):
        return found
    if asked:
        raise ProblemError(f"the couplings cannot be eliminated: {found}")
    logger.info("the wide couplings stay variables, which may cost more runs: %s", found)
    return None


def _space_or_obstacle(
    team: Roster, settings: Settings, merged: Merged, earlier: Result | None, asked: bool
) -> Space | str | None:
    """None if it was not `asked` for, and would not pay."""
    members = settings.posing.members(team)
    if old := team.not_knowing(e.Eliminate):
        return f"the worker of {listed(old)} is too old: upgrade its coopt"
    if fixed := [name for name in merged.producers if not free([merged.shared[name]]).all()]:
        return f"equal bounds fix an entry of {listed(fixed)}"
    tolerance = float(settings.tolerance or SQP_TOLERANCE)
    requests = [
        e.Eliminate(plain_request(member, merged, earlier, settings.method, tolerance, alone=True))
        for member in members
    ]
    disclosed: dict[str, e.Disclosure] = {}
    unwilling = []
    for member, reply in zip(members, team.ask(requests, e.Disclosed), strict=True):
        if reply.disciplines is None:
            unwilling += [d.name for d in member]
        else:
            disclosed |= _checked(member, reply.disciplines)
    kinds = {own.derivatives for own in disclosed.values()}
    if not asked and not (kinds <= {"differences"} or kinds & {"vjp", "either"}):
        return None
    if unwilling:
        return f"the worker of {listed(unwilling)} was started without --allow-elimination"
    space = Space(merged, members, disclosed)
    if not (count := int(space.free.sum())):
        return "no other variable is free"
    by_tangents, by_adjoints = _tangents_pay(space), _adjoints_pay(space)
    if by_tangents and by_adjoints:
        space.by_products = space.size <= ROWS_PER_DESIGN * count
    else:
        space.by_products = _has_adjoints(space) and not by_tangents
    return space if asked or by_tangents or by_adjoints else None


def _tangents_pay(space: Space) -> bool:
    width = max(len(seat.reads) for seat in space.seats)
    few = space.free.sum() <= min(DESIGN_PER_ENTRY * width, MAX_DESIGN)
    return few and all(seat.derivatives in ("differences", "vjp") for seat in space.seats)


def _adjoints_pay(space: Space) -> bool:
    width = max(len(seat.reads) for seat in space.seats)
    few = space.size <= ROWS_PER_ENTRY * width and space.free.sum() <= MAX_ADJOINT_DESIGN
    return bool(few) and _has_adjoints(space)


def _has_adjoints(space: Space) -> bool:
    """A discipline with no derivatives must then be differenced by every coupling that it reads."""
    widths = [len(seat.reads) for seat in space.seats if seat.is_differenced]
    return len(widths) < len(space.seats) and max(widths, default=0) < WIDE


def _checked(
    member: Sequence[Declaration], disclosed: Sequence[e.Disclosure]
) -> dict[str, e.Disclosure]:
    names = [d.name for d in member]
    if sorted(own.discipline for own in disclosed) != sorted(names):
        raise BadReply(listed(names), "other disciplines than its own")
    for own in disclosed:
        shape = joined(own.variables, "lower").shape
        if any(array.shape != shape for array in (own.values, own.lower, own.upper)):
            raise BadReply(own.discipline, "values that do not fit its local variables")
    return {own.discipline: own for own in disclosed}
