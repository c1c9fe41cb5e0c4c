"""Solves a coopt problem's disciplines with OpenMDAO and GEMSEO: MDF and IDF, with SLSQP."""

import logging
from dataclasses import dataclass
from importlib.metadata import version

import gemseo
import numpy as np
import openmdao.api as om
from gemseo.core.discipline.discipline import Discipline as GemseoDiscipline
from runs_tally import by_problem_name

from coopt.discipline_worker.discipline import built, layout_of

ITERATIONS = 300
TOLERANCE = 1e-14  # so that SLSQP never stops before the benchmark's own test does


@dataclass
class Unknown:
    """A variable of the whole problem, which a peer sees in multiples of `unit`."""

    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray | None = None
    is_coupling: bool = False
    typical: np.ndarray | float = 1.0
    unit: np.ndarray | float = 1.0

    def scaled(self):
        start = np.clip(self.start, self.lower, self.upper)
        return start / self.unit, self.lower / self.unit, self.upper / self.unit


def input_keys(discipline):
    layout = layout_of(discipline)
    local = [f"{discipline.name}_{q.name}" for q in layout.local]
    return local + [q.name for q in layout.reads]


def unknowns(problem):
    """Merged variables. A sweep, which no peer pays for, gives couplings starts and magnitudes."""
    disciplines, found = [built(d) for d in problem.disciplines], {}
    for discipline in disciplines:
        layout = layout_of(discipline)
        keys = input_keys(discipline) + [q.name for q in layout.couplings]
        for key, q in zip(keys, layout.local + layout.reads + layout.couplings, strict=True):
            known = found.setdefault(key, Unknown(q.lower, q.upper))
            known.lower, known.upper = np.fmax(known.lower, q.lower), np.fmin(known.upper, q.upper)
            known.is_coupling |= q in layout.couplings
            if q.start is not None and (known.start is None or q in layout.couplings):
                known.start = q.start
    point = {key: known.start for key, known in found.items()}
    for discipline in 2 * disciplines:
        layout, values = layout_of(discipline), [point[key] for key in input_keys(discipline)]
        if all(value is not None for value in values):
            outputs = discipline.function(layout.model_inputs.unpack(np.concatenate(values)))
            outputs = by_problem_name(layout.outputs, layout.model_outputs, outputs)
            point |= {q.name: outputs[q.name] for q in layout.couplings}
    for key, known in found.items():
        known.start = point[key] if known.start is None else known.start
        size = np.abs(point[key])
        known.typical = np.where(size > 1e-6 * size.max(), size, size.max() or 1.0)
    return found


class Analysis:
    """One discipline as a peer wants it: couplings, a term of the objective, g ≤ 0 and h = 0.

    Each output is `matrix @ outputs + offset`. With no Jacobian, it is differenced forwards.
    """

    def __init__(self, discipline, variables, objective_scale, step):
        self.discipline, self.step = discipline, step
        self.name = discipline.name
        self.layout = layout = layout_of(discipline)
        self.inputs = {key: variables[key] for key in input_keys(discipline)}
        rows = {name: np.eye(layout.outputs.size)[at] for name, at in layout.outputs.slices.items()}
        self.couplings = [q.name for q in layout.couplings]
        self.maps = {
            y: (rows[y] / np.reshape(variables[y].unit, (-1, 1)), 0) for y in self.couplings
        }
        if layout.objectives:
            term = sum(o.weight * rows[o.name] for o in layout.objectives)
            self.maps[f"f_{self.name}"] = objective_scale * term, 0
        limits = {"g": [], "h": []}
        for q in layout.constraints:
            for row, lower, upper in zip(rows[q.name], q.lower, q.upper, strict=True):
                sides = [(1, upper)] if lower == upper else [(1, upper), (-1, lower)]
                limits["h" if lower == upper else "g"] += [
                    sign * np.append(row, -limit) / max(1, abs(limit))
                    for sign, limit in sides
                    if np.isfinite(limit)
                ]
        for kind, found in limits.items():
            if found:
                self.maps[f"{kind}_{self.name}"] = np.array(found)[:, :-1], np.array(found)[:, -1]

    def named(self, kind):
        return [name for name in self.maps if name == f"{kind}_{self.name}"]

    def values(self, inputs):
        outputs = self._run(self._point(inputs))
        return {name: matrix @ outputs + offset for name, (matrix, offset) in self.maps.items()}

    def partials(self, inputs):
        point = self._point(inputs)
        whole = self._given(point) if self.discipline.jacobian else self._differences(point)
        places = zip(self.inputs.items(), self.layout.inputs.slices.values(), strict=True)
        blocks = {key: whole[:, at] * known.unit for (key, known), at in places}
        return {
            name: {key: matrix @ block for key, block in blocks.items()}
            for name, (matrix, _) in self.maps.items()
        }

    def _point(self, inputs):
        return np.concatenate([np.real(inputs[key]) * v.unit for key, v in self.inputs.items()])

    def _run(self, point):
        outputs = self.discipline.function(self.layout.model_inputs.unpack(point))
        return np.concatenate(
            [np.ravel(outputs[name]) for name in self.layout.model_outputs.shapes]
        )

    def _given(self, point):
        inputs, outputs = self.layout.model_inputs, self.layout.model_outputs
        blocks = self.discipline.jacobian(inputs.unpack(point))
        whole = np.zeros((outputs.size, inputs.size))
        for of, rows in outputs.slices.items():
            for wrt, block in blocks[of].items():
                whole[rows, inputs.slices[wrt]] = block
        return whole

    def _differences(self, point):
        typical, upper = (
            np.concatenate([getattr(known, field) for known in self.inputs.values()])
            for field in ("typical", "upper")
        )
        steps = self.step * np.fmax(np.abs(point), typical)
        steps = np.where(point + steps > upper, -steps, steps)
        centre = self._run(point)
        return np.array([self._run(point + move) - centre for move in np.diag(steps)]).T / steps


class Component(om.ExplicitComponent):
    def __init__(self, analysis):
        super().__init__()
        self.analysis = analysis

    def setup(self):
        for key, known in self.analysis.inputs.items():
            self.add_input(key, known.scaled()[0])
        for name, (matrix, _) in self.analysis.maps.items():
            self.add_output(name, shape=len(matrix))
        self.declare_partials("*", "*")

    def compute(self, inputs, outputs):
        for name, value in self.analysis.values(inputs).items():
            outputs[name] = value

    def compute_partials(self, inputs, partials):
        for of, row in self.analysis.partials(inputs).items():
            for wrt, block in row.items():
                partials[of, wrt] = block


def with_openmdao(analyses, variables, formulation, feasible):
    problem = om.Problem(reports=False, group_by_pre_opt_post=False)
    model, is_idf = problem.model, formulation == "IDF"
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    for analysis in analyses:
        copies = [(y, f"{y}_computed") for y in analysis.couplings if is_idf]
        group = cycle if analysis.couplings else model
        group.add_subsystem(analysis.name, Component(analysis), promotes=[*copies, "*"])
        for kind, limit in (("g", "upper"), ("h", "equals")):
            for name in analysis.named(kind):
                model.add_constraint(name, **{limit: 0})
    terms = " + ".join(name for analysis in analyses for name in analysis.named("f"))
    model.add_subsystem("total", om.ExecComp(f"objective = {terms}"), promotes=["*"])
    model.add_objective("objective")
    for key, known in variables.items():
        start, lower, upper = known.scaled()
        if is_idf or not known.is_coupling:
            model.add_design_var(key, lower=lower, upper=upper)
            model.set_input_defaults(key, start)
        if is_idf and known.is_coupling:
            gap = om.ExecComp(f"{key}_gap = {key}_computed - {key}", shape=len(lower))
            model.add_subsystem(f"{key}_consistency", gap, promotes=["*"])
            model.add_constraint(f"{key}_gap", equals=0)
    if not is_idf and any(analysis.couplings for analysis in analyses):
        cycle.nonlinear_solver = om.NonlinearBlockGS(
            maxiter=50, atol=feasible / 10, rtol=feasible / 100, iprint=-1
        )
        cycle.linear_solver = om.DirectSolver()
    problem.driver = om.ScipyOptimizeDriver(
        optimizer="SLSQP", tol=TOLERANCE, maxiter=ITERATIONS, disp=False
    )
    problem.setup()
    for key, known in variables.items():
        problem.set_val(key, known.scaled()[0])
    problem.run_driver()


class Wrapped(GemseoDiscipline):
    def __init__(self, analysis):
        super().__init__(analysis.name)
        self.analysis = analysis
        self.io.input_grammar.update_from_names(analysis.inputs)
        self.io.output_grammar.update_from_names(analysis.maps)
        self.io.input_grammar.defaults = {k: v.scaled()[0] for k, v in analysis.inputs.items()}

    def _run(self, input_data):
        return self.analysis.values(input_data)

    def _compute_jacobian(self, input_names=(), output_names=()):
        self.jac = self.analysis.partials(self.io.get_input_data())


def with_gemseo(analyses, variables, formulation, feasible):
    logging.getLogger("gemseo").setLevel(logging.CRITICAL)
    space = gemseo.create_design_space()
    for key, known in variables.items():
        start, lower, upper = known.scaled()
        space.add_variable(key, len(start), value=start, lower_bound=lower, upper_bound=upper)
    first, *others = [name for analysis in analyses for name in analysis.named("f")]
    mda = {"tolerance": feasible / 100, "max_mda_iter": 50, "warm_start": True}
    slsqp = dict.fromkeys(("ftol_rel", "ftol_abs", "xtol_rel", "xtol_abs"), TOLERANCE)
    slsqp |= {"max_iter": 3 * ITERATIONS, "normalize_design_space": False}
    mda, algorithm = gemseo_settings(mda, slsqp | {"enable_progress_bar": False})
    settings = {"IDF": {"normalize_constraints": False}, "MDF": {"main_mda_settings": mda}}
    scenario = gemseo.create_scenario(
        [*map(Wrapped, analyses)],
        first,
        space,
        formulation_name=formulation,
        **settings[formulation],
    )
    problem = scenario.formulation.optimization_problem
    for name in others:  # a discipline that summed them would make couplings of the terms
        scenario.add_observable(name)
        problem.objective += problem.observables.pop()
    problem.new_iter_observables.clear()
    for analysis in analyses:
        for kind, constraint_type in (("g", "ineq"), ("h", "eq")):
            for name in analysis.named(kind):
                scenario.add_constraint(name, constraint_type=constraint_type)
    scenario.execute(**algorithm)


def gemseo_settings(mda, slsqp):
    """GEMSEO 6 takes settings by name, and 7 as objects."""
    if version("gemseo").startswith("6."):
        return mda | {"inner_mda_name": "MDAGaussSeidel"}, slsqp | {"algo_name": "SLSQP"}
    from gemseo.mda.chain_settings import MDAChain_Settings
    from gemseo.mda.gauss_seidel_settings import MDAGaussSeidel_Settings
    from gemseo.optimization.scipy_local.settings.slsqp import SLSQP_Settings

    chain = MDAChain_Settings(inner_mda_settings=MDAGaussSeidel_Settings(), **mda)
    return chain, {"algorithm_settings": SLSQP_Settings(**slsqp)}
