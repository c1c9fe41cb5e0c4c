"""The Jacobian that differences have given so far, and how far it and the values can be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives import lines, stairs
from coopt.discipline_worker.derivatives.digits import DOUBLE, Digits
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.saved import restored, saved
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.derivatives.steps import Steps
from coopt.discipline_worker.derivatives.sweep import Sweep
from coopt.numerics.linalg.sparse import Floats, Mask

# The relative length of the line that checks a Jacobian.
CHECK_LENGTH = 2e-4
# The relative length of the line that measures noise.
NOISE_LENGTH = 2e-3
# Relative lengths of the steps that tell a constant output from a rounded one.
FLAT_PROBE_LENGTHS = (4e-3, 0.2)
# A line is at least this many times the square root of the relative noise: a few forward steps.
LINE_STEPS = 6
# Beyond this relative length of a line, curvature would pass for noise.
LONGEST_LINE = 0.03
# From this many inputs on, measuring the noise costs a tenth of a sweep and may save a whole one.
MANY_INPUTS = 60
# A change of noise by less than this factor is not worth a new Jacobian.
WORTHWHILE = 4
# Noise may be relative, so it is measured again once an output's size has changed by this factor.
OUTGROWN = 10
# Noise above this many times double precision comes from the model, not from arithmetic.
NOISY = 1e3


@dataclass
class Findings:
    """What runs along lines have shown."""

    noise: Floats
    probed_flat: Mask  # outputs that had no slope once, and were then tried with a long step
    measured_at: Floats | None = None
    sizes: Floats | None = None  # of the outputs there, until the noise proves not to follow them
    verified: bool = False  # whether a check or a measurement has backed the noise that we assume
    stairs: Floats | None = None  # the least noise, where a rounded term was found

    SCHEMA = "Findings: noise woken measured_at sizes vetted stairs"


class Estimate:
    """`printed` says that the function is a program, whose outputs are likely to be rounded."""

    def __init__(self, outputs: int, inputs: int, printed: bool) -> None:
        self.printed = printed
        self.digits = Digits.unseen(outputs)
        self.steps = Steps.untried(outputs, inputs)
        self.findings = Findings(np.zeros(outputs), np.zeros(outputs, bool))
        self.sweep: Sweep | None = None
        self._noise_from: tuple[object, ...] = ()
        self._noise = np.zeros(outputs)

    def jacobian(self, site: Site) -> Entries:
        if self.sweep is None:
            return site.exact
        return (
            self.sweep.entries
            if site.rows.all()
            else Entries.joined([site.exact, self.sweep.entries])
        )

    def noise(self, site: Site) -> Floats:
        """Arithmetic loses digits of an output's terms, which may be far larger than their sum."""
        sources = site, self.sweep, self.digits.observations, self.findings.noise.tobytes()
        if sources != self._noise_from:
            terms = self.jacobian(site).absolute().times(np.abs(site.point), len(site.values))
            arithmetic = self.digits.precision * (np.abs(site.values) + terms) / 2
            printing = self.digits.quantum(site.values, printed=self.printed) / 2
            self._noise = np.maximum(np.maximum(arithmetic, printing), self.findings.noise)
            self._noise_from = sources
        return self._noise

    def error(self, site: Site) -> Floats:
        """The noise, and what a deck's rounding of the inputs adds for whoever chose them."""
        by_deck = self.jacobian(site).absolute().times(site.resolution / 2, len(site.values))
        return self.noise(site) + by_deck

    def uncertainty(self, site: Site) -> Entries:
        """A noisy model's own derivatives are taken to be as noisy as its values."""
        noise, noisy = self.noise(site), self.noisy(site)
        parts = [self.steps.uncertainty(site, self.sweep, noise)] if self.sweep else []
        if noisy.any() or site.resolution.any():
            given = site.exact.where(site.exact.values != 0)
            rows, columns, lengths = given.rows, given.columns, site.lengths[given.columns]
            by_deck = self.steps.variation[rows] * site.resolution[columns] / lengths
            parts.append(Entries(rows, columns, (2 * (noisy * noise)[rows] + by_deck) / lengths))
        return Entries.joined(parts)

    def noisy(self, site: Site) -> Mask:
        beyond_arithmetic = self.noise(site) > NOISY * DOUBLE * self._sizes(site)
        return np.asarray(self.digits.rounded | beyond_arithmetic)

    def outgrown(self, site: Site) -> bool:
        """Whether noise was measured where its output was of quite another size."""
        if (then := self.findings.sizes) is None:
            return False
        now, hidden = self._sizes(site), self.findings.noise > NOISY * DOUBLE * then
        changed = (now > OUTGROWN * then) | (then > OUTGROWN * now)
        return bool((hidden & changed & ~self.digits.rounded).any())

    def flat(self, site: Site) -> Mask:
        """The differenced outputs with no slope that stands clear of the noise."""
        if (sweep := self.sweep) is None:
            return site.rows.copy()
        clear = np.abs(sweep.slopes) > self.noise(site)[sweep.rows] * sweep.gain[sweep.columns]
        return np.asarray(site.rows & (np.bincount(sweep.rows, clear, len(site.rows)) == 0))

    def agrees(self, site: Site, tolerance: float) -> bool:
        """Check the Jacobian along a line, in one run or two."""
        noise, length = self.noise(site), self._line_length(site, CHECK_LENGTH)
        self.findings.verified = True
        uncertainty = self.uncertainty(site)
        return lines.agrees(site, self.jacobian(site), uncertainty, noise, length, tolerance)

    def remeasure(self, site: Site) -> bool:
        """Measure the noise, unless that was done nearby. True if it is not what was assumed."""
        findings = self.findings
        if site.is_near(findings.measured_at) or not len(site.box.free):
            return False
        before, length = self.noise(site), self._line_length(site, NOISE_LENGTH)
        alive = self.digits.moved & site.rows & (site.values != 0) & ~self.digits.rounded
        jacobian = self.jacobian(site)
        findings.noise = lines.measured_noise(site, jacobian, length, alive, findings.noise)
        if len(site.box.free) >= MANY_INPUTS and (findings.noise > NOISY * before).any():
            # Six runs underrate a few of many outputs, whose rows would then fill with noise.
            again = lines.measured_noise(site, jacobian, length * 2**0.5, alive, findings.noise)
            findings.noise = np.maximum(findings.noise, again)
        if findings.stairs is not None:  # a line may lie on one stair
            findings.noise = np.maximum(findings.noise, findings.stairs)
        findings.measured_at, findings.verified = site.point, True
        after = self.noise(site)
        findings.probed_flat &= before <= WORTHWHILE * after
        if (below_noise := after > NOISY * before).any():  # their slopes so far say nothing
            self.steps.forget(below_noise)
        changed = bool(((after > WORTHWHILE * before) | (before > WORTHWHILE * after)).any())
        findings.sizes = self._sizes(site) if changed else None
        return changed

    def find_stairs(self, site: Site) -> bool:
        """Look for a rounded term that short steps miss. True if one has raised the noise."""
        findings, noise = self.findings, self.noise(site)
        heights = stairs.stair_heights(site, self.jacobian(site), self.uncertainty(site), noise)
        if (found := heights > WORTHWHILE * noise).any():
            findings.noise = np.where(found, heights, findings.noise)
            findings.stairs = np.where(
                found, heights, 0.0 if findings.stairs is None else findings.stairs
            )
            findings.measured_at, findings.sizes, findings.verified = site.point, None, True
            self.steps.forget(found)
        return bool(found.any())

    def probe_flat(self, site: Site) -> Mask:
        """Try long steps, once, on outputs with no slope. Those that move may have been rounded."""
        flat = (
            self.flat(site) & ~self.findings.probed_flat & ~(self.noisy(site) & self.digits.moved)
        )
        self.findings.probed_flat |= flat
        changed = np.zeros_like(flat)
        for length in FLAT_PROBE_LENGTHS:
            if flat.any() and (line := lines.walk(site, length, lines.CHECK_FRACTIONS, 1)):
                changed |= flat & (line.changes[0] != 0)
                switched_off = (site.values == 0) & self.digits.moved.any()  # as max(0, ...) is
                flat &= ~changed & ~switched_off
        return changed

    def snapshot(self) -> dict[str, Any]:
        return {
            "digits": saved(self.digits),
            "steps": saved(self.steps),
            "findings": saved(self.findings),
            "sweep": saved(self.sweep) if self.sweep else None,
        }

    def restore(self, state: dict[str, Any]) -> None:
        outputs, inputs = len(self.findings.noise), len(self.steps.stretch)
        self.digits, self.steps, self.findings, self.sweep = (
            restored(Digits, state.get("digits"), significant=outputs),
            restored(Steps, state.get("steps"), variation=outputs, stretch=inputs),
            restored(Findings, state.get("findings"), noise=outputs),
            restored(Sweep, state["sweep"], steps=inputs) if state.get("sweep") else None,
        )

    def _sizes(self, site: Site) -> Floats:
        return np.asarray(np.abs(site.values) + self.steps.variation)

    def _line_length(self, site: Site, least: float) -> float:
        relative = self.steps.relative_noise(site, self.noise(site))
        return min(max(least, LINE_STEPS * float(relative.max(initial=0.0)) ** 0.5), LONGEST_LINE)
