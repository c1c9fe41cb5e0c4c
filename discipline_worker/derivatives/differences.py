"""Decides how a discipline is differenced, and spends runs on doing better only where it must.

Differences begin forward, with steps for whatever rounding the values show. A Jacobian that looks
wrong is checked along a line, and one that is wrong has the noise measured. Central comes last.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives import lines
from coopt.discipline_worker.derivatives.colouring import Sparsity
from coopt.discipline_worker.derivatives.entries import FULL_PATTERN_PLACES, Entries
from coopt.discipline_worker.derivatives.estimate import MANY_INPUTS, WAKING_LENGTHS, Estimate
from coopt.discipline_worker.derivatives.saved import restored, saved
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.derivatives.steps import resolvable
from coopt.discipline_worker.derivatives.sweep import Group, Sweep, take_sweep
from coopt.numerics.sparse import Floats, Mask

# A Jacobian has to be this right, relatively, to go on with, and to end with.
ROUGHLY, CLOSELY = 2e-3, 1e-6
# A step within this factor of the best one is kept rather than paid for again.
NEAR_ENOUGH = 8
# A relative step beyond this loses accuracy that is worth a run, if a quarter of it would do.
COARSE = 1e-2
# Few models change by this many times their value over the length of each input. Noise does.
STEEP = 4
# Columns are taken again with better steps at most this often for one Jacobian.
RETAKES = 3


@dataclass
class Progress:
    point: Floats | None = None  # of the last Jacobian
    values: Floats | None = None
    central_from: Floats | None = None  # where differences turned central, until the run moves on
    grouped: bool = False  # whether the last sweep relied on the sparsity
    stale: bool = False  # whether the last Jacobian has to be taken again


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
        if moved:
            estimate.digits.observe(site.values, progress.values, irregular=False)
            estimate.steps.fade()
            if not site.is_near(progress.central_from):
                progress.central_from = None
        if not site.differenced:
            estimate.sweep = None
            estimate.steps.learn(site, site.exact)
        elif moved or progress.stale or before is None or not before.covers(site):
            try:
                self._take(site, moved)
            except BaseException:
                estimate.sweep = before  # which still belongs to `progress.point`
                raise
        progress.point, progress.values, progress.stale = site.point, site.values, False

    def sharpen(self, site: Site) -> bool:
        """Try the cheapest remedy that is left. False if there is none."""
        estimate, progress = self._estimate, self._progress
        if not site.differenced:
            return self._remeasure(site)
        evident = bool(estimate.digits.rounded[site.rows & estimate.digits.moved].all())
        if not self._central:
            if (evident and not progress.grouped) or estimate.agrees(site, CLOSELY):
                return self._turn_central(site)
            return self._mend(site)
        if progress.grouped and not estimate.agrees(site, CLOSELY):
            return self._mend(site)
        return not (evident and estimate.agrees(site, CLOSELY)) and self._remeasure(site)

    def confirm(self, site: Site) -> bool:
        """Whether the Jacobian can bear `optimal`. If not, the next one will be better."""
        estimate = self._estimate
        measured = site.is_near(estimate.findings.measured_at)
        if not site.differenced or (self._central and measured and not self._progress.grouped):
            return True
        drowned = estimate.flat(site) & estimate.noisy(site) & estimate.digits.moved
        if drowned.any() and not self._central:
            return not self._turn_central(site)
        return estimate.agrees(site, CLOSELY) or not self._mend(site)

    def snapshot(self) -> dict[str, Any]:
        own = {"sparsity": saved(self._sparsity), "progress": saved(self._progress)}
        return own | self._estimate.snapshot()

    def restore(self, state: dict[str, Any]) -> None:
        self._sparsity = restored(Sparsity, state["sparsity"])
        self._progress = restored(Progress, state["progress"])
        self._estimate.restore(state)

    @property
    def _central(self) -> bool:
        return self._progress.central_from is not None

    def _take(self, site: Site, moved: bool) -> None:
        estimate, progress, before = self._estimate, self._progress, self._estimate.sweep
        if before is None:
            self._scout(site)
        progress.grouped = self._sparsity.pays(len(site.box.free))
        steps = self._wanted(site)
        if before is not None and not moved and self._central:
            reusable = (before.steps <= steps) & (steps <= NEAR_ENOUGH * before.steps)
            steps = np.where(reusable, before.steps, steps)
        sweep = self._settle(site, steps)
        if progress.grouped and (sweep.strays or not estimate.agrees(site, ROUGHLY)):
            self._sparsity, progress.grouped = self._sparsity.doubted(), False
            sweep = self._settle(site, self._wanted(site))
        doubtful = not estimate.findings.vetted and self._looks_wrong(site, before, moved)
        if doubtful and not estimate.agrees(site, ROUGHLY) and self._remeasure(site):
            sweep = self._settle(site, self._wanted(site))
        if (rounded := site.rows & estimate.digits.moved & estimate.noisy(site)).any():
            estimate.sweep = sweep.with_zeros(rounded)
        if not progress.grouped:
            self._sparsity = self._sparsity.seen(sweep, elsewhere=moved)

    def _scout(self, site: Site) -> None:
        """Find out about rounding before a whole sweep is wasted on steps that are too short."""
        digits, free = self._estimate.digits, site.box.free
        if len(free) >= MANY_INPUTS:
            self._remeasure(site)
        elif not self._estimate.printed and self._step is None:
            first = np.isin(np.arange(len(site.point)), free[: max(2, site.runs.jobs)])
            self._sweep(site, first, self._wanted(site))
            if not digits.moved.any():
                lines.walk(site, WAKING_LENGTHS[0], lines.CHECK_FRACTIONS, 1)

    def _settle(self, site: Site, steps: Floats) -> Sweep:
        """Sweep, and take again each column whose step proves far from what it should be."""
        estimate = self._estimate
        estimate.sweep = sweep = self._sweep(site, site.box.width > 0, steps)
        if (estimate.wake(site) & ~estimate.digits.rounded).any():
            self._remeasure(site)
        for _ in range(RETAKES):
            estimate.steps.learn(site, estimate.jacobian(site))
            stretched = estimate.steps.restretch(site, sweep, estimate.noise(site))
            steps = self._wanted(site)
            wanted, taken = steps / site.lengths, sweep.steps / site.lengths
            drowned = (wanted**2 > ROUGHLY * taken) & (wanted > NEAR_ENOUGH * taken)
            coarse = taken > np.maximum(4 * wanted, COARSE)
            again = (taken > 0) & (drowned | coarse | (stretched & (wanted > 2 * taken)))
            if not again.any():
                break
            estimate.sweep = sweep = sweep.updated(self._sweep(site, again, steps))
        return sweep

    def _sweep(self, site: Site, columns: Mask, steps: Floats) -> Sweep:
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
        return take_sweep(site, groups, steps, floor, central=self._central)

    def _wanted(self, site: Site) -> Floats:
        estimate = self._estimate
        if self._step is not None:
            return resolvable(site, self._step * site.lengths)
        return estimate.steps.choose(site, estimate.noise(site), estimate.sweep, self._central)

    def _looks_wrong(self, site: Site, before: Sweep | None, moved: bool) -> bool:
        """Signs of unknown noise that cost no run.

        At first it is slopes that are all there and mostly steep. Later it is a change since the
        last Jacobian that does not lie between what the slopes at its two ends predict.
        """
        estimate, progress, outputs = self._estimate, self._progress, len(site.values)
        jacobian: Entries = estimate.jacobian(site)
        if not moved or before is None or progress.point is None or progress.values is None:
            terms = np.abs(jacobian.values) * site.lengths[jacobian.columns]
            present, steep = (
                np.bincount(jacobian.rows, terms > least, outputs) / len(site.box.free)
                for least in (0, STEEP * np.abs(site.values)[jacobian.rows])
            )
            return bool((site.rows & (present == 1) & (steep > 0.5) & (site.values != 0)).any())
        move = site.point - progress.point
        first, last = before.entries.times(move, outputs), jacobian.times(move, outputs)
        miss = np.abs(site.values - progress.values - (first + last) / 2) - np.abs(last - first) / 2
        share = ROUGHLY + site.box.distance(site.point, progress.point) ** 2
        allowed = share * jacobian.absolute().times(np.abs(move), outputs)
        allowed += estimate.uncertainty(site).times(np.abs(move), outputs)
        return bool((miss > allowed + lines.MARGIN * estimate.error(site))[site.rows].any())

    def _mend(self, site: Site) -> bool:
        """A check has failed: blame the sparsity, the noise, or else forward differences."""
        if self._progress.grouped:
            self._sparsity, self._progress.stale = self._sparsity.doubted(), True
            return True
        return self._remeasure(site) or (not self._central and self._turn_central(site))

    def _turn_central(self, site: Site) -> bool:
        self._progress.central_from, self._progress.stale = site.point, True
        return True

    def _remeasure(self, site: Site) -> bool:
        if changed := self._estimate.remeasure(site):
            self._sparsity, self._progress.stale = Sparsity(len(site.rows)), True
        return changed
