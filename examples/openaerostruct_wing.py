"""The wing of OpenAeroStruct's aerostructural walkthrough, as one discipline or as two.

It needs `pip install openaerostruct`. The walkthrough, whose data these are, burns 92523.9 kg of
fuel, and 92173.5 kg is a second optimum. Run this file, or `coopt solve` on it, with
`--set split=true` to give aerodynamics and structures a worker each.
"""

import numpy as np
import openmdao.api as om
from openaerostruct.aerodynamics.functionals import VLMFunctionals
from openaerostruct.aerodynamics.geometry import VLMGeometry
from openaerostruct.aerodynamics.states import VLMStates
from openaerostruct.functionals.breguet_range import BreguetRange
from openaerostruct.functionals.equilibrium import Equilibrium
from openaerostruct.geometry.geometry_group import Geometry
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh
from openaerostruct.structures.compute_nodes import ComputeNodes
from openaerostruct.structures.spatial_beam_functionals import SpatialBeamFunctionals
from openaerostruct.structures.spatial_beam_states import SpatialBeamStates
from openaerostruct.transfer.displacement_transfer_group import DisplacementTransferGroup
from openaerostruct.transfer.load_transfer import LoadTransfer
from openaerostruct.utils.constants import grav_constant

from coopt import Constraint, Coupling, Objective, Problem, Variable, solve
from coopt.adapters import from_openmdao

MESH, TWIST = generate_mesh(
    {"wing_type": "CRM", "num_x": 2, "num_y": 5, "num_twist_cp": 5, "symmetry": True}
)
GEOMETRY = {
    "name": "wing",
    "mesh": MESH,
    "symmetry": True,
    "twist_cp": TWIST,
    "t_over_c_cp": np.array([0.15]),
}
DRAG = {
    "S_ref_type": "wetted",
    "CL0": 0.0,
    "CD0": 0.015,
    "with_viscous": True,
    "with_wave": False,
    "k_lam": 0.05,
    "c_max_t": 0.303,
}
SPAR = {
    "fem_model_type": "tube",
    "fem_origin": 0.35,
    "thickness_cp": np.array([0.1, 0.2, 0.3]),
    "E": 70e9,
    "G": 30e9,
    "yield": 500e6 / 2.5,
    "mrho": 3e3,
    "wing_weight_ratio": 2.0,
    "struct_weight_relief": False,
    "distributed_fuel_weight": False,
    "exact_failure_constraint": False,
}
WING = GEOMETRY | DRAG | SPAR
FLIGHT = {
    "alpha": (5.0, "deg"),
    "v": (248.136, "m/s"),
    "Mach_number": (0.84, None),
    "speed_of_sound": (295.4, "m/s"),
    "re": (1e6, "1/m"),
    "rho": (0.38, "kg/m**3"),
    "CT": (grav_constant * 17e-6, "1/s"),
    "R": (11.165e6, "m"),
    "W0": (1.2e5, "kg"),
    "load_factor": (1.0, None),
}

twist = Variable("twist_cp", lower=-10, upper=15)
thickness = Variable("thickness_cp", lower=0.01, upper=0.5)
alpha = Variable("alpha", lower=-10, upper=10)
CRUISE = [Objective("fuelburn"), Constraint("L_equals_W", equals=0)]
STRENGTH = [Constraint("failure", upper=0), Constraint("thickness_intersects", upper=0)]


def in_flight():
    group = om.Group()
    flight = group.add_subsystem("flight", om.IndepVarComp(), promotes=["*"])
    for name, (value, units) in FLIGHT.items():
        flight.add_output(name, value, units=units)
    return group


def aerostructural():
    """OpenAeroStruct's own coupled analysis, with its own solver."""
    group = in_flight()
    group.add_subsystem("wing", AerostructGeometry(surface=WING), promotes=["*_cp"])
    group.add_subsystem(
        "point", AerostructPoint(surfaces=[WING]), promotes=[*FLIGHT, "fuelburn", "L_equals_W"]
    )
    for prefix, names in {
        "coupled.wing.": ["local_stiff_transformed", "nodes", "mesh"],
        "wing_perf.": ["radius", "thickness", "nodes", "t_over_c"],
        "total_perf.wing_": ["cg_location", "structural_mass"],
    }.items():
        for name in names:
            group.connect(f"wing.{name}", f"point.{prefix}{name}")
    return group


def aerodynamics():
    """From the displacements and the mass to the loads and the fuel."""
    group = in_flight()
    one, several = {"surface": WING}, {"surfaces": [WING]}
    of_wing = [(f"wing_{name}", name) for name in ("def_mesh", "normals", "sec_forces")]
    mass = ("wing_structural_mass", "structural_mass")
    for name, system, promotes in [
        ("geometry", Geometry(**one), ["twist_cp", "mesh", "t_over_c"]),
        ("axis", ComputeNodes(**one), ["*"]),
        ("bending", DisplacementTransferGroup(**one), ["nodes", "mesh", "disp", "def_mesh"]),
        ("panels", VLMGeometry(**one), ["*"]),
        ("lattice", VLMStates(**several), ["v", "alpha", "beta", "rho", *of_wing]),
        ("transfer", LoadTransfer(**one), ["*"]),
        ("coefficients", VLMFunctionals(**one), ["*"]),
        ("range", BreguetRange(**several), [mass, "*"]),
        ("balance", Equilibrium(**several), [mass, ("S_ref_total", "S_ref"), "*"]),
    ]:
        group.add_subsystem(name, system, promotes=promotes)
    group.set_input_defaults("disp", np.zeros((MESH.shape[1], 6)), units="m")
    return group


def structures():
    """From the loads to the displacements, the mass and the stresses."""
    group = om.Group()
    group.add_subsystem("spar", AerostructGeometry(surface=WING), promotes=["*"])
    group.add_subsystem("beam", SpatialBeamStates(surface=WING), promotes=["*"])
    group.add_subsystem("stress", SpatialBeamFunctionals(surface=WING), promotes=["*"])
    return group


def couplings():
    """They start from the loads on a rigid wing: OpenMDAO's placeholders of 1 are far off."""
    air, spar = (om.Problem(model(), reports=False).setup() for model in (aerodynamics, structures))
    air.run_model()
    spar["loads"] = air["loads"]
    spar.run_model()
    return [Variable(name, start=spar[name]) for name in ("loads", "disp", "structural_mass")]


def problem(split=False):
    if not split:
        wing = from_openmdao(
            aerostructural,
            "wing",
            shared=[],
            local=[twist, thickness, alpha],
            outputs=CRUISE + STRENGTH,
            rename={f"point.wing_perf.{limit.name}": limit.name for limit in STRENGTH},
        )
        return Problem([wing])
    loads, disp, mass = couplings()
    return Problem(
        [
            from_openmdao(
                aerodynamics,
                shared=[twist, disp, mass],
                local=[alpha],
                outputs=[Coupling(loads), *CRUISE],
            ),
            from_openmdao(
                structures,
                shared=[twist, loads],
                local=[thickness],
                outputs=[Coupling(disp), Coupling(mass), *STRENGTH],
            ),
        ]
    )


if __name__ == "__main__":
    result = solve(problem())
    print(f"{result.status}: {result.objective:.1f} kg of fuel")
