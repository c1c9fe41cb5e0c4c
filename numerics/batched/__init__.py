"""SIMD kernels for a batch, with one discipline in each lane."""
