"""Sparse matrices, and symmetric indefinite factorisations of them."""
