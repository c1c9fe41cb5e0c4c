"""The part of a MATPOWER case that is in service, in per unit and radians."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coopt import ProblemError
from coopt.problems.matpower import Case

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# Columns, named as in MATPOWER's manual.
Bus = IntEnum("Bus", "NUMBER TYPE PD QD GS BS AREA VM VA BASE_KV ZONE VMAX VMIN", start=0)
Gen = IntEnum("Gen", "BUS PG QG QMAX QMIN VG MBASE STATUS PMAX PMIN", start=0)
Branch = IntEnum(
    "Branch", "FROM TO R X B RATE_A RATE_B RATE_C TAP SHIFT STATUS ANGMIN ANGMAX", start=0
)
REFERENCE, ISOLATED = 3, 4  # bus types


class Grid:
    """Buses, generators and branches in service, each in the file's order."""

    def __init__(self, case: Case) -> None:
        # The format's first version has no angle limits, for which the second writes zeros.
        branch = np.pad(case.branch, [(0, 0), (0, len(Branch))])[:, : len(Branch)]
        bus, gen = case.bus[:, : len(Bus)], case.gen[:, : len(Gen)]
        _refuse_nan(bus, "bus", Bus, unused=[Bus.AREA, Bus.BASE_KV, Bus.ZONE])
        _refuse_nan(gen, "gen", Gen, unused=[Gen.VG, Gen.MBASE])
        _refuse_nan(branch, "branch", Branch, unused=[Branch.RATE_B, Branch.RATE_C])
        at = _rows_of_buses(bus, gen[:, Gen.BUS], "gen")
        ends = _rows_of_buses(bus, branch[:, [Branch.FROM, Branch.TO]], "branch")
        present = bus[:, Bus.TYPE] != ISOLATED
        running = (gen[:, Gen.STATUS] > 0) & present[at]
        closed = (branch[:, Branch.STATUS] > 0) & present[ends].all(axis=1)
        island = _Forest(len(bus), ends[closed]).root
        live = np.isin(island, island[at[running]])
        if not live.any():
            raise ProblemError("no generator is in service")
        for row in np.flatnonzero(present & ~live & bus[:, [Bus.PD, Bus.QD]].any(axis=1)):
            raise ProblemError(
                f"bus {bus[row, Bus.NUMBER]:.0f} has a load and no path to a generator in service: "
                f"connect it, or give it the type {ISOLATED}"
            )
        closed &= live[ends[:, 0]]
        for row in np.flatnonzero(closed & ~branch[:, [Branch.R, Branch.X]].any(axis=1)):
            raise ProblemError(f'row {row + 1} of "branch" has no impedance')
        _refuse_crossed(bus, "bus", live, Bus.VMIN, Bus.VMAX)
        _refuse_crossed(gen, "gen", running, Gen.PMIN, Gen.PMAX)
        _refuse_crossed(gen, "gen", running, Gen.QMIN, Gen.QMAX)
        _refuse_crossed(branch, "branch", closed, Branch.ANGMIN, Branch.ANGMAX)
        renumbered = np.cumsum(live) - 1
        self.running = running  # by row of the file
        self.generator_bus = renumbered[at[running]]
        self.ends = renumbered[ends[closed]]
        self._take_buses(bus[live], island[live], case.base_mva)
        self._take_generators(gen[running] / case.base_mva)
        self._take_branches(branch[closed], case.base_mva)

    def _take_buses(self, bus: Floats, island: Indices, base: float) -> None:
        self.load = (bus[:, Bus.PD] + 1j * bus[:, Bus.QD]) / base
        self.shunt = (bus[:, Bus.GS] + 1j * bus[:, Bus.BS]) / base
        self.voltage = _bounded(bus[:, Bus.VM], bus[:, Bus.VMIN], bus[:, Bus.VMAX])
        fixed = bus[:, Bus.TYPE] == REFERENCE
        islands, first = np.unique(island, return_index=True)
        fixed[first[~np.isin(islands, island[fixed])]] = True
        angle, freedom = np.radians(bus[:, Bus.VA]), np.where(fixed, 0, np.inf)
        self.angle = _bounded(angle, angle - freedom, angle + freedom)

    def _take_generators(self, gen: Floats) -> None:
        self.active = _bounded(gen[:, Gen.PG], gen[:, Gen.PMIN], gen[:, Gen.PMAX])
        self.reactive = _bounded(gen[:, Gen.QG], gen[:, Gen.QMIN], gen[:, Gen.QMAX])

    def _take_branches(self, branch: Floats, base: float) -> None:
        """A branch is a π section behind an ideal transformer at its from end."""
        series = 1 / (branch[:, Branch.R] + 1j * branch[:, Branch.X])
        ratio = np.where(branch[:, Branch.TAP] == 0, 1, branch[:, Branch.TAP])
        tap = ratio * np.exp(1j * np.radians(branch[:, Branch.SHIFT]))
        grounded = series + 0.5j * branch[:, Branch.B]
        # The current into an end is `own` times its voltage plus `mutual` times the far end's.
        self.own = np.array([grounded / ratio**2, grounded])
        self.mutual = np.array([-series / tap.conj(), -series / tap])
        self.rating = np.where(
            branch[:, Branch.RATE_A] > 0, branch[:, Branch.RATE_A] / base, np.inf
        )
        low, high = branch[:, Branch.ANGMIN], branch[:, Branch.ANGMAX]
        free = (low == 0) & (high == 0)
        self.lowest_difference = np.where(free | (low <= -360), -np.inf, np.radians(low))
        self.highest_difference = np.where(free | (high >= 360), np.inf, np.radians(high))

    def dispensable(self) -> Indices:
        """The branches that lie on a loop, so that losing one leaves every bus connected."""
        forest = _Forest(len(self.load), self.ends)
        on_loop = np.ones(len(self.ends), dtype=bool)
        on_loop[list(forest.branch.values())] = False
        for a, b in self.ends[on_loop].tolist():
            while a != b:
                a, b = (a, b) if forest.depth[a] >= forest.depth[b] else (b, a)
                on_loop[forest.branch[a]] = True
                a = forest.parent[a]
        return np.flatnonzero(on_loop)


class _Forest:
    """A breadth-first tree over each island: a bus's root, depth, parent and branch to it."""

    def __init__(self, buses: int, ends: Indices) -> None:
        neighbours: list[list[tuple[int, int]]] = [[] for _ in range(buses)]
        for branch, (a, b) in enumerate(ends.tolist()):
            neighbours[a].append((b, branch))
            neighbours[b].append((a, branch))
        self.root = np.arange(buses)
        self.depth: dict[int, int] = {}
        self.parent: dict[int, int] = {}
        self.branch: dict[int, int] = {}
        for root in range(buses):
            if root in self.depth:
                continue
            self.depth[root] = 0
            reached = [root]
            for bus in reached:
                for other, branch in neighbours[bus]:
                    if other not in self.depth:
                        self.depth[other] = self.depth[bus] + 1
                        self.parent[other], self.branch[other] = bus, branch
                        reached.append(other)
            self.root[reached] = root


def _bounded(start: Floats, lower: Floats, upper: Floats) -> dict[str, Any]:
    """The arguments of a `Variable`."""
    return {"size": len(start), "start": start.clip(lower, upper), "lower": lower, "upper": upper}


def _refuse_nan(table: Floats, name: str, columns: type[IntEnum], unused: list[Any]) -> None:
    for row, column in np.argwhere(np.isnan(table)):
        if column not in unused:
            raise ProblemError(f'row {row + 1} of "{name}" has NaN as its {columns(column).name}')


def _refuse_crossed(
    table: Floats, name: str, used: NDArray[np.bool_], lower: IntEnum, upper: IntEnum
) -> None:
    for row in np.flatnonzero(used & (table[:, lower] > table[:, upper])):
        raise ProblemError(f'row {row + 1} of "{name}" has its {lower.name} above its {upper.name}')


def _rows_of_buses(bus: Floats, numbers: Floats, table: str) -> Indices:
    known, rows, counts = np.unique(bus[:, Bus.NUMBER], return_index=True, return_counts=True)
    for number in known[counts > 1]:
        raise ProblemError(f'bus {number:.0f} is repeated in "bus"')
    for place in np.argwhere(~np.isin(numbers, known)):
        raise ProblemError(
            f'row {place[0] + 1} of "{table}" names bus {numbers[tuple(place)]:.0f}, '
            'which "bus" lacks'
        )
    return rows[np.searchsorted(known, numbers)]
