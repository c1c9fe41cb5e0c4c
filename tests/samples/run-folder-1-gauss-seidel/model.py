"""The method `gauss-seidel`, with Hessians."""

from coopt.problems.sellar import sellar

problem = sellar("casadi")

optimum = 3.183394  # Sellar, Batill and Renaud
keywords = {"method": "gauss-seidel"}


def stop(row):
    return row["iteration"] == 3
