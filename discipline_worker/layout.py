"""Maps between a discipline's named values and the flat arrays that the solver uses."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coopt.discipline_worker.choices import bounded, catalogues_of
from coopt.discipline_worker.quantities import check_entries, checked_name, checked_weight, quantity
from coopt.discipline_worker.roles import Constraint, Coupling, Link, Objective, Role, Variable
from coopt.protocol import limits
from coopt.protocol.declarations import Quantity
from coopt.protocol.errors import ProblemError, near_name


class Slots:
    """Named arrays, one after another in a flat vector."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def unpack(self, flat: np.ndarray[Any, Any]) -> dict[str, Any]:
        """Fresh arrays by name, and Python numbers where no size was declared."""
        return {
            name: flat[self.slices[name]].reshape(shape).copy()
            if shape
            else flat[self.slices[name].start].item()
            for name, shape in self.shapes.items()
        }

    def place(self, index: int) -> tuple[str, tuple[int, ...]]:
        """The array that holds one entry of the flat vector, and the entry's place in it."""
        name = next(name for name, at in self.slices.items() if index < at.stop)
        place = np.unravel_index(index - self.slices[name].start, self.shapes[name] or (1,))
        return name, tuple(map(int, place)) if self.shapes[name] else ()

    def label(self, index: int) -> str:
        """The name of one entry of the flat vector, such as `z[1]`."""
        name, place = self.place(index)
        return f"{name}{list(place)}" if place else name


class Layout:
    """A discipline's checked declarations, by the problem's names.

    `inputs` is the local variables, then the shared ones that the function reads. `outputs` is
    each output that has a role, once. `model_inputs` and `model_outputs` are the same vectors by
    the names that the user's function knows.
    """

    def __init__(
        self,
        name: str,
        shared: Sequence[Variable],
        local: Sequence[Variable],
        roles: Sequence[Role],
        rename: Mapping[str, str],
    ) -> None:
        self.name = name
        self._declared: Layout | None = None
        constraints = [role for role in roles if isinstance(role, Constraint)]
        produced = [role.variable for role in roles if isinstance(role, Coupling)]
        links = [role for role in roles if isinstance(role, Link)]
        offered: list[Variable | Link] = [*{str(v.name): v for v in (*shared, *produced)}.values()]
        offered += links
        check_entries(offered, name, "shared variables and links", limits.SHARED_ENTRIES)
        private: list[Variable | Constraint] = [*local, *constraints]
        check_entries(private, name, "local variables and constraints", limits.LOCAL_ENTRIES)
        self.local = [quantity(variable, name) for variable in local]
        self.reads = [quantity(variable, name) for variable in shared]
        self.constraints = [quantity(role, name) for role in constraints]
        self.couplings = [quantity(variable, name) for variable in produced]
        self.links = [quantity(link, name) for link in links]
        self.link_weights = [checked_weight(k.weight, f'{name}: link "{k.name}"') for k in links]
        self.link_outputs = [link.name for link in links]
        self.objectives = [role for role in roles if isinstance(role, Objective)]
        for objective in self.objectives:
            self._check_objective(objective)
        self._refuse_repeats()
        self.catalogues = catalogues_of([*local, *shared], self.local + self.reads, name)
        computed = catalogues_of(produced, self.couplings, name) | self.catalogues
        for coupling in (q for q in self.couplings if q.name in computed):
            raise ProblemError(
                f'{name}: "{coupling.name}" is a coupling, which this discipline computes, so it '
                "can have no choices and be no integer"
            )
        if self.catalogues:
            self.local, self.reads = (
                [bounded(q, self.catalogues.get(q.name)) for q in named]
                for named in (self.local, self.reads)
            )
        self.inputs = Slots({q.name: q.shape for q in self.local + self.reads})
        self.outputs = Slots(self._output_shapes())
        self.shared = self._shared()
        model_name = self._model_names(rename)
        self.model_inputs, self.model_outputs = (
            Slots({model_name.get(name, name): shape for name, shape in slots.shapes.items()})
            for slots in (self.inputs, self.outputs)
        )
        if len(self.model_inputs.shapes) + len(self.model_outputs.shapes) < len(
            self.inputs.shapes
        ) + len(self.outputs.shapes):
            raise ProblemError(f"{name}: rename gives two declared names one name in the model")

    @property
    def declared(self) -> "Layout":
        """Itself, or the layout of which it is a changed copy (posing.py)."""
        return self._declared or self

    def _check_objective(self, objective: Objective) -> None:
        checked_name(objective.name, f"{self.name}: an objective")
        what = f'{self.name}: objective "{objective.name}"'
        checked_weight(objective.weight, what)
        if not isinstance(objective.priority, int) or objective.priority < 1:
            raise ProblemError(f"{what} needs a priority of 1 or more, not {objective.priority!r}")

    def _refuse_repeats(self) -> None:
        groups: dict[str, Iterable[Quantity | Objective]] = {
            "variables": self.local + self.reads,
            "objectives": self.objectives,
            "constraints": self.constraints,
            "links": self.links,
            "couplings and local variables": self.couplings + self.local,
        }
        for kind, group in groups.items():
            for name, count in Counter(member.name for member in group).items():
                if count > 1:
                    raise ProblemError(
                        f'{self.name}: the name "{name}" is repeated among its {kind}'
                    )

    def _output_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {objective.name: () for objective in self.objectives}
        for output in self.constraints + self.couplings + self.links:
            if math.prod(known := shapes.setdefault(output.name, output.shape)) != output.size:
                raise ProblemError(
                    f'{self.name}: output "{output.name}" has {math.prod(known)} values in one '
                    f"role and {output.size} in another"
                )
        return shapes

    def _shared(self) -> list[Quantity]:
        """The shared variables it reads, then those it only produces. A `Coupling`'s fields win."""
        shared = {q.name: q for q in self.reads}
        for coupling in self.couplings:
            read = shared.get(coupling.name, coupling)
            if not (
                np.array_equal(read.lower, coupling.lower)
                and np.array_equal(read.upper, coupling.upper)
            ):
                raise ProblemError(
                    f'{self.name}: "{coupling.name}" has one size or set of bounds as a shared '
                    "variable and another as a coupling: use one Variable for both"
                )
            shared[coupling.name] = coupling
        return list(shared.values())

    def _model_names(self, rename: Mapping[str, str]) -> dict[str, str]:
        model_name = {ours: theirs for theirs, ours in rename.items()}
        if len(model_name) < len(rename):
            raise ProblemError(f"{self.name}: rename gives two of the model's names one new name")
        declared = [*self.inputs.shapes, *self.outputs.shapes]
        for theirs, ours in rename.items():
            if theirs in declared and theirs not in model_name:
                raise ProblemError(
                    f'{self.name}: "{theirs}" is renamed to "{ours}", so declare it as "{ours}"'
                    f"{near_name(ours, declared)}"
                )
        return model_name
