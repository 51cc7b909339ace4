"""What the headers say of each shot, beside its position."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class ShotLog:
    """Each shot's field record number, its time, and the numbers of its sail line and gun array.

    `times` are seconds since 1970. Where the headers lack them, the last three are all zero, and
    `records` count the shots from 1 and are not `stated`. `points` are the shot points.
    """

    records: np.ndarray
    times: np.ndarray
    lines: np.ndarray
    guns: np.ndarray
    stated: bool = False
    points: np.ndarray | None = None

    @classmethod
    def blank(cls, records: np.ndarray) -> "ShotLog":
        zeros = np.zeros(len(records), int)
        return cls(records, zeros.astype(float), zeros, zeros)

    def __getitem__(self, shots: np.ndarray | slice) -> "ShotLog":
        some = self.records[shots], self.times[shots], self.lines[shots], self.guns[shots]
        return ShotLog(*some, self.stated, None if self.points is None else self.points[shots])

    @property
    def numbers(self) -> dict[str, np.ndarray]:
        """Those that the headers state, by their names in a result."""
        said = {"shot_record": self.records * self.stated, "sail_line": self.lines}
        said |= {} if self.points is None else {"shot_point": self.points}
        return {name: values for name, values in said.items() if values.any()}

    @property
    def progress(self) -> np.ndarray | None:
        """When each shot was fired, from -0.5 at the first to 0.5 at the last, if that is known."""
        if np.ptp(self.times) > 0:
            when = self.times
        elif self.stated and len(np.unique(self.records)) == len(self.records) > 1:
            when = self.records.argsort().argsort().astype(float)
        else:
            return None
        return np.asarray((when - when.min()) / np.ptp(when) - 0.5)


def clock_terms(log: ShotLog | None, places: np.ndarray) -> np.ndarray:
    """Return (shot, 3) how much each shot has of a clock's offset, its drift and its bow.

    A drift is what the clock gains from the first shot to the last, and a bow what it lacks at both
    against halfway. With no order of firing, the boat is taken to work its way across the (shot,
    axis) `places`: on an area, the last two terms are then the drifts along each axis.
    """
    steps = (places - places.min(axis=0)) / np.maximum(np.ptp(places, axis=0), 1) - 0.5
    if (when := log.progress if log else None) is None:
        if places.shape[1] == 2 and np.ptp(places[:, 1]) > 0:
            return np.column_stack([np.ones(len(steps)), steps])
        when = steps[:, 0]
    return np.column_stack([np.ones(len(when)), when, -4 * when**2])
