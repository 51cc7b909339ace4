"""How well a monitor repeats its baseline, the noise of their difference, and what stands above it.

With `a` the baseline and `b` the monitor, `NRMS = 2 rms(b - a) / (rms(a) + rms(b))`.

Where the earth has not changed, the difference holds the noise of the records, which is the same
at all times, and a share of the response that is not repeated. In each window of time,

    power of (b - a) = floor + share * power of the response there, or of its water multiple

Both terms are fitted to the windows that repeat best, so a change does not raise them unless it
fills most of the record. Even then, neither exceeds the errors that the two verdicts measured. And
a change spoils only what comes after it, so the share is no more than the first windows show.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdd_dask.qc.later import peak_frequency
from mdd_dask.survey.wavelet import Wavelet

# What begins the names of the monitor's own variables, dimensions and attributes.
MONITOR = "monitor_"
_NODE, _WINDOW = ("virtual_source",), ("window",)
# Name: dimensions and meaning.
VARIABLES = {
    "nrms": (_NODE, "NRMS of the overburden, in per cent"),
    "node_distance": (_NODE, "metres from the monitor's node; NaN if it has none"),
    "window": (_WINDOW, "seconds at the middle of each window"),
    "window_nrms": ((*_NODE, *_WINDOW), "NRMS in each window, in per cent"),
    "baseline_rms": (_WINDOW, "RMS of the baseline, over all virtual sources"),
    "difference_rms": (_WINDOW, "RMS of the difference, over all virtual sources"),
    "difference_noise": (_WINDOW, "RMS that the difference stays below where nothing has changed"),
    "change": ((*_NODE, *_WINDOW), "RMS of the difference over its noise; above 1 it is a change"),
    "overburden": ((), "seconds at which the windows of nrms end"),
    "nrms_offset": ((), "metres up to which all these were measured"),
    "nrms_ricker": ((), "hertz of the Ricker wavelet that they were measured with, if any"),
}
# In periods of the wavelet: the length of a window, and its least lag behind the seabed.
_PERIODS = 2.0
# Traces count up to this share of the supported offset: beyond it their errors grow.
_NEAR = 0.5
# In m/s, where a result states none.
_WATER = 1500.0
# The stated noise is this multiple of the RMS that is fitted, as a bound of three sigma is.
_MARGIN = 3.0
# This share of the windows is taken to be unchanged. The fit is repeated so many times.
_QUIET, _ROUNDS = 0.4, 6
# A hard seabed sends this share of the power into each further multiple.
_ECHO = 0.25
# No difference repeats better than this share of the response, which is the error of the rings.
_EXACT = 3e-3
# A change counts if one of so many neighbours has it too: a node alone may have a flaw.
_NEIGHBOURS = 4
# The most spans of time that the summary names.
_NAMED = 4


def of_monitor(names: Mapping[str, Any]) -> dict[str, Any]:
    """Return the monitor's own variables or attributes, under the names that they have alone."""
    return {n.removeprefix(MONITOR): each for n, each in names.items() if n.startswith(MONITOR)}


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows between `edges` on the `time` of traces within `offset` metres.

    The seabed's reflection travels a `path` in metres at zero offset, at the water's `velocity`.
    Multiples follow every `period` seconds. Traces get a Ricker of this `peak`, unless `shaped`.
    """

    time: np.ndarray
    edges: np.ndarray
    offset: float
    path: float
    velocity: float
    period: float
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
        """Lay out those of a result with these `attributes` and small `values`."""
        # A Ricker reaches to nearly three times its peak, and rings if the band cuts it off.
        peak = min(peak_frequency(values["frequency"], values["energy"]), values["band"][1] / 2.7)
        velocity = float(values.get("water_speed", _WATER))
        depth = float(np.median(np.nan_to_num(values.get("receiver_depth", 0.0))))
        path, length = 3 * depth * (attributes.get("gathers_at") == "mirror"), _PERIODS / peak
        first = max(path / velocity + length, time[0])
        last = np.fmin(values["supported_time"], time[-1])
        edges = first + length * np.arange(max(int((last - first) / length), 1) + 1)
        offset = _NEAR * float(np.fmin(values["supported_offset"], np.inf))
        return cls(time, edges, offset, path, velocity, 2 * depth / velocity, peak, shaped)

    def powers(self, gathers: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return (4, window): the energies of (3, trace, time) `gathers`, and their samples."""
        live = np.isfinite(gathers[2, :, 0]) & gathers[0].any(axis=1)
        gathers, offsets = gathers[:, live], offsets[live, None]
        if not self.shaped and len(self.time) > 1:
            wavelet = Wavelet.of(self.peak, None, self.time[1] - self.time[0], len(self.time))
            gathers = wavelet.apply(gathers) if wavelet else gathers
        later = self.time > np.hypot(offsets, self.path) / self.velocity + _PERIODS / self.peak
        sums = [*(np.square(gathers, dtype=float) * later).sum(axis=1), later.sum(axis=0)]
        return np.array([np.histogram(self.time, self.edges, weights=each)[0] for each in sums])

    def loud(self, response: np.ndarray) -> np.ndarray:
        """Return the power of the `response` in each window, with that of its water multiple."""
        earlier = np.interp(self.edges[1:] - self.period, self.edges[1:], response, left=0)
        return np.asarray(response + _ECHO * earlier * (self.period > 0))


def _noise(powers: np.ndarray, windows: Windows, fitted: np.ndarray, error: float) -> np.ndarray:
    """Return the stated noise of (4, window) `powers`, from the windows that are `fitted`."""
    first, later, difference = np.nan_to_num(powers[:3] / powers[3])
    loud, fitted = windows.loud((first + later) / 2), fitted & (powers[3] > 0)
    if not loud[fitted].any():
        return np.full(len(loud), np.nan)
    terms, seen = np.array([np.ones(len(loud)), loud]), difference[fitted]
    sizes = np.array([np.quantile(seen, _QUIET), seen.sum() / loud[fitted].sum()]) + 1e-300
    most = error * np.array([loud[powers[3] > 0].mean(), 1])
    most[1] = np.fmin.reduce(seen.cumsum() / loud[fitted].cumsum(), initial=most[1])
    for n in [0, 1] * _ROUNDS:
        # Each term is scaled by the windows that it rules.
        parts = sizes[:, None] * terms[:, fitted]
        ratios, weights = seen / parts.sum(axis=0), np.square(parts[n] / parts.sum(axis=0))
        order = np.argsort(ratios)
        shares = np.cumsum(weights[order])
        sizes[n] *= max(ratios[order][np.searchsorted(shares, _QUIET * shares[-1])], 1e-6)
        sizes = np.minimum(sizes, most)
    return np.asarray(_MARGIN * np.sqrt(sizes @ terms + _EXACT**2 * loud))


def _confirmed(ratios: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the (node, window) `ratios`, held to the largest of each node's neighbours."""
    from scipy.spatial import KDTree

    if len(live := np.flatnonzero(np.isfinite(ratios).any(axis=1))) < 2:
        return ratios
    ranks = np.arange(2, min(_NEIGHBOURS + 1, len(live)) + 1)
    near, found = live[KDTree(places[live]).query(places[live], ranks)[1]], ratios.copy()
    found[live] = np.minimum(ratios[live], np.fmax.reduce(ratios[near], axis=1))
    return found


def _nrms(powers: np.ndarray) -> np.ndarray:
    first, later, difference = np.sqrt(powers[:, :3]).swapaxes(0, 1)
    return np.asarray(200 * difference / (first + later))


def measured(
    powers: np.ndarray, windows: Windows, places: np.ndarray, overburden: float | None, error: float
) -> dict[str, Any]:
    """Return the `VARIABLES`, from the `Windows.powers` of the virtual sources at `places`.

    The errors of both surveys together have the share `error` of the response's energy.
    """
    edges, whole = windows.edges, powers.sum(axis=0)
    fitted = edges[1:] <= max(overburden or np.inf, edges[1])
    with np.errstate(invalid="ignore", divide="ignore"):
        noise = _noise(whole, windows, fitted, error)
        # A node may be noisier than the others, but few windows cannot show that it is quieter.
        own = np.fmax(noise, [_noise(each, windows, fitted, error) for each in powers])
        change = _confirmed(np.sqrt(powers[:, 2] / powers[:, 3]) / own, places)
        if overburden is None and len(changed := np.flatnonzero((change > 1).any(axis=0))):
            # The wavelet of a change reaches into the window before it.
            fitted = np.arange(len(noise)) < max(changed[0] - 1, 1)
        return {
            "nrms": _nrms(powers[..., fitted].sum(axis=2)),
            "window": (edges[1:] + edges[:-1]) / 2,
            "window_nrms": _nrms(powers),
            "baseline_rms": np.sqrt(whole[0] / whole[3]),
            "difference_rms": np.sqrt(whole[2] / whole[3]),
            "difference_noise": noise,
            "change": change,
            "overburden": edges[np.count_nonzero(fitted)],
            "nrms_offset": windows.offset,
            "nrms_ricker": np.nan if windows.shaped else windows.peak,
        }


def _changes(values: Mapping[str, Any]) -> str:
    above, middles = values["change"] > 1, values["window"]
    if not above.any():
        return "none stands above the noise"
    half = (middles[1] - middles[0]) / 2 if len(middles) > 1 else 0
    ends = np.flatnonzero(np.diff(above.any(axis=0), prepend=False, append=False)).reshape(-1, 2)
    spans = [f"{middles[a] - half:.2f} to {middles[b - 1] + half:.2f} s" for a, b in ends]
    more = f" and {len(spans) - _NAMED} more" * (len(spans) > _NAMED)
    return (
        f"at {', '.join(spans[:_NAMED])}{more} in the gathers, under "
        f"{np.count_nonzero(above.any(axis=1))} of {len(above)} virtual sources, and up to "
        f"{np.nanmax(values['change']):.1f} times the noise"
    )


def rows(values: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the lines of the summary."""
    apart, nrms = (each[np.isfinite(each)] for each in (values["node_distance"], values["nrms"]))
    pairs = f"the monitor has {len(apart)} of {len(values['nrms'])} virtual sources"
    pairs += (
        f", {np.median(apart):.1f} m and at most {apart.max():.1f} m away" if len(apart) else ""
    )
    if not len(nrms):
        return [("pairs", pairs), ("nrms", "not measured: both have no later arrivals in common")]
    known = np.isfinite(values["baseline_rms"])
    noise, response = (
        np.sqrt(np.mean(values[name][known] ** 2)) for name in ("difference_noise", "baseline_rms")
    )
    peak = float(values["nrms_ricker"])
    wavelet = f", with a Ricker of {peak:.3g} Hz" if np.isfinite(peak) else ""
    spread = f"{np.median(nrms):.1f}% ({nrms.min():.1f}% to {nrms.max():.1f}%)"
    return [
        ("pairs", pairs),
        ("nrms", f"{spread} down to {float(values['overburden']):.2f} s{wavelet}"),
        (
            "noise",
            f"with no change, the difference stays below {noise / response:.1%} of the baseline",
        ),
        ("change", _changes(values)),
    ]
