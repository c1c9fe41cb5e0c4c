"""A problem: disciplines, and the limits of their links."""

from collections.abc import Iterable

from coopt.adapters.parts import warn_of_gaps
from coopt.coordinator.choices.merging import merged_choices
from coopt.coordinator.setup.merging import merge
from coopt.discipline_worker.declaring import declare, refuse_forgotten_couplings
from coopt.discipline_worker.discipline import Discipline, is_deferred, layout_of
from coopt.discipline_worker.own_choices import choices_of
from coopt.discipline_worker.quantities import check_entries, quantity
from coopt.discipline_worker.roles import Link
from coopt.protocol.declarations import Quantity
from coopt.protocol.errors import ProblemError
from coopt.protocol.limits import SHARED_ENTRIES


class Problem:
    """Disciplines whose shared variables and links merge by name.

    `links` adds limits to links that the disciplines contribute to.
    """

    def __init__(self, disciplines: Iterable[Discipline], *, links: Iterable[Link] = ()) -> None:
        if not isinstance(disciplines, Iterable) or not isinstance(links, Iterable):
            raise ProblemError("a Problem takes a list of disciplines, and links as a list")
        self.disciplines = tuple(disciplines)
        self.links = tuple(links)
        if not self.disciplines:
            raise ProblemError("a Problem needs at least one discipline")
        for link in self.links:
            if not isinstance(link, Link):
                raise ProblemError(f"the problem's links hold {link!r}, which is no Link")
            if link.weight != 1:
                raise ProblemError(
                    f'the link "{link.name}" of the problem has a weight, which only a '
                    "discipline's link can have"
                )
        names = set()
        for discipline in self.disciplines:
            if not isinstance(discipline, Discipline):
                raise ProblemError(f"the problem holds {discipline!r}, which is no Discipline")
            if discipline.name in names:
                raise ProblemError(f'the name "{discipline.name}" is repeated among disciplines')
            names.add(discipline.name)
        known = [discipline for discipline in self.disciplines if not is_deferred(discipline)]
        declarations = [declare(discipline, fingerprint=False) for discipline in known]
        merged = merge(declarations, link_limits(self), complete=False)
        merged_choices((choice for own in known for choice in choices_of(own)), merged)
        for discipline in known:
            outputs = layout_of(discipline).outputs.shapes
            refuse_forgotten_couplings(discipline, outputs, merged.shared)
        warn_of_gaps(known)

    def __repr__(self) -> str:
        return f"Problem({len(self.disciplines)} disciplines)"


def link_limits(problem: Problem) -> tuple[Quantity, ...]:
    check_entries(problem.links, "the problem", "links", SHARED_ENTRIES)
    return tuple(quantity(link, "the problem") for link in problem.links)
