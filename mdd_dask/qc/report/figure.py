"""A figure that needs no display and no pyplot state, and sections as grey images in it."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

# In inches: room on the left, right, bottom and top for labels, and for a title over ticks.
_MARGINS = 0.85, 0.25, 0.55, 0.5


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


class InlineFigure(Figure):
    """A figure that Jupyter shows without a backend having been chosen."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def ruled(
    rows: int, columns: int, size: tuple[float, float], gaps: tuple[float, float], **shared: Any
) -> tuple[Figure, Any]:
    """Do `panels` with `gaps` of so many inches between columns and rows, and fixed margins.

    To fit the margins to the labels takes longer than to draw them.
    """
    width, height = size[0] * columns + 0.6, size[1] * rows
    left, right, bottom, top = _MARGINS
    inner = (width - left - right - gaps[0] * (columns - 1)) / columns
    tall = (height - bottom - top - gaps[1] * (rows - 1)) / rows
    where = {"left": left / width, "right": 1 - right / width, "wspace": gaps[0] / inner}
    where |= {"bottom": bottom / height, "top": 1 - top / height, "hspace": gaps[1] / tall}
    figure = InlineFigure((width, height), dpi=100)
    return figure, figure.subplots(
        rows, columns, squeeze=False, gridspec_kw=where, **shared
    ).ravel()


def panels(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, Any]:
    """Return a figure, and its axes in reading order. `size` is that of one, in inches."""
    figure = InlineFigure((size[0] * columns + 0.6, size[1] * rows), dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()
