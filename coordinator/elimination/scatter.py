"""Measures each discipline's noise and curvature, from differences along a short line.

See Moré and Wild, "Estimating computational noise". Printed digits are only one cause of it.
"""

import numpy as np

from coopt.coordinator.elimination.runs import Run, run_all
from coopt.coordinator.elimination.space import Seat
from coopt.coordinator.elimination.system import UNIFORM, System
from coopt.numerics.linalg.sparse import Floats

# The points' relative spacing. The second is for an output that the first leaves unchanged.
SPACINGS = (1e-5, 1e-3)
# The points beside the design. They give two third differences.
POINTS = 4
# A third difference has this many times the noise's variance.
VARIANCE = 20
# A second difference shows curvature if it exceeds this many times that rough measure of noise.
CLEAR = 300.0


def measure_scatter(system: System) -> None:
    """At the runs where it stands."""
    unseen = {seat: np.ones(len(seat.target), bool) for seat in system.space.seats}
    for spacing in SPACINGS:
        points = {seat: _line(system, seat, spacing) for seat in unseen if unseen[seat].any()}
        answers = run_all(system.team, points, differences=True) if points else {}
        for seat, answered in answers.items():
            runs = [run for run in (system.runs[seat], *answered) if isinstance(run, Run)]
            if len(runs) <= POINTS:
                continue
            values = np.array([run.values for run in runs])
            scatter = np.sqrt((np.diff(values, 3, axis=0) ** 2).mean(axis=0) / VARIANCE)
            scatter = np.maximum(scatter, UNIFORM * runs[-1].rounding)
            system.note_scatter(seat, np.where(unseen[seat], scatter, system.scatter[seat]))
            if spacing == SPACINGS[0]:
                system.curvature[seat] = _curvature(system, seat, runs, scatter)
            unseen[seat] = (seat.by_output(np.ptp(values, axis=0)) == 0) & (values[0] != 0)


def _curvature(system: System, seat: Seat, runs: list[Run], scatter: Floats) -> Floats:
    """Along the line, in units, where it stands clear of the noise."""
    first, middle, last = runs[:: POINTS // 2]
    units = seat.point(system.design_units[seat.design], system.units[seat.reads])
    move = (middle.asked - first.asked) / units
    bend = np.abs(first.values - 2 * middle.values + last.values)
    return np.asarray(np.where(bend > CLEAR * scatter, bend, 0.0) / (move @ move or 1.0))


def _line(system: System, seat: Seat, spacing: float) -> list[Floats]:
    """Every free entry moves, no two alike, and none beyond a bound."""
    base, (lower, upper) = system.runs[seat].asked, system.space.bounds(seat)
    design = (system.design_units * system.space.free)[seat.design]
    line = seat.point(design, system.units[seat.reads] / max(len(seat.reads), 1) ** 0.5)
    line *= spacing * (1 + np.sin(np.arange(1, len(line) + 1)) / 2)
    line = np.where(base + POINTS * line <= upper, line, -line)
    line *= base + POINTS * line >= lower
    return [base + k * line for k in range(1, POINTS + 1)]
