"""What mdd-dask writes: the Zarr stores, and gathers as SEG-Y or SU."""
