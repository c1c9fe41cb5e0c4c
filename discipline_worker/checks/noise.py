"""Measures each output's numerical noise, and tells it from the rounding of printed digits."""

from dataclasses import replace

import numpy as np

from coopt.discipline_worker.checks.findings import Findings
from coopt.discipline_worker.checks.nearby import shifted
from coopt.discipline_worker.derivatives import lines
from coopt.discipline_worker.derivatives.digits import DOUBLE, MAX_DIGITS
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.estimate import NOISE_LENGTH, NOISY
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.layout import Layout, Slots
from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.protocol.text import listed
from coopt.records import record

# Thresholds on relative noise. Below NOTICEABLE it has no visible effect on a run. At CRIPPLING
# even central differences are a percent off. Rounding is reported only from COARSE, under 5 digits.
NOTICEABLE, CRIPPLING, COARSE = 1e-9, 1e-3, 6e-5
# Noise within this factor of the last printed digit is attributed to rounding.
ROUNDING_MARGIN = 10
# An array entry's magnitude counts as at least this fraction of the largest, since it may be zero
# by symmetry.
MIN_SHARE = 1e-3
# An input deck that rounds an input by more than this, relatively, limits the design's accuracy.
COARSE_DECK = 1e-3


@record
class Noise:
    """Arrays over the entries of the outputs."""

    error: Floats  # an upper bound on a value's error
    certain: Floats  # the noise that samples along two separate lines both show, or the rounding
    rounding: Floats  # the error that printed digits or single precision explain
    sizes: Floats  # the larger of a value and its change over the inputs' typical lengths

    @property
    def relative(self) -> Floats:
        return np.asarray(self.certain / np.where(self.sizes > 0, self.sizes, np.inf))


def measure_noise(start: Site, site: Site, jacobian: Entries, whole: bool, outputs: Slots) -> Noise:
    """Estimate the noise from 6 evaluations on a line, and confirm any with 7 more.

    `whole` says that `jacobian` is complete. Only then can an input deck's rounding be corrected
    for.
    """
    digits, nothing = site.digits, np.zeros(outputs.size)
    # two short values may be just a start and a clipped value
    for values in (start.values, site.values):
        digits.observe(values, None, irregular=False)
    distance = site.box.distance(site.point, start.point)
    sizes = np.maximum(np.abs(site.values), np.abs(site.values - start.values) / (distance or 1))
    np.maximum.at(sizes, jacobian.rows, np.abs(jacobian.values) * site.lengths[jacobian.columns])
    sizes = _floored(sizes, outputs)
    terms = jacobian.absolute().times(np.abs(site.point), outputs.size)
    arithmetic = DOUBLE * (sizes + terms)

    def along(origin: Site, alive: Mask) -> Floats:
        return lines.measured_noise(origin, jacobian, NOISE_LENGTH, alive, nothing)

    first = second = nothing
    if whole or not (site.resolution > NOTICEABLE * site.lengths).any():
        first = along(site, (site.values != start.values) & (site.values != 0))
    else:
        lines.walk(site, NOISE_LENGTH, lines.CHECK_FRACTIONS, 2)  # to see more printed digits
    rounding = digits.quantum(site.values, printed=False) / 2
    single = (digits.precision > DOUBLE) * digits.precision * (np.abs(site.values) + terms) / 2
    rounding = np.maximum(rounding, single)
    suspect = first > np.maximum(ROUNDING_MARGIN * rounding, NOISY * (arithmetic + DOUBLE))
    if (suspect & (first > NOTICEABLE * sizes)).any():  # a kink would not show on a second line too
        other = shifted(site, -3 * NOISE_LENGTH)
        if next(site.changes([other])) is not None:
            second = along(replace(site, point=other), suspect)
    certain = np.maximum(rounding, suspect * np.minimum(first, second))
    return Noise(np.max([first, second, rounding, arithmetic], axis=0), certain, rounding, sizes)


def _floored(sizes: Floats, slots: Slots) -> Floats:
    for at in slots.slices.values():
        sizes[at] = np.maximum(sizes[at], MIN_SHARE * sizes[at].max())
    return sizes


def report_noise(noise: Noise, site: Site, layout: Layout, findings: Findings) -> None:
    printed: dict[str, list[str]] = {}
    for name, at in layout.outputs.slices.items():
        worst = at.start + int(noise.relative[at].argmax())
        share, error = noise.relative[worst], noise.certain[worst]
        rounded = error <= ROUNDING_MARGIN * noise.rounding[worst]
        if rounded and error > 0:
            digits = int(site.digits.significant[at].max())
            how = (
                f"{digits} digit{'s' * (digits > 1)}"
                if digits <= MAX_DIGITS
                else "single precision"
            )
            printed.setdefault(how, []).append(name)
        if share < (COARSE if rounded else NOTICEABLE):
            continue
        what, remedy = (
            ("coarsely rounded", "print more digits")
            if rounded
            else ("noisy", "tighten its inner solver's tolerance, or fix its mesh or its seed")
        )
        text = (
            f'output "{layout.outputs.label(worst)}" is {what}: its noise is about {error:.1g}, '
            f"or {share:.0e} of its size"
        )
        if share >= CRIPPLING:
            findings.fault(f"noise of {name}", f"{text}, too much to optimise on: {remedy}")
        else:
            findings.advise(
                f"noise of {name}",
                f"{text}. A run allows for that, and may end acceptable rather than optimal. To "
                f"do better, {remedy}",
            )
    if printed:
        findings.facts["rounding"] = "; ".join(f"{listed(n)} to {h}" for h, n in printed.items())
    if (shares := site.resolution / site.lengths).max(initial=0) > COARSE_DECK:
        worst = int(shares.argmax())
        findings.advise(
            "deck",
            f'its deck holds "{layout.inputs.label(worst)}" only to {site.resolution[worst]:.1g}, '
            f"or {shares[worst]:.0e} of its size: write more digits, if the field allows",
        )
