"""Quality-control figures. Each function returns a Matplotlib figure, which Jupyter displays."""

from mdd_dask.plot.curves import damping, report, singular_values
from mdd_dask.plot.editing import conditioning, separation
from mdd_dask.plot.layout import blocks, survey_map
from mdd_dask.plot.sections import gathers, prediction

__all__ = [
    "blocks",
    "conditioning",
    "damping",
    "gathers",
    "prediction",
    "report",
    "separation",
    "singular_values",
    "survey_map",
]
