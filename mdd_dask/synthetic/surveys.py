"""The synthetic surveys as users call them: their arguments, checks and defaults."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mdd_dask.errors import InputError
from mdd_dask.options.values import check_number
from mdd_dask.synthetic import mirrors
from mdd_dask.synthetic.basin import HEIGHT, Basin
from mdd_dask.synthetic.dataset import Model, survey
from mdd_dask.synthetic.layered import SOURCE_DEPTH, Earth
from mdd_dask.synthetic.node_gathers import NodeGathers
from mdd_dask.synthetic.one_way import Subsalt
from mdd_dask.synthetic.radial import LayeredSpectra, LayeredTraces
from mdd_dask.synthetic.record import Record
from mdd_dask.synthetic.spread import sail_lines, spreads
from mdd_dask.synthetic.wedge import Wedge

_LAYERS = (
    (180.0, 1800.0, 1700.0),
    (220.0, 2000.0, 2050.0),
    (200.0, 1900.0, 1800.0),
    (300.0, 2300.0, 2200.0),
    (math.inf, 2700.0, 2400.0),
)
# In metres: the RMS error along each axis with which a node is laid again.
_REPLACED = 3.5
# The seed of a repeat's shots and noise lies so far beyond that of the survey before.
_REPEATS = 1_000_003


def ocean_bottom(
    sources: ArrayLike = 101,
    receivers: ArrayLike = 81,
    *,
    spacing: float = 20.0,
    samples: int = 750,
    dt: float = 0.004,
    fmax: float | None = None,
    frequencies: ArrayLike | None = None,
    peak: float = 15.0,
    water_depth: float = 300.0,
    layers: Sequence[Sequence[float]] = _LAYERS,
    fields: str = "separated",
    slope: float = 0.0,
    bubble: float = 0.0,
    delay: float = 0.0,
    source_type: str | None = None,
    shuffle: bool = False,
    noise: float = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """Return a lazy ocean-bottom survey over plane acoustic layers, with its true response.

    The fields are the pressure just below the seabed, with the source ghost and every multiple.
    On an endless spread, with `weight` the length or area of a receiver's cell,

        up[s, j] = dt * sum_i weight[i] * down[s, i] (*) reflectivity[i, j]

    Lines have line sources, and grids have points. Every wave decays as `exp(-0.1 t)`, a Q of 470
    at 15 Hz, and so does the response. The tests hold all fields to -60 dB of image sources.

    Args:
        sources, receivers: A count for a line (2D), a pair of counts `(nx, ny)` for a grid (3D),
            or positions in metres as an array (n,) or (n, 2).
        spacing: Metres between the points of a line or grid.
        samples, dt: The length of the record and its interval in seconds.
        fmax: The top of the band in hertz. By default `3 * peak`, or Nyquist if that is lower.
            All variables roll off from 0.8 `fmax`.
        frequencies: Hertz at which to give spectra (`dt * rfft`) in place of traces.
        peak: The peak frequency in hertz of the sources' zero-phase Ricker wavelet.
        water_depth: In metres. At least 20, or 30 with "pz". The sources are 10 m deep.
        layers: Rows of (thickness in m, velocity in m/s, density in kg/m^3) from the seabed down.
            The last is a half-space, whatever its thickness. A first row of water, such as
            (30, 1500, 1000), puts the seabed into the response.
        fields: "pz" lifts the receivers into the water, 10 m above the seabed, so that the response
            holds the seabed. It adds their pressure `p` and vertical velocity `vz`, in m/s and
            positive down.
        slope: Degrees by which the seabed and the layers deepen with x, from `water_depth` at
            x = 0. It needs "pz", line sources and traces in time.
        bubble: The strength, below 1, of each pulse of the guns' bubble over the one before.
        delay: Seconds from the start of the record to the wavelet's peak. In shallow water,
            records with none begin within the direct wave.
        source_type: "point" gives a line the sources that real ones have. Its `reflectivity`
            stays that of line sources, which a solve along it estimates.
        shuffle: Put sources and receivers in a random order.
        noise: The RMS of white noise on `down` and `up`, as a fraction of the RMS of `up`.
            `p` gets as much, and `vz` as much over the water's impedance.
        seed: Of the order and the noise.

    Returns:
        `down` and `up` (source, receiver, time) and `reflectivity` (receiver, virtual_source,
        time), which has no wavelet. They are float32, or complex64 over `frequency`.
    """
    _check(noise, seed, spacing=spacing, peak=peak, water_depth=water_depth)
    _require("bubble", bubble)
    _require("delay", delay)
    _require("slope", slope, -30)
    if bubble >= 1 or slope > 30:
        raise InputError("bubble must lie below 1, and slope within 30 degrees of level.")
    earth = replace(Earth.of(water_depth, layers), bubble=bubble, delay=delay)
    depths = None
    if fields == "pz":
        earth = earth.with_sensors()
        depths = {
            "source_depth": SOURCE_DEPTH,
            "receiver_depth": float(earth.water_depth),
            "water_depth": float(water_depth),
            **({"slope": float(slope)} if slope else {}),
        }
    elif fields != "separated":
        raise InputError(f"fields={fields!r} is unknown. Choose from separated or pz.")
    layout = spreads(sources, receivers, spacing, seed if shuffle else None)
    line, points = len(layout[0].centre) == 1, source_type == "point"
    if source_type not in (None, "point", "line" if line else None):
        raise InputError(f"source_type={source_type!r} cannot apply. Give point, or leave it out.")
    if slope and not (line and depths and frequencies is None and not points):
        raise InputError('slope needs fields="pz", line sources on a line, and traces in time.')
    if frequencies is None:
        record = _record(samples, dt, fmax, peak)
        time = "time", dt * np.arange(samples)
        traces: Model = LayeredTraces(earth, *layout, points, record)
        traces = Wedge(earth, *layout, record, math.radians(slope)) if slope else traces
        return survey(traces, layout, time, peak, noise, seed, depths)
    if fmax is not None:
        raise InputError("fmax limits traces, and frequencies asks for spectra. Give only one.")
    hertz = _frequencies(frequencies)
    model = LayeredSpectra(earth, *layout, points, tuple(hertz.tolist()), peak)
    return survey(model, layout, ("frequency", hertz), peak, noise, seed, depths)


def node_survey(
    sources: ArrayLike = (41, 41),
    receivers: ArrayLike = (5, 5),
    *,
    spacing: float = 37.5,
    node_spacing: float = 200.0,
    samples: int = 128,
    dt: float = 0.02,
    fmax: float | None = None,
    peak: float = 7.0,
    water_depth: float = 200.0,
    slope: float = 0.0,
    bubble: float = 0.3,
    noise: float = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """Return a lazy survey of nodes under a carpet of shots, over an earth with lateral structure.

    Below a patchy seabed lie three rolling beds with sand bodies. Each reflects plane waves once,
    and all multiples of the sea surface follow. A selection models its nodes anew, so `.load()`
    what you use twice.

    Args:
        sources, receivers: A pair of counts `(nx, ny)`, or positions in metres as an array (n, 2).
        spacing, node_spacing: Metres between the shots and between the nodes of a grid.
        samples, dt, fmax, peak, water_depth, bubble, noise: As in `ocean_bottom`.
        slope: Degrees, up to 5 either way, by which the seabed deepens with x.
        seed: Of the earth and the noise.

    Returns:
        The variables of `ocean_bottom(fields="pz")`, and the response with the Ricker wavelet:
        `shaped` at the nodes, and `gathers` (source, virtual_source, time) below the shots.
    """
    sizes = {"spacing": spacing, "node_spacing": node_spacing, "water_depth": water_depth}
    _check(noise, seed, peak=peak, **sizes)
    _require("bubble", bubble)
    _require("slope", slope, -5)
    if bubble >= 1 or slope > 5:
        raise InputError("bubble must lie below 1, and slope within 5 degrees of level.")
    shots, nodes = spreads(sources, receivers, spacing)
    if len(shots.centre) == 1:
        raise InputError("A node survey covers an area. Give pairs of counts, or positions (n, 2).")
    nodes, basin = replace(nodes, spacing=node_spacing), Basin(math.tan(math.radians(slope)), seed)
    depth = water_depth - HEIGHT
    if min((depth + basin.gradient * each.positions[:, 0]).min() for each in (shots, nodes)) < 30:
        raise InputError("The water must be over 30 m deep throughout. Raise water_depth.")
    record = _record(samples, dt, fmax, peak)
    model = NodeGathers(basin, shots, nodes, record, depth, bubble, 1.2 / peak)
    depths = {"source_depth": SOURCE_DEPTH, "receiver_depth": depth, "water_depth": water_depth}
    depths |= {"slope": slope} if slope else {}
    time = "time", dt * np.arange(samples)
    return survey(model, (shots, nodes), time, peak, noise, seed, depths, shaped=True)


def rolling_spread(
    receivers: ArrayLike = (6, 2),
    *,
    node_spacing: float = 300.0,
    spacing: float = 25.0,
    line_spacing: float = 50.0,
    max_offset: float = 900.0,
    samples: int = 500,
    dt: float = 0.004,
    fmax: float | None = None,
    peak: float = 22.0,
    water_depth: float = 200.0,
    slope: float = 1.0,
    bubble: float = 0.3,
    tide: float = 0.0,
    water_change: float = 0.0,
    guns: int = 1,
    repeat: int = 0,
    change: float = 0.0,
    noise: float = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """Return a lazy survey of a production's shape: each node has the shots within `max_offset`.

    Sail lines run along x. They feather, their shots scatter by a few metres, and some misfire.

    Args:
        receivers: A pair of counts `(nx, ny)`, or positions in metres as an array (n, 2).
        node_spacing, spacing, line_spacing: Metres between nodes, shots and sail lines.
        max_offset: In metres. Traces beyond it are zero, and `write_segy` leaves them out.
        tide, water_change: Each sail line has its own sea level and velocity, within so many
            metres and m/s of the mean.
        guns: The number of arrays that fire in turn, each smaller than the last.
        repeat: Shoot the same earth again, for this time: with other shots, seas and noise, and
            with each node some 5 m from its place.
        change: The share by which the fourth bed, the reservoir, reflects less.
        samples, dt, fmax, peak, water_depth, slope, bubble, noise, seed: As in `node_survey`.

    Returns:
        The variables of `node_survey`. Its true responses lack the seabed's own reflection, which
        no trace samples, so only the score `later` has a meaning. `mirror` is laid out as
        `gathers`, and is the truth of mirror gathers. Each source has its true `tide`,
        `water_speed_change` and `shot_gun`.
    """
    sizes = {"node_spacing": node_spacing, "spacing": spacing, "line_spacing": line_spacing}
    _check(noise, seed, peak=peak, max_offset=max_offset, water_depth=water_depth, **sizes)
    _require("bubble", bubble)
    _require("slope", slope, -5)
    _require("tide", tide)
    _require("repeat", repeat, whole=True)
    _require("change", change, -1)
    _require("water_change", water_change)
    if bubble >= 1 or slope > 5:
        raise InputError("bubble must lie below 1, and slope within 5 degrees of level.")
    if tide > 10 or water_change > 50 or guns not in range(1, 7):
        raise InputError("tide may reach 10 m, water_change 50 m/s, and guns is a count up to 6.")
    nodes, gradient = spreads(receivers, receivers, node_spacing)[1], math.tan(math.radians(slope))
    if len(nodes.centre) == 1:
        raise InputError(
            "A node survey covers an area. Give a pair of counts, or positions (n, 2)."
        )
    shots = sail_lines(nodes.positions, max_offset, (spacing, line_spacing), seed)
    extent, luck = float(np.hypot(*shots.positions.T).max()), seed + _REPEATS * int(repeat)
    if repeat:
        steps = np.random.default_rng([luck, 3]).normal(0, _REPLACED, nodes.positions.shape)
        shots = sail_lines(nodes.positions, max_offset, (spacing, line_spacing), luck)
        nodes = replace(nodes, listed=(nodes.positions + steps).round(1).tobytes())
    if (water_depth + gradient * shots.positions[:, 0]).min() < 30:
        raise InputError("The water must be over 30 m deep throughout. Raise water_depth.")
    record, depth = _record(samples, dt, fmax, peak), water_depth - mirrors.HEIGHT
    weeks = mirrors.Weeks(line_spacing, tide, water_change, int(guns), luck)
    earth = depth, gradient, max_offset, bubble, seed
    model = mirrors.Mirrors(shots, nodes, record, *earth, weeks, extent, change)
    depths = {"source_depth": SOURCE_DEPTH, "receiver_depth": depth, "water_depth": water_depth}
    depths |= {"slope": slope, "max_offset": max_offset}
    time = "time", dt * np.arange(samples)
    truth = {name: ("source", values) for name, values in weeks.of(shots.positions).items()}
    made = survey(model, (shots, nodes), time, peak, noise, luck, depths, shaped=True, mirror=True)
    return made.assign(truth)


def subsalt(
    sources: int = 201,
    receivers: int = 151,
    *,
    spacing: float = 30.0,
    samples: int = 2001,
    dt: float = 0.004,
    fmax: float | None = None,
    peak: float = 15.0,
    noise: float = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """Return a lazy 2D survey with its receivers buried below salt, and its true response.

    `sources` and `receivers` count the points of two lines, and the earth scales with the longer
    one. With L its length, or 1 km if that is more, the receivers lie 0.3 L deep and four
    reflectors 0.12 L to 0.35 L below them. The waves include the ghost, the ringing of a shallow
    layer, and two orders of multiples between the target and a reflector above the receivers.

    The other arguments and the result are as for `ocean_bottom`. The first access to any value
    models the whole survey in each process, which takes about 40 s and 0.4 GB at the default size.
    So `.load()` it before you hand it to a cluster.
    """
    _check(noise, seed, spacing=spacing, peak=peak)
    _require("sources", sources, 1, whole=True)
    _require("receivers", receivers, 1, whole=True)
    layout = spreads(sources, receivers, spacing)
    model = Subsalt(*layout, _record(samples, dt, fmax, peak))
    return survey(model, layout, ("time", dt * np.arange(samples)), peak, noise, seed)


def _require(name: str, value: Any, least: float = 0, **kind: bool) -> None:
    if value is None:
        raise InputError(f"{name} must be a number, not None. Leave it out for the default.")
    check_number(name, value, least, **kind)


def _check(noise: float, seed: int, **positive: float) -> None:
    _require("noise", noise)
    _require("seed", seed, whole=True)
    for name, value in positive.items():
        _require(name, value, strict=True)


def _record(samples: int, dt: float, fmax: float | None, peak: float) -> Record:
    _require("samples", samples, 2, whole=True)
    _require("dt", dt, strict=True)
    check_number("fmax", fmax, strict=True)
    nyquist = 0.5 / dt
    for name, value in (("fmax", fmax), ("peak", peak)):
        if value is not None and value > nyquist:
            raise InputError(
                f"{name}={value} Hz is above the Nyquist frequency of dt={dt} s. Use at most "
                f"{nyquist:g} Hz, or a smaller dt (in seconds)."
            )
    return Record(int(samples), dt, fmax or min(3 * peak, nyquist), peak)


def _frequencies(frequencies: Any) -> np.ndarray:
    try:
        hertz = np.array(frequencies, float, ndmin=1)
    except (TypeError, ValueError):
        hertz = np.empty(0)
    if hertz.ndim > 1 or not hertz.size or not (np.isfinite(hertz) & (hertz >= 0)).all():
        raise InputError("frequencies must list one or more hertz from 0 up, such as [10.0, 20.0].")
    return hertz
