"""Kernels that run a batch in vector lanes. Importing one imports numba."""
