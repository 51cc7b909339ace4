"""One field as its input describes it, before it is matched with the other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mdd_dask.survey.shot_log import ShotLog
from mdd_dask.survey.wavefield import Wavefield


@dataclass(frozen=True)
class Field(Wavefield):
    """A wavefield that messages call `label`, with `notes` on what reading it changed.

    `timed` says whether the input has its own time axis. `records` and `channels` name the sources
    and the receivers of an input that has no coordinates for them. `silent` marks the (source,
    receiver) traces that are missing or all zero, if opening the input showed them. `component`
    is what a code in its headers or the name of its variable says that it holds. `horizontals`
    opens the horizontal components that lie in the same input. `firings` are the field record
    numbers of the shots, and `gain` the dB at which the headers say that all were recorded.
    `unit` is the one in which its coordinates were read. Trace headers give the `log` of the
    shots, and the `numbers` of the receivers if each has its own.
    """

    label: str = ""
    timed: bool = False
    records: np.ndarray | None = None
    channels: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    silent: np.ndarray | None = None
    component: str | None = None
    horizontals: Callable[[], list["Field"]] = list
    firings: np.ndarray | None = None
    gain: float | None = None
    unit: str = "m"
    log: ShotLog | None = None
    numbers: np.ndarray | None = None
