"""Advice on scaling. A run takes its scales from the start, so atypical magnitudes mislead it."""

import numpy as np

from coopt.discipline_worker.checks.findings import Findings
from coopt.discipline_worker.derivatives.digits import DOUBLE
from coopt.discipline_worker.derivatives.entries import Entries, largest_by
from coopt.discipline_worker.derivatives.estimate import NOISY
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.layout import Layout
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.text import listed

# Warn about a magnitude above this or below its inverse. In suitable units few are: even stresses
# in pascals stay below it.
EXTREME = 1e10
# Warn if a declared scale differs from the observed magnitude by this factor.
MISLEADING = 1e4
# Warn if a variable's effect on every output is below this fraction of the largest effect on it,
# since steps will then hardly move it.
MIN_INFLUENCE = 1e-6


def check_magnitudes(layout: Layout, start: Floats, sizes: Floats, findings: Findings) -> None:
    """Warn about extreme magnitudes and misleading scales. `sizes` is the outputs' magnitudes."""
    for variable in layout.local + layout.reads:
        name, size = variable.name, np.abs(start[layout.inputs.slices[variable.name]]).max()
        if variable.scale is None and size > 0 and not 1 / EXTREME < size < EXTREME:
            _extreme(f'"{name}"', size, findings)
        elif variable.scale is not None and size > MISLEADING * variable.scale.max():
            _misleading(f'"{name}"', size, variable.scale.max(), findings)
    limited = layout.constraints + layout.links + layout.couplings
    scales = {output.name: output.scale.max() for output in limited if output.scale is not None}
    weights = {objective.name: abs(objective.weight) for objective in layout.objectives}
    for name, at in layout.outputs.slices.items():
        size, what = sizes[at].max(), f'output "{name}"'
        if size <= NOISY * DOUBLE:
            continue
        if name not in scales and not 1 / EXTREME < size * (weights.get(name) or 1) < EXTREME:
            _extreme(what, size, findings)
        elif name in scales and not 1 / MISLEADING < size / scales[name] < MISLEADING:
            _misleading(what, size, scales[name], findings)


def check_influence(layout: Layout, site: Site, jacobian: Entries, findings: Findings) -> None:
    """Warn about variables with little or no effect. An array is judged by its strongest entry."""
    free, terms = site.box.movable, site.terms(jacobian)
    largest = largest_by(jacobian.rows, terms, layout.outputs.size)
    relative = terms / np.where(largest > 0, largest, 1)[jacobian.rows]
    shares = largest_by(jacobian.columns, relative, layout.inputs.size)
    idle = []
    for name, at in layout.inputs.slices.items():
        if free[at].any() and not (share := shares[at].max()):
            idle.append(f'"{name}"')
        elif free[at].any() and share < MIN_INFLUENCE:
            findings.advise(
                f"scale of {name}",
                f'"{name}" may be badly scaled: a change by {site.lengths[at].max():.2g} moves the '
                f"outputs {share:.0e} times as much as other inputs do. Give it, or them, a start "
                "or a scale of the true magnitude",
            )
    if idle:
        findings.advise(
            "idle", f"near the start, no output that has a role moves with {listed(idle)}"
        )


def _extreme(what: str, size: float, findings: Findings) -> None:
    findings.advise(
        f"scale of {what}",
        f"{what} may be badly scaled: its size is {size:.0e}. A run scales it by that, so if it is "
        "not typical give it a scale, or an objective a weight",
    )


def _misleading(what: str, size: float, scale: float, findings: Findings) -> None:
    findings.advise(
        f"scale of {what}",
        f"{what} may be badly scaled: its size is {size:.2g}, but its scale, which is a typical "
        f"magnitude and no multiplier, is {scale:.2g}",
    )
