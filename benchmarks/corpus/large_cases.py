"""Twenty scalable problems of 1,000 variables or more, written from published formulations."""

from functools import partial

from corpus import large_algebraic as algebraic
from corpus import large_dynamic as dynamic
from corpus import large_meshes as meshes
from corpus.cases import Case, Model

# name: the formulation, its size argument, and the variables at that size. A problem that S2MPJ
# also has bears its name there, so that the two lie in one half.
LARGE = {
    "CHAIN": (dynamic.chain, 3200, 6402),
    "ROCKET": (dynamic.rocket, 800, 3205),
    "STEERING": (dynamic.steering, 800, 4006),
    "ROBOTARM": (dynamic.robot_arm, 400, 3610),
    "GLIDER": (dynamic.glider, 800, 4006),
    "CATMIX": (dynamic.catalyst_mixing, 800, 8800),
    "GASOIL": (dynamic.gas_oil, 400, 4003),
    "PINENE": (dynamic.pinene, 400, 8005),
    "CHANNEL": (dynamic.channel, 200, 4000),
    "CLNLBEAM": (dynamic.clamped_beam, 500, 1503),
    "DTOC6": (dynamic.exponential_control, 5000, 10001),
    "TORSION1": (meshes.torsion, 75, 5625),
    "JNLBRNG1": (meshes.bearing, 70, 4900),
    "MINSURFO": (meshes.minimal_surface, 60, 3600),
    "boundary-control": (meshes.boundary_control, 79, 6557),
    "distributed-control": (meshes.distributed_control, 49, 4802),
    "CAMSHAPE": (algebraic.cam_shape, 1000, 1000),
    "ORTHREGD": (algebraic.orthogonal_regression, 2500, 5003),
    "LUKVLE1": (algebraic.chained_rosenbrock, 10000, 10000),
    "LUKVLE5": (algebraic.broyden_tridiagonal, 5000, 5000),
}


def _built(formulate, n):
    return Model(formulate(n).programme())


def large_cases():
    for name, (formulate, n, size) in LARGE.items():
        yield Case(f"{name}:large", "large", size, partial(_built, formulate, n), ("hessians",))
