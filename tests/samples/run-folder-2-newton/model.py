"""Newton steps, in two worker processes."""

from coopt.problems.sellar import sellar

problem = sellar("casadi")

optimum = 3.183394  # Sellar, Batill and Renaud
keywords = {"workers": 2}


def stop(row):
    return row["iteration"] == 3
