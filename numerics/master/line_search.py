"""The filter line search of Wächter and Biegler (Algorithm A, steps A-5 to A-8)."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from coopt.numerics.nlp.bounds import EPSILON

# Their constants: γ_θ, γ_φ, γ_α, η_φ, s_θ, s_φ, κ_soc, p^max, and θ^max and θ^min over θ_0.
INFEASIBILITY_MARGIN, OBJECTIVE_MARGIN, LENGTH_MARGIN = 1e-5, 1e-8, 0.05
ARMIJO = 1e-8
INFEASIBILITY_POWER, SLOPE_POWER = 1.1, 2.3
CORRECTION_GAIN, MAX_CORRECTIONS = 0.99, 4
MAX_INFEASIBLE, LITTLE_INFEASIBLE = 1e4, 1e-4
# A quasi-Newton matrix learns nothing of use from a far more infeasible point.
COSTLY_MAX_INFEASIBLE = 300.0
# Nor from one whose objective rose by this many times what its slope and the violation explain.
MAX_RISE = 2.0
# As in Ipopt: the filter is emptied when it alone has shortened this many steps in a row.
MAX_BLOCKED, MAX_RESETS = 5, 5
# And a step that multiplies the objective by this is refused, whatever it does for feasibility.
MAX_GROWTH = 1e5
# A step this small relative to the variables is rounding.
NEGLIGIBLE_STEP = 10 * EPSILON
COSTLY_MIN_MOVE = 1e-12
# Noise below this, relative to the objective, is only the rounding of doubles.
ROUNDING = 1e-12
# Noise excuses no step below this share of the longest, nor one that does nothing for this θ/θ_0.
MIN_EXCUSED, CLEARLY_INFEASIBLE = 0.01, 0.01


class FilterEntry(NamedTuple):
    infeasibility: float  # θ
    objective: float  # φ


class Path(Protocol):
    """A step that the line search can walk along."""

    def attempt(self, length: float) -> FilterEntry | None:
        """Evaluate there. None if a discipline has no answer."""
        ...

    def correct(self, length: float) -> float | None:
        """Turn to the second-order correction of the last attempt, and give its longest length."""
        ...

    def accept(self, length: float) -> bool:
        """Move to the last attempt. False if it has no derivatives."""
        ...

    def revert(self) -> None:
        """Undo `correct`, and an `accept` that failed."""
        ...


@dataclass(frozen=True)
class SearchStart:
    """What is known of a step before it is tried."""

    here: FilterEntry
    slope: float
    longest: float
    size: float  # relative to the variables
    noise: float  # in the objective
    price: float | None = None  # the most that a unit of violation is worth to the objective


class LineSearch:
    """A `costly` one pays for each evaluation: it interpolates, and corrects a step only once.

    A `restoring` one has its rows in the objective, so it corrects any full step that fails.
    """

    def __init__(
        self, infeasibility: float, *, costly: bool = False, restoring: bool = False
    ) -> None:
        self.scale = max(1.0, infeasibility)
        self.filter: list[FilterEntry] = []
        self._costly, self._restoring = costly, restoring
        self.blocked = self.resets = 0

    def search(self, path: Path, start: SearchStart) -> float | None:
        """Move along `path`, and return the length that was accepted, if any."""
        self._start, self._filtered = start, False
        length, shortest = start.longest, min(self._shortest(), start.longest)
        while length >= shortest:
            trial = path.attempt(length)
            if (
                self._costly
                and trial == start.here
                and -length * start.slope <= 2 * start.noise
                and start.noise > ROUNDING * abs(trial.objective)
            ):
                return None  # a program's deck rounds the step away
            if trial is not None and self._acceptable(trial, length):
                if self._take(path, trial, length, length):
                    return length
                trial = None
            elif trial is not None and length == start.longest:
                corrected = self._corrected(path, trial, length)
                if corrected is not None:
                    return corrected
            length = self._shortened(length, trial)
        return None

    def takes(self, path: Path, start: SearchStart, trial: FilterEntry, length: float) -> bool:
        """Move to the last attempt, which was made outside a search, if it is acceptable."""
        self._start = start
        return self._acceptable(trial, length) and self._take(path, trial, length, length)

    def exclude(self, level: FilterEntry) -> None:
        """Never again come near to being this bad in both measures (22)."""
        infeasibility, objective = level
        margin = OBJECTIVE_MARGIN * infeasibility
        self.filter.append(
            FilterEntry((1 - INFEASIBILITY_MARGIN) * infeasibility, objective - margin)
        )

    def passes(self, trial: FilterEntry, slack: float = 0.0) -> bool:
        most = COSTLY_MAX_INFEASIBLE if self._costly else MAX_INFEASIBLE
        return trial.infeasibility <= most * self.scale and all(
            trial.infeasibility <= entry.infeasibility or trial.objective <= entry.objective + slack
            for entry in self.filter
        )

    def snapshot(self) -> dict[str, Any]:
        entries = [list(entry) for entry in self.filter]
        return {"filter": entries, "counts": [self.blocked, self.resets], "scale": self.scale}

    def restore(self, state: dict[str, Any]) -> None:
        self.filter, self.scale = [FilterEntry(*entry) for entry in state["filter"]], state["scale"]
        self.blocked, self.resets = state["counts"]

    def _take(self, path: Path, trial: FilterEntry, length: float, judged: float) -> bool:
        if not path.accept(length):
            path.revert()
            return False
        self.blocked = self.blocked + 1 if self._filtered else 0
        if self.blocked >= MAX_BLOCKED and self.resets < MAX_RESETS:
            self.filter, self.blocked, self.resets = [], 0, self.resets + 1
        elif not (self._switching(judged) and self._armijo(trial, judged)):
            self.exclude(self._start.here)
        return True

    def _corrected(self, path: Path, first: FilterEntry, judged: float) -> float | None:
        """Steps A-5.5 to A-5.9: undo the curvature of the rows that spoilt the full step."""
        spoilt = first.infeasibility and first.infeasibility >= self._start.here.infeasibility
        if not (spoilt or self._restoring) or self._overshot(first, judged, first.infeasibility):
            return None
        length, before = judged, first.infeasibility
        for _ in range(1 if self._costly or self._restoring else MAX_CORRECTIONS):
            corrected = path.correct(length)
            if corrected is None or (trial := path.attempt(corrected)) is None:
                break
            if self._acceptable(trial, judged):
                return corrected if self._take(path, trial, corrected, judged) else None
            if trial.infeasibility > CORRECTION_GAIN * before:
                break
            length, before = corrected, trial.infeasibility
        path.revert()
        return None

    def _acceptable(self, trial: FilterEntry, length: float) -> bool:
        here = self._start.here
        slack = self._slack(length) * (here.infeasibility <= CLEARLY_INFEASIBLE * self.scale)
        if here.infeasibility <= LITTLE_INFEASIBLE * self.scale and self._switching(length):
            better = self._armijo(trial, length)
        else:  # (18)
            rise = trial.objective - here.objective
            better = rise <= MAX_GROWTH * max(1.0, abs(here.objective)) and (
                trial.infeasibility < (1 - INFEASIBILITY_MARGIN) * here.infeasibility
                or rise <= slack - OBJECTIVE_MARGIN * here.infeasibility
            )
        better = better and not self._overshot(trial, length)
        self._filtered = better and not self.passes(trial, slack)
        return better and not self._filtered

    def _overshot(self, trial: FilterEntry, length: float, mendable: float = 0.0) -> bool:
        """Whether the objective rose by more than feasibility can account for."""
        start, here = self._start, self._start.here
        if start.price is None:
            return False
        explained = length * (max(start.slope, 0.0) + start.price * here.infeasibility)
        allowed = MAX_RISE * explained + start.price * mendable + self._slack(length)
        return trial.objective - here.objective > allowed

    def _switching(self, length: float) -> bool:
        """Whether the step promises more for the objective than for feasibility (19)."""
        return self._start.slope < 0 and length > self._switching_length()

    def _switching_length(self) -> float:
        descent = min(max(-self._start.slope, 1e-100), 1e100)
        infeasibility = min(self._start.here.infeasibility, 1e100)
        return float(infeasibility**INFEASIBILITY_POWER / descent**SLOPE_POWER)

    def _armijo(self, trial: FilterEntry, length: float) -> bool:
        """(20)"""
        rise = trial.objective - self._start.here.objective
        return rise <= ARMIJO * length * self._start.slope + self._slack(length)

    def _slack(self, length: float) -> float:
        """Noise excuses a step, but not one that was shortened until noise is all there is."""
        start = self._start
        noise = start.noise if length >= MIN_EXCUSED * start.longest else 0.0
        return 10 * EPSILON * abs(start.here.objective) + noise

    def _shortest(self) -> float:
        """α^min of (23), and never a move that rounding swallows."""
        start, shortest = self._start, INFEASIBILITY_MARGIN
        if start.slope < 0:
            shortest = min(shortest, OBJECTIVE_MARGIN * start.here.infeasibility / -start.slope)
            if start.here.infeasibility <= LITTLE_INFEASIBLE * self.scale:
                shortest = min(shortest, self._switching_length())
        least_move = COSTLY_MIN_MOVE if self._costly else NEGLIGIBLE_STEP
        return max(LENGTH_MARGIN * shortest, least_move / max(start.size, least_move))

    def _shortened(self, length: float, trial: FilterEntry | None) -> float:
        if not self._costly:
            return 0.5 * length
        if trial is None:  # a legacy code may fail at one point, and not at its neighbours
            return (0.7 if length == self._start.longest else 0.4) * length
        # The least point of the parabola that each measure follows, where it should have fallen.
        here, slope, guesses = self._start.here, self._start.slope, []
        for start, rate, end in (
            (here.objective, slope, trial.objective),
            (here.infeasibility, -here.infeasibility, trial.infeasibility),
        ):
            if rate < 0 and (bend := end - start - rate * length) > 0:
                guesses.append(-rate * length * length / (2 * bend))
        return min(max(max(guesses, default=length), 0.1 * length), 0.5 * length)
