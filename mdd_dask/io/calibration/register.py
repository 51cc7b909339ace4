"""The nodes and shots of a survey as its tables know them: by number, and on the map."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.survey.shot_log import ShotLog


@dataclass(frozen=True, eq=False)
class Register:
    """`nodes` of these `numbers`, and the `shots` of a `log` on sail `lines`, as they are stated.

    Positions are (count, 2) metres, or NaN. A calibration's vectors lie along the rows of the
    (2, 2) `axes`, and its clocks have the (shot, 3) `terms`. The user may have given a `velocity`.
    """

    nodes: np.ndarray
    numbers: np.ndarray
    shots: np.ndarray
    log: ShotLog
    lines: np.ndarray
    axes: np.ndarray
    terms: np.ndarray
    velocity: float | None = None

    @property
    def timed(self) -> bool:
        return bool(np.ptp(self.log.times) > 0)

    def line_times(self, lines: np.ndarray) -> np.ndarray:
        """Return the mean time of each line, where the shots lie on these `lines` from 0."""
        return np.bincount(lines, self.log.times) / np.maximum(np.bincount(lines), 1)
