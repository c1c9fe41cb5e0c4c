"""Runs the loop on one model that needs no master: a discipline's subproblem, or a master's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.loop import Ending, minimise
from coopt.numerics.master.newton_steps import NewtonSteps
from coopt.numerics.master.sqp_steps import SqpSteps
from coopt.numerics.nlp.assembler import Assembler, IndexMap
from coopt.numerics.nlp.bounds import pushed_inside
from coopt.numerics.nlp.model import Model, Region
from coopt.numerics.nlp.start import Start, start_push
from coopt.numerics.nlp.team import Reply
from coopt.numerics.nlp.termination import Termination, Verdict
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.handlers import WorkerHalf

NO_PLACES = np.zeros((0, 1), dtype=np.int64)
NO_VALUES = np.zeros((0, 1))
MAX_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class Solution:
    ending: Ending | None  # None if the iterations ran out
    point: Floats
    values: Floats  # the rows, then the objective
    multipliers: Floats  # of the rows, in objective + multipliersᵀ rows
    iterations: int


@dataclass(frozen=True)
class _Alone:
    half: WorkerHalf

    def __len__(self) -> int:
        return 1

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        return [cast(Reply, self.half.handle(requests[0]))]


def steps_alone(
    model: Model,
    region: Region,
    start: Start,
    *,
    newton: bool,
    tolerance: float,
    state: dict[str, Any] | None = None,
) -> tuple[NewtonSteps | SqpSteps, BatchState]:
    """All of the `model`'s variables are local, and it has no links. `newton` needs a Hessian.

    To go on from an earlier iterate, give the snapshot of its steps as `state`, and that of its
    part in `start`.
    """
    push = start_push(newton, warm=start.multipliers is not None)
    point = pushed_inside(start.point, region.lower, region.upper, push)
    share = None if newton else np.ones_like(point)
    own = Start(point, start.multipliers, start.prices, start.state)
    part = BatchState(model, region, own, NO_PLACES, NO_PLACES, share)
    index_map = IndexMap("a subproblem", NO_PLACES[:, 0], NO_PLACES[:, 0])
    assembler = Assembler(_Alone(WorkerHalf([part], 0, 0)), [index_map], 0, 0)
    warm = None if start.multipliers is None else NO_VALUES
    master = Start(NO_VALUES, warm, warm, state)
    kind = NewtonSteps if newton else SqpSteps
    return kind(assembler, Region(*[NO_VALUES] * 6), master, Termination(tolerance)), part


def run_alone(
    steps: NewtonSteps | SqpSteps, most: int = MAX_ITERATIONS
) -> tuple[Ending | None, int]:
    """How the loop ended, or None if it took `most` iterations, and how many it took."""
    iterations, count = minimise(steps), -1
    try:
        while (
            count < most or steps.termination.judge(steps.merit, steps.errors) is Verdict.CONVERGED
        ):
            next(iterations)
            count += 1
    except StopIteration as end:
        return end.value, count
    return None, count


def solve_alone(
    model: Model, region: Region, start: Start, *, newton: bool, tolerance: float
) -> Solution:
    """Raises `NoAnswer` if the model has none at the start."""
    steps, part = steps_alone(model, region, start, newton=newton, tolerance=tolerance)
    ending, count = run_alone(steps)
    accepted = part.accepted
    assert accepted is not None
    return Solution(ending, accepted.point, accepted.values, accepted.weights[:-1], count)
