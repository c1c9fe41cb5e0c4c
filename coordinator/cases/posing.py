"""Poses a case: what the workers are told, and what becomes of the merged problem."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, replace

import numpy as np

from coopt.coordinator.cases.case import Case, Sample
from coopt.coordinator.cases.changes import edits_of, starts_of
from coopt.coordinator.cases.names import Names, Target
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import is_analysis
from coopt.coordinator.setup.merging import Merged, merge
from coopt.protocol.cases import Edit, Pose, Posed, Term
from coopt.protocol.declarations import Declaration, Quantity
from coopt.protocol.editing import drawn, edited
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed
from coopt.records import record

logger = logging.getLogger("coopt")


@record
class Posing:
    """A case in the problem's own terms. `sums` are the links that limit objectives."""

    pose: Pose = field(default_factory=Pose)
    shared: tuple[Edit, ...] = ()  # of shared variables and links
    sums: tuple[Quantity, ...] = ()
    free: tuple[Target, ...] = ()  # of an analysis

    @property
    def changes(self) -> list[object]:
        """All that alters the problem, and not its start."""
        edits = [edit for edit in (*self.shared, *self.pose.edits) if edit.start is None]
        return [*edits, *self.pose.terms, *self.sums, *sorted((self.pose.weights or {}).items())]

    @property
    def starts(self) -> list[object]:
        """A start by names, or a sample."""
        edits = [edit for edit in (*self.shared, *self.pose.edits) if edit.start is not None]
        return [*edits, *filter(None, [self.pose.sample])]

    def tell(self, team: Roster) -> None:
        """A worker that is too old has offered nothing, so no edit is for it."""
        pose, requests = self.pose, []
        if pose.sample and (old := team.not_knowing(Pose)):
            logger.warning(
                "%s: too old to draw local variables, which start as declared", listed(old)
            )
        for member in team.members:
            own = {declaration.name for declaration in member}
            edits = tuple(edit for edit in pose.edits if edit.discipline in own)
            terms = tuple(term for term in pose.terms if term.discipline in own)
            requests.append(replace(pose, edits=edits, terms=terms))
        if self.changes or self.starts or pose.starts or pose.cold or pose.weights is not None:
            team.ask_knowing(requests, Posed)

    def members(self, team: Roster) -> Sequence[tuple[Declaration, ...]]:
        """The declarations, with the links of `sums`."""
        sums = {link.name: link for link in self.sums}
        added: dict[str, tuple[Quantity, ...]] = {}
        for term in self.pose.terms:
            added[term.discipline] = (*added.get(term.discipline, ()), sums[term.link])
        return [
            tuple(replace(d, links=d.links + added[d.name]) if d.name in added else d for d in own)
            for own in team.members
        ]

    def applied(self, merged: Merged, old: Sequence[str] = ()) -> Merged:
        """`old` are the disciplines whose workers cannot refuse wider limits for themselves."""
        shared, links = dict(merged.shared), dict(merged.links)
        for edit in self.shared:
            named, who = (
                (links, merged.contributors) if edit.role == "link" else (shared, merged.namers)
            )
            before = (merged.links if edit.role == "link" else merged.shared)[edit.name]
            after = named[edit.name] = edited(named[edit.name], edit)
            wider = (after.lower < before.lower).any() or (after.upper > before.upper).any()
            if wider and (unable := [name for name in who[edit.name] if name in old]):
                raise ProblemError(
                    f'{listed(unable)}: its worker is too old to offer "{edit.name}", whose limits '
                    "the changes would widen: upgrade its coopt"
                )
        if sample := self.pose.sample:
            shared |= {
                n: drawn(q, "", sample) for n, q in shared.items() if n not in merged.producers
            }
        return replace(merged, shared=shared, links=links, declared=merged.shared)


def posing_of(case: Case, names: Callable[[], Names]) -> Posing:
    """`names` costs a round, so it is called only if the case has any."""
    edits: list[Edit] = []
    sums: dict[str, Quantity] = {}
    terms: dict[tuple[str, str], Term] = {}

    def limit(targets: Sequence[Target], link: str, edit: Edit) -> None:
        nothing = np.array([np.inf])
        free = Quantity(link, (), -nothing, nothing, None, None, targets[0].units)
        sums[link] = edited(sums.get(link, free), replace(edit, discipline=None))
        sense = -1.0 if targets[0].weight < 0 else 1.0
        for t in targets:
            terms[link, str(t.discipline)] = Term(str(t.discipline), t.name, link, sense * t.weight)

    for name, value in case.changes.items():
        found = edits_of(name, value, names())
        if found[0][0].role == "objective":
            targets = [target for _, target in found]
            limit(targets, _sum_name(name, targets, names()), found[0][0])
        else:
            edits += [edit for edit, _ in found]
    for name, sides in case.objective_limits.items():
        targets = names().find(name, ["objective"])
        lower, upper = (np.array([float(side)]) for side in sides)
        edit = Edit(None, "objective", name, None, lower, upper)
        limit(targets, _sum_name(name, targets, names()), edit)
    edits.sort(key=lambda edit: edit.entry is not None)
    if isinstance(case.start, Mapping) and case.start:
        edits += starts_of(case.start, names())
    edits += case.edits
    designs = case.designs
    starts: dict[str, float] = {}
    for result, weight in zip(designs.results, designs.weights, strict=True) if designs else ():
        if result.id:
            starts[result.id] = starts.get(result.id, 0.0) + float(weight)
    sums = {n: q for n, q in sums.items() if np.isfinite([q.lower, q.upper]).any()}
    pose = Pose(
        tuple(edit for edit in edits if edit.discipline is not None),
        tuple(term for term in terms.values() if term.link in sums),
        _weights(case, names),
        case.start if isinstance(case.start, Sample) else None,
        starts,
        bool(designs and is_analysis(designs.results[0])),
    )
    shared = tuple(edit for edit in edits if edit.discipline is None)
    free = tuple(target for name in case.free for target in names().find(name, ["variable"]))
    return Posing(pose, shared, tuple(sums.values()), free)


def posed_merge(team: Roster, posing: Posing, links: Sequence[Quantity]) -> Merged:
    """The merged problem of the case in hand."""
    declarations = [d for member in posing.members(team) for d in member]
    merged = merge(declarations, links, complete=True, quiet=True)
    return posing.applied(merged, team.not_knowing(Pose) if posing.shared else ())


def _sum_name(name: object, targets: Sequence[Target], names: Names) -> str:
    first = targets[0]
    if name != first.name:
        return f"{first.discipline}:{first.name}"
    if hiding := names.hiding_objectives():
        logger.warning('the limit on "%s" leaves out what %s does not offer', name, listed(hiding))
    return names.objective_link(first.name)


def _weights(case: Case, names: Callable[[], Names]) -> dict[str, float] | None:
    if case.weights is None:
        return None
    for name in case.weights:
        names().find(name, ["objective"])
    if hiding := names().hiding_objectives():
        raise ProblemError(
            f"{listed(hiding)} has an objective that would be left out or weighted anew, and its "
            "worker has not offered it: start that with --offer for each of its objectives"
        )
    return {name: float(factor) for name, factor in case.weights.items()}
