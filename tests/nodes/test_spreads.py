"""Node files of a production's shape: a rolling spread under sail lines that alias."""

import shutil
import warnings

import numpy as np
import pytest
import segyio
from reference import decibels, opened

import mdd_dask
from mdd_dask import InputError, plot, synthetic
from mdd_dask.cli import main
from mdd_dask.io.traces import receiver_gathers
from mdd_dask.pipeline.nodes import compress

pytestmark = pytest.mark.filterwarnings("ignore:The result is")
SHAPE = {"spacing": 40, "line_spacing": 80, "max_offset": 700, "water_depth": 130, "slope": 1.0}
SHAPE |= {"samples": 150, "dt": 0.012, "peak": 10, "noise": 0.003}
AT_SHOTS = {"fields": "pz", "gathers_at": "shots", "progress": False}
# Tests of how files are read and resumed need no wide band.
NARROW = {"fmax": 9}
STRIDE = 240 + 4 * SHAPE["samples"]


@pytest.fixture(scope="module")
def survey():
    return synthetic.rolling_spread((6, 2), **SHAPE)


@pytest.fixture(scope="module")
def folder(survey, tmp_path_factory):
    synthetic.write_segy(survey, nodes := tmp_path_factory.mktemp("rolling") / "nodes")
    return nodes


def run(folder, out, **options):
    mdd_dask.run(folder, out, **AT_SHOTS | options)
    return opened(out)


@pytest.fixture(scope="module")
def result(folder):
    with warnings.catch_warnings():
        warnings.simplefilter("error", mdd_dask.MddWarning)
        return run(folder, folder.with_name("out.zarr"), work=folder.with_name("work"))


def later(result, survey):
    return synthetic.node_scores(result["reflectivity"], survey, within=result)["later"]


def offsets(result):
    x, y = (result[f"receiver_{a}"] - result[f"virtual_source_{a}"] for a in "xy")
    return np.hypot(x, y).values


def copied(folder, to, nodes=(1005, 1006, 1007, 1008)):
    to.mkdir()
    for node in nodes:
        shutil.copy(folder / f"node{node}.sgy", to)
    return to


def traces_of(file):
    return np.fromfile(file, np.uint8, offset=3600).reshape(-1, 2, STRIDE)


def rewrite(file, traces):
    file.write_bytes(file.read_bytes()[:3600] + traces.tobytes())


def test_a_rolling_spread_is_solved_and_mdd_adds_to_it(survey, folder, result):
    work = folder.with_name("work")
    mdd_dask.solve(work / "survey.zarr", work / "plain.zarr", method="updown", gathers_at="shots")
    plain = mdd_dask.open_solution(work / "plain.zarr").compute()
    assert later(result, survey) > max(later(plain, survey) + 1, 18)
    assert (result["verdict"], result["mdd_steps"]) == (0, 2)
    assert abs(result["expected_score"] - later(result, survey)) < 4
    assert result["node_number"].values.tolist() == [*range(1001, 1013)]


def test_mirror_gathers_come_from_the_downgoing_field(survey, folder, result):
    work, scores = folder.with_name("work"), {}
    for method in ("updown", "carpet"):
        how = {"method": method, "gathers_at": "mirror", "virtual_sources": [5], "overwrite": True}
        mdd_dask.solve(work / "survey.zarr", work / "mirror.zarr", **how)
        found = mdd_dask.open_solution(work / "mirror.zarr").compute()
        scores[method] = synthetic.node_scores(
            found["reflectivity"], survey, within=found, mirror=True
        )
    assert (found.attrs["gathers_at"], found["mdd_steps"]) == ("mirror", 2)
    assert found["reflectivity"][:, 0].isnull().equals(result["reflectivity"][:, 5].isnull())
    assert "downgoing deconvolution" in mdd_dask.summarise(found)
    assert scores["carpet"]["whole"] > 22
    assert scores["carpet"]["later"] > max(scores["updown"]["later"] + 1, 17)
    with pytest.raises(InputError, match="mirror needs the direct wave"):
        mdd_dask.deconvolve(survey["down"], survey["up"], gathers_at="mirror")


def test_exact_instruments_are_left_alone(result):
    assert result["geophone_gain"].values == pytest.approx(1, abs=1e-6)
    assert result["water_speed"] == pytest.approx(1500, abs=3)
    depths = 129 + np.tan(np.radians(1)) * result["node_x"].values
    assert result["receiver_depth"].values == pytest.approx(depths, abs=1)
    for name in ("geophone_frequency", "geophone_tilt", "shear_leakage", "clock_error"):
        assert not result[name].any()
    assert not result["traces_killed"].any() and (result["shot_gain"] == 1).all()


def test_nothing_is_dimmed_or_mirrored(survey, result):
    node = result.isel(virtual_source=[5]).dropna("receiver")
    shaped = mdd_dask.shape(node, ricker=10).sel(time=slice(0, None))[:, 0]
    places = survey["source_x"] + 1j * survey["source_y"]
    rows = abs(places.values - (node["receiver_x"] + 1j * node["receiver_y"]).values[:, None])
    true = survey["gathers"].isel(source=rows.argmin(axis=1), virtual_source=5).values
    window = (offsets(node) < 300) & (shaped["time"].values > 0.35) & (shaped["time"].values < 1.1)
    ours, true = shaped.values[window], true[window]
    assert ours @ true / (true @ true) == pytest.approx(1, abs=0.03)
    # The seabed's reflection at long offsets would come back, reversed, at the record's end.
    far = shaped.values[offsets(node)[:, 0] > 400]
    early, last = far[:, 1:41], far[:, :-41:-1]
    assert abs(np.sum(early * last)) < 0.03 * np.sum(early**2)


def test_what_was_not_recorded_is_nan_and_takes_no_disk(folder, result):
    recorded = np.isfinite(result["reflectivity"].values)
    assert np.array_equal(recorded.all(axis=2), offsets(result) <= 700)
    assert recorded.mean() < 0.45 and "down_state" not in result
    stored = sum(
        f.stat().st_size for f in folder.with_name("out.zarr").glob("reflectivity/c/*/*/*")
    )
    assert stored < 1.05 * 4 * recorded.sum()


@pytest.mark.parametrize("source", ["out.zarr", "work/solution.zarr"])
def test_segy_holds_the_recorded_traces_alone(folder, result, source, tmp_path):
    how = {"virtual_sources": [7, 2], "report": tmp_path / "report.html"}
    mdd_dask.export(folder.parent / source, tmp_path / "out.sgy", **how)
    wanted = [result["reflectivity"].isel(virtual_source=n).dropna("receiver") for n in (7, 2)]
    wanted = [each.sortby("receiver_number") for each in wanted]
    with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
        assert np.array_equal(file.trace.raw[:], np.concatenate(wanted))
        x = np.concatenate([each["receiver_x"] for each in wanted])
        assert file.attributes(segyio.su.sx)[:] / 1000 == pytest.approx(x)
        assert file.attributes(segyio.su.tracl)[:].tolist() == [*range(1, len(x) + 1)]
    assert "12 nodes with" in how["report"].read_text()


def test_a_result_with_missing_traces_is_drawn(result):
    assert plot.conditioning(result).axes[0].lines[0].get_ydata().tolist() == [*result["fold"]]
    (mesh,) = plot.gathers({"Node": result}, gather=5).axes[0].collections
    assert mesh.get_array().shape[1] == result["fold"][5] and mesh.get_clim()[1] > 0
    with pytest.raises(InputError, match="follows the noise"):
        plot.damping(result)


def test_between_the_nodes_only_those_within_reach_have_a_response(survey, folder, result):
    work = folder.with_name("work")
    mdd_dask.solve(work / "survey.zarr", work / "between.zarr")
    found = mdd_dask.open_solution(work / "between.zarr").compute()
    values = found["reflectivity"].values
    assert np.array_equal(np.isfinite(values).all(axis=2), offsets(found) < 770)
    assert np.array_equal(values, values.swapaxes(0, 1), equal_nan=True)
    assert later(found, survey) > 17
    with pytest.raises(InputError, match=r"skip.*was settled"):
        mdd_dask.solve(work / "survey.zarr", work / "other.zarr", skip="clocks")


def test_a_part_is_taken_by_the_surveys_numbers_and_no_more_is_read(folder, tmp_path, monkeypatch):
    scanned, add = [], receiver_gathers.ReceiverGathers.add
    spy = lambda self, files: (scanned.extend(files), add(self, files))  # noqa: E731
    monkeypatch.setattr(receiver_gathers.ReceiverGathers, "add", spy)
    flags = "--fields pz --gathers-at shots --nodes 1005,1007:1008 --max-offset 600 --shots 1:700"
    flags += " --fmax 9"
    assert main(["run", str(folder), str(tmp_path / "out.zarr"), *flags.split()]) == 0
    found = opened(tmp_path / "out.zarr")
    assert [each.url[-8:-4] for each in scanned] == ["1005", "1007", "1008"]
    assert found["node_number"].values.tolist() == [1005, 1007, 1008]
    assert np.array_equal(np.isfinite(found["reflectivity"]).all("time"), offsets(found) <= 600)
    records = traces_of(folder / "node1005.sgy")[:, 0, 8:12].copy().view(">i4")
    assert found["fold"][0] <= np.count_nonzero(records <= 700) < len(records)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": "1005,77"}, "names 77, and the survey has no such number"),
        ({"shots": 10**6}, "names 1000000"),
        ({"max_offset": 0.1}, "No trace is left"),
        ({"nodes": 1005, "method": "usv", "gathers_at": "nodes"}, "takes a part of a node survey"),
        ({"memory": "200MB"}, "needs about"),
    ],
)
def test_a_part_that_cannot_be_taken_is_refused(folder, tmp_path, options, message):
    with pytest.raises(mdd_dask.MddError, match=message):
        mdd_dask.run(folder, tmp_path / "out.zarr", **AT_SHOTS | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("nodes", "least"), [([1005], 12), ([1003, 1005, 1007, 1009], 15)])
def test_one_node_or_one_line_of_them_needs_no_option(survey, folder, tmp_path, nodes, least):
    files = copied(folder, tmp_path / "nodes", nodes)
    assert mdd_dask.deconvolve(files, fields="pz").attrs["method"] == "carpet"
    found = run(files, tmp_path / "out.zarr")
    assert later(found, survey) > least
    assert abs(found["expected_score"] - later(found, survey)) < 5


def test_what_crews_do_to_a_few_nodes_costs_little(survey, folder, tmp_path, monkeypatch):
    files = copied(folder, tmp_path / "nodes")
    clean = run(files, tmp_path / "clean.zarr")
    stopped, reshot, spiked = (traces_of(files / f"node{n}.sgy") for n in (1005, 1006, 1007))
    rewrite(files / "node1005.sgy", stopped[: 2 * len(stopped) // 3])
    again = reshot[200:230].copy()
    again[..., 8] = 1
    rewrite(files / "node1006.sgy", np.concatenate([reshot, again]))
    samples = spiked[..., 240:].view(">f4")
    samples[[50, 200, 333], 1, 80] = 30 * abs(samples[:, 1]).max()
    rewrite(files / "node1007.sgy", spiked)
    # Each file is then indexed on its own, as large ones are.
    monkeypatch.setattr(receiver_gathers, "_BATCH_BYTES", 1)
    found = run(files, tmp_path / "out.zarr")
    assert found["fold"].values[:2].tolist() == [2 * len(stopped) // 3, len(reshot) + 30]
    assert found["traces_killed"].values.tolist() == [0, 0, 3, 0]
    assert not found["geophone_tilt"].any()
    assert later(found, survey) > later(clean, survey) - 1.5


def test_files_by_shot_and_by_component_give_the_same(folder, tmp_path):
    files = copied(folder, tmp_path / "nodes")
    traces = np.concatenate([traces_of(file) for file in files.iterdir()])
    traces = traces[np.argsort(traces[:, 0, 8:12].copy().view(">i4")[:, 0], kind="stable")]
    for n, name in enumerate(("p.sgy", "vz.sgy")):
        rewrite(shutil.copy(folder / "node1001.sgy", tmp_path / name), traces[:, n])
    how = {"fields": "pz", "method": "updown"} | NARROW
    ours = mdd_dask.deconvolve(tmp_path / "p.sgy", tmp_path / "vz.sgy", **how)["reflectivity"]
    assert decibels(ours.values, mdd_dask.deconvolve(files, **how)["reflectivity"].values) > 90


def test_a_run_that_was_cut_short_goes_on_from_there(folder, tmp_path, monkeypatch):
    done, whole = [], compress.compress

    def failing(traces, number, *more):
        if len(done) == 2:
            done.append(None)
            raise OSError("the power failed")
        done.append(number)
        return whole(traces, number, *more)

    files, out = copied(folder, tmp_path / "nodes"), tmp_path / "out.zarr"
    monkeypatch.setattr(compress, "compress", failing)
    with pytest.raises(OSError, match="power"):
        run(files, out, **NARROW)
    first = run(files, out, **NARROW)
    assert sorted(n for n in done if n is not None) == [0, 1, 2, 3]
    next(out.glob("reflectivity/c/*/1/0")).write_bytes(b"damaged")
    assert run(files, out, **NARROW)["reflectivity"].equals(first["reflectivity"])
    assert not mdd_dask.run(files, out, **AT_SHOTS | NARROW).worked
    assert sorted(each.name for each in tmp_path.iterdir()) == ["nodes", "out.zarr"]


def test_synth_writes_node_files_and_the_command_for_them(tmp_path, capsys):
    flags = "--model rolling --receivers 2x1 --max-offset 300 --samples 100 --fmax 30"
    assert main(["synth", str(tmp_path / "nodes"), *flags.split()]) == 0
    assert "--fields pz --gathers-at shots" in capsys.readouterr().out
    with segyio.open(tmp_path / "nodes/node1002.sgy", ignore_geometry=True) as file:
        assert set(file.attributes(segyio.su.tracf)[:]) == {1002}
        assert 280 < abs(file.attributes(segyio.su.offset)[:]).max() <= 300
    assert main(["synth", str(tmp_path), *flags.split()]) == 2
    assert main(["synth", str(tmp_path / "more"), *flags.split(), "--sources", "9"]) == 2
