"""The method `one-step`, without Hessians."""

from coopt.problems.sellar import sellar

problem = sellar("finite-difference")

optimum = 3.183394  # Sellar, Batill and Renaud
keywords = {"method": "one-step"}


def stop(row):
    return row["iteration"] == 3
