"""Files and stores: trace files, array files and the Zarr stores."""
