"""Puts into words what an analysis cannot do, and lists the couplings that are at fault."""

from collections.abc import Iterator, Sequence

import numpy as np

from coopt.coordinator.analysis.couplings import Couplings
from coopt.coordinator.analysis.holding import Held
from coopt.coordinator.results.wording import amount, counted, entry_name
from coopt.protocol import analysis as a
from coopt.protocol.breaches import entry_of
from coopt.protocol.declarations import Quantity
from coopt.protocol.text import listed
from coopt.protocol.verdicts import Violation

# A coupling is named if it has this share of its cycle's largest gap.
SHARE_OF_GAP = 1e-3


def one_of_many(held: Held) -> str:
    return (
        f"the equalities leave {counted(held.surplus, 'degree')} of freedom in "
        f"{held.free_names}: this is one answer of many"
    )


def untrimmed(held: Held, equalities: Sequence[a.Equality], links: Sequence[str]) -> str:
    names = [f"{e.name or 'an equality'} of {e.discipline}" for e in equalities]
    names = [*dict.fromkeys(names), *(f"the link {name}" for name in links)]
    advice = "within the bounds, from this start"
    if (lacking := -held.surplus) > 0:
        advice = f"which is {counted(lacking, 'entry', 'entries')} too few for the equalities"
    return f"{listed(names)} cannot be met by moving {held.free_names}, {advice}"


def unsettled(held: Held, couplings: Couplings) -> str:
    """Why the couplings do not agree."""
    reasons = []
    for who, entry, value, bound in couplings.overshoots:
        q, k = _located(held, entry)
        side = "above the upper" if value > bound else "below the lower"
        reasons.append(
            f"the coupling {entry_name(q.name, q.shape, k)} would be {amount(value, q.units, 6)}, "
            f"{side} bound of {amount(bound, q.units)} that {who} declares for it. No function is "
            "called outside its bounds: widen that one, as changes can, or make it a constraint"
        )
    faulty = [cycle for cycle, agreement in couplings.agreements.items() if not agreement.agreed]
    if not reasons and (broken := list(disagreements(held, couplings))):
        members = [held.declarations[member.name] for cycle in faulty for member in cycle.members]
        read = {name for declaration in members for name in declaration.reads}
        names = [str(each.name) for each in sorted(broken, key=lambda each: -each.excess)]
        names += [name for declaration in members for name in declaration.produces if name in read]
        reasons.append(
            f"the couplings {listed(dict.fromkeys(names))} disagree, the first by "
            f"{max(each.excess for each in broken):.2g} of its size: there may be no consistent "
            "design, or it needs a better start"
        )
    failures = [m.failure for cycle in faulty for m in cycle.members if m.failure]
    reasons += [f"a point that it needs cannot be evaluated: {text}" for text in failures[:1]]
    return listed(reasons[:3], "; ")


def disagreements(held: Held, couplings: Couplings) -> Iterator[Violation]:
    """Each coupling's worst entry. Its value is what is computed, and its limit what was read."""
    found: dict[str, Violation] = {}
    for cycle, agreement in couplings.agreements.items():
        gaps = {} if agreement.agreed else cycle.gaps()
        worst = max((own.max(initial=0.0) for own in gaps.values()), default=0.0)
        for member, own in gaps.items():
            places, inputs = couplings.places(member), member.latest.inputs
            far = (own > SHARE_OF_GAP * worst) & ~np.isnan(couplings.values[places])
            for k in np.flatnonzero(far):
                q, entry = _located(held, places[k])
                if q.name not in found or own[k] > found[q.name].excess:
                    numbers = map(float, (couplings.values[places[k]], inputs[k], own[k]))
                    producer = held.merged.producers[q.name].name
                    found[q.name] = Violation(producer, q.name, entry_of(q, entry), *numbers)
    yield from found.values()


def _located(held: Held, entry: int) -> tuple[Quantity, int]:
    """The shared variable that holds this entry, and the entry's place in it."""
    number = int(np.searchsorted(held.ends, entry, side="right"))
    quantity = held.shared[number]
    return quantity, int(entry - held.ends[number]) + quantity.size
