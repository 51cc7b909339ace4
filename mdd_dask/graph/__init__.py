"""Dask: the stages as graphs, the memory plan, placement and resuming."""
