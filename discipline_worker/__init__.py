"""Disciplines, their derivatives, and the worker's half of each method. Internal."""
