"""Exact derivatives by tracing a function with CasADi or JAX."""
