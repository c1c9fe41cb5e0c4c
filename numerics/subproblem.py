"""Runs the loop on one model that needs no master: a discipline's subproblem, or a master's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.loop import minimise
from coopt.numerics.master.newton_steps import NewtonState, NewtonSteps
from coopt.numerics.master.sqp_steps import SqpSteps
from coopt.numerics.master.steps import Ending, Steps
from coopt.numerics.nlp.assembler import Assembler, IndexMap
from coopt.numerics.nlp.bounds import pushed_inside
from coopt.numerics.nlp.model import Model, Region
from coopt.numerics.nlp.start import Start, start_push
from coopt.numerics.nlp.team import Reply
from coopt.numerics.nlp.termination import Termination, Verdict
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.newton import NewtonBlockState
from coopt.records import comparable, record

NO_PLACES = np.zeros((0, 1), dtype=np.int64)
NO_VALUES = np.zeros((0, 1))
NO_REGION = Region(*[NO_VALUES] * 6)
MAX_ITERATIONS = 500


@record
class Solution:
    ending: Ending | None  # None if the iterations ran out
    point: Floats
    values: Floats  # the rows, then the objective
    multipliers: Floats  # of the rows, in objective + multipliersᵀ rows
    iterations: int


@comparable
class _Alone:
    half: WorkerHalf

    def __len__(self) -> int:
        return 1

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        return [cast(Reply, self.half.handle(requests[0]))]


def newton_alone(
    model: Model,
    region: Region,
    start: Start,
    tolerance: float,
    block: NewtonBlockState | None = None,
    state: NewtonState | None = None,
) -> tuple[NewtonSteps, BatchState]:
    """All of the `model`'s variables are local, and it has no links. It needs a Hessian.

    To go on from an earlier iterate, give the snapshot of its `block`, and that of its steps.
    """
    assembler, master, part = _pair(model, region, start, newton=True)
    part.resumed = block
    return NewtonSteps(assembler, NO_REGION, master, Termination(tolerance), state), part


def steps_alone(
    model: Model, region: Region, start: Start, *, newton: bool, tolerance: float
) -> tuple[Steps, BatchState]:
    """As `newton_alone`, or SQP steps for a model with no Hessian."""
    if newton:
        return newton_alone(model, region, start, tolerance)
    assembler, master, part = _pair(model, region, start, newton=False)
    return SqpSteps(assembler, NO_REGION, master, Termination(tolerance)), part


def _pair(
    model: Model, region: Region, start: Start, newton: bool
) -> tuple[Assembler, Start, BatchState]:
    """A master with no variables and its start, and the one batch that holds the whole model."""
    push = start_push(newton, warm=start.multipliers is not None)
    point = pushed_inside(start.point, region.lower, region.upper, push)
    share = None if newton else np.ones_like(point)
    part = BatchState(model, region, replace(start, point=point), NO_PLACES, NO_PLACES, share)
    index_map = IndexMap("a subproblem", NO_PLACES[:, 0], NO_PLACES[:, 0])
    assembler = Assembler(_Alone(WorkerHalf([part], 0, 0)), [index_map], 0, 0)
    assembler.condenses = True
    warm = None if start.multipliers is None else NO_VALUES
    return assembler, Start(NO_VALUES, warm, warm), part


def run_alone(steps: Steps, most: int = MAX_ITERATIONS) -> tuple[Ending | None, int]:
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
