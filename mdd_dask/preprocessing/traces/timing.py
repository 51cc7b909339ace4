"""What was done to the traces while they were in time, which the transform applies."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.estimates import Entry, Estimates, empty
from mdd_dask.survey.fourier import Sampling

IN_FREQUENCY = "the input is in frequency"


@dataclass(frozen=True)
class Timing:
    """The fields of `Sampling` with these names. Line sources have no `shot_time`."""

    key: ClassVar[str] = "Timing"
    drift: int = 0
    decay: float = 0.0
    shot_time: float = np.nan
    clipped: float = 0.0
    clip_levels: np.ndarray = empty()
    hum: np.ndarray = empty()
    horizontal: float = 0.0
    restored_until: float = np.nan
    sediment_speed: float = np.nan
    source_told: bool = False

    @classmethod
    def of(cls, sampling: Sampling) -> "Timing":
        shot_time = np.nan if sampling.shot_time is None else sampling.shot_time
        more = np.array(sampling.clip_levels), np.array(sampling.hum), sampling.horizontal
        until = (
            sampling.restored * float(sampling.time[-1])
            if sampling.decay and sampling.restored < 1
            else np.nan
        )
        source = sampling.sediment_speed or np.nan, sampling.source_told
        return cls(
            sampling.drift, sampling.decay, shot_time, sampling.clipped, *more, until, *source
        )


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    timing = found[Timing]
    level = np.abs(timing.clip_levels[0]) if timing.clipped else np.nan
    of_sensors = {
        "clipped": Entry(timing.clipped, "share of the samples under the central shots"),
        "clip_level": Entry(level, "at which a sensor saturated, in its unit"),
        "hum_tones": Entry(len(timing.hum), "steady tones that were removed"),
        "hum_frequency": Entry(np.append(timing.hum, np.nan)[0], "hertz of the first"),
        "horizontal_share": Entry(timing.horizontal, "of the noise on Vz, that X and Y removed"),
    }
    return (of_sensors if acquisition.pz else {}) | {
        "in_time": Entry(acquisition.in_time, "1 if the input was in time"),
        "drift_terms": Entry(timing.drift, "terms of the polynomial taken from each trace"),
        "decay": Entry(timing.decay, "per second, with which the records were damped"),
        "restored_until": Entry(
            timing.restored_until, "seconds after which samples stay damped, if any do"
        ),
        "shot_time": Entry(timing.shot_time, "seconds; point sources were corrected from then on"),
        "sediment_speed": Entry(timing.sediment_speed, "m/s by which their waves spread below"),
        "on_line": Entry(len(acquisition.axes) == 1, "1 if shots and receivers lie on a line"),
        "source_tested": Entry(timing.source_told, "1 if the data told the kind of source"),
        "source_stated": Entry(bool(acquisition.source_type), "1 if source_type was given"),
    }
