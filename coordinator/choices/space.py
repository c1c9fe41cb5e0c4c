"""All the choices of a problem, whether the coordinator sees them or a worker hides them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.coordinator.choices.merging import merged_choices
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result
from coopt.coordinator.setup.merging import Merged
from coopt.protocol.cases import Edit
from coopt.protocol.catalogues import shortage
from coopt.protocol.choice_box import Box
from coopt.protocol.choices import LOST, ChoicesListed, ListChoices, Locate, Located, Move, Split
from coopt.protocol.declarations import Floats
from coopt.protocol.editing import edited
from coopt.protocol.errors import ProblemError
from coopt.protocol.values import flat_values
from coopt.records import record

logger = logging.getLogger("coopt")


class ChoicesFound(Exception):
    """A case that was to be one solve needs a search. Only the gathered workers tell."""


def is_lost(error: ProblemError) -> bool:
    """Whether a worker that hides choices was started anew, with no run folder."""
    return LOST in str(error)


@record
class Region:
    """The values that a node has left: a `box` of the visible choices, and handles on the rest."""

    box: Box
    hiding: tuple[str, ...]
    handles: tuple[Edit, ...]

    @property
    def edits(self) -> tuple[Edit, ...]:
        return (*self.box.edits(), *self.handles)

    @property
    def is_fixed(self) -> bool:
        """Whether every entry is known to have one value left."""
        fixed = {handle.discipline for handle in self.handles if handle.value == "nearest"}
        return not self.box.has_room and fixed >= set(self.hiding)

    def holds(self, team: Roster, design: Result) -> bool:
        """Whether every side knows this design, of any run, and finds it in its catalogues."""
        if not design.feasible or not np.isfinite(_values(self.box, design)).all():
            return False
        try:
            return not self.strays(team, design)
        except ProblemError as error:
            if is_lost(error):
                return False
            raise

    def branch(self, design: Result, split: Split, move: Move) -> "Region":
        if split.discipline is None:
            return replace(self, box=self.box.moved(move, split.entry, _values(self.box, design)))
        handle = Edit(split.discipline, "choice", str(design.id), split.entry, value=move)
        return replace(self, handles=(*self.handles, handle))

    def nearest(self, design: Result) -> "Region":
        """With every entry fixed."""
        new = (Edit(name, "choice", str(design.id), value="nearest") for name in self.hiding)
        box = self.box.moved("nearest", None, _values(self.box, design))
        return replace(self, box=box, handles=(*self.handles, *new))

    def splits(self, team: Roster, design: Result) -> list[Split]:
        hidden = [split for reply in self._located(team, design) for split in reply.splits]
        hidden.sort(key=lambda split: (split.discipline, split.entry))
        return self.box.splits(_values(self.box, design)) + hidden

    def strays(self, team: Roster, design: Result) -> list[dict[str, Any]]:
        """The entries that are not in their catalogues, as a result's `violations`."""
        found: list[dict[str, Any]] = []
        for choice, k, value in self.box.strays(_values(self.box, design)):
            entry = [int(index) for index in np.unravel_index(k, choice.variable.shape or (1,))]
            found.append(
                {
                    "discipline": choice.discipline,
                    "name": choice.variable.name,
                    "entry": entry if choice.variable.shape else None,
                    "value": value,
                    "limit": float(choice.catalogue.nearest(np.array([value]))[0]),
                }
            )
        for name in sorted(n for reply in self._located(team, design) for n in reply.strays):
            found.append({"discipline": name} | dict.fromkeys(("name", "entry", "value", "limit")))
        return [violation | {"choice": True} for violation in found]

    def _located(self, team: Roster, design: Result) -> list[Located]:
        if not self.hiding:
            return []
        owners = [{declaration.name for declaration in member} for member in team.members]
        requests = [
            Locate(str(design.id), tuple(h for h in self.handles if h.discipline in own))
            for own in owners
        ]
        return [reply for reply in team.ask_knowing(requests, Located) if reply]


class Space:
    """It costs a round, so make it only for a team that `has_choices`."""

    def __init__(self, team: Roster, merged: Merged) -> None:
        declared, hiding = [], []
        replies = team.ask_knowing([ListChoices()] * len(team), ChoicesListed)
        for member, reply in zip(team.members, replies, strict=True):
            own = {declaration.name for declaration in member}
            if reply:
                declared += [choice for choice in reply.choices if choice.discipline in own]
                hiding += [name for name in reply.hiding if name in own]
        self._choices, remarks = merged_choices(declared, merged)
        self._hiding = tuple(sorted(hiding))
        for remark in remarks:
            logger.warning("%s", remark)

    def root(self, edits: Sequence[Edit] = (), attempt: int = 0) -> Region:
        """Within the bounds that a case's `edits` leave. Each `attempt` is a tree of new cases."""
        changed: dict[tuple[str | None, str], list[Edit]] = {}
        for edit in (edit for edit in edits if edit.role == "variable" and edit.start is None):
            changed.setdefault((edit.discipline, edit.name), []).append(edit)
        choices = []
        for choice in self._choices:
            variable, who = choice.variable, None if choice.shared else choice.discipline
            for edit in changed.get((who, variable.name), ()):
                variable = edited(variable, edit)
            if fault := shortage(variable, choice.catalogue):
                raise ProblemError(
                    f'{choice.discipline}: after the changes, variable "{variable.name}" {fault}'
                )
            choices.append(replace(choice, variable=variable))
        handles = (Edit(name, "choice", str(attempt), value="within") for name in self._hiding)
        return Region(Box.of(choices), self._hiding, tuple(handles))

    def judge(self, team: Roster, analysed: Result) -> None:
        """A design that is not in the catalogues is not feasible."""
        if analysed.id and (strays := self.root().strays(team, analysed)):
            analysed.violations = [*(analysed.violations or ()), *strays]
            analysed.feasible, analysed.best = False, None


def _values(box: Box, design: Result) -> Floats:
    """NaN for what the design lacks."""
    parts = [
        flat_values(design.shared if c.shared else design.local.get(c.discipline, {}), [c.variable])
        for c in box.choices
    ]
    return np.concatenate([np.zeros(0), *parts])
