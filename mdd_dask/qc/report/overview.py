"""How well the response predicts up, and the spectra."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mdd_dask.qc.report import stacks
from mdd_dask.qc.report.figure import ruled
from mdd_dask.qc.report.stacks import Section


def fitted(found: xr.Dataset) -> str:
    """Return the field that the response is to predict."""
    return "multiples of down" if found.attrs.get("gathers_at") == "mirror" else "up"


def prediction(found: xr.Dataset) -> Figure | None:
    """Draw up beside what the response predicts for it, if the result holds that."""
    if "example_up" not in found or not found["example_up"].values.any():
        return None
    (across, order), time = np.unique(found["example_offset"], True), found["example_time"].values
    up, predicted = (found[f"example_{n}"].values[order].astype(float) for n in ("up", "predicted"))
    share = np.linalg.norm(up - predicted) / np.linalg.norm(up)
    gain = stacks.balance(Section(across, time, up * (time - time[0]))) * (time - time[0])
    first, second = (Section(across, time, each * gain) for each in (up, predicted))
    sections = {fitted(found).capitalize(): first, "Predicted": second}
    sections |= stacks.difference(f"Difference ({share:.1%})", first, second)
    return stacks.side_by_side(sections, ("Offset (m)", "Time of the records (s)"), height=4.6)


def spectra(found: xr.Dataset, stacked: Mapping[str, Section]) -> Figure:
    """Draw the spectra of up and of what is not predicted, and those of some stacks.

    Over the receivers, the rank is drawn too. That of rings follows from the frequency alone.
    """
    ranked = not found.get("over_shots", 0) and bool(np.ptp(found["rank"].values))
    field, found = fitted(found), found[["energy", "residual", "rank"]].sortby("frequency")
    found = found.isel(frequency=found["energy"].values > 0)
    hertz, energy = found["frequency"].values, found["energy"].values
    count = 1 + bool(stacked) + ranked
    figure, axes = ruled(1, count, (min(stacks.WIDTH / count, 5.6), 3.2), (0.75, 0), sharex=True)
    level = 10 * np.log10(energy / energy.max(initial=1e-300))
    axes[0].plot(hertz, level, label=field)
    axes[0].plot(hertz, level + 20 * np.log10(found["residual"] + 1e-6), label="not predicted")
    axes[0].set(title="Data", ylabel="dB", ylim=(-70, 3))
    axes[0].legend(fontsize=8)
    for (title, section), colour in zip(stacked.items(), stacks.colours(stacked), strict=False):
        axis = np.fft.rfftfreq(len(section.time), section.time[1] - section.time[0])
        power = np.square(abs(np.fft.rfft(section.values.astype(float)))).mean(axis=0) + 1e-300
        kept = axis <= hertz.max(initial=0)
        axes[1].plot(axis[kept], 10 * np.log10(power / power.max())[kept], c=colour, label=title)
        axes[1].set(title="The first stack, with its wavelet", ylabel="dB", ylim=(-50, 3))
        axes[1].legend(fontsize=8)
    if ranked:
        axes[-1].plot(hertz, found["rank"])
        axes[-1].set(title="Rank of the solve", ylim=(0, None))
    for ax in axes:
        ax.set_xlabel("Frequency (Hz)")
        ax.grid(alpha=0.3)
    return figure
