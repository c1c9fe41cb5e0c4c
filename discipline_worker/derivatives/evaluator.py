"""The evaluator of one discipline whose function is called as it is, not traced."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives.blocks import hessian_entries
from coopt.discipline_worker.derivatives.box import Box
from coopt.discipline_worker.derivatives.complex_step import check_imaginary_part, complex_step
from coopt.discipline_worker.derivatives.differences import NEAR_ENOUGH, Differences
from coopt.discipline_worker.derivatives.digits import Digits
from coopt.discipline_worker.derivatives.entries import Entries, GrowingPattern
from coopt.discipline_worker.derivatives.estimate import Estimate
from coopt.discipline_worker.derivatives.recent import key_of
from coopt.discipline_worker.derivatives.runs import Runs
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.evaluator import Calls
from coopt.numerics.linalg.sparse import Floats, Indices, Mask, Sparse
from coopt.protocol.limits import Malformed
from coopt.protocol.tagged import tagged


class FunctionEvaluator:
    """An `Evaluator` and a `Differencing` of one lane.

    `folder` is the discipline's own directory in the run folder, which need not exist yet. An
    `earlier` evaluator of the same discipline hands on its answers, if the parameters are the same.
    """

    batched = False
    _site: Site | None  # of the last Jacobian

    def __init__(
        self,
        discipline: Discipline,
        folder: Path | None,
        earlier: "FunctionEvaluator | None" = None,
    ) -> None:
        self.disciplines: Sequence[Discipline] = (discipline,)
        self._discipline = discipline
        self._layout = layout = layout_of(discipline)
        self._folder = folder
        self._box = Box.declared(layout)
        self._attach()
        same = earlier and _same_parameters(earlier._discipline, discipline)
        self._runs: Runs = earlier._runs if earlier and same else Runs(discipline, folder)
        self._forget_differences()
        self._jacobians = GrowingPattern((layout.outputs.size, layout.inputs.size))
        self._hessians = GrowingPattern((layout.inputs.size, layout.inputs.size), triangle=True)
        self._last_hessian: tuple[bytes, Entries] | None = None
        self._imaginary_part_checked = False

    def values(self, inputs: Floats) -> Floats:
        return self._runs.at(self._point(inputs)).values[:, None].copy()

    def jacobian(self, inputs: Floats) -> Sparse:
        site = self.visit(inputs)
        return self._jacobians.matrix(self._estimate.jacobian(site))

    def probe(self, points: Sequence[Floats]) -> list[Floats | None]:
        """The outputs at flat difference points, run side by side. None where `values` raises."""
        return list(self._runs.probe(self._runs.rounded(point) for point in points))

    def as_seen(self, inputs: Floats) -> Floats:
        """By the function: a program's deck may round them."""
        return self._point(inputs)[:, None]

    def given_jacobian(self, inputs: Floats, rows: Indices) -> Sparse | None:
        """The user's own Jacobian, if it has these rows. It is not checked for finite values."""
        given = self._discipline.jacobian and self._runs.given_jacobian(self._point(inputs))
        if not given or not given.rows[rows].all():
            return None
        return self._jacobians.matrix(given.entries)

    def product(self, inputs: Floats, weights: Floats) -> Floats:
        """By the user's `vjp`, of flat arrays. It is not checked for finite values."""
        assert self._runs.products is not None
        return self._runs.products.at(self._point(inputs[:, None]), weights)

    def hessian(self, inputs: Floats, weights: Floats) -> Sparse:
        point = self._point(inputs)
        key = key_of(np.concatenate([point, weights[:, 0]]))
        if self._last_hessian is None or self._last_hessian[0] != key:
            by_name = self._layout.model_outputs.unpack(weights[:, 0])
            returned = self._runs.code.call("hessian", point, by_name)
            self._last_hessian = key, hessian_entries(returned, self._discipline)
        return self._hessians.matrix(self._finite(self._last_hessian[1], point, "Hessian"))

    def report(self, inputs: Floats) -> list[dict[str, Any]]:
        run = self._runs.at(self._point(inputs))
        outputs = self._layout.outputs.unpack(run.values)
        for name, value in run.reported.items():
            ours = self._discipline.rename.get(name, name)
            outputs.setdefault(ours, value.copy() if value.shape else value.item())
        return [outputs]

    def calls(self) -> list[Calls]:
        return [dataclasses.replace(self._runs.code.calls)]

    def confine(
        self, lower: Floats, upper: Floats, magnitude: Floats, origin: Floats | None = None
    ) -> None:
        arrays = lower, upper, magnitude, 0 * magnitude if origin is None else origin
        box = Box(*(np.array(array, np.float64).reshape(-1) for array in arrays))
        if np.any(box.origin != self._box.origin):  # all that the old steps showed is void
            self._forget_differences()
        elif (box.magnitude > NEAR_ENOUGH * self._box.magnitude).any():
            self._differences.outdate()
        self._box = box
        self._attach()

    def noise(self) -> Floats:
        if self._site is None:
            return np.zeros((self._layout.outputs.size, 1))
        return self._estimate.error(self._site)[:, None]

    def uncertainty(self) -> Sparse:
        """It has the very pattern of the last Jacobian."""
        uncertainty = self._estimate.uncertainty(self._site) if self._site else Entries.joined([])
        return self._jacobians.matrix(uncertainty)

    def refine_differences(self, inputs: Floats) -> bool:
        return self._differences.refine_differences(self.visit(inputs))

    def confirm(self, inputs: Floats) -> bool:
        return self._differences.confirm(self.visit(inputs))

    def economise(self) -> None:
        self._differences.economise()

    def snapshot(self) -> dict[str, Any]:
        """Whatever decides which points are asked for next, as plain data."""
        return {"checked": self._imaginary_part_checked, **self._differences.snapshot()}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a snapshot. The Jacobian at its point then needs no difference point."""
        if not isinstance(state, dict):
            raise Malformed("the stored state of the differences is not a map")
        self._differences.restore(state)
        self._imaginary_part_checked = bool(state.get("checked"))
        self._site = None

    def inherit(self, earlier: "FunctionEvaluator") -> None:
        """Begin with the steps and the noise that another run has found for this model."""
        if np.all(earlier._box.origin == 0):
            self.restore(earlier.snapshot())
            self._differences.move_on()

    def close(self) -> None:
        """End any run of a program that is still going."""
        self._runs.cancel()

    def site(self, point: Floats, digits: Digits) -> Site:
        """A point, with the derivatives there that need no differences."""
        exact, missing = Entries.joined([]), np.ones(self._layout.outputs.size, bool)
        if (given := self._runs.given_jacobian(point)) is not None:
            exact, missing = self._finite(given.entries, point, "Jacobian"), ~given.rows
        if self._discipline.derivatives == "complex-step" and missing.any():
            exact = Entries.joined([exact, self._complex_step(point, missing)])
            missing = np.zeros_like(missing)
        return Site(self._runs, self._box, digits, point, missing, exact)

    def visit(self, inputs: Floats) -> Site:
        """Compute the whole Jacobian at `inputs`, unless it is the last one."""
        point, site = self._point(inputs), self._site
        if site is None or site.box is not self._box or not np.array_equal(site.point, point):
            site = self.site(point, self._estimate.digits)
        self._differences.update(site)
        self._site = site
        return site

    def twin(self, discipline: Discipline) -> "FunctionEvaluator":
        """Of the same discipline with other parameters, in the same box."""
        twin = FunctionEvaluator(discipline, self._folder)
        twin._box, twin._imaginary_part_checked = self._box, self._imaginary_part_checked
        twin._attach()
        return twin

    @contextmanager
    def widened(self, box: Box) -> Iterator[None]:
        """Meanwhile, a program's deck rounds its inputs into `box`."""
        before, self._box = self._box, box
        try:
            self._attach()
            yield
        finally:
            self._box = before
            self._attach()

    def _forget_differences(self) -> None:
        layout, discipline = self._layout, self._discipline
        printed = self._runs.rounds_inputs or hasattr(discipline.function, "attach")
        self._estimate = Estimate(layout.outputs.size, layout.inputs.size, printed)
        self._differences = Differences(self._estimate, discipline.step)
        self._site = None

    def _attach(self) -> None:
        if callable(attach := getattr(self._discipline.function, "attach", None)):
            unpack = self._layout.model_inputs.unpack
            attach(self._folder, unpack(self._box.lower), unpack(self._box.upper))

    def _point(self, inputs: Floats) -> Floats:
        return self._runs.rounded(np.array(inputs[:, 0], np.float64))

    def _complex_step(self, point: Floats, rows: Mask) -> Entries:
        if not self._imaginary_part_checked:
            check_imaginary_part(self._runs, self._box, point, rows, self._layout)
            self._imaginary_part_checked = True
        return complex_step(self._runs, self._box, point, rows)

    def _finite(self, entries: Entries, point: Floats, matrix: str) -> Entries:
        """A derivative by a fixed input is never needed, so only that one may be infinite."""
        finite = np.isfinite(entries.values)
        if finite.all():
            return entries
        free = self._box.movable
        needed = ~finite & free[entries.columns] & (matrix == "Jacobian" or free[entries.rows])
        if needed.any():
            if matrix == "Jacobian":
                own = self._discipline
                matrix = "vjp" if own.vjp and not own.jacobian else matrix
                matrix += f' of "{self._layout.outputs.label(entries.rows[needed][0])}"'
            raise self._runs.code.failure(f"its {matrix} is not finite", point)
        return entries.where(finite)


def _same_parameters(one: Discipline, other: Discipline) -> bool:
    try:
        return all(
            value is (theirs := other.parameters[name]) or tagged(value) == tagged(theirs)
            for name, value in one.parameters.items()
        )
    except TypeError:  # only a declared value can be more than plain data
        return False
