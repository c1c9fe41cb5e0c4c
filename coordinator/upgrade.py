"""Reads a coordinator's checkpoint of version 1, whose keys were the solver's own field names."""

from contextlib import suppress
from typing import Any

from coopt.coordinator.checkpoint import RunCheckpoint
from coopt.coordinator.solver_state import MasterState, MethodState, Progress, ScalingState
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.line_search import SearchState
from coopt.numerics.master.newton_steps import NewtonState
from coopt.numerics.master.sqp_steps import SqpState, StepControl
from coopt.numerics.nlp.measures import Merit
from coopt.numerics.nlp.primal_dual import Iterate
from coopt.protocol.checkpoints import UNREADABLE, in_order, sealed


def from_version_1(state: dict[str, Any]) -> RunCheckpoint:
    solver = None
    if state["method"] is not None:
        solver = UNREADABLE
        with suppress(KeyError, TypeError, ValueError):
            solver = sealed(_master(state, state["method"]))
    rows, problem = tuple(state["history"]), state.get("problem", "{}")
    return RunCheckpoint(state["round"], state["bytes"], 0, rows, state["shared"], problem, solver)


def _master(state: dict[str, Any], method: dict[str, Any]) -> MasterState:
    scaling = in_order(state, "start first_scale scale floor objective_scale link_scale")
    progress = Progress(0, 0, *method.get("progress", ()))
    if "watch" in method:
        progress = Progress(*in_order(method["watch"], "restarts steps least_error waited"))
    watched = method.get("watched", ())
    own = MethodState(
        _steps(method),
        method.get("safeguarded", False),
        method.get("solved"),
        method.get("astray", False),
        tuple(_merit(merit) for merit, _ in watched),
        tuple(error for _, error in watched),
        method.get("kept", ()),
    )
    return MasterState(ScalingState(*scaling), own, progress)


def _steps(method: dict[str, Any]) -> NewtonState | SqpState:
    search = SearchState(*in_order(method["search"], "filter scale"))
    if "iterate" not in method:
        keys = "cap price radius error magnitude fresh fruitless unseen short"
        control = StepControl(*in_order(method["memory"], keys))
        return SqpState(method["variables"], _merit(method["merit"]), control, search)
    iterate = Iterate(*in_order(method["iterate"], "primal multipliers bound_multipliers"))
    barrier = Barrier(*in_order(method["barrier"], "value least_share caution free errors"))
    regularisation, stuck, short_steps, least_length, damping = method["recent"]
    return NewtonState(
        iterate, barrier, search, regularisation, damping, stuck, short_steps, least_length
    )


def _merit(merit: dict[str, Any]) -> Merit:
    return Merit(*in_order(merit, "objective barrier infeasibility squares worst"))
