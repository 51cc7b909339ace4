"""How well a monitor repeats its baseline, the noise of their difference, and what stands above it.

With `a` the baseline and `b` the monitor, `NRMS = 2 rms(b - a) / (rms(a) + rms(b))`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdd_dask.quality.later import peak_frequency
from mdd_dask.survey.wavelet import Wavelet

# What begins the names of the monitor's own variables, dimensions and attributes.
MONITOR = "monitor_"
_NODE, _WINDOW = ("virtual_source",), ("window",)
# Name: dimensions and meaning.
VARIABLES = {
    "nrms": (_NODE, "NRMS of the overburden, in per cent"),
    "node_distance": (_NODE, "metres from the monitor's node; NaN if it has none"),
    "window": (_WINDOW, "seconds at the middle of each window, at zero offset"),
    "window_nrms": ((*_NODE, *_WINDOW), "NRMS in each window, in per cent"),
    "baseline_rms": (_WINDOW, "RMS of the baseline, over all virtual sources"),
    "difference_rms": (_WINDOW, "RMS of the difference, over all virtual sources"),
    "difference_noise": (_WINDOW, "RMS that the difference stays below where nothing has changed"),
    "change": ((*_NODE, *_WINDOW), "RMS of the difference over its noise; above 1 it is a change"),
    "overburden": ((), "seconds at which the windows of nrms end"),
    "nrms_ricker": ((), "hertz of the Ricker wavelet that all these were measured with, if any"),
}
# In periods of the wavelet: the length of a window, and its least lag behind the seabed.
_PERIODS = 2.0
# Traces count up to this share of the supported offset: beyond it their errors grow.
_NEAR = 0.5
# In m/s, where a result states none.
_WATER = 1500.0
_MARGIN = 2.0


def of_monitor(names: Mapping[str, Any]) -> dict[str, Any]:
    """Return the monitor's own variables or attributes, under the names that they have alone."""
    return {n.removeprefix(MONITOR): each for n, each in names.items() if n.startswith(MONITOR)}


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows between `edges` on the `time` of traces within `offset` metres."""

    time: np.ndarray
    edges: np.ndarray
    offset: float
    velocity: float
    peak: float
    shaped: bool

    @classmethod
    def of(
        cls,
        time: np.ndarray,
        attributes: Mapping[str, Any],
        values: Mapping[str, Any],
        shaped: bool,
    ) -> "Windows":
        peak = min(peak_frequency(values["frequency"], values["energy"]), values["band"][1] / 2.7)
        length = _PERIODS / peak
        first, last = max(length, time[0]), np.fmin(values["supported_time"], time[-1])
        edges = first + length * np.arange(max(int((last - first) / length), 1) + 1)
        offset = _NEAR * float(np.fmin(values["supported_offset"], np.inf))
        return cls(time, edges, offset, float(values.get("water_speed", _WATER)), peak, shaped)

    def powers(self, gathers: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return (4, window): the energies of (3, trace, time) `gathers`, and their samples."""
        live = np.isfinite(gathers[2, :, 0]) & gathers[0].any(axis=1)
        gathers, offsets = gathers[:, live], offsets[live, None]
        if not self.shaped and len(self.time) > 1:
            wavelet = Wavelet.of(self.peak, None, self.time[1] - self.time[0], len(self.time))
            gathers = wavelet.apply(gathers)
        later = self.time > offsets / self.velocity + _PERIODS / self.peak
        sums = [*(np.square(gathers, dtype=float) * later).sum(axis=1), later.sum(axis=0)]
        return np.array([np.histogram(self.time, self.edges, weights=each)[0] for each in sums])


def _nrms(powers: np.ndarray) -> np.ndarray:
    first, later, difference = np.sqrt(powers[:, :3]).swapaxes(0, 1)
    return np.asarray(200 * difference / (first + later))


def measured(powers: np.ndarray, windows: Windows, overburden: float | None) -> dict[str, Any]:
    """Return the `VARIABLES`, from the `Windows.powers` of each virtual source."""
    with np.errstate(invalid="ignore", divide="ignore"):
        whole = powers.sum(axis=0)
        first, _, difference = np.sqrt(whole[:3] / whole[3])
        noise = np.full(len(first), _MARGIN * np.nanmedian(difference))
        changed = np.flatnonzero(difference > noise)
        end = overburden or windows.edges[max([*changed, -1][0], 1) if len(changed) else -1]
        above = windows.edges[:-1] < end
        return {
            "nrms": _nrms(powers[..., above].sum(axis=2)),
            "window": (windows.edges[1:] + windows.edges[:-1]) / 2,
            "window_nrms": _nrms(powers),
            "baseline_rms": first,
            "difference_rms": difference,
            "difference_noise": noise,
            "change": np.sqrt(powers[:, 2] / powers[:, 3]) / noise,
            "overburden": end,
            "nrms_ricker": np.nan if windows.shaped else windows.peak,
        }


def rows(values: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the lines of the summary."""
    return [("nrms", f"{np.nanmedian(values['nrms']):.1f}% down to {values['overburden']:.2f} s")]
