"""A run that was killed, and so has no result."""

from coopt.problems.sellar import sellar

problem = sellar("finite-difference")

optimum = 3.183394  # Sellar, Batill and Renaud
keywords = {}


def stop(row):
    return row["iteration"] == 3
