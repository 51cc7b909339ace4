"""Stacks side by side, their autocorrelations, the velocity scan, and a gather."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from mdd_dask.qc.report.figure import limit, ruled
from mdd_dask.qc.stacking import Velocities
from mdd_dask.qc.velocity_scan import Scan

# In inches: the width of the page's figures, and the height of a section.
WIDTH, _HEIGHT = 11.4, 5.2
# The gain follows the level over about this share of a section's time. A quicker one would raise
# the quiet between two reflections to their own level, and hide what deconvolution has removed.
_SMOOTH = 0.12
# The gain spares times that are louder than this percentile, as a direct wave is, and is at most
# this multiple of its least value.
_LOUD, _MOST = 85, 8.0
# The most numbers of nodes above a section: more would overprint.
_NAMED = 5
# In inches between panels that share their time.
_TIGHT = 0.15, 0.0
# Within this share of a panel's edge, a tick's label would run into that of the next panel.
_EDGE = 0.06
# The percentile at which a section is clipped.
_CLIP = 96
# A difference is raised by the largest of these that leaves it no stronger than the rest.
_RAISED = 1, 2, 3, 5, 10, 20


@dataclass(frozen=True)
class Section:
    """(trace, time) `values` whose traces lie at the rising places `across`, in metres."""

    across: np.ndarray
    time: np.ndarray
    values: np.ndarray

    def times(self, factor: np.ndarray | float) -> "Section":
        return Section(self.across, self.time, self.values * factor)


def balance(section: Section) -> np.ndarray:
    """Return a smooth gain for each time, the same for all traces, that brings a section to 1."""
    values = section.values / (abs(section.values).max(initial=0) or 1)
    counts = np.count_nonzero(values, axis=0)
    if not counts.any():
        return np.ones(len(section.time))
    power = np.square(values, dtype=float).sum(axis=0) / np.maximum(counts, 1)
    power = np.minimum(power, np.percentile(power[counts > 0], _LOUD))
    sums = gaussian_filter1d(np.array([power * counts, 1.0 * counts]), _SMOOTH * len(power))
    level = np.sqrt(sums[0] / np.maximum(sums[1], 1e-9))
    gain = 1 / np.maximum(level, level.max() / _MOST or 1)
    return np.asarray(gain / limit((section.values * gain)[section.values != 0], _CLIP))


def difference(title: str, later: Section, first: Section) -> dict[str, Section]:
    """Return `later` less `first` under its title, raised to be seen. Both are scaled to 1."""
    values = later.values - first.values
    level = np.percentile(abs(values), 99.5)
    factor = max(each for each in _RAISED if each == 1 or each * level <= 1)
    title += f", times {factor}" * (factor > 1)
    return {title: Section(later.across, later.time, factor * values)}


def _image(ax: Axes, title: str, label: str, section: Section, pad: int = 6) -> None:
    """Draw a section that is clipped at 1, interpolated as a seismic display is."""
    across, time = section.across, section.time
    places = np.linspace(across[0], across[-1], 4 * len(across))
    closest = abs(places[:, None] - across).argmin(axis=1)
    step = np.median(np.diff(across)) if len(across) > 1 else 1.0
    at = np.interp(places, across, np.arange(len(across)))
    first, share = at.astype(int), (at % 1)[:, None]
    values = section.values[first] * (1 - share) + section.values[np.ceil(at).astype(int)] * share
    values[abs(places - across[closest]) > step] = 0
    extent = across[0] - step / 8, across[-1] + step / 8, time[-1], time[0]
    how = {"cmap": "gray_r", "vmin": -1, "vmax": 1, "aspect": "auto", "interpolation": "bicubic"}
    ax.imshow(values.T, extent=extent, interpolation_stage="data", **how)  # type: ignore[arg-type]
    ax.set_title(title, parse_math=False, y=1, pad=pad)
    ax.set_xlabel(label)
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(*extent[:2]))
    shares = (ticks - extent[0]) / (extent[1] - extent[0])
    ax.set_xticks(ticks[(abs(shares - 0.5) < 0.5 - _EDGE) | ((ticks == 0) & (abs(shares) < _EDGE))])
    ax.tick_params(axis="x", labelsize=9)


def side_by_side(
    shown: Mapping[str, Section],
    labels: tuple[str, str],
    nodes: Sequence[tuple[float, str]] = (),
    height: float = _HEIGHT,
) -> Figure:
    """Draw sections that are scaled to 1, with the `labels` of their axes, under their `nodes`."""
    figure, axes = ruled(1, len(shown), (min(WIDTH / len(shown), 7), height), _TIGHT, sharey=True)
    for ax, (title, section) in zip(axes, shown.items(), strict=True):
        _image(ax, title, labels[0], section, 20 if nodes else 6)
        if nodes:
            places, names = zip(*nodes, strict=True)
            step, top = -(-len(nodes) // _NAMED), ax.secondary_xaxis("top")
            top.set_xticks(places[::step], names[::step], fontsize=8, color="tab:blue")
            top.set_xticks(places, minor=True)
            top.tick_params(which="both", color="tab:blue", length=4)
    axes[0].set_ylabel(labels[1])
    return figure


def autocorrelation(section: Section, longest: float) -> Section:
    """Return that of each trace up to a lag of `longest` seconds, as a share of that at lag 0."""
    count, dt = len(section.time), section.time[1] - section.time[0]
    power = np.square(abs(scipy.fft.rfft(section.values.astype(float), 2 * count)))
    values = scipy.fft.irfft(power)[:, : max(min(round(longest / dt), count), 2)]
    lags = dt * np.arange(values.shape[1])
    return Section(section.across, lags, values / (values[:, :1] + 1e-300))


def autocorrelations(
    shown: Mapping[str, Section], label: str, period: float, clip: float
) -> Figure:
    """Draw autocorrelations, and then their means. The water's `period` is marked, if not 0."""
    figure, axes = ruled(1, len(shown) + 1, (WIDTH / (len(shown) + 1), 3.6), _TIGHT, sharey=True)
    for ax, (title, section), colour in zip(axes, shown.items(), colours(shown), strict=False):
        _image(ax, title, label, section.times(1 / clip))
        live = section.values[section.values[:, 0] > 0]
        axes[-1].plot(
            live.sum(axis=0) / max(len(live), 1),
            section.time,
            c=colour,
            lw=1,
            label=re.split("[: ]", title)[0],
        )
    for lag in np.arange(period, section.time[-1], period) if period else ():
        axes[-1].axhline(lag, color="tab:blue", linestyle=":")
    axes[-1].set(title="Their means", xlim=(-0.8, 1), xlabel="Share of lag 0")
    axes[-1].legend(fontsize=8, loc="lower right")
    axes[0].set(ylabel="Lag (s)", ylim=(section.time[-1], 0))
    return figure


def colours(shown: Mapping[str, Section]) -> list[str]:
    return [*("0.55", "tab:orange")[: len(shown) - 1], "black"]


def velocities(scan: Scan, used: Velocities, label: str) -> Figure:
    """Draw the semblance, and the velocities that were `used`."""
    figure, (ax,) = ruled(1, 1, (6.0, 4.2), _TIGHT)
    how = {"cmap": "Blues", "vmin": 0, "vmax": 1, "shading": "nearest"}
    figure.colorbar(
        ax.pcolormesh(scan.speeds, scan.time, scan.semblance.T, **how), label="Semblance"
    )
    ax.plot(used(scan.time), scan.time, c="tab:red", lw=1)
    ax.plot(used.speeds, used.times, "o", c="tab:red", ms=4)
    speeds = used(scan.time)
    span = (
        min(scan.speeds[0], 0.97 * speeds.min()),
        min(1.35 * speeds.max(), max(scan.speeds[-1], speeds.max())),
    )
    ax.set(xlabel="RMS velocity (m/s)", ylabel=label, xlim=span, ylim=(scan.time[-1], scan.time[0]))
    return figure
