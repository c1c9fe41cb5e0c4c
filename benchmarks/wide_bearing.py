"""A compliant slider bearing, whose three disciplines exchange fields along the pad.

The oil's pressure dents the pad, which changes the gap. Its shear heats it, which thins it. The
design is the pad's profile and thickness, the oil's grade and the cooling, for the least power and
material that carry the load. All is dimensionless.
"""

import numpy as np


def bearing(cases, width):
    """`cases` is the module of `wide.py`'s folder."""
    x, dx = (np.arange(width) + 0.5) / width, 1 / width
    profile, section = cases.bernstein(x, 6), cases.bernstein(x, 4)

    def film(v):
        """Reynolds' equation, integrated once, with no pressure at either end."""
        gap = profile @ v["profile"] + v["dent"]
        viscosity = v["grade"] * np.exp(-v["warmth"])
        flow = np.sum(viscosity / gap**2) / np.sum(viscosity / gap**3)
        rise = 6 * viscosity * (gap - flow) / gap**3
        pressure = cases.inboard(rise * dx)
        heat = viscosity / gap + gap**3 * rise**2 / (12 * viscosity)
        power = np.sum(heat) * dx + 0.05 * v["cooling"] ** 2 + 0.2 * v["material"]
        return {
            "pressure": pressure,
            "heat": heat,
            "power": power,
            "load": 2 - np.sum(pressure) * dx / 0.25,
            "rub": cases.limited(0.7 / gap, False),
        }

    def pad(v):
        """A simply supported beam on which a soft liner lies."""
        thickness = section @ v["thickness"]
        moment = sagged(v["pressure"])
        dent = 30 * sagged(moment / thickness**3) + 0.2 * v["pressure"]
        return {"dent": dent, "material": np.mean(thickness**2)}

    def oil(v):
        """The oil carries its heat along, and loses some to the cooled runner."""
        kept = np.exp(-v["cooling"] * x)
        warmth = 0.6 * kept * cases.inboard(v["heat"] * dx / kept)
        return {"warmth": warmth, "hot": cases.limited(warmth / 0.4, False)}

    def sagged(load):
        twice = cases.inboard(cases.inboard(load * dx) * dx)
        return x * np.sum((1 - x) * load) * dx - twice

    return cases.Case(
        "bearing",
        [
            cases.Code("film", film, ["profile", "grade", "cooling", "dent", "warmth", "material"]),
            cases.Code("pad", pad, ["thickness", "pressure"]),
            cases.Code("oil", oil, ["cooling", "heat"]),
        ],
        {
            "profile": (np.linspace(2, 0.8, 6), 0.4, 3),
            "grade": (1.5, 0.3, 4),
            "cooling": (2, 0.2, 6),
            "thickness": ([1.0] * 4, 0.5, 2),
        },
        {"dent": np.zeros(width), "warmth": np.zeros(width), "material": np.array([1.0])},
        {"load": (-np.inf, 1), "rub": (-np.inf, 1), "hot": (-np.inf, 1)},
        "power",
    )
