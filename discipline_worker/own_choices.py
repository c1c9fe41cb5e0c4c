"""The worker's half of the search over choices: it resolves handles on those that it hides."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.kept_designs import KeptDesigns
from coopt.discipline_worker.offering import Offers
from coopt.protocol.cases import Edit, Pose
from coopt.protocol.choice_box import Box
from coopt.protocol.choices import (
    LOST,
    Choice,
    ChoicesListed,
    ListChoices,
    Locate,
    Located,
    Settle,
    Settled,
)
from coopt.protocol.conversation import LocalResult
from coopt.protocol.declarations import Floats
from coopt.protocol.editing import refusal
from coopt.protocol.values import flat_values

# The coordinator learns in which of so many parts of a gap a hidden entry stands, and no value.
PARTS = 4


def choices_of(discipline: Discipline) -> list[Choice]:
    layout = layout_of(discipline)
    return [
        Choice(discipline.name, shared, variable, layout.catalogues[variable.name])
        for shared, named in ((True, layout.reads), (False, layout.local))
        for variable in (named if layout.catalogues else ())
        if variable.name in layout.catalogues
    ]


class OwnChoices:
    def __init__(
        self, disciplines: Sequence[Discipline], offers: Offers, designs: KeptDesigns
    ) -> None:
        self._shown: list[Choice] = []
        hidden: dict[str, list[Choice]] = {}
        for choice in (choice for own in disciplines for choice in choices_of(own)):
            if choice.shared or offers(choice.discipline, choice.variable.name):
                self._shown.append(choice)
            else:
                hidden.setdefault(choice.discipline, []).append(choice)
        self._roots = {name: Box.of(choices) for name, choices in hidden.items()}
        self._designs, self._apart = designs, offers.apart
        # A search comes back to more designs than `designs` holds in memory.
        self._values: dict[tuple[str, str], Floats] = {}
        self._incumbent: dict[str | None, tuple[LocalResult, ...]] = {}
        self.settled: tuple[LocalResult, ...] | None = None  # in place of the last case's results

    def handle(self, request: ListChoices | Locate | Settle) -> object:
        if isinstance(request, ListChoices):
            return ChoicesListed(tuple(self._shown), tuple(self._roots))
        if isinstance(request, Locate):
            return self._locate(request)
        id = request.design
        kept = tuple(self._designs.get(id).values()) if id else ()
        if id and not kept and (kept := self._incumbent.get(id, ())):
            self._designs.keep(id, kept)
        self.settled, self._incumbent = kept, {id: kept}
        return Settled(lost=self._apart and bool(id) and not kept)

    def resolved(self, pose: Pose) -> list[Edit]:
        """Its handles, as bounds on local variables."""
        handles = [edit for edit in pose.edits if edit.role == "choice"]
        if handles and all(handle.value == "within" for handle in handles):
            self._values.clear()  # a search begins
        named = (name for name in self._roots if _of(name, handles))
        return [edit for name in named for edit in self._box(name, handles).edits()]

    def _locate(self, request: Locate) -> Located:
        splits, strays = [], []
        for name in self._roots:
            box, values = self._box(name, request.handles), self._at(name, request.design)
            splits += [replace(s, fraction=_coarse(s.fraction)) for s in box.splits(values, name)]
            strays += [name] if any(box.strays(values)) else []
        return Located(tuple(splits), tuple(strays))

    def _box(self, discipline: str, handles: Iterable[Edit]) -> Box:
        box = self._roots[discipline]
        for handle in (h for h in _of(discipline, handles) if h.value != "within"):
            box = box.moved(handle.value, handle.entry, self._at(discipline, handle.name))
        return box

    def _at(self, discipline: str, design: str) -> Floats:
        if (discipline, design) not in self._values:
            kept = self._designs.get(design).get(discipline)
            variables = [choice.variable for choice in self._roots[discipline].choices]
            values = flat_values(kept.local if kept else {}, variables)
            if np.isnan(values).any():
                raise refusal(f"{discipline} {LOST}")
            self._values[discipline, design] = values
        return self._values[discipline, design]


def _of(discipline: str, handles: Iterable[Edit]) -> list[Edit]:
    return [handle for handle in handles if handle.discipline == discipline]


def _coarse(fraction: float) -> float:
    return fraction if fraction in (0, 1) else (math.floor(fraction * PARTS) + 0.5) / PARTS
