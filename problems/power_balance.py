"""One scenario of a grid: the AC power flow in polar form, its limits and its costs, in CasADi."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coopt import Constraint, Variable
from coopt.problems.generator_costs import Costs
from coopt.problems.grid import Grid

Named = dict[str, Any]

# Per MWh of load that is not served: far above what generators ask, so it is the last resort.
SHEDDING_PRICE = 1000.0


@dataclass(frozen=True, eq=False)
class PowerBalance:
    """The function of every scenario of one grid. Scenarios differ in parameters and limits only.

    With `outages` it takes the parameter `closed`, which is 1 for a branch or 0, and may shed load.
    """

    grid: Grid
    costs: Costs
    base_mva: float
    outages: bool

    @property
    def rated(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.isfinite(self.grid.rating))

    @property
    def angle_limited(self) -> NDArray[np.intp]:
        grid = self.grid
        return np.flatnonzero(
            np.isfinite(grid.highest_difference) | np.isfinite(grid.lowest_difference)
        )

    @property
    def sheddable(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.outages & (self.grid.load.real > 0))

    def variables(self) -> list[Variable]:
        grid, costs = self.grid, self.costs
        variables = [
            Variable("angle", **grid.angle),
            Variable("voltage", **grid.voltage),
            Variable("active", **grid.active),
            Variable("reactive", **grid.reactive),
        ]
        if costs.curves:
            powers = np.concatenate([grid.active["start"], grid.reactive["start"]])
            variables.append(Variable("curve", costs.curves, start=costs.curve_heights(powers)))
        if sheddable := len(self.sheddable):
            variables.append(Variable("shed", sheddable, start=0, lower=0, upper=1))
        return variables

    def constraints(self, closed: NDArray[np.float64]) -> list[Constraint]:
        grid, buses, limited = self.grid, len(self.grid.load), self.angle_limited
        # An open branch keeps its row, with limits out of reach, so that its scenario batches.
        relief = 2 * np.pi * (1 - closed)
        constraints = [
            Constraint("active_balance", buses, equals=0),
            Constraint("reactive_balance", buses, equals=0),
            Constraint("from_flow", len(self.rated), upper=grid.rating[self.rated] ** 2),
            Constraint("to_flow", len(self.rated), upper=grid.rating[self.rated] ** 2),
            Constraint(
                "angle_difference",
                len(limited),
                lower=(grid.lowest_difference - relief)[limited],
                upper=(grid.highest_difference + relief)[limited],
            ),
            Constraint("segment", len(self.costs.curve), lower=self.costs.intercept),
        ]
        return [constraint for constraint in constraints if constraint.size]

    def __call__(self, v: Named) -> Named:
        import casadi

        grid, dm = self.grid, casadi.DM
        squared = v["voltage"] ** 2
        difference, (p_from, q_from), (p_to, q_to) = self._flows(v, squared)
        p_load, q_load, shed = self._served(v)
        generators, starts, ends = map(self._summing, (grid.generator_bus, *grid.ends.T))
        power = casadi.vertcat(v["active"], v["reactive"])
        generation = self._generation_cost(power)
        outputs = {
            "active_balance": generators @ v["active"] - p_load - dm(grid.shunt.real) * squared
            - starts @ p_from - ends @ p_to,
            "reactive_balance": generators @ v["reactive"] - q_load + dm(grid.shunt.imag) * squared
            - starts @ q_from - ends @ q_to,
            "from_flow": (p_from**2 + q_from**2)[self.rated, 0],
            "to_flow": (p_to**2 + q_to**2)[self.rated, 0],
            "angle_difference": difference[self.angle_limited, 0],
        }  # fmt: skip
        if self.costs.curves:
            lines = dm(self.costs.slope) * power[self.costs.power, 0]
            outputs["segment"] = v["curve"][self.costs.curve, 0] - lines
            generation += self.base_mva * casadi.sum1(v["curve"])
        departure = v["penalty"] * self.base_mva**2 * casadi.sumsqr(v["active"] - v["set_point"])
        outputs["cost"] = generation + departure + SHEDDING_PRICE * self.base_mva * shed
        return {name: output for name, output in outputs.items() if output.numel()}

    def _flows(self, v: Named, squared: Any) -> tuple[Any, ...]:
        """Each branch's angle difference, and the active and reactive power into each end."""
        import casadi

        grid, dm = self.grid, casadi.DM
        # Parallel branches share their sine and cosine.
        pairs, pair = np.unique(grid.ends, axis=0, return_inverse=True)
        difference = v["angle"][pairs[:, 0], 0] - v["angle"][pairs[:, 1], 0]
        product = v["voltage"][pairs[:, 0], 0] * v["voltage"][pairs[:, 1], 0]
        cosine = (product * casadi.cos(difference))[pair.ravel(), 0]
        sine = (product * casadi.sin(difference))[pair.ravel(), 0]
        flows = []
        for own, mutual, bus, sign in zip(grid.own, grid.mutual, grid.ends.T, (1, -1), strict=True):
            near, across = squared[bus, 0], sign * mutual
            p = dm(own.real) * near + dm(mutual.real) * cosine + dm(across.imag) * sine
            q = dm(-own.imag) * near - dm(mutual.imag) * cosine + dm(across.real) * sine
            flows.append((v["closed"] * p, v["closed"] * q) if self.outages else (p, q))
        return difference[pair.ravel(), 0], *flows

    def _served(self, v: Named) -> tuple[Any, Any, Any]:
        """The active and reactive load that each bus serves, and the total that is shed."""
        import casadi

        if not len(self.sheddable):
            return v["active_load"], v["reactive_load"], 0
        shed = self._summing(self.sheddable) @ v["shed"]
        served = 1 - shed
        lost = casadi.dot(casadi.densify(shed), v["active_load"])
        return served * v["active_load"], served * v["reactive_load"], lost

    def _generation_cost(self, power: Any) -> Any:
        import casadi

        priced, total = power[: len(self.costs.polynomial)], 0
        for coefficients in self.costs.polynomial.T:
            total = total * priced + casadi.DM(coefficients)
        return casadi.sum1(total)

    def _summing(self, bus: NDArray[np.intp]) -> Any:
        """The matrix that adds up, at each bus, the values of what stands at `bus`."""
        import casadi

        columns = list(range(len(bus) + 1))
        return casadi.DM(casadi.Sparsity(len(self.grid.load), len(bus), columns, bus.tolist()), 1)
