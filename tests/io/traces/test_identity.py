"""An output keeps the headers, the numbers and the order of its input."""

import shutil

import numpy as np
import pytest
import rewrites
import segyio
import xarray as xr
from reference import spike_survey

import mdd_dask
from mdd_dask import InputError, StoreError, synthetic
from mdd_dask.cli import main
from mdd_dask.io.inputs.opening import open_survey
from mdd_dask.io.stores import output
from mdd_dask.io.stores.headers import InputHeaders
from mdd_dask.io.traces.at_shots import AtShotsFormat
from mdd_dask.io.traces.nodes import Moves
from mdd_dask.options.reading import Reading
from mdd_dask.survey.recording import Packed

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
SHAPE = {"spacing": 40, "line_spacing": 40, "max_offset": 280, "water_depth": 100}
SHAPE |= {"samples": 48, "dt": 0.016, "peak": 8}
SOLVE = {"method": "updown", "gathers_at": "shots", "progress": False}
READ = {"fields": "pz", "conditioning": False, "fmax": 14}
# From west to east, which is not the order of their files.
NODES = 1013, 1007, 1010
OURS = (1, 8), (21, 24), (29, 30), (41, 44), (49, 60), (105, 110), (115, 124), (169, 170)
OURS += (181, 188), (215, 216), (225, 240)


def traces_of(path, start=3600, order=">"):
    samples = int(np.fromfile(path, f"{order}i2", 1, offset=start + 114)[0])
    return np.fromfile(path, np.uint8, offset=start).reshape(-1, 240 + 4 * samples)


def word(traces, byte, kind=">i4"):
    return traces[:, byte - 1 : byte - 1 + np.dtype(kind).itemsize].view(kind)[:, 0]


def unsigned(traces):
    return np.delete(traces, np.r_[:8, 232:240], axis=1)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """Return a folder with stores and outputs but no input, and the input's pressure traces."""
    folder, rng, given = tmp_path_factory.mktemp("identity"), np.random.default_rng(0), {}
    synthetic.write_segy(synthetic.rolling_spread((3, 1), **SHAPE), nodes := folder / "nodes")
    for path, number in zip(sorted(nodes.iterdir()), NODES, strict=True):
        head, traces = path.read_bytes()[:3600], traces_of(path)
        traces = traces.reshape(-1, 2, traces.shape[1])[::-1].reshape(traces.shape)
        word(traces, 13)[:], word(traces, 17)[:] = 1, word(traces, 9) + 7000
        word(traces, 189)[:] = 500 + word(traces, 77) // 40000
        traces[:, 196:214] = rng.integers(256, size=(len(traces), 18))
        (nodes / f"day2_node{number}.sgy").write_bytes(head + traces.tobytes())
        given[number] = traces[::2]
        path.unlink()
    mdd_dask.run(nodes, folder / "run.sgy", work=folder / "work", **SOLVE | READ)
    shutil.rmtree(nodes)
    mdd_dask.export(folder / "work/solution.zarr", folder / "result.zarr")
    return folder, np.concatenate([given[number] for number in sorted(given)])


def test_each_trace_keeps_its_header_and_its_place(solved):
    folder, given = solved
    written, kept = traces_of(folder / "run.sgy"), np.ones(240, bool)
    for first, last in OURS:
        kept[first - 1 : last] = False
    assert np.array_equal(written[:, :240][:, kept], given[:, :240][:, kept])
    result = xr.open_zarr(folder / "result.zarr", consolidated=False).load()
    assert result["virtual_source_number"].values.tolist() == list(NODES)
    assert np.array_equal(result["shot_point"], result["shot_record"] + 7000)
    gather = result["reflectivity"].swap_dims(virtual_source="virtual_source_number")
    gather = gather.swap_dims(receiver="receiver_number").sel(virtual_source_number=1007)
    first = written[: int(gather.notnull().all("time").sum())]
    assert np.array_equal(first[:, 240:].view(">f4"), gather.sel(receiver_number=word(first, 9)))
    with segyio.open(folder / "run.sgy", ignore_geometry=True) as file:
        assert file.header[0][segyio.su.sdepth] == -file.header[0][segyio.su.gelev] > 9000
        text = file.text[0].decode()
    assert "INLINE: 225-228. CROSSLINE: 229-232" in text and "GRID ORIGIN X" in text
    assert "source signature and source ghost are removed" in text


def test_every_stage_hands_the_headers_on(solved, tmp_path):
    folder, expected = solved[0], unsigned(traces_of(solved[0] / "run.sgy"))
    mdd_dask.solve(folder / "work/survey.zarr", tmp_path / "again.zarr", **SOLVE)
    for n, store in enumerate((tmp_path / "again.zarr", folder / "result.zarr")):
        mdd_dask.export(store, tmp_path / f"{n}.sgy")
        assert np.array_equal(unsigned(traces_of(tmp_path / f"{n}.sgy")), expected)
    (tmp_path / "again.zarr/headers/1.bin").write_bytes(b"damage")
    with pytest.raises(StoreError, match=r"1\.bin is damaged"):
        mdd_dask.export(tmp_path / "again.zarr", tmp_path / "out.su")
    mdd_dask.solve(folder / "work/survey.zarr", tmp_path / "again.zarr", **SOLVE)
    mdd_dask.export(tmp_path / "again.zarr", tmp_path / "out.su")
    with segyio.su.open(tmp_path / "out.su", ignore_geometry=True, endian="little") as file:
        for byte in (9, 17, 73, 189):
            assert np.array_equal(file.attributes(byte)[:], word(solved[1], byte))


def test_one_file_for_each_node_goes_on_where_it_stopped(solved, tmp_path, monkeypatch):
    result, write = solved[0] / "result.zarr", output.NodeFiles.write

    def failing(self, piece, *more):
        if piece == 2:
            raise StoreError("The disk is full.")
        write(self, piece, *more)

    with monkeypatch.context() as patch:
        patch.setattr(output.NodeFiles, "write", failing)
        with pytest.raises(StoreError, match="finished are kept"):
            mdd_dask.export(result, tmp_path / "node.sgy", per_node=True)
    before = (tmp_path / "node_1013.sgy").stat().st_mtime_ns
    assert main(["export", str(result), str(tmp_path / "node.sgy"), "--per-node"]) == 0
    files = sorted(tmp_path.iterdir())
    assert [file.name for file in files] == [f"node_{number}.sgy" for number in sorted(NODES)]
    assert files[2].stat().st_mtime_ns == before
    joined = np.concatenate(list(map(traces_of, files)))
    assert np.array_equal(unsigned(joined), unsigned(traces_of(solved[0] / "run.sgy")))
    with segyio.open(files[2], ignore_geometry=True) as file:
        assert b"GATHER OF NODE 1013" in file.text[0] and file.header[0][1] == 1
    assert not mdd_dask.export(result, tmp_path / "node.sgy", per_node=True).worked
    with pytest.raises(StoreError, match="another job"):
        mdd_dask.export(result, tmp_path / "node.sgy", per_node=True, tmax=0.3)
    with pytest.raises(InputError, match="only to SEG-Y and SU"):
        mdd_dask.export(result, tmp_path / "node.zarr", per_node=True)


def test_a_user_s_grid_takes_the_usual_words_and_moves_the_sail_line(solved, tmp_path):
    grid = "-1000,-2000,0,12.5,-25,1001,2001"
    mdd_dask.export(solved[0] / "result.zarr", tmp_path / "out.zarr", bin_grid=grid)
    mdd_dask.export(tmp_path / "out.zarr", tmp_path / "out.sgy")
    traces = traces_of(tmp_path / "out.sgy")
    x, y = ((word(traces, at) + word(traces, at + 8)) / 2000 for at in (73, 77))
    assert abs((word(traces, 189) - 1001) * 25 - 1000 - x).max() <= 12.9
    assert abs((word(traces, 193) - 2001) * 12.5 - 2000 - y).max() <= 6.5
    assert np.array_equal(word(traces, 225), word(solved[1], 189))
    text = (tmp_path / "out.sgy").read_bytes()[:3200].decode("cp037")
    for said in ("189-196 AT 225-232", "X -1000.00 Y -2000.00: INLINE 1001", "AZIMUTH 0.0000"):
        assert said in text


@pytest.mark.parametrize("order", ["by shot", "by node"])
def test_gathers_on_a_line_keep_the_words_of_their_two_stations(order, tmp_path):
    numbers, inputs = np.array([17, 16, 15, 14, 19]), []
    for name, cube in zip("du", spike_survey(20, 5, samples=24, symmetric=True), strict=False):
        places = rewrites.on_x(7.0 * np.arange(20)), rewrites.on_x(10.0 * np.arange(5))
        traces = rewrites.Traces.of(cube.astype("f4"), *places, 0.004)
        traces = traces.receiver_sorted() if order == "by node" else traces
        own = numbers[traces.channels - 1]
        words = {13: ("i4", own), 101: ("i2", 2 * own), 189: ("i4", 300 + own)}
        words |= {205: ("i4", traces.records), 215: ("i2", 0 * own)}
        inputs.append(tmp_path / f"{name}.su")
        inputs[-1].write_bytes(rewrites.encode(traces, words=words))
    how = {"conditioning": False, "progress": False}
    mdd_dask.run(*inputs, tmp_path / "run.sgy", damping=1e-3, **how)
    mdd_dask.ingest(*inputs, tmp_path / "survey.zarr", **how)
    for each in inputs:
        each.unlink()
    mdd_dask.solve(tmp_path / "survey.zarr", tmp_path / "solution.zarr", damping=1e-3, **how)
    mdd_dask.export(tmp_path / "solution.zarr", tmp_path / "result.zarr")
    mdd_dask.export(tmp_path / "result.zarr", tmp_path / "staged.sgy")
    result = xr.open_zarr(tmp_path / "result.zarr", consolidated=False)["reflectivity"]
    turn = np.arange(5) if order == "by node" else np.argsort(numbers)
    sources, receivers = np.repeat(numbers[turn], 5), np.tile(numbers[turn], 5)
    for traces in map(traces_of, (tmp_path / "run.sgy", tmp_path / "staged.sgy")):
        found = [word(traces, at) for at in (9, 13, 189, 205)]
        assert np.array_equal(found, [sources, receivers, 300 + receivers, 0 * sources])
        assert np.array_equal([word(traces, at, ">i2") / 2 for at in (99, 101)], found[:2])
        assert np.array_equal(word(traces, 81), 10000 * np.tile(turn, 5))
        expected = result.values[np.ix_(turn, turn)].swapaxes(0, 1).reshape(25, -1)
        np.testing.assert_allclose(
            traces[:, 240:].view(">f4"), expected, atol=1e-3 * expected.max()
        )


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("kind", ["plain", "feet", "node as source"])
def test_the_words_that_we_own(kind, mirror, tmp_path):
    traces, feet = rewrites.small().in_utm(20), 0.3048 if kind == "feet" else 1
    shots, node = traces.sources[::10], traces.receivers[3:4]
    depths = {41: -80, 49: 6, 65: 81}
    if turned := kind == "node as source":
        traces = rewrites.replace(traces, sources=traces.receivers, receivers=traces.sources)
        depths = {41: -6, 49: 80, 61: 81}
    words = {at: ("i4", round(10 * metres / feet)) for at, metres in depths.items()}
    words |= {69: ("i2", -10), 99: ("i2", 120), 215: ("i2", -10), 21: ("i4", 77)}
    words |= {233: ("i4", 4242), 125: ("i4", 5)}
    path = tmp_path / "in.sgy"
    path.write_bytes(rewrites.encode(traces, "segy", scalar=-10, feet=kind == "feet", words=words))
    headers = InputHeaders.of(open_survey(path, path, Reading()), Reading())
    depth, moves = np.full(6, 79.0), Moves(0 * shots, np.array([[4.0, -2.0]]))
    more = {"datum_depth": depth, "water_depth": depth + 1, "moves": moves, "mirror": mirror}
    more |= {"members": [Packed.of(np.arange(6))], "roster": headers.roster}
    form = AtShotsFormat("segy", shots, node, 0.004, 0.0, 2, "0" * 16, **more)
    (gather,) = headers.unread(np.array([3]))()
    out = form.encode(0, np.ones((1, 6, 2)), gather).reshape(6, -1)
    units = {at: -word(out, at, ">i2") for at in (69, 71)}
    assert units[69][0] == units[71][0] == (100 if kind == "feet" else 10)
    at_shots, at_node = (81, 73) if turned else (73, 81)
    np.testing.assert_allclose(word(out, at_shots) / units[71], shots[:, 0], 0, 0.06)
    np.testing.assert_allclose(word(out, at_node) / units[71], node[0, 0] + 4, 0, 0.06)
    found = [word(out, 49)[0] / units[69][0], -word(out, 41)[0] / units[69][0]]
    assert found[:: -1 if turned else 1] == ([0, -79] if mirror else [79, 79])
    assert [word(out, 99, ">i2")[0], *(word(out, at)[0] for at in (21, 125, 225))] == [
        12,
        77,
        5,
        4242,
    ]
    assert "BYTES 233-240 AT 225-232" in form.file_header().decode("cp037")


def test_separated_fields_hand_numbers_and_words_on(tmp_path):
    survey = synthetic.ocean_bottom(13, 9, fields="pz", samples=48, dt=0.016, peak=8)
    synthetic.write_segy(survey, raw := tmp_path / "raw.sgy")
    traces = traces_of(raw)
    word(traces, 205)[:] = 40 + (word(traces, 13) + 1) // 2
    raw.write_bytes(raw.read_bytes()[:3600] + traces.tobytes())
    how = {"conditioning": False, "fmax": 14, "skip": "geophone", "source_type": "line"}
    fields = mdd_dask.separate(raw, out=tmp_path / "fields.zarr", **how)
    assert fields["node_number"].values.tolist() == [*range(1, 18, 2)]
    assert fields["source_record"].values.tolist() == [*range(1, 14)]
    mdd_dask.run(tmp_path / "fields.zarr", tmp_path / "out.sgy", conditioning=False, damping=1e-2)
    written = traces_of(tmp_path / "out.sgy")
    assert np.array_equal(word(written, 13), np.tile(fields["node_number"], 9))
    assert np.array_equal(word(written, 205), np.tile(np.arange(41, 50), 9))


def test_messages_name_a_node_by_its_number(solved):
    result = xr.open_zarr(solved[0] / "result.zarr", consolidated=False).load()
    result["node_left_out"][0] = 1
    assert "Left out node 1013 at" in mdd_dask.summarise(result)
