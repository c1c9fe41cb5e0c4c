"""Between a result, by the problem's names, and arrays by the vertices of the whole model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coopt.coordinator.result import Result
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import ProblemError
from coopt.whole.blocks import Block, Part
from coopt.whole.model import WholeModel


@dataclass(frozen=True, eq=False)
class Answer:
    """A price or a dual is d(objective)/d(limit) in the model's own sense, as in AMPL."""

    values: Floats
    prices: Floats  # of the variables' bounds
    duals: Floats

    def bound_suffixes(self, sense: float) -> dict[str, Floats]:
        """Under Ipopt's names, which existing models ask for."""
        at_lower = sense * self.prices > 0
        return {"ipopt_zL_out": self.prices * at_lower, "ipopt_zU_out": self.prices * ~at_lower}


def answer_of(model: WholeModel, blocks: Sequence[Block], result: Result, weight: float) -> Answer:
    """`weight` is that of the model's objective in the problem.

    A variable that nothing reads stays at its start, and a constraint that limits nothing has the
    dual 0.
    """
    lower = np.where(model.integer, np.ceil(model.lower), model.lower)
    upper = np.where(model.integer, np.floor(model.upper), model.upper)
    values = np.clip(np.where(model.integer, np.round(model.start), model.start), lower, upper)
    prices = np.zeros(model.size)
    for block in blocks:
        if block.local and block.name not in result.local:
            raise ProblemError(f"the result has no design of {block.name}: {result.message}")
        multipliers = result.multipliers.get(block.name, {})
        for part in block.local:
            values[part.vertices] = result.local[block.name][part.name]
        for part in (*block.local, *block.constraints):
            prices[part.vertices] = multipliers.get(part.name, 0)
        for part in block.shared:
            if part.name not in result.shared:
                raise ProblemError(f'the result has no value of "{part.name}": {result.message}')
            values[part.vertices] = result.shared[part.name]
            prices[part.vertices] = result.bound_multipliers.get(part.name, 0)
        for part in block.links:
            prices[part.vertices] = result.links.get(part.name, {}).get("multiplier", 0)
    prices = np.nan_to_num(prices / (weight or np.inf))
    return Answer(values[: model.variables], prices[: model.variables], prices[model.rows])


def warm_start(model: WholeModel, blocks: Sequence[Block]) -> Result:
    """From the model's starting values, its duals, and Ipopt's suffixes for those of bounds."""
    prices = model.start.copy()
    prices[: model.first_row] = 0
    for name in ("ipopt_zL_in", "ipopt_zU_in"):
        prices += np.nan_to_num(model.suffixes.get(name, 0))
    prices *= model.sense

    def named(parts: Sequence[Part], array: Floats) -> dict[str, Any]:
        return {p.name: array[p.vertices[0] if p.is_scalar else p.vertices] for p in parts}

    start = Result("feasible", "the starting values of the model")
    for block in blocks:
        start.local[block.name] = named(block.local, model.start)
        start.multipliers[block.name] = named([*block.local, *block.constraints], prices)
        start.shared |= named(block.shared, model.start)
        start.bound_multipliers |= named(block.shared, prices)
        start.links |= {n: {"multiplier": p} for n, p in named(block.links, prices).items()}
    return start
