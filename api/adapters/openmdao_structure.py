"""Finds where an OpenMDAO model would silently give wrong values or wrong derivatives."""

from collections.abc import Collection, Iterator
from typing import Any

import networkx as nx  # type: ignore[import-untyped]
import openmdao.api as om
from openmdao.core.component import Component

from coopt.protocol.errors import ProblemError

_RUN_ONCE = {"nonlinear_solver": om.NonlinearRunOnce, "linear_solver": om.LinearRunOnce}


def outermost_solvers(system: Any, kind: str) -> Iterator[Any]:
    """The solvers that answer for convergence. One inside another may stop short on purpose."""
    if _solves(system, kind):
        yield getattr(system, kind)
    else:
        for child in system.system_iter(recurse=False):
            yield from outermost_solvers(child, kind)


def refuse_unsolved_cycles(owner: str, model: Any) -> None:
    """With no solver round a feedback, the outputs depend on what was run before."""
    for group, source, target in _feedbacks(model):
        if not any(_solves(each, "nonlinear_solver") for each in _lineage(model, group)):
            raise ProblemError(
                f'{owner}: "{target}" runs before "{source}", which it reads, and no solver '
                f"repeats them: give {f'the group {group!r}' if group else 'the model'} a "
                "nonlinear_solver such as NonlinearBlockGS, or reorder its subsystems"
            )


def without_linear_solver(model: Any) -> set[str]:
    """The groups whose totals would be wrong: a cycle or an implicit state that nothing solves."""
    needy = {(group, group) for group, _, _ in _feedbacks(model)}
    for state in model.system_iter(typ=om.ImplicitComponent):
        if type(state).solve_linear is om.ImplicitComponent.solve_linear:
            needy.add((state.pathname, _parent(state.pathname)))
    return {
        group
        for path, group in needy
        if not any(
            _solves(each, "linear_solver") or each._owns_approx_jac
            for each in _lineage(model, path)
        )
    }


def add_linear_solvers(groups: Collection[str], model: Any) -> None:
    for path in groups:
        group = _lineage(model, path)[-1]
        matrix_free = any(each.matrix_free for each in group.system_iter(typ=Component))
        group.linear_solver = om.DirectSolver(assemble_jac=not matrix_free)


def without_derivatives(model: Any, inputs: Collection[str], outputs: Collection[str]) -> set[str]:
    """Those `outputs` that `inputs` reach through a component that declares no partials.

    OpenMDAO takes such partials for zero. Both lists hold absolute names of outputs.
    """
    if not model._use_derivatives:
        return set(outputs)
    flow = _flow(model)
    spoilt: set[str] = set()
    for component in _moved(model, flow, inputs):
        if not _has_partials(model, component):
            spoilt |= nx.descendants(flow, component.pathname)
    return spoilt.intersection(outputs)


def refuse_unsolved_states(
    owner: str, model: Any, inputs: Collection[str], outputs: Collection[str]
) -> None:
    """Such a state keeps its guess, while its derivatives are those of a solved one."""
    flow = _flow(model)
    for component in _moved(model, flow, inputs):
        path, own = component.pathname, getattr(component, "solve_nonlinear", None)
        if (
            getattr(own, "__func__", None) is om.ImplicitComponent.solve_nonlinear
            and not any(_solves(each, "nonlinear_solver") for each in _lineage(model, path))
            and not nx.descendants(flow, path).isdisjoint(outputs)
        ):
            raise ProblemError(
                f'{owner}: nothing solves the residuals of "{path}": give it, or a group that '
                "holds it, a nonlinear_solver such as NewtonSolver"
            )


def _flow(model: Any) -> Any:
    """A graph from each output to the components that read it, and on to their outputs."""
    flow = nx.DiGraph()
    flow.add_edges_from((_parent(name), name) for name in model._var_allprocs_abs2meta["output"])
    flow.add_edges_from(
        (source, _parent(target)) for target, source in model._conn_global_abs_in2out.items()
    )
    return flow


def _moved(model: Any, flow: Any, inputs: Collection[str]) -> list[Any]:
    """The components that depend on these inputs."""
    reached = set().union(*(nx.descendants(flow, name) for name in inputs))
    return [each for each in model.system_iter(typ=Component) if each.pathname in reached]


def has_stale_residuals(model: Any) -> bool:
    """Whether a component differences its partials from residuals that a solver left behind."""
    return any(outermost_solvers(model, "nonlinear_solver")) and any(
        "fd" in component._approx_schemes for component in model.system_iter(typ=Component)
    )


def _has_partials(model: Any, component: Any) -> bool:
    inputs = component._var_abs2meta["input"]
    return bool(
        component.matrix_free
        or any(wrt in inputs for _, wrt in component._subjacs_info)
        or any(each._owns_approx_jac for each in _lineage(model, component.pathname))
    )


def _feedbacks(model: Any) -> Iterator[tuple[str, str, str]]:
    """Each connection that runs backwards: the innermost group that holds it, source, target."""
    components = {each.pathname: each for each in model.system_iter(typ=Component)}
    order = {path: place for place, path in enumerate(components)}
    for target, source in model._conn_global_abs_in2out.items():
        reader, writer = _parent(target), _parent(source)
        if order[writer] >= order[reader] and not isinstance(components[writer], om.IndepVarComp):
            group = _parent(writer)
            while group and not reader.startswith(f"{group}."):
                group = _parent(group)
            yield group, source, target


def _solves(system: Any, kind: str) -> bool:
    solver = getattr(system, kind)
    return solver is not None and not isinstance(solver, _RUN_ONCE[kind])


def _lineage(model: Any, path: str) -> list[Any]:
    """The systems from the root down to the one at `path`."""
    if not path:
        return [model]
    return [*_lineage(model, _parent(path)), model._get_subsystem(path)]


def _parent(path: str) -> str:
    return path.rpartition(".")[0]
