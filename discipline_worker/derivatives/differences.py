"""Chooses between forward and central differences, and decides when to check them.

Differences begin forward, with steps for whatever rounding the values show. A Jacobian that looks
wrong is checked along a line, and one that is wrong has the noise measured. Central comes last.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives import lines, signs
from coopt.discipline_worker.derivatives.colouring import Sparsity
from coopt.discipline_worker.derivatives.digits import DOUBLE
from coopt.discipline_worker.derivatives.entries import FULL_PATTERN_PLACES
from coopt.discipline_worker.derivatives.estimate import FLAT_PROBE_LENGTHS, MANY_INPUTS, Estimate
from coopt.discipline_worker.derivatives.saved import restored, saved
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.derivatives.steps import resolvable
from coopt.discipline_worker.derivatives.sweep import Group, Sweep, take_sweep
from coopt.numerics import tuning
from coopt.numerics.linalg.sparse import Floats, Mask

# The relative error that a line check allows during the run.
RUNNING_TOLERANCE = 2e-3
# The relative error that a line check allows before `optimal`.
FINAL_TOLERANCE = 1e-6
# A step within this factor of the best one is kept, to save its runs.
NEAR_ENOUGH = 8
# A relative step above this is retaken if a quarter of it would do.
COARSE = 1e-2
# Turn to central differences if forward ones mispredict a short step by this share of its terms.
MISLEADING = 0.1
# Reuse a noisy Jacobian over a move shorter than this share of its truncation error's distance.
REUSE_SHARE = 0.5
# Turn to central differences after this many moves in a row of only a few difference steps.
MAX_SHORT_MOVES = 3
# Columns are taken again with better steps at most this often for one Jacobian.
RETAKES = 3
# A value below this share of its terms says nothing of their precision.
CANCELLED = 1e-6
# A relative move of this length, if the slopes explain it, rules out a rounded term.
TESTING_MOVE = 1e-2
# An input is on a bound within this relative distance.
ON_A_BOUND = 1e-7


@dataclass
class Progress:
    point: Floats | None = None  # of the last Jacobian
    values: Floats | None = None
    central: bool = False  # until the run takes a long step again
    stay_central: bool = False  # whether forward differences have proved too poor to return to
    turns: int = 0  # to central differences
    short_moves: int = 0  # Jacobians in a row that were only a few noisy steps apart
    reused_at: Floats | None = None  # a later point, at which that Jacobian was kept
    grouped: bool = False  # whether the last sweep relied on the sparsity
    stale: bool = False  # whether the last Jacobian has to be taken again
    tested: Mask | None = None  # the inputs that long steps have shown to hide no rounded term
    thrifty: bool = False  # see `economise`

    SCHEMA = (
        "Progress: point values central misled turns hovering coasted_to grouped stale tested "
        "thrifty?"
    )


class Differences:
    """Keeps `estimate` up to date. `step` is the user's relative step, if any."""

    def __init__(self, estimate: Estimate, step: float | None) -> None:
        self._estimate = estimate
        self._step = step
        self._sparsity = Sparsity(len(estimate.findings.noise))
        self._progress = Progress()

    def update(self, site: Site) -> None:
        """Difference the site's rows. Asking again at one point changes nothing."""
        estimate, progress, before = self._estimate, self._progress, self._estimate.sweep
        moved = progress.point is None or not np.array_equal(site.point, progress.point)
        if moved and self._reuses_jacobian(site):
            return
        if moved:
            # What is left of terms that cancel has few digits, however exact they were.
            terms = site.exact.absolute().times(site.lengths, len(site.values))
            telling = np.abs(site.values) > CANCELLED * np.maximum(terms, estimate.steps.variation)
            estimate.digits.observe(site.values, progress.values, irregular=False, telling=telling)
            estimate.steps.fade()
            progress.central &= progress.stay_central or site.is_near(progress.point)
            progress.short_moves = progress.short_moves + 1 if self._moved_little(site) else 0
            if progress.short_moves >= MAX_SHORT_MOVES and not progress.central:
                self._turn_central()
        if not site.differenced:
            estimate.sweep = None
            estimate.steps.learn(site, site.exact)
        elif moved or progress.stale or before is None or not before.covers(site):
            try:
                self._take(site, moved)
            except BaseException:
                estimate.sweep = before  # which still belongs to `progress.point`
                raise
        progress.point, progress.values = site.point, site.values
        progress.stale, progress.reused_at = False, None

    def refine_differences(self, site: Site) -> bool:
        """Try the cheapest remedy that is left. False if there is none."""
        estimate, progress = self._estimate, self._progress
        if not site.differenced:
            return self._remeasure(site)
        if self._finds_stairs(site):
            return True
        evident = bool(estimate.digits.rounded[site.rows & estimate.digits.moved].all())
        if not self._progress.central:
            if (evident and not progress.grouped) or estimate.agrees(site, FINAL_TOLERANCE):
                return self._turn_central()
            return self._after_failed_check(site)
        if progress.thrifty and _on_a_bound(site).any():
            progress.thrifty, progress.stale = False, True
            return True
        if progress.grouped and not estimate.agrees(site, FINAL_TOLERANCE):
            return self._after_failed_check(site)
        return not (evident and estimate.agrees(site, FINAL_TOLERANCE)) and self._remeasure(site)

    def confirm(self, site: Site) -> bool:
        """Whether the Jacobian is good enough for `optimal`. If not, the next one is better."""
        estimate = self._estimate
        if site.differenced and self._finds_stairs(site):
            return False
        measured = site.is_near(estimate.findings.measured_at)
        if not site.differenced or (
            self._progress.central and measured and not self._progress.grouped
        ):
            return True
        below_noise = estimate.flat(site) & estimate.noisy(site) & estimate.digits.moved
        if below_noise.any() and not self._progress.central:
            return not self._turn_central()
        return estimate.agrees(site, FINAL_TOLERANCE) or not self._after_failed_check(site)

    def economise(self) -> None:
        """For a dear discipline. Stay forward after a mispredicted step, which trial points mend
        for less. Leave the inputs on a bound out of central differences, until refined again."""
        self._progress.thrifty |= not self._progress.turns

    def outdate(self) -> None:
        """The inputs' magnitudes have risen, so the last Jacobian's steps were too short."""
        self._progress.stale = True

    def move_on(self) -> None:
        """The model's parameters may have changed, so the last Jacobian is no guide to the next."""
        central = self._progress.central  # forward ones would lead away from a start this near
        self._progress = Progress(
            central=central, stay_central=central, tested=self._progress.tested
        )

    def snapshot(self) -> dict[str, Any]:
        own = {"sparsity": saved(self._sparsity), "progress": saved(self._progress)}
        return own | self._estimate.snapshot()

    def restore(self, state: dict[str, Any]) -> None:
        outputs, inputs = len(self._estimate.findings.noise), len(self._estimate.steps.stretch)
        sparsity = restored(Sparsity, state.get("sparsity"))
        progress = restored(Progress, state.get("progress"), point=inputs, values=outputs)
        self._estimate.restore(state)
        self._sparsity, self._progress = sparsity, progress

    def _reuses_jacobian(self, site: Site) -> bool:
        """Keep a noisy Jacobian over a move that changes it by far less than its uncertainty.

        A second such move means that the run is stuck, most likely on forward differences' bias.
        """
        estimate, progress, sweep = self._estimate, self._progress, self._estimate.sweep
        if sweep is None or progress.point is None or progress.stale or not sweep.covers(site):
            return False
        bias = sweep.first_order + sweep.second_order / site.lengths
        reach = np.min(bias / site.lengths, where=bias > 0, initial=1.0)
        if site.box.distance(site.point, progress.point) > REUSE_SHARE * reach:
            return False
        if not (estimate.noisy(site) & site.rows).any():
            return False
        again = progress.reused_at is not None and (progress.reused_at != site.point).any()
        if again and not progress.central:
            return not self._turn_central()
        progress.reused_at = site.point
        return True

    def _moved_little(self, site: Site) -> bool:
        sweep, last = self._estimate.sweep, self._progress.point
        if sweep is None or last is None or not (self._estimate.noisy(site) & site.rows).any():
            return False
        return bool((np.abs(site.point - last) <= NEAR_ENOUGH * sweep.steps).all())

    def _take(self, site: Site, moved: bool) -> None:
        estimate, progress, before = self._estimate, self._progress, self._estimate.sweep
        if before is None:
            self._detect_rounding(site)
        progress.grouped = self._sparsity.pays(len(site.box.free))
        sweep = self._sweep_and_retake(site, None if moved else before)
        if progress.grouped and (sweep.strays or not estimate.agrees(site, RUNNING_TOLERANCE)):
            self._sparsity, progress.grouped = self._sparsity.doubted(), False
            sweep = self._sweep_and_retake(site, None)
        if self._check_for_free(site, before, moved):
            sweep = self._sweep_and_retake(site, sweep)
        if (rounded := site.rows & estimate.digits.moved & estimate.noisy(site)).any():
            estimate.sweep = sweep.with_zeros(rounded)
        if not progress.grouped:
            self._sparsity = self._sparsity.seen(sweep, elsewhere=moved)

    def _detect_rounding(self, site: Site) -> None:
        """Detect rounding first, so that no whole sweep is wasted on steps that are too short."""
        digits, free = self._estimate.digits, site.box.free
        if len(free) >= MANY_INPUTS:
            self._remeasure(site)
        elif not self._estimate.printed and self._step is None:
            first = np.isin(np.arange(len(site.point)), free[: max(2, site.runs.jobs)])
            self._sweep(site, first, self._wanted(site))
            if digits.moved.any():
                return
            lines.walk(site, FLAT_PROBE_LENGTHS[0], lines.CHECK_FRACTIONS, 1)
            if digits.moved.any() and not digits.rounded.any() and len(free) > first.sum() + 1:
                # Either those inputs have no effect, or the rounding is hidden.
                short = lines.walk(site, DOUBLE**0.5, lines.CHECK_FRACTIONS, 1)
                if short is not None and not short.changes.any():
                    self._remeasure(site)

    def _sweep_and_retake(self, site: Site, earlier: Sweep | None) -> Sweep:
        """Sweep, and take again each column whose step proves far from what it should be.

        The points of an `earlier` sweep at this site serve again, where its steps are good enough.
        """
        estimate, steps = self._estimate, self._wanted(site)
        if earlier is not None and self._progress.central:
            reusable = (earlier.steps <= steps) & (steps <= NEAR_ENOUGH * earlier.steps)
            steps = np.where(reusable, earlier.steps, steps)
        estimate.sweep = sweep = self._sweep(site, site.box.movable, steps)
        if (estimate.probe_flat(site) & ~estimate.digits.rounded).any():
            self._remeasure(site)
        for _ in range(RETAKES):
            estimate.steps.learn(site, estimate.jacobian(site))
            estimate.steps.learn_curvature(site, sweep, estimate.noise(site))
            stretched = estimate.steps.restretch(site, sweep, estimate.noise(site))
            steps = self._wanted(site)
            wanted, taken = steps / site.lengths, sweep.steps / site.lengths
            below_noise = (wanted**2 > RUNNING_TOLERANCE * taken) & (wanted > NEAR_ENOUGH * taken)
            coarse = taken > np.maximum(4 * wanted, COARSE)
            again = (taken > 0) & (below_noise | coarse | (stretched & (wanted > 2 * taken)))
            if not again.any():
                break
            estimate.sweep = sweep = sweep.updated(self._sweep(site, again, steps))
        return sweep

    def _sweep(self, site: Site, columns: Mask, steps: Floats) -> Sweep:
        estimate, progress = self._estimate, self._progress
        held = columns & _on_a_bound(site) & (progress.central and progress.thrifty)
        sweep = self._sweep_as(site, columns & ~held, steps, progress.central)
        if not held.any():
            return sweep
        if estimate.sweep is not None:  # its runs are still known
            steps = np.where(estimate.sweep.steps > 0, estimate.sweep.steps, steps)
        return sweep.updated(self._sweep_as(site, held, steps, central=False))

    def _sweep_as(self, site: Site, columns: Mask, steps: Floats, central: bool) -> Sweep:
        """A noisy output's zero slopes are uncertain, so they are kept where there is room."""
        if self._progress.grouped:
            groups = self._sparsity.groups(columns)
        else:
            groups = [Group(column) for column in np.flatnonzero(columns)[:, None]]
        noisy = self._estimate.noisy(site)
        if len(site.rows) * len(site.point) <= FULL_PATTERN_PLACES:
            floor = np.where(noisy, -1.0, 0.0)
        else:
            floor = lines.MARGIN * noisy * self._estimate.findings.noise
        return take_sweep(site, groups, steps, floor, central=central)

    def _wanted(self, site: Site) -> Floats:
        estimate = self._estimate
        if self._step is not None:
            return resolvable(site, self._step * site.lengths)
        return estimate.steps.choose(
            site, estimate.noise(site), estimate.sweep, self._progress.central
        )

    def _check_for_free(self, site: Site, before: Sweep | None, moved: bool) -> bool:
        """Act on the signs of a wrong Jacobian that cost no run. True if it is to be retaken."""
        estimate, progress = self._estimate, self._progress
        if before is None:
            miss, unexplained = 0.0, signs.steep(site, estimate.jacobian(site))
        elif moved and progress.point is not None and progress.values is not None:
            move, change = site.point - progress.point, site.values - progress.values
            miss, unexplained = signs.secant_miss(site, estimate, before, move, change)
            long = np.abs(move) > TESTING_MOVE * site.lengths
            tested = long if progress.tested is None else long | progress.tested
            progress.tested = tested & (not unexplained)
        else:
            return False
        if estimate.outgrown(site) and self._remeasure(site):
            return True
        doubtful = unexplained and not estimate.findings.verified
        if doubtful and not estimate.agrees(site, RUNNING_TOLERANCE) and self._remeasure(site):
            return True
        progress.stay_central |= miss > MISLEADING and not progress.thrifty
        return progress.stay_central and not progress.central and self._turn_central()

    def _finds_stairs(self, site: Site) -> bool:
        """Spend two runs on a long line, unless the run's own steps have done its work."""
        progress = self._progress
        if progress.tested is not None and progress.tested[site.box.free].all():
            return False
        progress.tested = np.ones(len(site.point), bool)
        if found := tuning.on.stair_search and self._estimate.find_stairs(site):
            self._sparsity, progress.stale = Sparsity(len(site.rows)), True
        return found

    def _after_failed_check(self, site: Site) -> bool:
        """Apply the first remedy left for a Jacobian that failed its line check. False if none is.

        In order: difference the columns singly if they were grouped by sparsity, measure the noise
        again, and switch to central differences.
        """
        if self._progress.grouped:
            self._sparsity, self._progress.stale = self._sparsity.doubted(), True
            return True
        return self._remeasure(site) or (not self._progress.central and self._turn_central())

    def _turn_central(self) -> bool:
        progress = self._progress
        progress.central = progress.stale = True
        progress.turns += 1
        progress.stay_central |= progress.turns > 1
        return True

    def _remeasure(self, site: Site) -> bool:
        if changed := self._estimate.remeasure(site):
            self._sparsity, self._progress.stale = Sparsity(len(site.rows)), True
        return changed


def _on_a_bound(site: Site) -> Mask:
    gap = np.minimum(site.point - site.box.lower, site.box.upper - site.point)
    return np.asarray(site.box.movable & (gap <= ON_A_BOUND * site.lengths))
