"""Seismic multidimensional deconvolution in shared bases, on Dask."""

__version__ = "0.1.0"
