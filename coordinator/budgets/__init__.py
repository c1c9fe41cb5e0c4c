"""Budgets of runs and of seconds, and what a run does as one ends."""
