"""Newton steps, with the point that they came from in the stored state."""

from coopt.problems.sellar import sellar

problem = sellar("casadi")

optimum = 3.183394  # Sellar, Batill and Renaud
keywords = {"workers": 0}


def stop(row):
    return row["iteration"] == 3
