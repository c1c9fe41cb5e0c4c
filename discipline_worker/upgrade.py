"""Reads a worker's checkpoint of version 1, whose keys were the solver's own field names."""

from contextlib import suppress
from typing import Any

from coopt.discipline_worker.checkpoint import BatchSnapshot, WorkerCheckpoint, WorkerState
from coopt.discipline_worker.scale_probe import InitialDerivatives
from coopt.numerics.hessians.interface import EstimateState
from coopt.numerics.hessians.quasi_newton import BfgsState
from coopt.numerics.nlp.primal_dual import Iterate
from coopt.numerics.worker.batch_state import BlockState
from coopt.numerics.worker.newton import NewtonBlockState
from coopt.numerics.worker.sqp import SqpBlockState
from coopt.protocol.checkpoints import UNREADABLE, in_order, sealed


def from_version_1(state: dict[str, Any]) -> WorkerCheckpoint:
    solver = UNREADABLE
    with suppress(KeyError, TypeError, ValueError):
        solver = sealed(WorkerState(tuple(map(_batch, state["batches"]))))
    return WorkerCheckpoint(state["round"], state["local"], solver)


def _batch(batch: dict[str, Any]) -> BatchSnapshot:
    initial = batch["outset"] and InitialDerivatives(
        *in_order(batch["outset"], "gradient rows columns entries scale")
    )
    names, first, scale, floor, rows = in_order(batch, "names first_scale scale floor row_scale")
    block = batch["part"] and _block(batch["part"])
    return BatchSnapshot(names, first, scale, floor, rows, initial, block, batch["differences"])


def _block(part: dict[str, Any]) -> BlockState:
    if "iterate" in part:
        iterate = Iterate(*in_order(part["iterate"], "primal multipliers bound_multipliers"))
        return NewtonBlockState(part["point"], iterate)
    bfgs = part["estimate"]
    if bfgs is not None:
        keys = "matrix pairs trusted" if "matrix" in bfgs else "diagonal pairs"
        bfgs = BfgsState(*in_order(bfgs, keys))
    estimate = EstimateState(bfgs, part["samples"])
    return SqpBlockState(part["point"], part["weights"], part["share"], estimate)
