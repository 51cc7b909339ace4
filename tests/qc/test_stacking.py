"""Stacks of gathers whose reflections are known: exactly in one velocity, and by rays in layers."""

import numpy as np
import pytest
import xarray as xr

import mdd_dask
from mdd_dask import InputError
from mdd_dask.api.sections import velocities_of
from mdd_dask.options.requests import Stack
from mdd_dask.pipeline import stack as tasks
from mdd_dask.qc.sections import IN_GATHER, Sections

WATER, DT, SAMPLES, ORIGIN = 1500.0, 0.008, 220, np.array([431_000.0, 6_420_000.0])
OMEGA = 2 * np.pi * np.fft.rfftfreq(2 * SAMPLES, DT)
NODES = 200.0 * (np.indices((2, 2)).reshape(2, -1).T - 0.5)
SHOTS = 50.0 * (np.indices((29, 29)).reshape(2, -1).T - 14)
# Each node has its own depth, which the stack must take out.
DEPTHS = 200 + 0.05 * NODES[:, 0]


def result_of(spectra, gathers_at):
    """Return a result with (shot, node, frequency) `spectra`."""
    traces = np.fft.irfft(spectra * np.exp(-0.04j * OMEGA))[..., :SAMPLES] / DT
    depths = DEPTHS[np.linalg.norm(SHOTS[:, None] - NODES, axis=2).argmin(axis=1)]
    data = {
        "reflectivity": (("receiver", "virtual_source", "time"), traces.astype("f4")),
        **dict.fromkeys(("datum_depth", "water_depth"), ("receiver", depths)),
        **dict.fromkeys(("rank", "energy"), ("frequency", [1])),
        "band": ("edge", [1.0, 55.0]),
        "supported_offset": 700.0,
    }
    axes = {"time": DT * np.arange(SAMPLES) - 0.04, "frequency": [18.0]}
    for dim, points in (("receiver", SHOTS + ORIGIN), ("virtual_source", NODES + ORIGIN)):
        axes |= {f"{dim}_x": (dim, points[:, 0]), f"{dim}_y": (dim, points[:, 1])}
    return xr.Dataset(data, axes, {"dt": DT, "gathers_at": gathers_at, "job": "test"})


def over_beds(beds, gathers_at):
    """Return the field `-2 r dG/dz` of the images in some beds of a depth and a coefficient."""
    spectra, offsets = 0, np.linalg.norm(SHOTS[:, None] - NODES, axis=2)[..., None]
    for depth, coefficient in beds:
        rise = (2 * depth + DEPTHS if gathers_at == "mirror" else 2 * (depth - DEPTHS))[:, None]
        way = np.hypot(offsets, rise)
        green = np.exp(-1j * OMEGA * way / WATER) / (4 * np.pi * way)
        size = coefficient(SHOTS[:, None] + (NODES - SHOTS[:, None]) * depth / rise)[..., None]
        spectra = spectra + 2 * size * rise / way * (1j * OMEGA / WATER + 1 / way) * green
    return result_of(spectra, gathers_at)


def level(coefficient):
    return lambda points: coefficient + 0 * points[..., 0]


@pytest.mark.parametrize("gathers_at", ["shots", "mirror"])
def test_beds_stack_at_their_times_with_their_coefficients(gathers_at):
    result = over_beds([(480, level(0.1)), (720, level(-0.05))], gathers_at)
    cube = mdd_dask.stack(result, velocities=[(1.0, WATER)]).compute()
    near = np.hypot(cube["cdp_x"] - ORIGIN[0], cube["cdp_y"] - ORIGIN[1]) < 150
    traces = cube["stack"].values[(near & (cube["fold"] > 1)).values]
    assert len(traces) > 50
    np.testing.assert_allclose(cube["time"].values[traces.argmax(axis=1)], 0.64)
    np.testing.assert_allclose(cube["time"].values[traces.argmin(axis=1)], 0.96)
    np.testing.assert_allclose(np.median(traces[:, [80, 120]], axis=0), [0.1, -0.05], rtol=0.03)


def test_mirror_gathers_put_an_edge_where_it_lies():
    """By midpoints, the far node's traces would move it by 45 m."""
    result = over_beds([(240, lambda points: 0.1 * (points[..., 0] > 250))], "mirror")
    cube = mdd_dask.stack(result, velocities=[(1.0, WATER)])
    bed, x = cube["stack"].sel(time=0.32, method="nearest").values, cube["cdp_x"].values - ORIGIN[0]
    assert abs(bed[x < 230]).max() < 1e-3
    assert bed[(x > 270) & (x < 320)].max() == pytest.approx(0.1, rel=0.1)


def test_slabs_and_chunks_change_nothing(monkeypatch):
    result, how = over_beds([(480, level(0.1))], "mirror"), {"velocities": [(1.0, WATER)]}
    result = result.isel(virtual_source=[0, 3])
    result["reflectivity"][:100, 0] = np.nan
    how["bin_grid"] = [*ORIGIN, 30, 50, -50, 1001, 2001]
    whole = mdd_dask.stack(result, **how).compute()
    monkeypatch.setattr(tasks, "_SLAB", 30_000)
    parts = mdd_dask.stack(result.chunk(receiver=300), **how)
    assert len(parts.chunksizes["inline"]) > 2
    xr.testing.assert_allclose(parts.compute(), whole, atol=1e-6)
    centre = whole.sel(inline=1001, crossline=2001)
    assert [centre["cdp_x"], centre["cdp_y"]] == pytest.approx(ORIGIN)


def test_the_scan_finds_the_velocities_of_layers_and_passes_over_a_multiple():
    speeds, bottoms = np.array([1700.0, 2100, 2700]), np.array([520.0, 850, 1350])
    spectra, slowness = np.zeros((len(SHOTS), 4, len(OMEGA)), complex), np.linspace(0, 0.99, 400)
    for node, depth in enumerate(DEPTHS):
        offsets, ways = np.linalg.norm(SHOTS - NODES[node], axis=1), np.diff(bottoms, prepend=depth)
        for n in (1, 2, 3):
            sines = np.outer(slowness / speeds[n - 1], speeds[:n])
            legs = 2 * ways[:n] / np.sqrt(1 - sines**2)
            times = np.interp(offsets, (legs * sines).sum(axis=1), (legs / speeds[:n]).sum(axis=1))
            spectra[:, node] += 1j * OMEGA * np.exp(-1j * np.outer(times, OMEGA)) / n
        echo = np.hypot(offsets / 1400, 0.87)
        spectra[:, node] += 0.3j * OMEGA * np.exp(-1j * np.outer(echo, OMEGA))
    found = mdd_dask.stack(result_of(spectra, "shots"))["velocity"]
    layers, lasting = np.append(WATER, speeds), 2 * np.diff([0, 200, *bottoms]) / [WATER, *speeds]
    true = np.sqrt(np.cumsum(layers**2 * lasting) / np.cumsum(lasting))
    np.testing.assert_allclose(np.interp(np.cumsum(lasting), found["time"], found), true, rtol=0.02)


@pytest.mark.parametrize(
    "text",
    [
        "0.5 1600\n1.25 2100\n",
        "Survey A\n\nVrms (km/s);TWT (ms)\n2,1;1250\n1,6;500\n",
        "cdp,time,velocity\r\n7,500,1600\r\n7,1250,2100\r\n",
        "t0 [s]\tv_nmo [ft/s]\n0.5\t5249.34\n1.25\t6889.76\n",
    ],
)
def test_a_table_of_velocities_is_read_however_it_was_typed(text, tmp_path):
    (tmp_path / "v.txt").write_text(text)
    found = velocities_of(Stack("result.zarr", velocities=tmp_path / "v.txt"))
    np.testing.assert_allclose([found.times, found.speeds], [[0.5, 1.25], [1600, 2100]], rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1600 0.5\n2100 1250\n", "no earth"),
        ("0.5 1600\n0.5 1700\n", "each time once"),
        ("1.0 2500\n1.1 1800\n", "no layer"),
        ("1500\n1600\n", "two columns"),
        ("time,vint\n0.5,1600\n", "Cannot tell which"),
    ],
)
def test_a_table_that_is_no_velocity_function_is_refused_before_any_work(text, words, tmp_path):
    (tmp_path / "v.txt").write_text(text)
    how = {"velocities": tmp_path / "v.txt", "report": tmp_path / "r.html"}
    with pytest.raises(InputError, match=words):
        mdd_dask.run("absent.su", "absent.su", tmp_path / "out.su", **how)


def test_a_production_survey_keeps_no_more_traces_than_a_small_one():
    nodes = 300.0 * np.indices((45, 45)).reshape(2, -1).T
    around = (np.indices((41, 21)).reshape(2, -1).T - [20, 10]) * [50.0, 100.0]
    plan = Sections.of(nodes, lambda n: nodes[n] + around, 1000)
    stacked = plan.bins != IN_GATHER
    assert len(plan.centres) <= 144 and set(np.bincount(plan.bins[stacked])) <= {7, 8}
    midpoints = nodes[plan.anchors] + around[plan.partners] / 2
    assert np.hypot(*(midpoints[stacked] - plan.centres[plan.bins[stacked]]).T).max() <= 30
    assert np.ptp(plan.centres[plan.lines == 0], axis=0) == pytest.approx([4260, 0], abs=70)
