"""Which of its own names a worker lets the coordinator change and read."""

import logging
import operator
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.protocol.cases import Described, Offer, Role
from coopt.protocol.conversation import LocalResult, Report
from coopt.protocol.editing import refusal
from coopt.protocol.errors import near_name
from coopt.protocol.verdicts import Violation

log = logging.getLogger("coopt")


class Offers:
    """A worker that is not `apart` offers everything, and one that is, the `offered` names."""

    def __init__(self, apart: bool, offered: Collection[str] = ()) -> None:
        self.apart, self._offered = apart, set(offered)

    def __call__(self, discipline: str, name: str | None) -> bool:
        return not self.apart or not self._offered.isdisjoint([name, f"{discipline}:{name}"])

    def require(self, discipline: str, name: str, why: str = "", hidden: str = "") -> None:
        """`hidden` stands for a name that the coordinator has not itself spoken."""
        if not self(discipline, name):
            what = hidden or f'"{name}"'
            raise refusal(
                f"{discipline}: its worker has not offered {what}{', ' * bool(why)}{why}: its "
                "owner may start it with --offer"
            )

    def described(self, disciplines: Sequence[Discipline]) -> Described:
        every = (offer for discipline in disciplines for offer in _names(discipline))
        return Described(tuple(o for o in every if self(o.discipline, o.name)), self.apart)

    def violations(self, found: Sequence[Violation]) -> tuple[Violation, ...]:
        """Of a name that is not offered, only its discipline."""
        shown = [each for each in found if self(str(each.discipline), each.name)]
        hiding = {
            each.discipline: None for each in found if not self(str(each.discipline), each.name)
        }
        return (*shown, *(Violation(name, None, None, None, None, 0.0) for name in hiding))

    def report(self, report: Report) -> Report:
        """Log the local names on this side, and send only that there are some."""
        if not self.apart:
            return report
        who = report.discipline
        for names, what in ((report.violated, "cannot be met"), (report.runaway, "ran away")):
            if names:
                log.warning("%s: %s %s", who, ", ".join(names), what)
        return replace(
            report,
            violated=report.violated and tuple(n for n in report.violated if self(who, n)),
            runaway=report.runaway and tuple(n for n in report.runaway if self(who, n)),
            local=self._shown(report.local) if report.local and self._offered else None,
        )

    def _shown(self, own: LocalResult) -> LocalResult:
        who = own.discipline
        fields: dict[str, Any] = {
            key: {name: value for name, value in getattr(own, key).items() if self(who, name)}
            for key in ("local", "outputs", "multipliers", "units")
        }
        return replace(
            own,
            **fields,
            objectives=tuple(term for term in own.objectives if self(who, term["name"])),
            binding=tuple(limit for limit in own.binding if self(who, limit.name)),
        )


def undeclared(disciplines: Sequence[Discipline], offered: Collection[str]) -> Iterator[str]:
    known = set()
    for discipline in disciplines if offered else ():
        layout = layout_of(discipline)
        own = [offer.name for offer in _names(discipline)]
        own += [quantity.name for quantity in (*layout.shared, *layout.links)]
        known |= {*own, *(f"{discipline.name}:{name}" for name in own)}
    for name in offered:
        if name not in known:
            yield f'the offer "{name}" is not declared{near_name(name, known)}'


def _names(discipline: Discipline) -> Iterator[Offer]:
    layout, who = layout_of(discipline), discipline.name
    for name, value in discipline.parameters.items():
        yield Offer(who, "parameter", str(name), _shape(value), None, 1.0)
    roles: list[Role] = ["variable", "constraint"]
    for role, named in zip(roles, (layout.local, layout.constraints), strict=True):
        yield from (Offer(who, role, q.name, q.shape, q.units, 1.0) for q in named)
    for coupling, limit in product(layout.couplings, layout.constraints):
        sides = ([q.name, *q.lower, *q.upper] for q in (coupling, limit))
        if coupling.name == limit.name and operator.eq(*sides):
            yield Offer(who, "coupling", coupling.name, coupling.shape, coupling.units, 1.0)
    for term in layout.objectives:
        units = str(term.units) if term.units else None
        yield Offer(who, "objective", term.name, (), units, float(term.weight))


def _shape(value: object) -> tuple[int, ...]:
    try:
        return np.shape(value) if isinstance(value, list | tuple | np.ndarray) else ()
    except ValueError:  # ragged
        return ()
