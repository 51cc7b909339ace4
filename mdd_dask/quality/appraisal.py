"""The variables with which a result tells how far it can be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdd_dask.quality import budget, verdict
from mdd_dask.quality.beams import ANGLES, Aperture
from mdd_dask.solvers.damping import Calibration
from mdd_dask.survey.fourier import RESTORED, Sampling

MEANINGS = {
    "verdict": "0 good, 1 doubtful, 2 poor",
    "expected_score": "dB of signal to error that the later arrivals are estimated to have",
    "supported_angle": "degrees from the vertical up to which down resolves the response",
    "supported_offset": "metres up to which the data support the response",
    "supported_time": "seconds up to which the records support the response",
    "aperture": "the narrowest width of the spread, in wavelengths",
    "unresolved": "share of the steep waves that down does not resolve, over the whole spread",
    "later_reflectivity": "RMS reflection coefficient of the later arrivals",
    "noise_gain": "power that noise as strong as up would add to that coefficient",
}


def last_time(values: Mapping[str, Any], sampling: Sampling, velocity: float) -> float:
    """Up follows the direct wave, so the end of the records bears on lags that are less by that."""
    if sampling.dt is None:
        return np.nan
    depth = np.fmax.reduce(np.append(values.get("receiver_depth", 0), 0))
    lags = float(sampling.time[-1])
    return max(min(RESTORED * lags, 0.95 * lags - depth / velocity), 0.0)


def appraise(
    values: Mapping[str, Any],
    attributes: Mapping[str, Any],
    settled: Calibration,
    arrivals: float | None,
    sampling: Sampling,
    aperture: Aperture,
) -> dict[str, float]:
    """Return the variables of `MEANINGS`, from a result's others and its later `arrivals`."""
    velocity, angle = aperture.velocity, np.nan if settled.angle is None else settled.angle
    last = last_time(values, sampling, velocity)
    # A wave at that angle has come no farther when the supported time ends.
    reach = velocity * last * np.sin(np.radians(np.fmin(np.maximum(angle, ANGLES[1]), 90)))
    found: dict[str, Any] = {
        "supported_angle": angle,
        "supported_offset": np.fmin.reduce([reach, values.get("supported_offset", aperture.width)]),
        "supported_time": last,
        "aperture": 2
        * aperture.halves.min()
        * (sampling.frequencies @ values["energy"])
        / velocity,
        "unresolved": settled.unresolved,
        "later_reflectivity": arrivals,
        "noise_gain": settled.noise_gain,
    }
    found = {name: np.nan if value is None else float(value) for name, value in found.items()}
    return found | judged(attributes, {**values, **found})


def judged(attributes: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, float]:
    """Return `expected_score` and `verdict`."""
    score = budget.score(budget.errors(attributes, values))
    return {
        "expected_score": score,
        "verdict": verdict.GRADES.index(verdict.of(attributes, values).grade),
    }
