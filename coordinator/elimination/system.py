"""The coupled system as the coordinator knows it: a linear model of each discipline about its
latest run, and the analysis that makes the couplings agree."""

from collections.abc import Mapping

import numpy as np
from numpy.linalg import norm

from coopt.coordinator.elimination.response import Feedback, Response, outside
from coopt.coordinator.elimination.runs import Run, run_all
from coopt.coordinator.elimination.space import Seat, Space
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.nlp.team import Team
from coopt.records import record

# An analysis fails after this many passes, or this many in a row that do not halve its least gap.
MAX_PASSES, PATIENCE = 80, 20
# After this many such passes, a gap within the second figure times the tolerance is taken as noise.
STALLED, NEAR = 4, 30.0
# No analysis is asked for a gap below this, nor below the second figure times the noise.
FINEST, ABOVE_NOISE = 1e-11, 3.0
# A failed run is tried again this many times, each this share of the way back to the last one.
RETRIES, DRAWN_BACK = 2, 0.3
# A secant is learnt only from a move of this many times the noise.
TELLING = 30.0
# A move with less than this share outside the measured ones begins a new set of secants.
REPEATED = 0.1
# A coupling's unit is at least this share of its change over one unit of a design variable.
LEAST_UNIT = 0.01
# A range says nothing of a variable's size if a quarter of it is this many magnitudes.
WIDE_RANGE = 30.0
# The standard deviation of rounding, over the gap between printed values.
UNIFORM = 12**-0.5


@record
class Analysed:
    """A design, with the couplings and the values that the linear models give there."""

    design: Floats
    couplings: Floats
    values: Floats  # the rows, then the objective
    runs: dict[Seat, Run]
    gap: float  # the farthest that a run's couplings are from these, in their units


class System:
    """`couplings` is their start, with NaN where there is none. All else is learnt."""

    def __init__(self, team: Team, space: Space, couplings: Floats) -> None:
        self.team, self.space, self._couplings = team, space, couplings
        self.responses = {seat: Response.unknown(seat) for seat in space.seats}
        self.runs: dict[Seat, Run] = {}
        self.units = np.ones(len(couplings))  # each array's norm, on every entry
        self.design_units = np.ones(len(space.free))
        self.magnitude, self.origin = np.zeros((2, len(space.free)))  # of the design, if known
        self.scatter = {seat: np.zeros(len(seat.target)) for seat in space.seats}  # measured noise
        self.curvature = dict(self.scatter)  # of each value, along the line of that measurement
        # How far the design has moved since a Jacobian last took a first probe, a second, ...
        self.ages: dict[Seat, list[float]] = {seat: [] for seat in space.seats}
        self._least_sizes: dict[Seat, Floats] = {}  # since that was measured
        self._least_noise = 0.0  # that a stalled analysis has shown
        self._factored: Feedback | None = None

    def analyse(self, design: Floats, tolerance: float) -> Analysed:
        """Quasi-Newton passes, with the disciplines side by side. Raises `Undefined`, and then has
        learnt nothing, since secants on the way to a failure mislead."""
        before = dict(self.responses), dict(self.runs), self._couplings
        try:
            with np.errstate(all="ignore"):
                return self._agreed(design, tolerance)
        except BaseException:
            self.responses, self.runs, self._couplings = before
            self._factored = None
            raise

    def go_to(self, analysed: Analysed) -> None:
        self.runs, self._couplings = dict(analysed.runs), analysed.couplings

    def learn(self, seat: Seat, response: Response) -> None:
        self.responses[seat], self._factored = response, None

    def age(self, move: float) -> None:
        self.ages = {seat: [age + move for age in own] for seat, own in self.ages.items()}

    def is_doubted(self, seat: Seat, misses: list[float], move: float, allowed: float) -> bool:
        """Whether the estimate may be wrong by more than is `allowed`, along the probe that would
        follow those with these `misses`. If so, that probe is taken to be made.

        It is taken to be wrong by as much as the last probes found, or as the design has moved
        since a Jacobian went so deep.
        """
        ages, depth = self.ages[seat], len(misses)
        age = min(max(ages[depth], move), 1.0) if depth < len(ages) else 1.0
        if doubted := max(age, *[1.0, *misses][-2:]) > allowed:
            ages[depth : depth + 1] = [0.0]
        return doubted

    def tangents(self) -> Floats:
        """Y = (I - G)⁻¹B: the couplings' slopes by the design."""
        direct = np.zeros((len(self.units), len(self.design_units)))
        for seat, response in self.responses.items():
            direct[np.ix_(seat.gives, seat.design)] = response.by_design[seat.produced]
        return self._feedback(direct)

    def adjoints(self) -> Floats:
        """Λ = (I - G)⁻ᵀCᵀ: the slopes of the rows and the objective by what is produced."""
        direct = np.zeros((len(self.units), self.space.size))
        for seat, response in self.responses.items():
            slopes = response.right @ response.left[seat.targeted].T / self.units[seat.reads, None]
            direct[np.ix_(seat.reads, seat.target[seat.targeted])] += slopes
        return self._feedback.transposed(direct)

    def noise(self, seat: Seat) -> Floats:
        """The standard deviation of its values."""
        return np.maximum(self.scatter[seat], UNIFORM * self.runs[seat].rounding)

    def relative_noise(self, seat: Seat) -> float:
        """Of its noisiest output."""
        return float(np.sqrt(seat.by_output((self.noise(seat) / self.sizes(seat)) ** 2).max()))

    def passed_on(self, errors: Mapping[Seat, Floats]) -> tuple[dict[Seat, Floats], float]:
        """What these errors of the couplings add to the values that read them, by the estimated
        slopes. And the largest error of a discipline's couplings, in their units."""
        relative, passed = np.zeros(len(self.units)), {}
        for seat, own in errors.items():
            relative[seat.gives] = own[seat.produced] / self.units[seat.gives]
        for seat, response in self.responses.items():
            triangle = np.linalg.qr(response.right * relative[seat.reads, None]).R
            passed[seat] = norm(response.left @ triangle.T, axis=1)
        return passed, max(float(norm(relative[seat.gives])) for seat in errors)

    def deck_rounding(self, seat: Seat) -> float:
        """How far a deck has moved its latest point, in units."""
        run = self.runs[seat]
        units = seat.point(self.design_units[seat.design], self.units[seat.reads])
        return float(norm((seat.point(run.design, run.couplings) - run.asked) / units))

    def coupling_noise(self) -> float:
        """In their units."""
        own = (norm(self.noise(s)[s.produced] / self.units[s.gives]) for s in self.space.seats)
        return max(self._least_noise, *map(float, own))

    def finest(self) -> float:
        return max(FINEST, ABOVE_NOISE * self.coupling_noise())

    def sizes(self, seat: Seat) -> Floats:
        """For each of its values, the norm of that output, or of its change over one unit."""
        response = self.responses[seat]
        direct = response.by_design * self.design_units[seat.design]
        columns = np.column_stack([self.runs[seat].values, direct, response.left])
        sizes = np.sqrt(seat.by_output(columns**2).max(axis=1))
        sizes[seat.produced] = self.units[seat.gives]
        return np.where(sizes > 0, sizes, 1.0)

    def renew_units(self, design: Floats) -> None:
        space, old = self.space, self.units
        self.design_units = self._design_units(design)
        moves = np.column_stack([self._couplings, LEAST_UNIT * self.tangents() * self.design_units])
        units = old.copy()
        for q in space.couplings:
            at, weight = space.in_couplings.of([q]), np.ones(q.size) if q.scale is None else q.scale
            if size := norm(moves[at] / weight[:, None], axis=0).max():
                units[at] = size * weight
        self.units = units
        for seat, response in self.responses.items():
            sizes = self.sizes(seat)
            self.learn(seat, response.rescaled((units / old)[seat.reads], sizes))
            # Noise that was measured elsewhere shrinks with its output, as rounding does.
            least = self._least_sizes.get(seat, sizes)
            self.scatter[seat] = self.scatter[seat] * np.minimum(sizes / least, 1.0)
            self._least_sizes[seat] = np.minimum(sizes, least)

    def note_scatter(self, seat: Seat, scatter: Floats) -> None:
        self.scatter[seat], self._least_sizes[seat] = scatter, self.sizes(seat)

    def _agreed(self, design: Floats, tolerance: float) -> Analysed:
        space = self.space
        if not self.runs:
            self._first_runs(design)
        measured = {seat: np.zeros((len(seat.reads), 0)) for seat in space.seats}
        least, waited = np.inf, 0
        for _ in range(MAX_PASSES):
            couplings = self._couplings = self._predicted(design)
            inside = np.clip(couplings, *space.domain)
            points = {s: s.point(design[s.design], inside[s.reads]) for s in space.seats}
            gaps = {seat: self._gap(seat, point) for seat, point in points.items()}
            gap, wanted = max(gaps.values()), max(tolerance, self.finest())
            least, waited = (gap, 0) if gap <= least / 2 else (least, waited + 1)
            if waited >= STALLED and wanted < gap <= NEAR * self.finest():
                self._least_noise, wanted = gap / ABOVE_NOISE, gap
            if gap <= wanted:
                values = [self._modelled(seat, design, couplings) for seat in space.seats]
                return Analysed(design, couplings, space.gathered(values), dict(self.runs), gap)
            if waited >= PATIENCE:
                break
            due = {seat: point for seat, point in points.items() if gaps[seat] > wanted}
            for seat, run in self._answered(due).items():
                if gaps[seat] < np.inf:
                    measured[seat] = self._learn_secant(seat, run, measured[seat])
                self.runs[seat] = run
        raise Undefined(f"the couplings come no nearer than {least:.1e} of their size")

    def _first_runs(self, design: Floats) -> None:
        """A coupling with no start takes its producer's first output."""
        space, couplings = self.space, self._couplings.copy()
        produced = couplings.copy()
        while waiting := [seat for seat in space.seats if seat not in self.runs]:
            inside = np.clip(couplings, *space.domain)
            ready = [seat for seat in waiting if np.isfinite(inside[seat.reads]).all()]
            if not ready:
                raise Undefined("a cycle of couplings has no start")
            points = {s: s.point(design[s.design], inside[s.reads]) for s in ready}
            for seat, run in self._answered(points).items():
                self.runs[seat], produced[seat.gives] = run, run.values[seat.produced]
            couplings = np.where(np.isnan(couplings), produced, couplings)
        self._couplings = produced
        self.renew_units(design)

    def _answered(self, points: dict[Seat, Floats]) -> dict[Seat, Run]:
        """A code that fails runs again, with its couplings drawn back toward its latest run's. The
        prediction may have overshot, or the code may fail at one point and not at the next."""
        found: dict[Seat, Run] = {}
        for tries in range(RETRIES, -1, -1):
            asked = {seat: [point] for seat, point in points.items() if seat not in found}
            answers = run_all(self.team, asked, differences=False) if asked else {}
            for seat, (run,) in answers.items():
                if isinstance(run, Run):
                    found[seat] = run
                elif tries and seat in self.runs:
                    back = (self.runs[seat].asked - points[seat]) * ~seat.is_design
                    points[seat] = points[seat] + DRAWN_BACK * back
                else:
                    raise Undefined(run)
        return found

    def _gap(self, seat: Seat, point: Floats) -> float:
        """From its latest run. Infinite if that was of another design."""
        move = point - self.runs[seat].asked
        if move[seat.is_design].any():
            return np.inf
        return float(norm(move[~seat.is_design] / self.units[seat.reads]))

    def _learn_secant(self, seat: Seat, run: Run, measured: Floats) -> Floats:
        """A multi-secant update, which keeps the secants along the `measured` moves. Returns those,
        with this one."""
        last, response = self.runs[seat], self.responses[seat]
        move = (run.couplings - last.couplings) / self.units[seat.reads]
        if norm(move) <= TELLING * self.coupling_noise():
            return measured
        new = outside(measured, move)
        if norm(new) < REPEATED * norm(move):
            measured, new = measured[:, :0], move
        miss = run.values - last.values - response.along(move)
        self.learn(seat, response.updated(miss, new / (new @ new)))
        return np.column_stack([measured, new / norm(new)])

    def _modelled(self, seat: Seat, design: Floats, couplings: Floats) -> Floats:
        run, response = self.runs[seat], self.responses[seat]
        move = (couplings[seat.reads] - run.couplings) / self.units[seat.reads]
        direct = response.by_design @ (design[seat.design] - run.design)
        return np.asarray(run.values + direct + response.along(move))

    def _predicted(self, design: Floats) -> Floats:
        """The couplings at which the linear models agree."""
        residual = -self._couplings
        for seat in self.space.seats:
            residual[seat.gives] += self._modelled(seat, design, self._couplings)[seat.produced]
        couplings = self._couplings + self._feedback(residual[:, None])[:, 0]
        if not np.isfinite(couplings @ couplings):
            raise Undefined("the couplings diverge")
        return np.asarray(couplings)

    @property
    def _feedback(self) -> Feedback:
        if self._factored is None:
            self._factored = Feedback(self.space.seats, [*self.responses.values()], self.units)
        return self._factored

    def _design_units(self, design: Floats) -> Floats:
        """A variable's size. One near zero takes a quarter of its range, unless that is so wide as
        to say nothing, and then its magnitude."""
        size, (lower, upper) = np.abs(design - self.origin), self.space.room
        magnitude = np.where(self.magnitude > 0, self.magnitude, np.where(size > 0, size, 1.0))
        quarter = (upper - lower) / 4
        telling = (quarter > 0) & (quarter < WIDE_RANGE * magnitude)
        return np.asarray(np.maximum(size, np.where(telling, quarter, magnitude)))
