"""Pick the points along one line through a spread, of which a section can be drawn."""

import numpy as np

from mdd_dask.survey.positions import as_complex, line_frame, line_order, nearest


def strip(
    points: np.ndarray, most: int, through: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `most` points, in order, and their signed metres from the place `through`.

    That is by default the middle. On an area, the line is the row that passes nearest to it. Of
    points at one position, the first stands for all.
    """
    distinct = np.sort(np.unique(as_complex(points), return_index=True)[1])
    points = points[distinct]
    places, centre = as_complex(points), points.mean(axis=0) if through is None else through
    away = places - complex(*centre)
    if len(points) < 3 or line_order(points) is not None:
        frame = line_frame(points)
        # Both are measured from the first point, so their ratio is the turn between them.
        turn = frame @ (places - places[0]).conj()
        along, among = (away * (turn / abs(turn) if turn else 1)).real, np.arange(len(points))
    else:
        apart, other = nearest(points)
        links = (places[other] - places) / apart
        turn = np.exp(-0.25j * np.angle(np.sum(links**4)))
        # Cables and sail lines have their nearest neighbours along themselves.
        turn *= -1j if np.mean(abs((links * turn).imag) > 0.7) > 0.9 else 1
        across = ((away - away[abs(away).argmin()]) * turn).imag
        along, among = (away * turn).real, np.flatnonzero(abs(across) <= np.median(apart) / 2)
    among = among[np.lexsort((along[among], abs(along[among]).round(3)))[:most]]
    among = among[np.argsort(along[among], kind="stable")]
    return distinct[among], along[among]
