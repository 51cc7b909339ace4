"""Sections as images, with time running down and a symmetric, clipped grey scale."""

from typing import Any

import numpy as np


def limit(values: np.ndarray, clip: float = 99.0) -> float:
    """Return the amplitude at the percentile `clip`, or else any that is not zero."""
    return float(np.percentile(abs(values), clip) or abs(values).max()) or 1.0


def image(
    ax: Any, title: str, label: str, across: Any, time: Any, values: Any, largest: float
) -> Any:
    """Draw (time, trace) `values`, whose traces lie at the rising places `across`."""
    # A title may be the name of a file, whose $ begins no formula.
    ax.set_title(title, parse_math=False)
    ax.set_xlabel(label)
    ax.locator_params(axis="x", nbins=4)
    scale = {"vmin": -largest, "vmax": largest, "cmap": "gray_r", "rasterized": True}
    return ax.pcolormesh(across, time, values, shading="nearest", **scale)
