"""The reduced problem's Jacobian, by differences along the couplings' tangents.

A discipline runs once for each design variable that it reads, with its couplings following the
tangents Y that the estimates predict. It then runs along the largest part of Y that it has not
been measured on, until what is left could not matter. So its runs follow the number of design
variables, and not the couplings' width.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field, replace

import numpy as np
from numpy.linalg import norm

from coopt.coordinator.elimination.response import outside
from coopt.coordinator.elimination.runs import Run, run_all
from coopt.coordinator.elimination.space import Seat
from coopt.coordinator.elimination.system import System
from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.numerics.nlp.model import Undefined
from coopt.records import record

# The least relative step of a forward and of a central difference, and the most of either.
FORWARD, CENTRAL, LONGEST = 1e-7, 1e-5, 0.03
# A step is at least this many times what a deck rounds away, so that it keeps its direction.
DECK = 10.0
# Where a step fails, or a deck rounds it away, these multiples of it are tried in turn.
RETRIES = (1.0, -1.0, 30.0, -30.0, 1e3, -1e3)
# The slopes' relative error may be this share of the last move, but need not be below the second.
INEXACTNESS, EXACT = 5e-3, 1e-7
# A probe counts if this share of its move is new, once bounds and decks have had their way.
NEW_SHARE = 0.1
TINY = 1e-100

# Some places among the rows and the objective, and one discipline's terms of their slopes.
Share = tuple[Indices, Floats]


@record
class Slopes:
    """By every entry of the design. A column that was not measured is an estimate in `total`, and
    NaN in `by_seat`."""

    by_seat: list[Share]
    total: Floats  # of the rows and the objective
    noise: Floats  # of those values
    uncertainty: Floats  # of `total`


@record
class _Probe:
    """A direction or a move in one discipline's entries, with its values' change once it is run."""

    design: Floats
    couplings: Floats  # in their units
    change: Floats = field(default_factory=lambda: np.zeros(0))


class Tangents:
    """Takes the `columns` of one Jacobian, at the runs where the `system` stands.

    `move` is the design's last, in its units. With None, every part of the tangents is measured.
    """

    def __init__(self, system: System, columns: Mask, move: float | None, central: bool) -> None:
        self._system, self._space = system, system.space
        self._columns, self._move, self._central = columns, move, central
        seats = self._space.seats
        self._steps = {seat: steps_of(system, seat) for seat in seats}
        # P: the couplings' moves that went with each design variable's, by one of that variable.
        self._followed = {seat: np.zeros((len(seat.reads), len(columns))) for seat in seats}
        # Q: an orthonormal basis of the moves that have been measured at a fixed design.
        self._measured = {seat: np.zeros((len(seat.reads), 0)) for seat in seats}
        self._misses: dict[Seat, list[float]] = {seat: [] for seat in seats}

    def slopes(self) -> Slopes:
        self._by_design(self._space.seats)
        while probes := dict(self._unmeasured()):
            for seat, (probe,) in self._differences(probes).items():
                self._learn(seat, probes[seat][0].couplings, probe)
        system, tangents, by_seat = self._system, self._system.tangents(), []
        for seat, response in system.responses.items():
            own = response.along(tangents[seat.reads] / system.units[seat.reads, None])
            own[:, seat.design] += response.by_design
            by_seat.append(own)
        shares = [
            (seat.target[seat.targeted], np.where(self._columns, own[seat.targeted], np.nan))
            for seat, own in zip(self._space.seats, by_seat, strict=True)
        ]
        return Slopes(shares, self._space.gathered(by_seat), *self._errors(by_seat))

    def whole(self, seats: Sequence[Seat]) -> dict[Seat, Floats]:
        """Measure these by every input. Returns the error of their values' slopes, in units."""
        if not seats:
            return {}
        self._by_design(seats)
        probes = {
            seat: [_Probe(np.zeros(len(seat.design)), move) for move in np.eye(len(seat.reads))]
            for seat in seats
        }
        for seat, found in self._differences(probes).items():
            for asked, probe in zip(probes[seat], found, strict=True):
                self._learn(seat, asked.couplings, probe)
        return {seat: self._error(seat, self._system.sizes(seat)) for seat in seats}

    def _by_design(self, seats: Sequence[Seat]) -> None:
        system, tangents = self._system, self._system.tangents()
        own = {seat: np.flatnonzero(self._columns[seat.design]) for seat in seats}
        probes = {
            seat: [
                _Probe(
                    1.0 * (np.arange(len(seat.design)) == k),
                    tangents[seat.reads, seat.design[k]] / system.units[seat.reads],
                )
                for k in places
            ]
            for seat, places in own.items()
        }
        for seat, found in self._differences(probes).items():
            response = system.responses[seat]
            slopes = response.by_design.copy()
            for k, probe in zip(own[seat], found, strict=True):
                self._followed[seat][:, seat.design[k]] = probe.couplings / probe.design[k]
                slopes[:, k] = (probe.change - response.along(probe.couplings)) / probe.design[k]
            system.learn(seat, replace(response, by_design=slopes))

    def _unmeasured(self) -> Iterator[tuple[Seat, list[_Probe]]]:
        system, move, tangents = self._system, self._move, self._system.tangents()
        for seat, measured in self._measured.items():
            if measured.shape[1] == len(seat.reads):
                continue
            rest = tangents[seat.reads] / system.units[seat.reads, None] - self._followed[seat]
            rest = outside(measured, (rest * system.design_units)[:, self._columns])
            vectors, sizes, _ = np.linalg.svd(rest, full_matrices=False)
            allowed = max(INEXACTNESS * (move or 0.0), self._resolution()) / max(sizes[0], TINY)
            if system.is_doubted(seat, self._misses[seat], move or 1.0, allowed):
                direction = outside(measured, vectors[:, 0])
                yield seat, [_Probe(np.zeros(len(seat.design)), direction / norm(direction))]

    def _learn(self, seat: Seat, direction: Floats, probe: _Probe) -> None:
        """Make the estimate exact along the probe, and keep it so along all earlier ones."""
        system, response = self._system, self._system.responses[seat]
        new, length = outside(self._measured[seat], probe.couplings), norm(probe.couplings)
        if norm(new) > NEW_SHARE * length:
            miss, row = probe.change - response.along(probe.couplings), new / (new @ new)
            slopes = response.by_design - np.outer(miss, row @ self._followed[seat][:, seat.design])
            system.learn(seat, replace(response.updated(miss, row), by_design=slopes))
            self._misses[seat].append(float(norm(miss / system.sizes(seat)) / length))
            direction = new / norm(new)
        self._measured[seat] = np.column_stack([self._measured[seat], direction])

    def _differences(self, probes: Mapping[Seat, Sequence[_Probe]]) -> dict[Seat, list[_Probe]]:
        """The moves that were really made along those directions, with the changes."""
        found: dict[tuple[Seat, int], _Probe] = {}
        wanted = [(seat, k) for seat, own in probes.items() for k in range(len(own))]
        failure = ""
        for factor in RETRIES:
            ends = {(s, k): self._ends(s, probes[s][k], factor) for s, k in wanted}
            points = {s: [p for (own, _), e in ends.items() if own is s for p in e] for s in probes}
            answers = run_all(self._system.team, points, differences=True)
            for (seat, k), own in ends.items():
                runs = [answers[seat].pop(0) for _ in own]
                failure = next((run for run in runs if isinstance(run, str)), failure)
                good = [run for run in runs if isinstance(run, Run)]
                if len(good) == len(runs):
                    probe = self._between(seat, *[*good, self._system.runs[seat]][:2])
                    if (probe.design if probes[seat][k].design.any() else probe.couplings).any():
                        found[seat, k] = probe
            if not (wanted := [key for key in wanted if key not in found]):
                return {s: [found[s, k] for k in range(len(own))] for s, own in probes.items()}
        raise Undefined(
            failure or f"{wanted[0][0].name}: no step for a derivative moves its inputs"
        )

    def _ends(self, seat: Seat, direction: _Probe, factor: float) -> list[Floats]:
        """One point, or two for a central difference. Either lies inside the bounds."""
        system, (forward, central) = self._system, self._steps[seat]
        run, units = system.runs[seat], system.units[seat.reads]
        length = np.hypot(
            norm(direction.design / system.design_units[seat.design]), norm(direction.couplings)
        )
        base = seat.point(run.design, run.couplings)
        line = seat.point(direction.design, direction.couplings * units) / length
        lower, upper = self._space.bounds(seat)
        if self._central and factor == 1:
            ends = [base + central * line, base - central * line]
            if all(((lower <= end) & (end <= upper)).all() for end in ends):
                return ends
        step = np.sign(factor) * min(forward * abs(factor), max(LONGEST, forward))
        ends = [np.clip(base + way * step * line, lower, upper) for way in (1, -1)]
        judged = seat.is_design if direction.design.any() else ~seat.is_design
        weights = judged / seat.point(system.design_units[seat.design], units)
        first, second = (norm((end - base) * weights) for end in ends)
        return ends[:1] if first > 0.9 * second else ends[1:]

    def _between(self, seat: Seat, run: Run, other: Run) -> _Probe:
        move = (run.couplings - other.couplings) / self._system.units[seat.reads]
        return _Probe(run.design - other.design, move, run.values - other.values)

    def _resolution(self) -> float:
        """The relative error of the tangents themselves."""
        step = max(steps[self._central] for steps in self._steps.values())
        return max(EXACT / (10 if self._central else 1), self._system.coupling_noise() / step)

    def _errors(self, by_seat: Sequence[Floats]) -> tuple[Floats, Floats]:
        """A coupling's error moves each value by its estimated slopes, or as the design would. In
        a slope it is the noise over the producer's step, whatever step its reader takes."""
        system, space = self._system, self._space
        noise = {seat: system.noise(seat) for seat in space.seats}
        of_values, _ = system.passed_on(noise)
        of_slopes, relative = system.passed_on(
            {seat: own / self._steps[seat][self._central] for seat, own in noise.items()}
        )
        noises, errors = [], []
        for seat, slopes in zip(space.seats, by_seat, strict=True):
            steepest = np.abs(slopes * system.design_units)[:, self._columns].max(axis=1)
            passed = np.maximum(of_values[seat], system.coupling_noise() * steepest)
            noises.append(2 * (noise[seat] + passed))
            passed = np.maximum(of_slopes[seat], relative * steepest)
            errors.append(self._error(seat, steepest) + passed)
        return space.gathered(noises), space.gathered(errors)[:, None] / system.design_units

    def _error(self, seat: Seat, steepest: Floats) -> Floats:
        """Of a difference, in units."""
        step, curvature = self._steps[seat][self._central], self._system.curvature[seat]
        truncation = step**2 / 6 if self._central else step / 2
        noise = self._system.noise(seat)
        return np.asarray(noise / step + truncation * np.maximum(steepest, curvature))


def steps_of(system: System, seat: Seat) -> tuple[float, float]:
    """Forward and central. Each balances the noise against outputs that bend within a fraction
    of a unit, as the aggregates of fields do."""
    if seat.step is not None:
        return seat.step, seat.step
    noise, least = system.relative_noise(seat), DECK * system.deck_rounding(seat)
    return (
        min(max(noise ** (1 / 2), FORWARD, least), LONGEST),
        min(max(noise ** (1 / 3) / 4, CENTRAL, least), LONGEST),
    )
