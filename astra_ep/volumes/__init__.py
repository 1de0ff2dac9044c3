"""The one driver of slices: on threads or on Dask, in one run or several, and their files."""
