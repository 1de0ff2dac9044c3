"""Volumes of parallel-beam slices: on threads or on Dask, and their files."""
