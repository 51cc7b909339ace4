"""Where the work runs: dense operations on NumPy and CuPy, the sharing of cores, and Dask."""
