"""A method that keeps no state, and so resumes as a warm start."""

from coopt.problems.sellar import sellar

problem = sellar("exact")

optimum = 3.183394  # Sellar, Batill and Renaud
keywords = {"method": "direct"}


def stop(row):
    return row["iteration"] == 3
