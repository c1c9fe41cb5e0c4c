"""Chooses each input's difference step, to balance the outputs' noise against their curvature.

With r an output's noise over its variation and κ its curvature over the same, both taken across an
input's length, the best relative step is about (2r/κ)^½ forward and (2r/κ)^⅓ central.
"""

from dataclasses import dataclass

import numpy as np

from coopt.discipline_worker.derivatives.box import SHARE_OF_VALUE
from coopt.discipline_worker.derivatives.digits import DOUBLE
from coopt.discipline_worker.derivatives.entries import Entries, largest_by
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.derivatives.sweep import Sweep
from coopt.numerics.linalg.sparse import Floats, Mask

# No step is longer than this share of its input's length, or of its box if it is stretched.
LONGEST = 0.1
# Steps are this times a power of two. So they stay put from one iterate to the next, and an exact
# function's outputs show all their digits.
IRREGULAR = 0.9137281946513
# A step spans at least this many floating-point numbers.
FEWEST_FLOATS = 64
# An output that hardly varies must not spoil the others' steps. It counts as varying by this share
# of its value, unless its relative noise is harmless anyway.
MIN_VARIATION, HARMLESS_NOISE = 1e-2, 1e-10
# Slopes vanish at a minimum, but curvature does not: an output's variation fades by this factor
# from one Jacobian to the next, and is remembered up to this multiple of what is seen now.
FADING, REMEMBERED = 0.5, 100
# An output counts as varying enough for κ to stay below this, so one minimum sets no other's step.
MAX_CURVATURE = 100
# A second difference holds up to 4 times the noise. Beyond this many times, it shows curvature.
CLEAR_CURVATURE = 10
# A step with no clear effect is lengthened by this factor at most.
MAX_STRETCH = 1e3
# A model may be singular on a bound. So a central step stays small beside the gap to it, where
# noise then leaves the slope this relative accuracy.
BESIDE_A_BOUND = 1e-6


@dataclass
class Steps:
    """What the Jacobians so far have shown of each output's variation and each input's effect."""

    variation: Floats
    faded: Floats  # what is left of the variation before this point
    stretch: Floats  # of the step of an input whose usual step drowns in the noise
    effective: Mask  # whether the usual step has ever had a clear effect

    SCHEMA = "Steps: variation faded stretch effective"

    @classmethod
    def untried(cls, outputs: int, inputs: int) -> "Steps":
        return cls(np.zeros(outputs), np.zeros(outputs), np.ones(inputs), np.zeros(inputs, bool))

    def relative_noise(self, site: Site, noise: Floats) -> Floats:
        size = np.abs(site.values)
        variation = np.where(self.variation > 0, self.variation, size)
        least = np.minimum(MIN_VARIATION * size, noise / HARMLESS_NOISE)
        scale = np.maximum(np.maximum(variation, least), noise)
        return np.asarray(np.maximum(noise / np.where(scale > 0, scale, 1.0), DOUBLE / 2))

    def choose(self, site: Site, noise: Floats, last: Sweep | None, central: bool) -> Floats:
        relative = self.relative_noise(site, noise) * site.rows
        worst = np.full(len(site.point), relative.max())
        if last is not None:
            seen = largest_by(last.columns, relative[last.rows], len(worst))
            worst = np.where(seen > 0, seen, worst) / self._curvature(site, last, noise)
        steps = (2 * worst) ** (1 / 3) if central else (2 * worst) ** 0.5
        steps = IRREGULAR * 2 ** np.round(np.log2(np.minimum(steps, LONGEST))) * site.lengths
        steps = site.box.limited_near_zero(site.point, steps)
        if central:
            gap = np.minimum(site.point - site.box.lower, site.box.upper - site.point)
            resolved = SHARE_OF_VALUE * gap * BESIDE_A_BOUND > worst * site.lengths
            steps = np.where(resolved, np.minimum(steps, SHARE_OF_VALUE * gap), steps)
        width = np.where(np.isfinite(site.box.width), site.box.width, 0.0)
        longest = IRREGULAR * LONGEST * np.maximum(site.lengths, width)
        return resolvable(site, np.maximum(steps, np.minimum(steps * self.stretch, longest)))

    def fade(self) -> None:
        self.faded = FADING * self.variation

    def forget(self, outputs: Mask) -> None:
        self.variation, self.faded = self.variation * ~outputs, self.faded * ~outputs
        self.stretch, self.effective = np.ones_like(self.stretch), np.zeros_like(self.effective)

    def learn(self, site: Site, jacobian: Entries) -> None:
        now = largest_by(jacobian.rows, site.terms(jacobian), len(site.rows))
        ceiling = REMEMBERED * np.maximum(now, np.abs(site.values))
        self.variation = np.maximum(now, np.minimum(self.faded, ceiling))

    def learn_curvature(self, site: Site, sweep: Sweep, noise: Floats) -> None:
        curvatures = largest_by(sweep.rows, _clear_curvatures(site, sweep, noise), len(site.rows))
        self.variation = np.maximum(self.variation, curvatures / MAX_CURVATURE)

    def restretch(self, site: Site, sweep: Sweep, noise: Floats) -> Mask:
        """Lengthen the steps of inputs with no clear effect yet, and say which. Relax the rest."""
        # A clear effect is 30 times the noise of six digits, and 10,000 times that of a double.
        clear = self.relative_noise(site, noise) ** -0.25
        needed = np.maximum(clear * noise, np.finfo(float).tiny)[sweep.rows]
        steps = sweep.steps[sweep.columns]
        changes = np.abs(sweep.slopes) * steps + np.abs(sweep.curvatures) * steps**2 / 2
        effect = largest_by(
            sweep.columns, np.minimum(changes, 1e9 * needed) / needed, len(site.point)
        )
        self.effective |= effect >= self.stretch
        factor = 3 / np.maximum(effect, 3 / max(clear[site.rows].min(), 10))
        stretch = np.where((effect < 1) | (effect > 10), self.stretch * factor, self.stretch)
        before = self.stretch
        self.stretch = np.where(
            self.effective | (sweep.steps == 0), 1.0, np.clip(stretch, 1, MAX_STRETCH)
        )
        return self.stretch > before

    def uncertainty(self, site: Site, sweep: Sweep, noise: Floats) -> Entries:
        """Each slope's error from noise, and from the curvature that its formula leaves out."""
        rows, columns = sweep.rows, sweep.columns
        lengths = (site.lengths * self.stretch)[columns]
        second = np.maximum(2 * self.variation[rows] / lengths**2, np.abs(sweep.curvatures))
        left_out = sweep.first_order[columns] + sweep.second_order[columns] / lengths
        errors = noise[rows] * sweep.gain[columns] + (sweep.slopes != 0) * second * left_out
        return Entries(rows, columns, errors)

    def _curvature(self, site: Site, sweep: Sweep, noise: Floats) -> Floats:
        """κ of each input, and at least 1."""
        variation = np.maximum(self.variation, MIN_VARIATION * np.abs(site.values))[sweep.rows]
        ratios = _clear_curvatures(site, sweep, noise) / np.where(variation > 0, variation, np.inf)
        return np.clip(largest_by(sweep.columns, ratios, len(site.point)), 1, MAX_CURVATURE)


def _clear_curvatures(site: Site, sweep: Sweep, noise: Floats) -> Floats:
    """Each entry's curvature across its input's length, where it stood clear of the noise."""
    curvatures = np.abs(sweep.curvatures)
    clear = curvatures * sweep.steps[sweep.columns] ** 2 > CLEAR_CURVATURE * noise[sweep.rows]
    return np.asarray(clear * curvatures * site.lengths[sweep.columns] ** 2)


def resolvable(site: Site, steps: Floats) -> Floats:
    """The steps, but no shorter than a float or a program's deck can tell from none."""
    floats = FEWEST_FLOATS * np.spacing(np.abs(site.point))
    return np.asarray(np.maximum(steps, np.maximum(floats, site.resolution)))
