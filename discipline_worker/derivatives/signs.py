"""Signs that a differenced Jacobian is wrong, which can be read without a run."""

import numpy as np

from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.estimate import Estimate
from coopt.discipline_worker.derivatives.lines import MARGIN
from coopt.discipline_worker.derivatives.site import NEARBY, Site
from coopt.discipline_worker.derivatives.sweep import Sweep
from coopt.numerics.linalg.sparse import Floats

# Few models change by this many times their value over the length of most inputs: in one output,
# and in all of them.
STEEP_IN_ONE, STEEP_IN_ALL = 4, 0.5
# A smooth output's secant may lie this far outside its end slopes, as a share of its terms: over a
# short step, and over a long one, which may pass an inflection.
MIN_SHARE, MAX_SHARE = 2e-3, 0.1


def steep(site: Site, jacobian: Entries) -> bool:
    """Noise over a tiny step makes a slope for every input, and most of them steep."""
    terms = np.abs(jacobian.values) * site.lengths[jacobian.columns]
    present, all_steep, one_steep = (
        np.bincount(
            jacobian.rows, terms > least * np.abs(site.values)[jacobian.rows], len(site.rows)
        )
        / len(site.box.free)
        for least in (0, STEEP_IN_ALL, STEEP_IN_ONE)
    )
    dense = (present == 1) & (site.values != 0)
    in_one, in_all = (dense & (share > 0.5) for share in (one_steep, all_steep))
    return bool(in_one[site.rows].any() or in_all[site.rows].all())


def secant_miss(
    site: Site, estimate: Estimate, before: Sweep, move: Floats, change: Floats
) -> tuple[float, bool]:
    """How far the `change` over the last `move` lies outside what the slopes at its ends predict.

    Return that as a share of the prediction's terms, if the move was short, and whether it is more
    than the Jacobian's uncertainty explains.
    """
    jacobian, outputs = estimate.jacobian(site), len(change)
    first, last = before.entries.times(move, outputs), jacobian.times(move, outputs)
    miss = np.abs(change - (first + last) / 2) - np.abs(last - first) / 2
    miss = site.rows * (miss - MARGIN * estimate.noise(site))
    if not (miss > 0).any():
        return 0.0, False
    terms = np.maximum(jacobian.absolute().times(np.abs(move), outputs), np.abs(change))
    distance = site.box.distance(site.point, site.point - move)
    allowed = min(MIN_SHARE + distance**2, MAX_SHARE) * terms
    allowed += estimate.uncertainty(site).times(np.abs(move), outputs)
    share = np.max(miss / np.where(terms > 0, terms, np.inf)) if distance <= NEARBY else 0.0
    return float(share), bool((miss > allowed).any())
