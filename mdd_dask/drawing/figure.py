"""A figure that needs no display and no pyplot state."""

import io
from typing import Any

from matplotlib.figure import Figure


class InlineFigure(Figure):
    """A figure that Jupyter shows without a backend having been chosen."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, Any]:
    """Return a figure, and its axes in reading order. `size` is that of one, in inches."""
    figure = InlineFigure((size[0] * columns + 0.6, size[1] * rows), dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()
