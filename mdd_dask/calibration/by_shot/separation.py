"""Apply the fitted water layer to P and Vz, and tell of it."""

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.calibration.by_shot.instruments import Instruments
from mdd_dask.calibration.by_shot.water_layer import WaterLayer
from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.geophone import Geophone
from mdd_dask.calibration.model.water import FLOOR, Separation
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.corrections import gains, positions
from mdd_dask.preprocessing.corrections.responses import Responses
from mdd_dask.preprocessing.estimates import Entry, Estimates, Values, decibels
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.preprocessing.regularisation.denoise import NOISY, Noise
from mdd_dask.preprocessing.regularisation.virtual_nodes import VirtualNodes
from mdd_dask.preprocessing.traces.timing import Timing

# In dB: the ghost of up must explain three quarters of the late down.
_POOR_GHOST = 6.0
# The share of a leak's energy that counts as noise on Vz once it is removed. The fit's residual
# cannot show it, because what a wrong multiple leaves looks like a wave.
_LEFT_OF_LEAK = 0.1


def calibrate(
    stacks: list[Array], frequencies: np.ndarray, columns: np.ndarray, found: Estimates
) -> None:
    """Turn the stacks of the receivers `columns` into P and `rho c Vz`, in place."""
    nodes, response = found[Instruments], found[Geophone].factors(frequencies, found[Timing].decay)
    both = nodes.gains[columns, None]
    factors = both, both * nodes.geophones[columns, None] * response[:, None, None]
    moved = linalg.together(stacks[0], [each.astype(np.complex64) for each in factors])
    for stack, each in zip(stacks, moved, strict=True):
        stack *= each


def _places(acquisition: Acquisition, found: Estimates, points: np.ndarray) -> np.ndarray:
    """Return (x, y, depth) of receivers by number, or of `points` in the spread's frame.

    Those lie on the plane that fits the receivers around each.
    """
    spread, depths = positions.spread_of(acquisition, found), found[Instruments].depths
    assert spread is not None
    if points.ndim == 1:
        return np.column_stack([spread.map[points], depths[points]])
    known, where = spread.points / spread.steps, points / spread.steps
    away = distances(where, known)
    reach = 2 + away.min(axis=1, keepdims=True)
    near = np.flatnonzero((away < 4 * reach).any(axis=0))
    weights = np.exp(-np.square(away[:, near] / reach))
    design = np.column_stack([np.ones(len(near)), known[near] - where.mean(axis=0)])
    normal = np.einsum("pr,ri,rj->pij", weights, design, design, optimize=True)
    planes = np.linalg.pinv(normal, hermitian=True) @ (weights * depths[near] @ design)[..., None]
    fitted = planes[:, 0, 0] + (planes[:, 1:, 0] * (where - where.mean(axis=0))).sum(axis=1)
    return np.column_stack([spread.on_map(points), np.maximum(fitted, 1)])


def model(
    acquisition: Acquisition, found: Estimates, known: np.ndarray, wanted: np.ndarray
) -> Separation:
    """Return what separates from the places `known` to those `wanted`, as `_places` takes them."""
    own = found[WaterLayer]
    variances = own.variances.copy()
    if "denoise" not in acquisition.steps:
        variances[:, 1:] = FLOOR
    nodes = found[Instruments]
    leaked = np.nanmean(np.square(nodes.tilts).sum(axis=1) + nodes.shear)
    # Sparse nodes have no neighbour whose Vz could stand in for a doubted one.
    variances[:, 2] += _LEFT_OF_LEAK * leaked * (not own.sparse)
    if found[VirtualNodes].used:
        # What borrowing gets wrong is noise too.
        variances[:, 1:] += found[VirtualNodes].error
    here, there = (_places(acquisition, found, each) for each in (known, wanted))
    fitted = own.layer(found[Timing].decay), found[Spectrum].examined, variances
    return Separation(*fitted, acquisition.guns, here, there, acquisition.axes)


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    if not acquisition.pz:
        return {}
    own, response, nodes = found[WaterLayer], found[Geophone], found[Instruments]
    nodes = nodes.or_unknown(acquisition)
    a, b, c = response.terms
    coil = np.sqrt(abs(c / a)) / (2 * np.pi) if a else np.inf
    unit = (a or b) / acquisition.water.impedance(own.velocity)
    unit, noise = unit * found[Responses].of_all(acquisition).gains, found[Noise].share
    denoises = "denoise" in acquisition.steps
    placed, station = acquisition.geometry.sources is not None, ("station",)
    excess = np.median(np.diff(own.variances[:, 1:]).clip(0)) if len(own.variances) else np.nan
    edits = gains.variables(acquisition, found)
    return {
        name: edits[name]._replace(values=edits[name].values * nodes.gains)
        for name in ("down_gain", "up_gain")
    } | {
        "noise": Entry(noise, "share of the energy of up that is noise"),
        "noise_on_vz": Entry(excess, "share of the energy that is noise on Vz alone"),
        "denoised": Entry(noise > NOISY and denoises, "1 if it was removed"),
        "geophone_gain": Entry(unit * nodes.geophones, "m/s for a unit of Vz", station),
        "geophone_fitted": Entry(response.fitted, "1 if the response of Vz was fitted"),
        "geophone_frequency": Entry(coil, "hertz of a coil; infinite for an accelerometer"),
        "geophone_delay": Entry(response.delay, "seconds by which Vz lagged the pressure"),
        "geophone_phase": Entry(np.degrees(response.phase), "degrees by which it lagged too"),
        "receiver_depth": Entry(nodes.depths * (placed or np.nan), "metres, as fitted", station),
        "water_speed": Entry(own.velocity, "m/s in the water"),
        "water_measured": Entry(placed and not acquisition.stated_velocity, "1 if that was fitted"),
        "water_speed_shown": Entry(own.shown, "m/s that fit the data best"),
        "sea_surface": Entry(own.surface, "1 if the records hold its ghost"),
        "ghost_fit": Entry(decibels(own.loose), "dB to which up explains the late down"),
    }


def remarks(values: Values) -> dict[str, str]:
    if "ghost_fit" not in values:
        return {}
    origin = "from the direct wave" if values["water_measured"] else "not measured"
    water = f"{values['water_speed']:.0f} m/s, {origin}"
    if np.isfinite(fit := values["ghost_fit"]):
        low, high = (f"{each:.0f}" for each in np.nanquantile(values["receiver_depth"], [0, 1]))
        depth = low if low == high else f"{low} to {high}"
        if values.get("sea_surface", True):
            water += f"; receivers {depth} m deep; the ghost fits to {fit:.1f} dB"
        else:
            water += f"; no sea surface in the records; the direct wave fits to {fit:.1f} dB"
    return {"geophone": geophone.describe(values), "water": water}


def cautions(values: Values, steps: frozenset[str]) -> list[str]:
    fit = values.get("ghost_fit", np.inf)
    if "geophone" in steps and np.isnan(fit):
        return [
            "The geophone cannot be calibrated without source positions. If Vz is in m/s and "
            "positive down, pass skip=geophone (--skip geophone)."
        ]
    doubt = "The water layer fits poorly, so the separation is in doubt. See `mdd-dask plot "
    found = [doubt + "separation`."] * bool(fit <= _POOR_GHOST)
    if abs((shown := values.get("water_speed_shown", np.nan)) - values.get("water_speed", 0)) > 10:
        found.append(
            f"The data show water of {shown:.0f} m/s. Check water_velocity, or leave it out."
        )
    return found
