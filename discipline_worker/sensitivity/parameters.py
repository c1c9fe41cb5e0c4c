"""A batch's derivatives by one entry of a parameter, from runs of changed copies of its models."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real

import numpy as np

from coopt.discipline_worker.batch import Batch
from coopt.discipline_worker.converting import OwnUnits
from coopt.discipline_worker.derivatives.steps import LONGEST
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.evaluator import Evaluator, FailedEvaluation
from coopt.discipline_worker.offering import Offers
from coopt.discipline_worker.posing import posed
from coopt.discipline_worker.scaled_model import stacked
from coopt.discipline_worker.sensitivity.quotient import (
    Line,
    Outputs,
    Quotient,
    natural_length,
    quotient,
    resolution,
)
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.scaling import UNKNOWN_MAGNITUDE
from coopt.protocol.cases import Edit, Pose
from coopt.protocol.declarations import joined
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.sensitivity import Lever, Shift
from coopt.protocol.tagged import tagged

NUMERIC = (Real, list, tuple, np.ndarray)

Remake = Callable[[Sequence[Discipline], Evaluator], list[Evaluator]]


class NoDerivative(Exception):
    """Its text names only what the coordinator has named."""


class ParameterSlopes:
    """`shifts` are by lane. All lanes move at once, each by the same share of its own length."""

    def __init__(
        self, batch: Batch, inputs: Floats, at: Outputs, shifts: Mapping[int, Shift], remake: Remake
    ) -> None:
        self._batch, self._shifts, self._remake = batch, shifts, remake
        self._lanes, own = list(shifts), OwnUnits(batch.forms)
        self._inputs = own(inputs) if any(form.conversions for form in batch.forms) else inputs
        self._factor = own.factor[:, self._lanes]
        self._disciplines = [batch.source.disciplines[lane] for lane in shifts]
        self._at = Outputs(*(array[:, self._lanes] for array in vars(at).values()))
        values, lengths = np.array([*map(_entry, self._disciplines, shifts.values())]).T
        self._values, self._lengths = self._written(values), lengths
        self._copies: dict[float, list[tuple[Evaluator, list[int]]]] = {}
        self._limits: dict[float, Floats] = {}  # their changes
        self._line = line = self._along()
        if (found := quotient(line, self._at)) is None:
            first = shifts[self._lanes[0]]
            raise NoDerivative(
                f'{first.discipline}: the model has no answer beside the parameter "{first.name}", '
                "or jumps there, as it would for a count or a switch"
            )
        self._found: Quotient = found

    def outputs(self) -> Floats:
        """The slope of each output, in every lane of the batch."""
        return self._spread(self._found.slope())

    def gradient(self, base: Floats) -> Floats | None:
        """The slope of the Lagrangian's gradient by the inputs, which is `base` at the optimum."""
        changes = []
        for offset in self._found.offsets:
            gradient = np.empty_like(self._factor)
            for evaluator, own in self._copies[offset]:
                try:
                    jacobian = evaluator.jacobian(self._inputs_of(own))
                except FailedEvaluation:
                    return None
                gradient[:, own] = jacobian.transposed_times(self._at.weights[:, own])
            changes.append(gradient / self._factor - base[:, self._lanes])
        return self._spread(self._found.slope(changes))

    def limits(self) -> tuple[Floats, Floats]:
        """The slopes of the lower and the upper ones, by the local variables and the constraints.

        An adapted model may have limits that are expressions in its parameters.
        """
        lower, upper = self._found.slope([self._limits[offset] for offset in self._found.offsets])
        return self._spread(lower), self._spread(upper)

    def levers(self) -> Iterator[Lever]:
        """None for a lane that the parameter does not move."""
        reach, gap = natural_length(self._found, self._line, self._at), resolution(self._line)
        moved = np.any(self._found.changes, axis=(0, 1))
        moved |= np.any(self._limits[self._found.offsets[0]], axis=(0, 1))
        for k in np.flatnonzero(moved):
            value, length = float(self._values[k]), float(self._lengths[k])
            yield Lever(
                self._shifts[self._lanes[k]],
                "value",
                value,
                length * reach,
                value / 2 if value > 0 else -np.inf,
                value / 2 if value < 0 else np.inf,
                gap * length,
            )

    def _along(self) -> Line:
        """A step never changes a sign. At 0 the magnitude is only a guess."""
        shares = self._values / self._lengths
        room = (
            -shares.min(where=shares > 0, initial=np.inf) / 2,
            -shares.max(where=shares < 0, initial=-np.inf) / 2,
        )

        def seen(offset: float) -> float:
            value = self._written(self._values + offset * self._lengths)
            return float((value[0] - self._values[0]) / self._lengths[0])

        longest = LONGEST * (1.0 if self._values.any() else UNKNOWN_MAGNITUDE)
        rounds = hasattr(self._disciplines[0].function, "rounded_parameter")
        step = self._disciplines[0].step
        return Line(self._run, 1.0, room, seen if rounds else float, longest, step)

    def _written(self, values: Floats) -> Floats:
        """As a program's deck holds them. A program has one lane."""
        rounded = getattr(self._disciplines[0].function, "rounded_parameter", None)
        shift = self._shifts[self._lanes[0]]
        return np.array([rounded(shift.name, shift.entry, float(values[0]))]) if rounded else values

    def _run(self, offsets: Sequence[float]) -> Iterator[Floats | None]:
        for offset in offsets:
            answer, copies = None, self._changed(offset)
            place = {discipline.name: k for k, discipline in enumerate(copies)}
            with suppress(FailedEvaluation, DisciplineError, ProblemError):
                outputs = np.empty_like(self._at.values)
                made = self._remake(copies, self._batch.source)
                self._copies[offset] = [(e, [place[d.name] for d in e.disciplines]) for e in made]
                for evaluator, own in self._copies[offset]:
                    outputs[:, own] = evaluator.values(self._inputs_of(own))
                answer = outputs
            yield answer

    def _changed(self, offset: float) -> list[Discipline]:
        values = self._written(self._values + offset * self._lengths).tolist()
        edits = []
        for d, shift, value in zip(self._disciplines, self._shifts.values(), values, strict=True):
            entry = shift.entry if np.ndim(d.parameters[shift.name]) else None
            edits.append(Edit(d.name, "parameter", shift.name, entry, value=tagged(value)))
        copies = posed(self._disciplines, Pose(tuple(edits)), Offers(apart=False))
        before, after = _limits(self._disciplines), _limits(copies)
        self._limits[offset] = np.subtract(
            after, before, np.zeros_like(after), where=after != before
        )
        return copies

    def _inputs_of(self, places: list[int]) -> Floats:
        return np.ascontiguousarray(self._inputs[:, [self._lanes[k] for k in places]])

    def _spread(self, slopes: Floats) -> Floats:
        whole = np.zeros((len(slopes), len(self._batch.forms)))
        whole[:, self._lanes] = slopes / self._lengths
        return whole


def _limits(disciplines: Sequence[Discipline]) -> Floats:
    """By side, entry and lane."""
    named = [layout.local + layout.constraints for layout in map(layout_of, disciplines)]
    return np.array([stacked([joined(own, side) for own in named]) for side in ("lower", "upper")])


def _entry(discipline: Discipline, shift: Shift) -> tuple[float, float]:
    """Its value and its magnitude, which for a 0 is that of the array's other entries."""
    given = discipline.parameters.get(shift.name)
    with suppress(ValueError, IndexError):
        entries = np.ravel(np.array(given if isinstance(given, NUMERIC) else None))
        if entries.dtype.kind in "iuf" and np.isfinite(value := float(entries[shift.entry])):
            largest = np.abs(entries).max(where=np.isfinite(entries), initial=0)
            return value, abs(value) or float(largest) or 1.0
    raise NoDerivative(
        f'{discipline.name}: the parameter "{shift.name}" is neither a finite number nor an array '
        "of them, so nothing has a derivative by it"
    )
