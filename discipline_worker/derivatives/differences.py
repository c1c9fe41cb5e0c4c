"""Finite differences of a discipline's function."""

from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives.box import Box
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.runs import Runs
from coopt.numerics.sparse import Floats, Mask

EPSILON = float(np.finfo(float).eps)


class Differences:
    def __init__(self, runs: Runs, box: Box, outputs: int, step: float | None) -> None:
        self._runs, self.box, self._step = runs, box, step
        self._noise = np.zeros(outputs)
        self._uncertainty = Entries.joined([])

    def jacobian(self, point: Floats, rows: Mask) -> Entries:
        base = self._runs.at(point).values
        if not rows.any():
            return Entries.joined([])
        relative = self._step or (1e-3 if self._runs.rounds_inputs else EPSILON**0.5)
        steps = self.box.inwards(point, relative * self.box.lengths(point))
        self._noise = EPSILON * np.abs(base)
        parts, errors = [], []
        for column in self.box.free:
            for factor in (1, -1, 10, -10):
                moved = point.copy()
                moved[column] += factor * steps[column]
                moved = self._runs.rounded(self.box.clip(moved))
                step = moved[column] - point[column]
                if step and (values := next(self._runs.probe([moved]))) is not None:
                    break
            else:
                raise self._runs.code.failure("it has no answer at any difference step", point)
            found = np.flatnonzero(rows & (values != base))
            columns = np.full(len(found), column)
            parts.append(Entries(found, columns, (values - base)[found] / step))
            errors.append(Entries(found, columns, 2 * self._noise[found] / abs(step)))
        self._uncertainty = Entries.joined(errors)
        return Entries.joined(parts)

    def noise(self) -> Floats:
        return self._noise

    def uncertainty(self) -> Entries:
        return self._uncertainty

    def sharpen(self, point: Floats, rows: Mask) -> bool:
        return False

    def confirm(self, point: Floats, rows: Mask) -> bool:
        return True

    def snapshot(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        pass
