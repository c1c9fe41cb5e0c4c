"""Compiles the vector kernels, which are written in a small part of Python, through LLVM."""
