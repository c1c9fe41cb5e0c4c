"""Puts the way that a run ended into a status and words."""

from collections.abc import Sequence

import numpy as np

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.nlp.measures import RUNNING
from coopt.numerics.nlp.termination import optimality, reached
from coopt.protocol.conversation import Report
from coopt.protocol.text import listed

# A row takes part in a conflict if it has this share of the worst violation.
CONFLICT_SHARE = 1e-3
# A coupling rests on a bound if it is this near to it, relative to its scale.
ACTIVE_BOUND_DISTANCE = 1e-4


def describe(
    ending: Ending,
    last: Iteration,
    prepared: Preparation,
    reports: Sequence[Report],
    violated_links: Sequence[str],
) -> tuple[str, str]:
    errors = last.errors
    failure = prepared.assembler.last_failure
    failed = f". The last failed evaluation was {failure}" if failure else ""
    match ending:
        case Ending.OPTIMAL:
            return "optimal", f"the optimality conditions hold to {prepared.tolerance:g}"
        case Ending.ACCEPTABLE:
            return (
                "acceptable",
                f"progress ended short of the tolerance, at {reached(errors)}{failed}",
            )
        case Ending.NOISY:
            accuracy = max(errors.uncertainty, optimality(errors))
            # A scaled slope g may hide a gain of about g², and over one scale no more than g.
            gain = accuracy**2 / max(1.0, accuracy)
            hidden = max(errors.noise, gain) / prepared.objective_scale
            return "acceptable", (
                f"noise in the outputs allowed an accuracy of about {accuracy:.1e} in optimality "
                f"and {hidden:.1e} in the objective{failed}"
            )
        case Ending.INFEASIBLE:
            return "infeasible", _conflict(last, prepared, reports, violated_links)
        case Ending.RUNAWAY:
            return "failed", f"the problem seems unbounded: {_runaways(last, prepared, reports)}"
    hint = (
        "try another start, and look for wrong derivatives or outputs that jump or have kinks. "
        "`coopt check` tests the derivatives"
    )
    if failure:
        hint = f"the last failed evaluation was {failure}"
    return "failed", f"no step improves on this design, at {reached(errors)}: {hint}"


def _conflict(
    last: Iteration, prepared: Preparation, reports: Sequence[Report], links: Sequence[str]
) -> str:
    """Name the limits at fault. Couplings that disagree are named only if no limit is."""
    guilty = [report for report in reports if report.violated is not None]
    parties = [
        f"{report.discipline} ({listed(report.violated)})" if report.violated else report.discipline
        for report in guilty
    ]
    parts = [f"the constraints of {listed(parties)}"] if parties else []
    parts += [f'the link "{name}"' for name in links]
    over = list(dict.fromkeys(name for report in guilty for name in report.violated_over))
    where = f", over the shared variables {listed(over)}" if over else ""
    couplings = [name for r in reports if r.violated is None for name in r.violated_over]
    parts += _active_bounds(last, prepared, couplings)
    if couplings and not parts:
        fault = f"the couplings {listed(couplings)} cannot be made to agree within the bounds"
    else:
        fault = f"{' and '.join(parts) or 'the constraints'} cannot all be met within the bounds"
    return f"{fault}{where}. This design violates them least among its neighbours"


def _active_bounds(last: Iteration, prepared: Preparation, couplings: Sequence[str]) -> list[str]:
    """The bounds that keep these couplings from the values that their disciplines compute."""
    values, parts = prepared.unscaled(last.variables), []
    for side, bound in (("lower", prepared.lower), ("upper", prepared.upper)):
        distance = prepared.by_name(np.abs(values - bound) / prepared.scale)
        if held := [n for n in couplings if np.min(distance.get(n, 1.0)) < ACTIVE_BOUND_DISTANCE]:
            parts.append(f"the {side} bounds of {listed(held)}")
    return parts


def _runaways(last: Iteration, prepared: Preparation, reports: Sequence[Report]) -> str:
    values = prepared.unscaled(last.variables)
    sizes = prepared.by_name(np.abs((values - prepared.origin) / prepared.scale))
    names = [name for name, size in sizes.items() if np.max(size) > RUNNING]
    for report in reports:
        if report.runaway is not None:
            names.append(f"{listed(report.runaway) or 'a local variable'} of {report.discipline}")
    return f"{listed(names) or 'the objective'} ran away. A bound or a constraint may be missing"
