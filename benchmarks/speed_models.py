"""Three scenario models that are held out: coopt's speed is measured on them, and never tuned.

They were chosen and sized with Ipopt alone. Do not change one because of how coopt does on it.
The equations are the textbooks', and the plants and their prices are made up.
"""

from functools import partial
from itertools import product

import casadi
import numpy as np
from scipy import sparse

from coopt import Constraint, Discipline, Objective, Problem, Variable

GRAVITY = 9.81


def _incidence(pairs, nodes):
    """A row for each pair, with -1 at its first node and 1 at its second."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    entries = np.tile([-1.0, 1.0], len(pairs)), (rows, np.ravel(pairs))
    return casadi.DM(sparse.csc_matrix(entries, (len(pairs), nodes)))


def water_network(scenarios=96, side=10, seed=0):
    """The mains and pumps of a town of `side`² junctions, sized for many patterns of demand.

    Continuity and Hazen and Williams's head loss are as in Rossman, "EPANET 2 Users Manual".
    Leakage grows with pressure as in Germanopoulos, "A technical note on the inclusion of pressure
    dependent demand and leakage terms in water supply network models".
    Flows are in l/s, heads in m and diameters in mm.
    """
    random = np.random.default_rng(seed)
    junction = np.arange(side**2).reshape(side, side)
    pipes, sizes = [], []  # each main has a diameter of its own, and the streets share size 0
    mains = list(product(range(2), range(0, side, 3)))
    for axis, line, k in product(range(2), range(side), range(side - 1)):
        is_main = (axis, line) in mains
        if is_main or axis == 0 or random.random() < 0.6:
            pipes.append((junction.T if axis else junction)[line, k : k + 2])
            sizes.append(1 + mains.index((axis, line)) if is_main else 0)
    east, north = np.indices((side, side)).reshape(2, -1) / (side - 1)
    stations = junction[[0, 0, -1, -1], [0, -1, 0, -1]]
    ground = 10 + 12 * east + 6 * np.sin(5 * north) * np.cos(3 * east)
    usual = random.lognormal(0.4, 0.4, side**2)
    incidence = _incidence(pipes, side**2)
    spread = np.linalg.pinv(incidence.full().T)  # gives the least flows that meet the demands
    supply = partial(
        _supply,
        incidence=incidence,
        length=random.uniform(150, 350, len(pipes)),
        sizes=sizes,
        stations=stations.tolist(),
        ground=ground,
    )

    def pattern(index):
        random = np.random.default_rng([seed, 1, index])
        busiest = random.random(2)
        nearness = np.exp(-8 * ((east - busiest[0]) ** 2 + (north - busiest[1]) ** 2))
        demand = usual * random.uniform(0.5, 1.4) * (1 + nearness)
        demand[random.integers(side**2)] += random.uniform(0, 15)  # a hydrant
        pumped = demand.sum() / len(stations)
        drawn = demand - pumped * np.isin(junction.ravel(), stations)
        return Discipline(
            f"pattern.{index}",
            supply,
            shared=[
                Variable("diameter", 1 + len(mains), start=300, lower=100, upper=600),
                Variable("rating", len(stations), start=200, lower=10),
            ],
            local=[
                Variable("flow", len(pipes), start=spread @ drawn),
                Variable("head", side**2, start=65, lower=ground + 25, upper=ground + 80),
                Variable("pumped", len(stations), start=pumped, lower=0),
            ],
            outputs=[
                Objective("cost", weight=1 / scenarios),
                Constraint("continuity", side**2, equals=0),
                Constraint("head_loss", len(pipes), equals=0),
                Constraint("spare_power", len(stations), lower=0),
            ],
            parameters={
                "demand": demand,
                "roughness": random.uniform(105, 135),
                "tariff": random.uniform(0.08, 0.2, len(stations)),
                "well_level": random.uniform(-10, 0, len(stations)),
            },
            derivatives="casadi",
        )

    return Problem(map(pattern, range(scenarios)))


def _supply(v, incidence, length, sizes, stations, ground):
    flow, head, diameter = v["flow"], v["head"], v["diameter"][sizes] / 1000
    resistance = 10.67 * length / (1000 * v["roughness"]) ** 1.852 / diameter**4.871
    loss = resistance * flow * (flow**2 + 1) ** 0.426  # rounded off below 1 l/s
    surplus = incidence.T @ flow - v["demand"] - 0.002 * (head - ground) ** 1.18
    surplus[stations] += v["pumped"]
    lift = head[stations] - v["well_level"] + 2e-4 * v["pumped"] ** 2
    kilowatts = GRAVITY * v["pumped"] / 1000 * lift / 0.75
    capital = 40 * casadi.dot(length, diameter**1.5) + 150 * casadi.sum1(v["rating"])
    return {
        "cost": capital + 8760 * casadi.dot(v["tariff"], kilowatts),  # a year
        "continuity": surplus,
        "head_loss": incidence @ head + loss,
        "spare_power": v["rating"] - kilowatts,
    }


def lattice_tower(scenarios=48, storeys=15, seed=0):
    """The lightest steel tower that bears many cases of wind and ice, with large displacements.

    The bars have Green's strain, as in Crisfield, "Non-linear Finite Element Analysis of Solids
    and Structures", volume 1. Sizes and states are found together, as in Haftka, "Simultaneous
    analysis and design". Areas are in cm², stresses in MPa, forces in kN and displacements in cm.
    """
    corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    half_widths = np.linspace(1 + storeys / 8, 1, storeys + 1)
    nodes = np.array([[*(w * c), 3.0 * k] for k, w in enumerate(half_widths) for c in corners])
    bars, sizes = [], []  # legs, braces and rings each have one size over three storeys
    for storey, corner in product(range(storeys), range(4)):
        here, beside, across = (4 * storey + (corner + turn) % 4 for turn in range(3))
        bars += [(here, here + 4), (here, beside + 4), (beside, here + 4), (here + 4, beside + 4)]
        kinds = [0, 1, 1, 2]
        if corner < 2:
            bars.append((here + 4, across + 4))
            kinds.append(2)
        sizes += [3 * (storey // 3) + kind for kind in kinds]
    incidence = _incidence(bars, len(nodes))
    bear = partial(_bear, incidence=incidence[:, 4:], spans=(incidence @ nodes).full(), sizes=sizes)
    free, height = len(nodes) - 4, nodes[4:, 2]

    def load_case(index):
        random = np.random.default_rng([seed, index])
        bearing, speed, ice = random.uniform([0, 20, 0], [2 * np.pi, 42, 3])
        drag = 1.2e-3 * speed**2 * (height / 10) ** 0.28 * random.uniform(0.8, 1.2, free)
        load = np.column_stack([drag * np.cos(bearing), drag * np.sin(bearing), -ice + 0 * drag])
        load[-4:] += random.normal([0, 0, -40], [8, 8, 10], (4, 3))  # antennas and cables
        return Discipline(
            f"load.{index}",
            bear,
            shared=[Variable("area", 1 + max(sizes), start=40, lower=2, upper=400)],
            local=[
                Variable("displacement", (free, 3), start=0),
                Variable("stress", len(bars), start=0, lower=-235, upper=235),
            ],
            outputs=[
                Objective("tonnes", weight=1 / scenarios),
                Constraint("equilibrium", (free, 3), equals=0),
                Constraint("elasticity", len(bars), equals=0),
                Constraint("buckling_margin", len(bars), lower=0),
                Constraint("sway", upper=1),
            ],
            parameters={"load": load, "allowed_sway": 100 * height[-1] / 150},
            derivatives="casadi",
        )

    return Problem(map(load_case, range(scenarios)))


def _bear(v, incidence, spans, sizes):
    young, density = 210e3, 7850
    length, area, stress = np.linalg.norm(spans, axis=1), v["area"][sizes], v["stress"]
    moved = incidence @ v["displacement"] / 100
    strain = casadi.sum2((spans + moved / 2) * moved) / length**2
    pull = casadi.repmat(stress * area / 10 / length, 1, 3) * (spans + moved)
    tonnes = density * 1e-7 * area * length
    unbalanced = incidence.T @ pull - v["load"]
    unbalanced[:, 2] += casadi.fabs(incidence.T) @ tonnes * GRAVITY / 2
    euler = np.pi**2 * young * 0.8 * area * 1e-4 / length**2  # of a tube whose I is 0.8 A²
    top = casadi.sum1(v["displacement"][-4:, :2]) / 4
    return {
        "tonnes": casadi.sum1(tonnes),
        "equilibrium": unbalanced,
        "elasticity": stress - young * strain,
        "buckling_margin": stress + euler / 1.5,
        "sway": casadi.sumsqr(top / v["allowed_sway"]),
    }


# Propane, isobutane, n-butane, isopentane and n-pentane: K, kJ/mol and kJ/(mol K).
BOILING = np.array([231.1, 261.4, 272.7, 301.0, 309.2])
LATENT = np.array([19.0, 21.3, 22.4, 24.7, 25.8])
HEAT_CAPACITY = np.array([0.120, 0.140, 0.142, 0.165, 0.168])
USUAL_FEED = np.array([0.03, 0.35, 0.45, 0.10, 0.07])


def butane_splitter(scenarios=56, stages=32, seed=0):
    """A distillation column's shell and exchangers, sized for many feeds and seasons.

    The MESH equations, with Raoult's law and Souders and Brown's limit on the vapour, are as in
    Seader and Henley, "Separation Process Principles". Stage 0 is the top, below a total
    condenser, and the last is the reboiler. Flows are in 100 mol/s, and duties in 100 kW.
    """
    shape = (stages, len(BOILING))

    def operating_case(index):
        random = np.random.default_rng([seed, index])
        feed = USUAL_FEED * random.uniform(0.7, 1.3, len(BOILING)) * random.uniform(0.8, 1.2)
        fractions = np.broadcast_to(feed / feed.sum(), shape)
        return Discipline(
            f"feed.{index}",
            _distil,
            shared=[
                Variable("diameter", start=3, lower=0.5, upper=8),
                Variable("condenser_area", start=10, lower=0.1),  # in 100 m²
                Variable("reboiler_area", start=3, lower=0.1),
            ],
            local=[
                # Traces are all but zero, so a bound of zero would leave no interior.
                Variable("x", shape, start=fractions, lower=-0.01, upper=1.01),
                Variable("y", shape, start=fractions, lower=-0.01, upper=1.01),
                Variable("temperature", stages, start=330, lower=270, upper=400),
                Variable("liquid", stages, start=3, lower=0.05),
                Variable("vapour", stages, start=3, lower=0.05),
                Variable("reflux", start=2.6, lower=0.1),
                Variable("pressure", start=7, lower=3, upper=14),
                Variable("drum_temperature", start=320, lower=270, upper=400),
                Variable("duty", start=60, lower=0),
            ],
            outputs=[
                Objective("cost", weight=1 / scenarios),
                Constraint("material", shape, equals=0),
                Constraint("equilibrium", shape, equals=0),
                Constraint("summation", (stages, 2), equals=0),
                Constraint("heat", stages, equals=0),
                Constraint("bubble_point", equals=0),
                Constraint("distillate", lower=0.05),
                Constraint("impurity", upper=0.08),
                Constraint("flooding", stages, upper=0.8),
                Constraint("spare_duty", 2, lower=0),
            ],
            parameters={
                "feed": feed,
                "feed_temperature": random.uniform(310, 335),
                "water_temperature": random.uniform(285, 303),
                "steam_price": random.uniform(15, 30),
                "premium": random.uniform(8000, 12000),
            },
            derivatives="casadi",
        )

    return Problem(map(operating_case, range(scenarios)))


def _volatility(temperature, bars):
    """Each component's K on each stage, with Clausius and Clapeyron's vapour pressure."""
    columns = [
        1.013 * casadi.exp(latent / 8.314e-3 * (1 / boiling - 1 / temperature)) / bars
        for boiling, latent in zip(BOILING, LATENT, strict=True)
    ]
    return casadi.horzcat(*columns)


def _liquid_enthalpy(amounts, temperature):
    return amounts @ HEAT_CAPACITY * (temperature - 298)


def _distil(v):
    x, y, temperature, vapour = (v[name] for name in ("x", "y", "temperature", "vapour"))
    stages, components = x.shape
    bars = v["pressure"] + 0.007 * casadi.DM(range(1, stages + 1))

    def net_inflow(down, up, reflux, feed):
        net = casadi.vertcat(reflux, down[:-1, :]) - down - up
        net[:-1, :] += up[1:, :]
        net[stages // 2, :] += feed
        return net

    down, up = (casadi.repmat(f, 1, components) * z for f, z in ((v["liquid"], x), (vapour, y)))
    feed, reflux = casadi.vec(v["feed"]).T, v["reflux"] * y[0, :]
    heat_up = _liquid_enthalpy(up, temperature) + up @ LATENT
    heat = net_inflow(
        _liquid_enthalpy(down, temperature),
        heat_up,
        _liquid_enthalpy(reflux, v["drum_temperature"]),
        _liquid_enthalpy(feed, v["feed_temperature"]),
    )
    heat[-1] += v["duty"]
    condensed = heat_up[0] - _liquid_enthalpy(up[0, :], v["drum_temperature"])
    density = 0.058 * 1e5 * bars / (8.314 * temperature)
    speed = 5.8 * vapour / density / (np.pi / 4 * v["diameter"] ** 2)
    distillate = vapour[0] - v["reflux"]
    exchangers = 40 * (v["condenser_area"] ** 0.65 + v["reboiler_area"] ** 0.65)
    capital = 2 * stages * v["diameter"] ** 1.3 + exchangers
    return {
        "cost": capital + v["steam_price"] * v["duty"] + v["premium"] * down[-1, 1],
        "material": net_inflow(down, up, reflux, feed),
        "equilibrium": y - _volatility(temperature, bars) * x,
        "summation": casadi.horzcat(casadi.sum2(x), casadi.sum2(y)) - 1,
        "heat": heat,
        "bubble_point": _volatility(v["drum_temperature"], v["pressure"]) @ y[0, :].T - 1,
        "distillate": distillate,
        "impurity": casadi.sum2(y[0, 2:]),
        "flooding": speed / (0.08 * casadi.sqrt(530 / density - 1)),
        "spare_duty": casadi.vertcat(
            0.6 * v["condenser_area"] * (v["drum_temperature"] - v["water_temperature"])
            - condensed,
            0.9 * v["reboiler_area"] * (400 - temperature[-1]) - v["duty"],
        ),
    }
