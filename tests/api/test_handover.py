"""Every output says how it was made, and has the headers that migration needs."""

import json
import shutil
import warnings

import numpy as np
import pytest
import segyio
from reference import opened
from segyio import TraceField as Word

import mdd_dask
from mdd_dask import InputError, synthetic
from mdd_dask.cli import main
from mdd_dask.io.location import Location
from mdd_dask.io.stores.store import Store, Variable
from mdd_dask.io.traces import history
from mdd_dask.io.traces.file import open_trace_file
from mdd_dask.io.traces.midpoints import default_grid
from mdd_dask.io.traces.writing import GatherFormat

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.MddWarning")
COUNT, STEP = 21, 25.0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A raw file on a slope of 4 degrees, its Zarr result, and that as SEG-Y and SU."""
    folder = tmp_path_factory.mktemp("handover")
    earth = {"water_depth": 120, "slope": 4, "delay": 0.12, "peak": 10}
    survey = synthetic.ocean_bottom(
        29, COUNT, spacing=STEP, samples=110, dt=0.012, fields="pz", **earth
    )
    synthetic.write_segy(survey, folder / "raw line.sgy")
    mdd_dask.run(
        folder / "raw line.sgy", folder / "out.zarr", fields="pz", fmax=25, source_type="line"
    )
    for name in ("out.sgy", "out.su"):
        mdd_dask.export(folder / "out.zarr", folder / name)
    return folder


def told(path, capsys):
    assert main(["info", str(path), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("name", ["out.zarr", "out.sgy", "out.su"])
def test_info_tells_inputs_options_and_verdict(folder, name, capsys):
    facts, summary = told(folder / name, capsys), mdd_dask.summarise(opened(folder / "out.zarr"))
    assert facts["inputs"] == str(folder / "raw line.sgy")
    assert facts["options"] == "fields=pz fmax=25 source_type=line"
    window, bands = facts["supports"].split("; ")
    assert summary.splitlines()[:3] == [
        f"verdict   {facts['verdict']}",
        f"supports  {window}",
        f"bands     {bands}",
    ]
    assert "verdict" not in told(folder / "raw line.sgy", capsys)


def test_the_headers_serve_migration(folder):
    result = opened(folder / "out.zarr")
    x = result["receiver_x"].values
    seabed = 120 + np.tan(np.radians(4)) * x
    with segyio.open(folder / "out.sgy", ignore_geometry=True) as file:
        assert b"OPTIONS: fields=pz fmax=25" in file.text[0]
        words = {n: file.attributes(n)[:].reshape(COUNT, COUNT) for n in map(int, Word.enums())}
        np.testing.assert_array_equal(
            file.trace.raw[:].reshape(COUNT, COUNT, -1).swapaxes(0, 1), result["reflectivity"]
        )
    assert (words[Word.ElevationScalar] == -100).all()
    for word, expected in {
        Word.ReceiverGroupElevation: 10 - seabed,
        Word.ReceiverDatumElevation: 10 - seabed,
        Word.SourceDepth: seabed[:, None] - 10,
        Word.SourceDatumElevation: 10 - seabed[:, None],
        Word.GroupWaterDepth: seabed,
        Word.SourceWaterDepth: seabed[:, None],
    }.items():
        assert abs(words[word] / 100 - expected).max() < 1.5, word
    np.testing.assert_allclose(words[Word.CDP_X] / 1000, (x + x[:, None]) / 2, atol=1e-3)
    np.testing.assert_array_equal(words[Word.CDP], 1 + np.add.outer(range(COUNT), range(COUNT)))


def test_a_moved_node_is_written_where_it_was_found(folder, tmp_path):
    store = Store(Location.of(shutil.copytree(folder / "out.zarr", tmp_path / "a.zarr")), "result")
    found = store.get("station_x") + 30 * (np.arange(COUNT) == 4)
    store.put({"node_x": Variable(("station",), found)})
    mdd_dask.export(tmp_path / "a.zarr", tmp_path / "a.sgy", virtual_sources=[4])
    with segyio.open(tmp_path / "a.sgy", ignore_geometry=True) as file:
        np.testing.assert_allclose(file.attributes(Word.GroupX)[:] / 1000, found)
        np.testing.assert_allclose(file.attributes(Word.SourceX)[:] / 1000, found[4])


@pytest.mark.parametrize("kind", ["SEGY", "SU"])
def test_obspy_reads_them_too(folder, kind):
    with warnings.catch_warnings(action="ignore"):
        import obspy

        name = {"SEGY": "out.sgy", "SU": "out.su"}[kind]
        stream = obspy.read(str(folder / name), kind, unpack_trace_headers=True)
    result, trace = opened(folder / "out.zarr"), stream[2 * COUNT + 5]
    header, depths = trace.stats[kind.lower()].trace_header, result["datum_depth"].values
    assert header.ensemble_number == 8
    assert header.source_depth_below_surface == round(100 * depths[2])
    assert header.receiver_group_elevation == -round(100 * depths[5])
    assert header.water_depth_at_group == round(100 * result["water_depth"].values[5])
    # SU keeps its own sampling words where SEG-Y has the midpoint.
    middle = 500 * result["receiver_x"].values[[2, 5]].sum() if kind == "SEGY" else 0
    assert header.x_coordinate_of_ensemble_position_of_this_trace == middle
    np.testing.assert_array_equal(trace.data, result["reflectivity"][5, 2])


def test_each_midpoint_of_an_area_has_one_number():
    cells = np.indices((5, 4)).reshape(2, -1).T
    points = 5e5 + (cells * [20.0, 30.0]) @ np.array([[0.8, 0.6], [-0.6, 0.8]])
    grid = default_grid(points, points[::3])
    inline, crossline = grid.lines((points[::3, None] + points) / 2)
    numbers = {"cdp": grid.cdp(inline, crossline), "inline": inline, "crossline": crossline}
    sums = (cells[::3, None] + cells).reshape(-1, 2)
    rows = np.column_stack([sums, *(each.ravel() for each in numbers.values())])
    assert (
        len(np.unique(rows, axis=0))
        == len(np.unique(sums, axis=0))
        == len(np.unique(numbers["cdp"]))
    )
    assert min(each.min() for each in numbers.values()) == 1


@pytest.mark.parametrize("kind", ["segy", "su"])
@pytest.mark.parametrize("length", [*range(64, 70), 142, 143, 144, 2000])
def test_any_text_fits_the_file_and_comes_back(kind, length, tmp_path):
    points = np.column_stack([np.arange(30.0), np.zeros(30)])
    said = {"verdict": "good: ø\n", "inputs": ("a b/ " * 400)[:length] + "z", "options": "+x=1"}
    form = GatherFormat(kind, points, points, 0.004, 0.0, 9, "0" * 16, history=said)
    pieces = [form.encode(first, np.ones((1, 30, 9), "f4")) for first in range(30)]
    (tmp_path / "out").write_bytes(b"".join([form.file_header(), *pieces]))
    found = history.read(open_trace_file(Location.of(tmp_path / "out")))
    assert (found["verdict"], found["options"]) == ("good: ??", "+x=1")
    if length < 500:
        assert found["inputs"] == said["inputs"]
    else:
        assert found["inputs"].startswith("a b/") and found["inputs"].endswith("b/ z")


def test_a_result_is_cut_and_shaped_without_a_solve(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        "mdd_dask.pipeline.receivers.line.factors", lambda *_: pytest.fail("solved")
    )
    how = {"virtual_sources": [7, 2], "tmax": 0.5, "ricker": 8}
    assert mdd_dask.export(folder / "out.zarr", tmp_path / "cut.zarr", **how).worked
    assert not mdd_dask.export(folder / "out.zarr", tmp_path / "cut.zarr", **how).worked
    whole, cut = opened(folder / "out.zarr"), opened(tmp_path / "cut.zarr")
    expected = mdd_dask.shape(whole, ricker=8).isel(virtual_source=[7, 2]).sel(time=slice(0.5))
    np.testing.assert_allclose(
        cut["reflectivity"], expected, atol=1e-6 * abs(expected).max().item()
    )
    assert cut.drop_dims(["virtual_source", "time"]).equals(
        whole.drop_dims(["virtual_source", "time"])
    )
    assert told(tmp_path / "cut.zarr", capsys)["options"].endswith(
        "ricker=8 tmax=0.5 virtual_sources=7,2"
    )
    with pytest.raises(InputError, match="shaped by a wavelet already"):
        mdd_dask.export(tmp_path / "cut.zarr", tmp_path / "again.sgy", ricker=8)


def test_the_prediction_is_drawn_from_a_raw_file(folder):
    raw, result = folder / "raw line.sgy", opened(folder / "out.zarr")
    figure = mdd_dask.plot.prediction(raw, raw, result, fields="pz")
    left = float(figure.axes[1].get_title().removeprefix("Difference (").removesuffix("%)"))
    kept = result["example_up"] - result["example_predicted"]
    assert left < 25
    assert np.linalg.norm(kept) < 0.1 * np.linalg.norm(result["example_up"])


def test_credentials_stay_out_of_the_record():
    from mdd_dask.options.requests import Run
    from mdd_dask.pipeline import record

    how = {"storage_options": {"key": "hidden"}, "weights": "s3://me:hidden@bucket/w.txt"}
    given = record.given(Run("a", "b", "c", sources=np.zeros((99, 2)), workers=2, **how))
    assert given == {"weights": "s3://bucket/w.txt", "sources": "array(99x2)"}
