"""Workers that were started apart, each with its own folder."""

from coopt.problems.sellar import sellar

problem = sellar("finite-difference")

optimum = 3.183394  # Sellar, Batill and Renaud
keywords = {}


def stop(row):
    return row["iteration"] == 3
