"""Seismic multidimensional deconvolution in shared bases, on Dask.

Start with `deconvolve`. Surveys larger than memory go through `run`, or through `ingest`, `solve`
and `export`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mdd_dask.errors import BudgetError, InputError, MddError, MddWarning, StoreError

if TYPE_CHECKING:
    from mdd_dask import plot, synthetic
    from mdd_dask.api.calibration import calibrate
    from mdd_dask.api.convolution import operator
    from mdd_dask.api.deconvolution import compute, deconvolve, open_result, open_solution
    from mdd_dask.api.operators import convolve, correlate, point_spread, shape, singular_values
    from mdd_dask.api.reporting import report
    from mdd_dask.api.separation import separate
    from mdd_dask.api.stacking import stack
    from mdd_dask.api.stages import export, ingest, run, solve, timelapse
    from mdd_dask.api.summary import summarise, verdict_of

__version__ = "0.1.0"
__all__ = [
    "BudgetError",
    "InputError",
    "MddError",
    "MddWarning",
    "StoreError",
    "calibrate",
    "compute",
    "convolve",
    "correlate",
    "deconvolve",
    "export",
    "ingest",
    "open_result",
    "open_solution",
    "operator",
    "plot",
    "point_spread",
    "report",
    "run",
    "separate",
    "shape",
    "singular_values",
    "solve",
    "stack",
    "summarise",
    "synthetic",
    "timelapse",
    "verdict_of",
]

# The modules of `api` that hold those names, with the quickest to import first.
_HOMES = (
    *("stages", "summary", "calibration", "deconvolution"),
    *("operators", "separation", "convolution", "stacking", "reporting"),
)


def __getattr__(name: str) -> Any:
    """Load a name on first use, so that the command starts without the numerical libraries."""
    if name in ("plot", "synthetic"):
        return importlib.import_module(f"mdd_dask.{name}")
    for home in _HOMES if name in __all__ else ():
        if callable(found := vars(importlib.import_module(f"mdd_dask.api.{home}")).get(name)):
            return found
    raise AttributeError(f"module 'mdd_dask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
