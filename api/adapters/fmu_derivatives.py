"""Takes an FMU's directional derivatives, where they are those of its whole simulation.

They hold every state still. An FMU declares its continuous states, but need not declare discrete
ones, such as a sampled controller's. So each Jacobian is checked against one more simulation.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coopt.adapters.fmu_description import count
from coopt.adapters.fmu_function import FMUFunction, flat
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.declarations import Quantity
from coopt.protocol.errors import EvaluationError

Blocks = dict[str, dict[str, Floats]]

# The check's step, relative to each variable's magnitude. The trapezoidal rule's relative error is
# about its square, and single precision's rounding is 1e-4 of it.
STEP = 1e-3
# The change in an output may differ from that rule's by this fraction of the rule's terms.
AGREEMENT = 1e-3
# And by this fraction of the output: a few roundings.
ROUNDING = 1e-14


def has_derivatives(function: FMUFunction) -> bool:
    """Whether, for all that the FMU declares, its directional derivatives are total ones."""
    description = function.description
    interface = description.coSimulation or description.modelExchange
    outputs = flat(function.outputs)
    return bool(
        interface.providesDirectionalDerivative
        and not description.derivatives
        and all(v.causality == "input" for v in flat(function.variables))
        and all((v.causality, v.variability) == ("output", "continuous") for v in outputs)
    )


class FMUJacobian:
    """It leaves out an output that fails the check, and coopt then differences that one."""

    def __init__(self, function: FMUFunction, variables: Sequence[Quantity]) -> None:
        self.function = function
        self.variables = variables

    def __call__(self, inputs: dict[str, Any]) -> Blocks:
        values, blocks = self._linearised(inputs)
        steps = self._steps(inputs)
        moved = {name: np.ravel(inputs[name]) + step for name, step in steps.items()}
        try:
            later_values, later_blocks = self._linearised({**inputs, **moved})
        except EvaluationError:
            return {}
        confirmed = {}
        for name, row in blocks.items():
            terms = np.hstack(
                [end[wrt] * steps[wrt] / 2 for end in (row, later_blocks[name]) for wrt in row]
            )
            before, after = np.ravel(values[name]), np.ravel(later_values[name])
            allowed = AGREEMENT * np.abs(terms).sum(axis=1) + ROUNDING * np.abs(before)
            if (np.abs(after - before - terms.sum(axis=1)) <= allowed).all():
                confirmed[name] = row
        return confirmed

    def _steps(self, inputs: Mapping[str, Any]) -> dict[str, Floats]:
        """Towards the farther bound, and of unequal lengths, so that errors do not cancel."""
        random, steps = np.random.default_rng(0), {}
        for variable in self.variables:
            point = np.ravel(inputs[variable.name])
            typical = 1.0 if variable.scale is None else variable.scale
            above, below = variable.upper - point, point - variable.lower
            length = np.minimum(STEP * np.maximum(np.abs(point), typical), np.maximum(above, below))
            sign = np.where(above >= below, 1, -1)
            steps[variable.name] = sign * length * random.uniform(0.5, 1, len(point))
        return steps

    def _linearised(self, inputs: dict[str, Any]) -> tuple[dict[str, Any], Blocks]:
        blocks: Blocks = {}

        def differentiate(fmu: Any) -> None:
            for of, unknowns in self.function.outputs.items():
                blocks[of] = {
                    wrt: self._block(fmu, unknowns, knowns)
                    for wrt, knowns in self.function.variables.items()
                }

        return self.function.simulate(inputs, differentiate), blocks

    def _block(self, fmu: Any, unknowns: Sequence[Any], knowns: Sequence[Any]) -> Floats:
        references = [[entry.valueReference for entry in side] for side in (unknowns, knowns)]
        is_fmi3 = self.function.description.fmiVersion.startswith("3")
        rows = [sum(map(count, unknowns))] if is_fmi3 else []
        seeds = np.eye(sum(map(count, knowns))).tolist()
        return np.array([fmu.getDirectionalDerivative(*references, s, *rows) for s in seeds]).T
