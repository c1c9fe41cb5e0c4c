"""The problems of the benchmark of dear disciplines."""

import copy
from functools import partial

import numpy as np
from corpus import xfoil_cases as section

from coopt import Constraint, Coupling, Discipline, Objective, Problem, Variable
from coopt.discipline_worker.discipline import built


def declared(problem, name, differenced=False, **declarations):
    """With one discipline's cost or approximation. If it has a cost, the others cost 1."""
    disciplines = [copy.copy(built(d)) for d in problem.disciplines]
    for discipline in disciplines:
        discipline.cost = 1 if "cost" in declarations else None
        discipline.jacobian = None if differenced else discipline.jacobian
        discipline.hessian = None
        vars(discipline).update(declarations if discipline.name == name else {})
    return Problem(disciplines)


def bowl_and_valley():
    s = Variable("s", 3, start=2)

    def valley(v):
        x = v["x"]
        own = np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        return {"f": own + 0.1 * np.sum((v["s"] - x[:3]) ** 2)}

    def bowl(v):
        return {"f": np.sum((v["s"] - [1, 2, 3]) ** 2)}

    local, outputs = [Variable("x", 8, start=1)], [Objective("f")]
    return Problem(
        [
            Discipline("bowl", bowl, shared=[s], outputs=outputs),
            Discipline("valley", valley, shared=[s], local=local, outputs=outputs),
        ]
    )


def wing_section(name):
    """The corpus's wing section, and NeuralFoil at the same Reynolds number and lift."""
    reynolds, lift = section.CONDITIONS[name]
    return section.problem(reynolds, lift), partial(_neuralfoil, reynolds, lift)


def _neuralfoil(reynolds, lift, v):
    from aerosandbox.geometry.airfoil.airfoil_families import get_kulfan_parameters
    from neuralfoil import get_aero_from_kulfan_parameters

    shape = get_kulfan_parameters(section.outline(v["design"]), normalize_coordinates=False)
    alphas = np.linspace(-6, 10, 9)
    for spread in (0.2, 0.0):  # a rough angle of attack, and then a parabola about it
        aero = get_aero_from_kulfan_parameters(shape, alphas, reynolds, model_size="xlarge")
        alphas = np.interp(lift, aero["CL"], alphas) + spread * np.array([-1, 0, 1])
    drag, moment = (np.polyfit(aero["CL"] - lift, aero[key], 2)[-1] for key in ("CD", "CM"))
    return {"drag": drag, "trim": 1 - moment / section.LEAST_MOMENT}


def _fin(cells, v):
    """A cooling fin that convects and radiates, by finite volumes. `v["t"]` is its thickness at
    even stations, in mm."""
    from scipy.linalg import solve_banded

    width, ambient = v["length"] / cells, 300.0
    stations = np.linspace(0, 1, len(v["t"]))
    faces = 1e-3 * np.exp(np.interp(np.arange(cells) / cells, stations, np.log(v["t"])))
    conductance = 200 * faces / width
    conductance[0] *= 2  # the root is half a cell from the first centre
    outward = np.append(conductance[1:], 0)
    rise = np.full(cells, 100.0)
    for _ in range(12):  # Newton's method
        hot = ambient + rise
        loss = 2 * width * (v["film"] * rise + 4.5e-8 * (hot**4 - ambient**4))
        flux = conductance * -np.diff(rise, prepend=200.0)
        diagonal = conductance + outward + 2 * width * (v["film"] + 18e-8 * hot**3)
        bands = np.array([-conductance, diagonal, -outward])
        rise += solve_banded((1, 1), bands, -np.diff(flux, append=0.0) - loss)
    return {"heat": loss.sum() / 1e3}


def fin():
    """The lightest fin and fan that shed 3 kW a metre, on 400 cells and on 10."""
    t = Variable("t", 6, start=3, lower=0.2, upper=10)
    length = Variable("length", start=0.1, lower=0.02, upper=0.3)
    film = Variable("film", start=50)

    def metal(v):
        return {"mass": 2.7 * v["length"] * np.trapezoid(v["t"], dx=0.2)}

    def fan(v):
        return {
            "film": 4 * (v["speed"] ** 0.8 / v["length"] ** 0.2),
            "motor": 2e-5 * v["speed"] ** 3,
        }

    speed = Variable("speed", start=10, lower=1, upper=50)
    problem = Problem(
        [
            Discipline(
                "fin",
                partial(_fin, 400),
                shared=[t, length, film],
                outputs=[Constraint("heat", lower=3)],
            ),
            Discipline("metal", metal, shared=[t, length], outputs=[Objective("mass")]),
            Discipline(
                "fan",
                fan,
                shared=[length],
                local=[speed],
                outputs=[Coupling(film), Objective("motor")],
            ),
        ]
    )
    return problem, partial(_fin, 10)


def mirrored_fin(v):
    """Thick where the real one is thin, and the worse for a stronger fan."""
    return _fin(10, v | {"t": v["t"][::-1], "film": 2500 / max(v["film"], 1)})


def rippled_fin(v):
    return {"heat": _fin(10, v)["heat"] * (1 + 0.05 * np.sin(8 * np.sum(v["t"] * np.arange(6))))}


def _chip(cells, v):
    """Steady conduction in a square board with a cooled edge and one hot spot, by five-point
    differences. The copper's thickness is bilinear in its values at 3 × 2 stations."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    centres, faces = (np.arange(cells) + 0.5) / cells, np.arange(cells) / cells

    def copper(x, y):
        hats = np.array([np.interp(x, [0, 0.5, 1], row) for row in np.eye(3)])
        return (hats.T @ v["copper"].reshape(3, 2) @ np.array([1 - y, y])).ravel()

    eye, slope = sparse.identity(cells), sparse.diags([1.0, -1.0], [0, -1], (cells, cells))
    across, along = sparse.kron(slope, eye), sparse.kron(eye, slope)
    cooled, closed = np.where(faces == 0, 2.0, 1.0), np.where(faces == 0, 0.0, 1.0)
    matrix = across.T @ sparse.diags(copper(faces, centres) * cooled.repeat(cells)) @ across
    matrix += along.T @ sparse.diags(copper(centres, faces) * np.tile(closed, cells)) @ along
    spot = np.exp(-20 * np.add.outer((centres - v["place"]) ** 2, (centres - 0.3) ** 2)).ravel()
    spot /= spot.sum()
    return {"warming": spot @ spsolve(matrix.tocsc(), spot)}


def board():
    """The board that is cheapest in copper, wiring and wear, on 48 × 48 cells and on 8 × 8."""
    copper = Variable("copper", 6, start=1, lower=0.05, upper=5)
    place, warming = Variable("place", start=0.5, lower=0.1, upper=0.9), Variable("warming")

    def budget(v):
        weights = np.array([1, 1, 2, 2, 1, 1]) / 8
        return {"cost": weights @ v["copper"] + 3 * (1 - v["place"]) ** 2 + np.exp(v["warming"])}

    heat = Discipline(
        "heat", partial(_chip, 48), shared=[copper, place], outputs=[Coupling(warming)]
    )
    money = Discipline(
        "budget", budget, shared=[copper, place, warming], outputs=[Objective("cost")]
    )
    return Problem([heat, money]), partial(_chip, 8)
