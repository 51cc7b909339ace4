"""A figure that needs no display and no pyplot state."""

import io
from typing import Any

from matplotlib.figure import Figure

# In inches: room on the left, right, bottom and top for labels, and for a title over ticks.
_MARGINS = 0.85, 0.25, 0.55, 0.5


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
