#!/usr/bin/env python3
"""A Dakota analysis driver: driver.py PARAMETERS RESULTS. It knows nothing of coopt.

The model is problem 71 of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes",
whose least cost is 17.0140173.
"""

import sys

with open(sys.argv[1]) as parameters:
    entries = {tag: value for value, tag in map(str.split, parameters)}
a, b, c, d = (float(entries[name]) for name in ("x1", "x2", "x3", "x4"))
active_set = [int(value) for tag, value in entries.items() if tag.startswith("ASV_")]

responses = [
    ("cost", a * d * (a + b + c) + c, [d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)]),
    ("product", a * b * c * d, [b * c * d, a * c * d, a * b * d, a * b * c]),
    ("squares", a**2 + b**2 + c**2 + d**2, [2 * a, 2 * b, 2 * c, 2 * d]),
]

with open(sys.argv[2], "w") as results:
    for request, (label, value, _) in zip(active_set, responses, strict=True):
        if request & 1:
            print(value, label, file=results)
    for request, (_, _, gradient) in zip(active_set, responses, strict=True):
        if request & 2:
            print("[", *gradient, "]", file=results)
