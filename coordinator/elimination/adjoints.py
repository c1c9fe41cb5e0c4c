"""The reduced problem's Jacobian, by products along the coupled adjoints: tangents.py, mirrored.

A discipline gives one product for each of its own rows, with its couplings weighted by the adjoints
Λ that the estimates predict. It then gives one along the largest part of Λ that it has not been
measured on, until what is left could not matter. So its products follow the number of rows, and
neither the couplings' width nor the number of design variables.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from coopt.coordinator.elimination.response import outside
from coopt.coordinator.elimination.runs import multiply_all
from coopt.coordinator.elimination.space import Seat
from coopt.coordinator.elimination.system import System
from coopt.coordinator.elimination.tangents import TINY, Slopes, Tangents
from coopt.numerics.linalg.sparse import Floats, Mask

# The slopes' relative error may be this share of the last move, but need not be below the second.
INEXACTNESS, EXACT = 2e-2, 1e-8


class Adjoints:
    """As `Tangents`. A discipline with no derivatives is differenced by each of its inputs."""

    def __init__(self, system: System, columns: Mask, move: float | None, central: bool) -> None:
        self._system, self._space, self._move = system, system.space, move
        self._differences = Tangents(system, columns, move, central)
        seats = [seat for seat in self._space.seats if not seat.is_differenced]
        self._known = np.ones(len(columns), bool)  # a product gives the other columns too
        for seat in set(self._space.seats) - set(seats):
            self._known[seat.design] &= columns[seat.design]
        # P: the couplings' weights that went with each of its own rows, by the problem's rows.
        self._followed = {seat: np.zeros((len(seat.gives), self._space.size)) for seat in seats}
        # Q: an orthonormal basis of the couplings' weights that have been measured alone.
        self._measured = {seat: np.zeros((len(seat.gives), 0)) for seat in seats}
        self._misses: dict[Seat, list[float]] = {seat: [] for seat in seats}

    def slopes(self) -> Slopes:
        system, space = self._system, self._space
        errors = self._differences.whole([seat for seat in space.seats if seat.is_differenced])
        self._by_own_rows()
        while directions := dict(self._unmeasured()):
            asked = {seat: [self._weights(seat, q)] for seat, q in directions.items()}
            for seat, (product,) in multiply_all(system.team, system.runs, asked).items():
                self._learn(seat, directions[seat], product)
        adjoints = system.adjoints()
        shares = np.zeros((len(space.seats), space.size, len(space.free)))
        noise, error = np.zeros((2, space.size))
        for seat, share in zip(space.seats, shares, strict=True):
            weights = np.zeros((len(seat.target), space.size))
            weights[seat.produced] = adjoints[seat.gives]
            weights[seat.targeted, seat.target[seat.targeted]] += 1.0
            share[:, seat.design] = weights.T @ system.responses[seat].by_design
            noise += 2 * norm(weights * system.noise(seat)[:, None], axis=0)
            error += errors[seat] @ np.abs(weights) if seat in errors else 0.0
        total = shares.sum(axis=0)
        steepest = np.abs(total * system.design_units)[:, space.free].max(axis=1)
        error += max(EXACT, system.coupling_noise()) * steepest
        by_seat = [(np.arange(space.size), np.where(self._known, own, np.nan)) for own in shares]
        return Slopes(by_seat, total, noise, error[:, None] / system.design_units)

    def _by_own_rows(self) -> None:
        system, adjoints, weights = self._system, self._system.adjoints(), {}
        for seat, followed in self._followed.items():
            rows = seat.target[seat.own]
            followed[:, rows] = adjoints[np.ix_(seat.gives, rows)]
            own = np.zeros((len(rows), len(seat.target)))
            own[np.arange(len(rows)), seat.own], own[:, seat.produced] = 1.0, followed[:, rows].T
            weights[seat] = list(own)
        for seat, products in multiply_all(system.team, system.runs, weights).items():
            for row, asked, product in zip(seat.own, weights[seat], products, strict=True):
                self._correct(seat, asked, product, 1.0 * (np.arange(len(seat.target)) == row))

    def _unmeasured(self) -> Iterator[tuple[Seat, Floats]]:
        system, move, adjoints = self._system, self._move, self._system.adjoints()
        sizes = self._space.gathered([system.sizes(seat) for seat in self._space.seats])
        for seat, measured in self._measured.items():
            if measured.shape[1] == len(seat.gives):
                continue
            rest = (adjoints[seat.gives] - self._followed[seat]) * system.units[seat.gives, None]
            vectors, lengths, _ = np.linalg.svd(
                outside(measured, rest / sizes), full_matrices=False
            )
            allowed = max(INEXACTNESS * (move or 0.0), EXACT) / max(lengths[0], TINY)
            if system.is_doubted(seat, self._misses[seat], move or 1.0, allowed):
                direction = outside(measured, vectors[:, 0])
                yield seat, direction / norm(direction)

    def _weights(self, seat: Seat, direction: Floats) -> Floats:
        weights = np.zeros(len(seat.target))
        weights[seat.produced] = direction / self._system.units[seat.gives]
        return weights

    def _learn(self, seat: Seat, direction: Floats, product: Floats) -> None:
        """Make the estimate exact for these weights, and keep it so for all earlier ones."""
        blame = np.zeros(len(seat.target))
        blame[seat.produced] = direction * self._system.units[seat.gives]
        blame[seat.own] = -blame[seat.produced] @ self._followed[seat][:, seat.target[seat.own]]
        miss = self._correct(seat, self._weights(seat, direction), product, blame)
        self._misses[seat].append(miss)
        self._measured[seat] = np.column_stack([self._measured[seat], direction])

    def _correct(self, seat: Seat, weights: Floats, product: Floats, blame: Floats) -> float:
        """Share what the estimate missed among the values, as `blame` says. Returns its size."""
        system, response = self._system, self._system.responses[seat]
        finite = np.isfinite(by_design := product[seat.is_design])
        self._known[seat.design] &= finite  # only a fixed variable's may not be
        by_design = np.where(finite, by_design, 0.0) - weights @ response.by_design
        by_couplings = product[~seat.is_design] * system.units[seat.reads]
        by_couplings -= response.right @ (weights @ response.left)
        slopes = response.by_design + np.outer(blame, by_design)
        system.learn(seat, replace(response.updated(blame, by_couplings), by_design=slopes))
        units = (system.design_units * self._space.free)[seat.design]
        return float(np.hypot(norm(by_design * units), norm(by_couplings)))
