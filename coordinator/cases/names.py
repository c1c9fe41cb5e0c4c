"""The names that a user may change or ask about, and what each spelling of one means."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from coopt.coordinator.network.roster import Roster
from coopt.coordinator.setup.merging import Merged
from coopt.coordinator.setup.units import conversion
from coopt.protocol.cases import Describe, Described, Role
from coopt.protocol.conversation import Conversion
from coopt.protocol.errors import ProblemError, near_name
from coopt.protocol.text import listed
from coopt.records import comparable

_ENTRY = re.compile(r"(.+)\[\s*(-?\d{1,18}(?:\s*,\s*-?\d{1,18})*)\s*\]", re.DOTALL)

_Reading = tuple[str | None, str, tuple[int, ...] | None]  # the discipline, the name, the entry


@comparable
class Target:
    discipline: str | None  # None for a shared variable or a link
    name: str
    role: Role
    entry: int | None  # in C order. None for all
    shape: tuple[int, ...]  # of the whole
    units: str | None = None
    weight: float = 1.0  # of an objective
    conversion: Conversion | None = None  # to the merged units, if narrowed to others


class Names:
    """`apart` are the disciplines that may have names which they have not offered."""

    def __init__(self, team: Roster, merged: Merged) -> None:
        self.merged = merged
        self.declarations = {d.name: d for member in team.members for d in member}
        self.apart = set(team.not_knowing(Describe))
        # Constraints whose limits are also the bounds of their discipline's coupling of that name.
        self.doubled: set[tuple[str | None, str]] = set()
        self._targets: dict[str, list[Target]] = {}
        for q in merged.shared.values():
            role: Role = "coupling" if q.name in merged.producers else "variable"
            self._add(Target(None, q.name, role, None, q.shape, q.units))
        for q in merged.links.values():
            self._add(Target(None, q.name, "link", None, q.shape, q.units))
        replies = team.ask_knowing([Describe()] * len(team), Described)
        for member, reply in zip(team.members, replies, strict=True):
            own = {declaration.name for declaration in member}
            self.apart |= own if reply and reply.apart else set()
            for o in (o for o in reply.offers if o.discipline in own) if reply else ():
                if o.role != "coupling":
                    self._add(
                        Target(o.discipline, o.name, o.role, None, o.shape, o.units, o.weight)
                    )
                elif o.name in self.declarations[o.discipline].produces:
                    self.doubled.add((o.discipline, o.name))

    def find(self, name: object, roles: Sequence[Role]) -> list[Target]:
        """Where a discipline has the name in several of `roles`, the earliest counts."""
        found: list[tuple[_Reading, list[Target]]] = []
        for reading in self._readings(name):
            if targets := self._named(*reading[:2]):
                found.append((reading, targets))
                if reading[1] == name or (isinstance(name, tuple) and reading[1] == name[1]):
                    break
        if not found:
            raise ProblemError(self._unknown(name))
        if len(found) > 1:
            ways = " or ".join(repr((who, what) if who else what) for (who, what, _), _ in found)
            raise ProblemError(f"the name {spelt(name)} is ambiguous: it may mean {ways}")
        ((discipline, _, entry), targets), *_ = found
        if not (chosen := _by_role(targets, roles, bare=discipline is None)):
            has = listed(dict.fromkeys(target.role for target in targets), " and ")
            raise ProblemError(
                f"{spelt(name)} is of the kind {has}, where only these serve: {listed(roles)}"
            )
        if len(units := {t.units: t.discipline for t in chosen if t.units}) > 1:
            each = listed(f'"{own}" in {who}' for own, who in units.items())
            raise ProblemError(
                f"the name {spelt(name)} is ambiguous, as it is in {each}: narrow it"
            )
        return [replace(t, entry=_flat(name, entry, t.shape)) if entry else t for t in chosen]

    def objective_link(self, name: str) -> str:
        """The link that a limit on this objective makes."""
        return f"{name} (objective)" if name in self.merged.links else name

    def hiding_objectives(self) -> list[str]:
        """The disciplines that have not offered all of theirs."""
        offered = [
            t.discipline for ts in self._targets.values() for t in ts if t.role == "objective"
        ]
        return sorted(
            name
            for name in self.apart
            if offered.count(name) < len(self.declarations[name].priorities)
        )

    def _add(self, target: Target) -> None:
        self._targets.setdefault(target.name, []).append(target)

    def _readings(self, name: object) -> Iterator[_Reading]:
        """The whole name comes first."""
        if isinstance(name, str):
            colons = [k for k, sign in enumerate(name) if sign == ":"]
            parts = [(None, name), *((name[:k], name[k + 1 :]) for k in colons)]
        elif isinstance(name, tuple) and [type(part) for part in name] == [str, str]:
            parts = [(name[0], name[1])]
        else:
            raise ProblemError(f"a name is text, or (discipline, name), not {name!r}")
        for discipline, rest in parts:
            yield discipline, rest, None
            if (indexed := _ENTRY.fullmatch(rest)) and not self._named(discipline, rest):
                yield discipline, indexed[1], tuple(map(int, indexed[2].split(",")))

    def _named(self, discipline: str | None, name: str) -> list[Target]:
        targets = self._targets.get(name, [])
        if discipline is None:
            return targets
        found = [target for target in targets if target.discipline == discipline]
        declared = self.declarations.get(discipline)
        for target in (t for t in targets if declared and t.discipline is None):
            assert declared is not None
            for own in declared.links if target.role == "link" else declared.shared:
                if own.name == name:
                    differs = own.units and target.units and own.units != target.units
                    by = conversion(str(own.units), str(target.units)) if differs else None
                    found.append(replace(target, conversion=by))
        return found

    def _unknown(self, name: object) -> str:
        discipline, rest, _ = [*self._readings(name)][-1]
        if discipline is not None and discipline not in self.declarations:
            if isinstance(name, tuple) or rest in self._targets:
                hint = near_name(discipline, self.declarations)
                return f'{spelt(name)} names the unknown discipline "{discipline}"{hint}'
            discipline, rest = None, str(name)
        hint = near_name(rest, (known for known in self._targets if self._named(discipline, known)))
        apart = sorted(self.apart if discipline is None else self.apart & {discipline})
        advice = f": a worker started apart ({listed(apart)}) must --offer it" if apart else ""
        return f'{discipline or "the problem"} has no name "{rest}"{hint}{advice}'


def spelt(name: object) -> str:
    return '"' + (":".join(name) if isinstance(name, tuple) else str(name)) + '"'


def _by_role(targets: list[Target], roles: Sequence[Role], bare: bool) -> list[Target]:
    targets = sorted((t for t in targets if t.role in roles), key=lambda t: roles.index(t.role))
    if not bare:
        return targets[:1]
    if links := [t for t in targets if t.role == "link"]:
        return links
    if any(t.discipline is None for t in targets):  # only its producer can give it another role
        targets = [t for t in targets if t.discipline is None or t.role == "constraint"]
        return [t for t in targets if t.role == targets[0].role]
    firsts = [*{t.discipline: t for t in reversed(targets)}.values()][::-1]
    return [t for t in firsts if t.role not in ("objective", "output")] or firsts


def _flat(name: object, entry: tuple[int, ...], shape: tuple[int, ...]) -> int:
    """One index counts through all the entries."""
    extent = (int(np.prod(shape)),) if len(entry) == 1 and shape else shape
    if len(entry) != len(extent) or not all(
        -n <= k < n for k, n in zip(entry, extent, strict=True)
    ):
        has = f"the shape {shape}, counted from 0" if shape else "no entries"
        raise ProblemError(f"there is no {spelt(name)}: it has {has}")
    return int(np.ravel_multi_index(entry, extent, mode="wrap"))
