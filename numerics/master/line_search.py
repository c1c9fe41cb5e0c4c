"""The filter line search of Wächter and Biegler (Algorithm A, steps A-5 to A-8).

`LineSearch.search` backtracks, and `_acceptable` is the test of a trial point. Equation numbers are
the paper's.
"""

from typing import NamedTuple, Protocol

from coopt.numerics import tuning
from coopt.numerics.nlp.bounds import EPSILON
from coopt.records import comparable

# Their constants: γ_θ, γ_φ, γ_α, η_φ, s_θ, s_φ, κ_soc, p^max, and θ^max and θ^min over θ_0.
INFEASIBILITY_MARGIN, OBJECTIVE_MARGIN, LENGTH_MARGIN = 1e-5, 1e-8, 0.05
ARMIJO = 1e-8
INFEASIBILITY_POWER, SLOPE_POWER = 1.1, 2.3
CORRECTION_GAIN, MAX_CORRECTIONS = 0.99, 4
MAX_INFEASIBLE, LITTLE_INFEASIBLE = 1e4, 1e-4
# θ^max over θ_0 for SQP steps: a far more infeasible point would spoil the Hessian estimates.
COSTLY_MAX_INFEASIBLE = 300.0
# Reject an SQP step whose objective rose by this many times what its slope and violation explain.
MAX_RISE = 2.0
# Reject a step that multiplies the objective by this, whatever it does for feasibility.
MAX_GROWTH = 1e5
# A step this small relative to the variables is rounding.
NEGLIGIBLE_STEP = 10 * EPSILON
# The line search of an SQP step tries no move below this, relative to the variables.
COSTLY_MIN_MOVE = 1e-12
# Noise below this, relative to the objective, is only the rounding of doubles.
ROUNDING = 1e-12
# Allow for noise only in steps of at least this fraction of the longest length.
MIN_NOISY_LENGTH = 0.01
# Above this θ/θ_0, noise in the objective is no reason to accept a step.
CLEARLY_INFEASIBLE = 0.01


class FilterEntry(NamedTuple):
    infeasibility: float  # θ
    objective: float  # φ


@comparable
class SearchState:
    """What a checkpoint holds of a `LineSearch`."""

    filter: tuple[tuple[float, ...], ...]
    scale: float

    SCHEMA = "Search: filter scale"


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


@comparable
class SearchStart:
    """What is known of a step before it is tried."""

    here: FilterEntry
    slope: float
    longest: float  # the first step length to try
    size: float  # relative to the variables
    noise: float  # in the objective
    multiplier: float | None = None  # the largest: what a unit of violation is worth
    wary: bool = False  # whether to reject a violation that costs more than the step promised


class LineSearch:
    """Backtracking with a filter and second-order corrections.

    `costly` is for SQP steps, where evaluations are expensive: it backtracks by interpolation, and
    corrects a step only once. `restoring` is for restoration, whose rows are in the objective: it
    corrects any full step that fails.
    """

    def __init__(
        self, infeasibility: float, *, costly: bool = False, restoring: bool = False
    ) -> None:
        self.scale = max(1.0, infeasibility)
        self.filter: list[FilterEntry] = []
        self._costly, self._restoring = costly, restoring

    def search(self, path: Path, start: SearchStart) -> float | None:
        """Move along `path`, and return the length that was accepted, if any."""
        self._start = start
        length, shortest = start.longest, min(self._shortest(), start.longest)
        while length >= shortest:
            trial = path.attempt(length)
            if (
                self._costly
                and trial == start.here
                and -length * start.slope <= 2 * start.noise
                and start.noise > ROUNDING * abs(trial.objective)
            ):
                return None  # the step is below the digits that a program reads of its inputs
            if trial is not None and self._acceptable(trial, length):
                if self._take(path, trial, length, length):
                    return length
                trial = None
            elif (
                trial is not None and length == start.longest and tuning.on.second_order_correction
            ):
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
        """Augment the filter (22): reject any later point that is this bad in both measures."""
        infeasibility, objective = level
        margin = OBJECTIVE_MARGIN * infeasibility
        self.filter.append(
            FilterEntry((1 - INFEASIBILITY_MARGIN) * infeasibility, objective - margin)
        )

    def passes(self, trial: FilterEntry, allowance: float = 0.0) -> bool:
        """Whether the filter accepts a point."""
        most = COSTLY_MAX_INFEASIBLE if self._costly else MAX_INFEASIBLE
        return trial.infeasibility <= most * self.scale and all(
            trial.infeasibility <= entry.infeasibility
            or trial.objective <= entry.objective + allowance
            for entry in self.filter
        )

    def reset(self) -> None:
        """Empty the filter, as when a new μ has changed the objective that it compares."""
        self.filter = []

    def snapshot(self) -> SearchState:
        return SearchState(tuple(self.filter), self.scale)

    def restore(self, state: SearchState) -> None:
        self.filter, self.scale = [FilterEntry(*entry) for entry in state.filter], state.scale

    def _take(self, path: Path, trial: FilterEntry, length: float, judged: float) -> bool:
        """Steps A-6 and A-7. A corrected step is `judged` by the uncorrected one's length."""
        if not path.accept(length):
            path.revert()
            return False
        if not (self._switching(judged) and self._armijo(trial, judged)):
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
        """Steps A-5.3 and A-5.4: sufficient decrease, and the filter."""
        here = self._start.here
        allowance = self._allowance(length) * (
            here.infeasibility <= CLEARLY_INFEASIBLE * self.scale
        )
        if here.infeasibility <= LITTLE_INFEASIBLE * self.scale and self._switching(length):
            better = self._armijo(trial, length)
        else:  # (18)
            rise = trial.objective - here.objective
            better = rise <= MAX_GROWTH * max(1.0, abs(here.objective)) and (
                trial.infeasibility < (1 - INFEASIBILITY_MARGIN) * here.infeasibility
                or rise <= allowance - OBJECTIVE_MARGIN * here.infeasibility
            )
        return better and not self._overshot(trial, length) and self.passes(trial, allowance)

    def _overshot(self, trial: FilterEntry, length: float, correctable: float = 0.0) -> bool:
        """Whether the objective rose by more than feasibility can account for, or the reverse."""
        start, here = self._start, self._start.here
        if start.multiplier is None or not tuning.on.overshoot_test:
            return False
        explained = length * (max(start.slope, 0.0) + start.multiplier * here.infeasibility)
        allowed = MAX_RISE * explained + start.multiplier * correctable + self._allowance(length)
        if start.wary and not correctable and trial.infeasibility > LITTLE_INFEASIBLE * self.scale:
            worth = length * (abs(start.slope) + start.multiplier * here.infeasibility)
            if start.multiplier * (trial.infeasibility - here.infeasibility) > worth + start.noise:
                return True
        return trial.objective - here.objective > allowed

    def _switching(self, length: float) -> bool:
        """Whether the step promises more for the objective than for feasibility (19)."""
        return self._start.slope < 0 and length > self._switching_length()

    def _switching_length(self) -> float:
        descent = min(max(-self._start.slope, 1e-100), 1e100)
        infeasibility = min(self._start.here.infeasibility, 1e100)
        return float(infeasibility**INFEASIBILITY_POWER / descent**SLOPE_POWER)

    def _armijo(self, trial: FilterEntry, length: float) -> bool:
        """The Armijo condition (20), relaxed for rounding and noise."""
        rise = trial.objective - self._start.here.objective
        return rise <= ARMIJO * length * self._start.slope + self._allowance(length)

    def _allowance(self, length: float) -> float:
        """The rise in the objective that is put down to rounding and noise. A step that has been
        cut very short gets none for noise, or every search would end in success."""
        start = self._start
        noise = start.noise if length >= MIN_NOISY_LENGTH * start.longest else 0.0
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
        # Quadratic interpolation, of each measure that the step should have lowered.
        here, slope, guesses = self._start.here, self._start.slope, []
        for start, rate, end in (
            (here.objective, slope, trial.objective),
            (here.infeasibility, -here.infeasibility, trial.infeasibility),
        ):
            if rate < 0 and (excess := end - start - rate * length) > 0:
                guesses.append(-rate * length * length / (2 * excess))
        return min(max(max(guesses, default=length), 0.1 * length), 0.5 * length)
