"""Makes a cycle's couplings agree with each of OpenMDAO's and GEMSEO's coupled solvers."""

import itertools
import logging
from functools import partial

import gemseo
import numpy as np
import openmdao.api as om
from gemseo.core.discipline.discipline import Discipline

ITERATIONS = 200
ACCELERATIONS = (
    "NoTransformation",
    "Aitken",
    "Secant",
    "MinimumPolynomial",  # Anderson's method
    "Alternate2Delta",
    "AlternateDeltaSquared",
)


class Component(om.ExplicitComponent):
    def __init__(self, member):
        super().__init__()
        self.member = member

    def setup(self):
        for name in self.member.reads:
            self.add_input(name, self.member.starts[name])
        for name in self.member.produces:
            self.add_output(name, self.member.starts[name])
        self.declare_partials("*", "*")

    def compute(self, inputs, outputs):
        for name, value in self.member.values(inputs).items():
            outputs[name] = value

    def compute_partials(self, inputs, partials):
        for of, row in self.member.partials(inputs).items():
            for wrt, block in row.items():
                partials[of, wrt] = block


def with_openmdao(kind, options, members, tolerance):
    problem = om.Problem(reports=False)
    for member in members:
        problem.model.add_subsystem(member.name, Component(member), promotes=["*"])
    problem.model.nonlinear_solver = kind(
        maxiter=ITERATIONS, atol=tolerance, rtol=0, iprint=-1, **options
    )
    problem.model.linear_solver = om.DirectSolver()
    problem.setup()
    problem.run_model()


class Wrapped(Discipline):
    def __init__(self, member):
        super().__init__(member.name)
        self.member = member
        self.io.input_grammar.update_from_names(member.reads)
        self.io.output_grammar.update_from_names(member.produces)
        self.io.input_grammar.defaults = {name: member.starts[name] for name in member.reads}

    def _run(self, input_data):
        return self.member.values(input_data)

    def _compute_jacobian(self, input_names=(), output_names=()):
        self.jac = self.member.partials(self.io.get_input_data())


def with_gemseo(kind, options, members, tolerance):
    logging.getLogger("gemseo").setLevel(logging.CRITICAL)
    disciplines = [*map(Wrapped, members)]
    gemseo.create_mda(
        kind, disciplines, tolerance=tolerance, max_mda_iter=ITERATIONS, **options
    ).execute()


def solvers():
    """By a description: functions of a cycle's members and a tolerance."""
    ours = [(om.NonlinearBlockGS, {}), (om.NonlinearBlockJac, {})]
    ours += [
        (om.NonlinearBlockGS, {"use_aitken": True, "aitken_initial_factor": first})
        for first in (1.0, 0.7, 0.5)
    ]
    ours += [(om.NewtonSolver, {"solve_subsystems": sub}) for sub in (False, True)]
    ours += [(om.BroydenSolver, {"compute_jacobian": True})]
    ours += [(om.BroydenSolver, {"compute_jacobian": False, "alpha": a}) for a in (0.4, 1.0)]
    serial = {"n_processes": 1}
    theirs = [
        (kind, {"acceleration_method": method, "over_relaxation_factor": factor} | more)
        for (kind, more), method, factor in itertools.product(
            (("MDAGaussSeidel", {}), ("MDAJacobi", serial)), ACCELERATIONS, (1.0, 0.8, 0.5)
        )
    ]
    theirs += [("MDANewtonRaphson", serial)]
    theirs += [
        ("MDAQuasiNewton", {"method": method, "use_gradient": gradient} | serial)
        for method, gradient in (
            ("hybr", True),
            ("hybr", False),
            ("anderson", False),
            ("broyden1", False),
            ("broyden2", False),
        )
    ]
    found = {
        _described("OpenMDAO", kind.__name__, options): partial(with_openmdao, kind, options)
        for kind, options in ours
    }
    return found | {
        _described("GEMSEO", kind, options): partial(with_gemseo, kind, options)
        for kind, options in theirs
    }


def _described(framework, kind, options):
    shown = (f"{key}={value}" for key, value in options.items() if key != "n_processes")
    return " ".join([framework, kind, *shown])


class Member:
    """A discipline as a function of its cycle's couplings alone, each in multiples of its `unit`.

    `held` has the values of its other inputs. With no Jacobian it is differenced forwards.
    """

    def __init__(self, code, held, starts, units):
        self.code, self.name, self.held, self.units = code, code.name, held, units
        self.reads = [name for name in code.inputs if name in starts]
        self.produces = [name for name in code.couplings if name in starts]
        self.starts = {name: start / units[name] for name, start in starts.items()}

    def values(self, inputs):
        outputs = self.code.run(self._point(inputs))
        return {name: outputs[name] / self.units[name] for name in self.produces}

    def partials(self, inputs):
        point = self._point(inputs)
        blocks = self.code.jacobian(point) if self.code.has_jacobian else self._differences(point)
        return {
            of: {wrt: blocks[of][wrt] * self.units[wrt] / self.units[of] for wrt in self.reads}
            for of in self.produces
        }

    def _point(self, inputs):
        return self.held | {name: np.real(inputs[name]) * self.units[name] for name in self.reads}

    def _differences(self, point):
        centre, blocks = self.code.run(point), {of: {} for of in self.produces}
        for wrt in self.reads:
            step = 1e-7 * (np.abs(point[wrt]).max() or 1.0)
            moves = step * np.eye(len(point[wrt]))
            runs = [self.code.run(point | {wrt: point[wrt] + move}) for move in moves]
            for of in self.produces:
                blocks[of][wrt] = np.array([run[of] - centre[of] for run in runs]).T / step
        return blocks
