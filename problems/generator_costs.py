"""The costs of a MATPOWER case's generators, per hour, of power in per unit."""

import numpy as np
from numpy.typing import NDArray

from coopt import ProblemError
from coopt.problems.matpower import Case

Floats = NDArray[np.float64]

PIECEWISE, POLYNOMIAL = 1, 2  # cost models
MODEL, COUNT, FIRST = 0, 3, 4  # columns: the model, its points or coefficients, the first of them
# Files round their points, so the slopes of a convex curve may fall by this fraction.
ROUNDING = 1e-3


class Costs:
    """Costs of the powers of the `running` generators: the active ones, then the reactive ones.

    `polynomial` has a row of coefficients for each power, the highest degree first. A piecewise
    linear curve is the highest of its segments: segment k belongs to the curve `curve[k]`, and is
    `slope[k]` times the power `power[k]`, plus `intercept[k]`. Curves are divided by the base
    power, so that their slopes are prices per MWh.
    """

    def __init__(self, case: Case, running: NDArray[np.bool_]) -> None:
        table, generators = case.gencost, len(case.gen)
        if len(table) not in (generators, 2 * generators):
            raise ProblemError(f'"gencost" has {len(table)} rows for {generators} generators')
        rows = np.flatnonzero(np.tile(running, len(table) // generators))
        polynomial = np.zeros((len(rows), table.shape[1] - FIRST))
        segments: list[tuple[float, ...]] = []
        self.curves = 0
        for power, row in enumerate(rows.tolist()):
            numbers = _numbers(table, row)
            if table[row, MODEL] == POLYNOMIAL:
                degrees = np.arange(len(numbers))
                polynomial[power, degrees] = numbers[::-1] * case.base_mva**degrees
            else:
                lines = _segments(numbers / case.base_mva, row)
                segments += [(self.curves, power, *line) for line in lines]
                self.curves += 1
        degree = np.flatnonzero(polynomial.any(axis=0)).max(initial=0)
        self.polynomial = polynomial[:, degree::-1]
        curve, powers, self.slope, self.intercept = np.reshape(segments, (-1, 4)).T
        self.curve, self.power = curve.astype(int), powers.astype(int)

    def curve_heights(self, powers: Floats) -> Floats:
        heights = np.full(self.curves, -np.inf)
        np.maximum.at(heights, self.curve, self.slope * powers[self.power] + self.intercept)
        return heights


def _numbers(table: Floats, row: int) -> Floats:
    where, model = f'row {row + 1} of "gencost"', table[row, MODEL]
    if model not in (PIECEWISE, POLYNOMIAL):
        raise ProblemError(f"{where} has the model {model:g}: 1 is piecewise linear, 2 polynomial")
    count = table[row, COUNT] * (2 if model == PIECEWISE else 1)
    if not 0 <= count <= table.shape[1] - FIRST:
        raise ProblemError(f"{where} announces {count:g} numbers, and has {table.shape[1] - FIRST}")
    numbers = table[row, FIRST : FIRST + int(count)]
    if not np.isfinite(numbers).all():
        raise ProblemError(f"{where} holds a number that is not finite")
    return numbers


def _segments(points: Floats, row: int) -> list[tuple[float, float]]:
    """The slope and the intercept between each point (power, cost) and the next."""
    power, cost = points[::2], points[1::2]
    if len(power) < 2 or (np.diff(power) <= 0).any():
        raise ProblemError(f'row {row + 1} of "gencost" needs two or more points of rising power')
    slope = np.diff(cost) / np.diff(power)
    if (np.diff(slope) < -ROUNDING * np.abs(slope).max()).any():
        raise ProblemError(
            f'row {row + 1} of "gencost" is not convex: its price must not fall as its power rises'
        )
    return list(zip(slope, cost[1:] - slope * power[1:], strict=True))
