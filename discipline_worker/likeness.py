"""Compares kept designs for a multistart, and tells no more than whether they are the same."""

from collections.abc import Sequence

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.kept_designs import KeptDesigns
from coopt.protocol.likeness import Liken, Likened, alike, typical_size


def likened(
    request: Liken, disciplines: Sequence[Discipline], designs: KeptDesigns, apart: bool
) -> Likened:
    """A design that was not kept here is not known to differ."""
    sizes = {d.name: {q.name: typical_size(q) for q in layout_of(d).local} for d in disciplines}
    if not apart:
        return Likened(True, sizes)
    one, other = designs.get(request.id), designs.get(request.other)
    known = sizes.keys() & one.keys() & other.keys()
    same = all(alike(one[n].local, other[n].local, sizes[n], request.rough) for n in known)
    return Likened(same, {})
