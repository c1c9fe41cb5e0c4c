"""A programme as another user might have written it: shifted, rescaled or rounded."""

from dataclasses import replace

import casadi
import numpy as np
from programme import Programme, differentiated

from corpus.cases import Model, draw

VARIANTS = ("plain", "shifted", "rescaled", "rounded")
SHIFT = 1e3  # times a variable's size at the start, or 1
DECADES = 4  # either way, by which each variable and each output is rescaled
DIGITS = 6  # significant, of a rounded output


def varied(model, name, variant):
    """The model in this variant, and the map from its points to the plain model's."""
    p = model.programme
    m, n = p.uses.shape
    if variant == "plain":
        return model, np.asarray
    if variant == "rounded":

        def values(point):
            return np.array([float(f"{value:.{DIGITS}g}") for value in p.values(point)])

        return Model(replace(p, values=values, trace=None), step=10 ** (-DIGITS / 2)), np.asarray
    random = np.random.default_rng(int(2**32 * draw(name, variant)))
    origin, unit, factor = np.zeros(n), np.ones(n), np.ones(m)
    if variant == "shifted":
        origin = SHIFT * abs(p.start).clip(1) * random.choice([-1, 1], n) * random.uniform(1, 2, n)
    else:
        unit, factor = (10 ** random.uniform(-DECADES, DECADES, size) for size in (n, m))
    x = casadi.SX.sym("x", n)
    trace = casadi.Function("varied", [x], [factor * p.trace((x - origin) / unit)])
    programme = Programme(
        **differentiated(trace),
        **{key: origin + unit * getattr(p, key) for key in ("start", "lower", "upper")},
        **{key: factor[1:] * getattr(p, key) for key in ("row_lower", "row_upper")},
    )
    return Model(programme), lambda point: (np.asarray(point) - origin) / unit
