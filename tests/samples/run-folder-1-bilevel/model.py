"""The method `bilevel`, with Hessians."""

from coopt.problems.sellar import sellar

problem = sellar("casadi")

optimum = 3.183394  # Sellar, Batill and Renaud
keywords = {"method": "bilevel"}


def stop(row):
    return row["iteration"] == 3
