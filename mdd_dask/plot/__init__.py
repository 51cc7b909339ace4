"""Quality-control figures. Each function returns a Matplotlib figure, which Jupyter displays."""

from mdd_dask.plot.curves import damping, report, singular_values
from mdd_dask.plot.layout import blocks, survey_map
from mdd_dask.plot.sections import gathers, prediction

__all__ = ["blocks", "damping", "gathers", "prediction", "report", "singular_values", "survey_map"]
