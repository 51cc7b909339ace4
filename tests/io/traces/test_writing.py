"""SEG-Y and SU output, as segyio reads it."""

import pickle

import numpy as np
import pytest
import rewrites
import segyio
from segyio import TraceField

from mdd_dask.errors import InputError
from mdd_dask.io.inputs.opening import open_survey
from mdd_dask.io.location import Location
from mdd_dask.io.traces import nodes
from mdd_dask.io.traces.signature import read_job
from mdd_dask.io.traces.writing import GatherFormat
from mdd_dask.options.reading import Reading

JOB = "0123456789abcdef"
LINE = rewrites.on_x(12.4 * np.arange(5) - 20)
GATHERS = np.random.default_rng(0).standard_normal((3, 5, 20)).astype(np.float32)


def write(path, kind, points=LINE, dt=0.004, t0=-0.012):
    form = pickle.loads(pickle.dumps(GatherFormat(kind, points, points[1:4], dt, t0, 20, JOB)))
    pieces = form.file_header(), form.encode(0, GATHERS[:2]), form.encode(2, GATHERS[2:])
    path.write_bytes(b"".join(pieces))
    assert path.stat().st_size == form.nbytes
    if kind == "su":
        return segyio.su.open(path, ignore_geometry=True, endian="little")
    return segyio.open(path, ignore_geometry=True)


@pytest.mark.parametrize("kind", ["segy", "su"])
@pytest.mark.parametrize("points", [LINE, rewrites.to_utm(LINE, 40)])
def test_positions_and_samples(kind, points, tmp_path):
    with write(tmp_path / "out", kind, points) as file:
        column = {
            byte: file.attributes(byte)[:].reshape(3, 5) for byte in (9, 13, 37, 73, 77, 81, 85)
        }
        unit = -1 / file.header[0][TraceField.SourceGroupScalar]
        assert np.array_equal(file.trace.raw[:], GATHERS.reshape(15, 20))
    assert np.allclose(np.dstack([column[73], column[77]]) * unit, points[1:4, None], 0, 0.0051)
    assert np.allclose(np.dstack([column[81], column[85]]) * unit, points, 0, 0.0051)
    assert column[37][1].tolist() == [-25, -12, 0, 12, 25]
    assert (column[9][:, 0].tolist(), column[13][0].tolist()) == ([1, 2, 3], [1, 2, 3, 4, 5])
    assert read_job(Location.of(tmp_path / "out")) == JOB


@pytest.mark.parametrize("kind", ["segy", "su"])
@pytest.mark.parametrize(
    ("dt", "lead"), [(0.004, 3), (0.0005, 3), (0.00025, 7), (0.000125, 1), (0.000125, 301)]
)
def test_every_sample_keeps_its_time(kind, dt, lead, tmp_path):
    with write(tmp_path / "out", kind, dt=dt, t0=-lead * dt) as file:
        times, trace = file.samples / 1e3, file.trace[0].copy()
    assert np.allclose(times[-20:], dt * (np.arange(20) - lead), 0, 1e-7)
    assert np.array_equal(trace[-20:], GATHERS[0, 0])
    assert not trace[:-20].any()
    field = open_survey(tmp_path / "out", tmp_path / "out", Reading()).down
    assert (field.dt, field.t0) == pytest.approx((dt, times[0]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"samples": 40000}, "32767 samples"),
        ({"dt": 1 / 3000}, "whole microseconds"),
        ({"dt": 0.05}, "whole microseconds"),
        ({"t0": -40.0}, "first sample"),
        ({"receivers": LINE + 1e10}, "coordinate"),
    ],
)
def test_what_the_format_cannot_hold(change, cause):
    usual = {"receivers": LINE, "virtual_sources": LINE, "dt": 0.004, "t0": -0.008, "samples": 9}
    with pytest.raises(InputError, match=cause):
        GatherFormat("segy", job=JOB, **usual | change)


@pytest.mark.parametrize("content", [None, b"", b"text", rewrites.encode(rewrites.small(), "segy")])
def test_other_files_have_no_job(content, tmp_path):
    if content is not None:
        (tmp_path / "other").write_bytes(content)
    assert read_job(Location.of(tmp_path / "other")) is None


@pytest.mark.parametrize(("kind", "start"), [("segy", 3600), ("su", 0)])
def test_the_signature_keeps_to_the_unassigned_bytes(kind, start, tmp_path):
    write(tmp_path / "out", kind).close()
    traces = np.fromfile(tmp_path / "out", np.uint8, offset=start).reshape(15, -1)
    assert not traces[:, 224:232].any()
    marks = [trace[232:240].tobytes() for trace in traces]
    assert marks == ([b"MDD\x02\x01\x23\x45\x67", b"MDD\x02\x89\xab\xcd\xef"] * 8)[:15]
    traces[:, 224:240] = list(b"MDDDASK\x01" + bytes.fromhex(JOB))
    (tmp_path / "old").write_bytes(bytes(start) + traces.tobytes())
    assert read_job(Location.of(tmp_path / "old")) == JOB


def test_a_lone_trace_tells_half_of_its_job(tmp_path):
    form = GatherFormat("su", LINE[:1], LINE[:1], 0.004, 0.0, 20, JOB)
    form.encode(0, GATHERS[:1, :1]).tofile(tmp_path / "out")
    assert read_job(Location.of(tmp_path / "out")) == JOB[:8]


def words(form, gathers, *places):
    """Return the (gather, trace) values of the four-byte words at some `places`."""
    raw = form.encode(0, gathers).reshape(*gathers.shape[:2], -1)
    kind = ">i4" if form.kind == "segy" else "<i4"
    return [raw[..., at - 1 : at + 3].copy().view(kind)[..., 0] for at in places]


def test_the_delay_needs_no_scalar(tmp_path):
    with write(tmp_path / "out", "segy", dt=0.0005, t0=-0.0555) as file:
        assert (file.header[0][109], file.header[0][215]) == (-56, 1)


@pytest.mark.parametrize("kind", ["segy", "su"])
def test_traces_without_samples_are_dead(kind, tmp_path, monkeypatch):
    gathers = GATHERS.copy()
    gathers[1], gathers[0, 2], gathers[2, 3] = 0, np.nan, -abs(gathers[2, 3])
    monkeypatch.setitem(globals(), "GATHERS", gathers)
    with write(tmp_path / "out", kind) as file:
        assert np.flatnonzero(file.attributes(29)[:] == 2).tolist() == [2, 5, 6, 7, 8, 9]
        assert np.count_nonzero(file.attributes(29)[:] == 1) == 9
        assert not file.trace[2].any()


@pytest.mark.parametrize("count", [2, 9])
@pytest.mark.parametrize("azimuth", [0, 40])
def test_a_source_between_receivers_fills_consecutive_bins(count, azimuth):
    line = rewrites.to_utm(rewrites.on_x(12.5 * np.arange(count)), azimuth).round(2)
    source = line[:2].mean(axis=0, keepdims=True).round(2)
    form = GatherFormat("segy", line, source, 0.004, 0.0, 1, JOB)
    cdp, x, y = words(form, np.ones((1, count, 1)), 21, 181, 185)
    assert cdp[0].tolist() == list(range(2, count + 2))
    centres = line[0] + (cdp[0, :, None] - 1) * (line[-1] - line[0]) / (2 * count - 2)
    np.testing.assert_allclose(np.column_stack([x[0], y[0]]) / 100, centres, atol=0.02)


def test_each_bin_of_an_area_has_one_place_near_its_midpoints():
    cells = np.indices((6, 5)).reshape(2, -1).T * [20.0, 30.0]
    points = cells + np.random.default_rng(0).uniform(-1, 1, cells.shape)
    form = GatherFormat("segy", points, points, 0.004, 0.0, 1, JOB)
    found = np.dstack(words(form, np.ones((30, 30, 1)), 21, 181, 185))
    assert len(np.unique(found.reshape(-1, 3), axis=0)) == len(np.unique(found[..., 0])) == 11 * 9
    assert abs(found[..., 1:] / 1000 - (points[:, None] + points) / 2).max() < 3


@pytest.mark.parametrize("kind", ["segy", "su"])
@pytest.mark.parametrize("attributes", [{}, {"gathers_at": "shots"}, {"grid": 12.4}])
def test_a_node_lies_where_it_was_found(kind, attributes):
    stated, shift = LINE[:, 0], np.array([0, 0, 30, 0, 0])
    values = {"station_x": stated, "node_x": stated + shift, "station_y": 0 * stated}
    moves = nodes.moves(attributes, values | {"node_y": 0 * stated}, LINE, LINE[1:4])
    form = GatherFormat(kind, LINE, LINE[1:4], 0.004, 0.0, 20, JOB, moves=moves)
    source, receiver, offset, *beside = words(form, GATHERS, 73, 81, 37, 125, 133)
    np.testing.assert_allclose(source[:, 0] / 1000, (stated + shift * bool(moves))[1:4])
    np.testing.assert_allclose(receiver[0] / 1000, stated + shift * (not attributes))
    np.testing.assert_allclose(offset, (receiver - source) / 1000, atol=0.5)
    assert (moves is None) == ("grid" in attributes)
    if moves:
        np.testing.assert_allclose(beside[0][:, 0] / 1000, stated[1:4])
        np.testing.assert_allclose(beside[1][0] / 1000, stated)
        assert kind == "su" or "BYTES 125-132" in form.file_header().decode("cp037")
