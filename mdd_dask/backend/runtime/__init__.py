"""Dask with no seismic in it: graphs, the machine, the memory plan, placement and progress."""
