"""Starts the workers of a run: in this process, as child processes, or on Dask."""
