"""Curves over frequency and over damping."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mdd_dask.api import operators
from mdd_dask.api.keywords import takes
from mdd_dask.errors import InputError
from mdd_dask.qc.report.figure import panels


def report(result: xr.Dataset) -> Figure:
    """Draw the rank, the residual and the bytes of a result at each frequency."""
    figures = result[["rank", "residual", "bytes", "system_bytes", "energy", "band"]].compute()
    low, high = figures["band"].values
    figures = figures.sortby("frequency").sel(frequency=slice(low, high))
    frequency, receivers = figures["frequency"], result.sizes["receiver"]
    figure, (rank, residual, nbytes) = panels(1, 3, (3.8, 3.4), sharex=True)
    dense = {"color": "grey", "linestyle": "--"}
    rank.plot(frequency, figures["rank"], ".-", label=result.attrs["method"])
    rank.axhline(receivers, label="receivers", **dense)
    rank.set(ylabel="Rank", ylim=(0, None))
    spectrum = np.sqrt(figures["energy"] / figures["energy"].max())
    residual.fill_between(frequency, spectrum, color="0.88", label="spectrum of up")
    residual.plot(frequency, figures["residual"], ".-", label="residual")
    residual.set(ylabel="|WX - B| / |B|", ylim=(0, None))
    nbytes.plot(frequency, figures["bytes"] / 1e6, ".-", label="solution")
    nbytes.plot(frequency, figures["system_bytes"] / 1e6, ".-", label="compressed W and B")
    nbytes.axhline(8e-6 * receivers * result.sizes["virtual_source"], label="dense X", **dense)
    nbytes.set(ylabel="Size (MB)", ylim=(0, None))
    for ax in (rank, residual, nbytes):
        ax.set_xlabel("Frequency (Hz)")
        ax.grid(alpha=0.3)
        ax.legend()
    return figure


def damping(result: xr.Dataset) -> Figure:
    """Draw the criterion by which the damping was chosen."""
    if "fold" in result:
        raise InputError("Over the shots the damping follows the noise, so it has no curve.")
    if "damping_curve" not in result:
        raise InputError("This result's damping was given, so it has no curve. Use damping auto.")
    found = result[["damping_curve", "damping"]].compute()
    figure, (ax,) = panels(1, 1, (5.0, 3.6))
    ax.loglog(found["damping_candidate"], found["damping_curve"], ".-")
    chosen = float(found["damping"])
    ax.axvline(chosen, color="tab:red", label=f"chosen: {chosen:.1e}")
    ax.set(xlabel=r"Damping $\lambda / s_{max}^2$", ylabel="Criterion (lower is better)")
    ax.grid(alpha=0.3)
    ax.legend()
    return figure


@takes(operators.SingularValues)
def singular_values(request: operators.SingularValues) -> Figure:
    """Draw the singular values of `W` by frequency."""
    values = operators.singular_values(**vars(request)).compute()
    level = 20 * np.log10(np.maximum(values / values.max(), 1e-10))
    figure, (ax,) = panels(1, 1, (6.0, 4.0))
    index = np.arange(1, values.sizes["index"] + 1)
    image = ax.pcolormesh(values["frequency"], index, level.T, vmin=-60, vmax=0, shading="nearest")
    figure.colorbar(image, label="Singular value (dB below the largest)")
    ax.set(xlabel="Frequency (Hz)", ylabel="Number of the singular value")
    return figure
