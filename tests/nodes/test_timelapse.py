"""A baseline and a monitor, as node files and as lines, and the measures of their difference."""

import numpy as np
import pytest
import segyio
from reference import decibels, opened

import mdd_dask
from mdd_dask import InputError, synthetic
from mdd_dask.cli import main
from mdd_dask.deconvolution.repositioning import Probe
from mdd_dask.pipeline.nodes import solve
from mdd_dask.preprocessing.kriging.circles import Covariance, Gather
from mdd_dask.preprocessing.regularisation.basis import Aperture
from mdd_dask.preprocessing.regularisation.rings import Rings
from mdd_dask.qc import change

pytestmark = pytest.mark.filterwarnings("ignore:The result is")
SHAPE = {"receivers": (2, 2), "spacing": 50, "line_spacing": 80, "max_offset": 600}
SHAPE |= {"water_depth": 130, "samples": 130, "dt": 0.014, "peak": 8.5, "noise": 0.003}
HOW = {"fields": "pz", "gathers_at": "shots", "progress": False}
LINE = {"sources": 45, "samples": 120, "dt": 0.012, "peak": 9, "water_depth": 100, "noise": 0.003}
BEDS = [(150, 1800, 1700), (350, 2000, 2050), (np.inf, 2200, 2300)]
PLACES = 20.0 * np.arange(-18, 19)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The monitor lacks the baseline's first node, and numbers the others otherwise."""
    folder = tmp_path_factory.mktemp("pair")
    synthetic.write_segy(synthetic.rolling_spread(**SHAPE), folder / "baseline")
    monitor = synthetic.rolling_spread(**SHAPE, repeat=1, change=1 / 3, bubble=0.15)
    synthetic.write_segy(monitor.isel(receiver=[3, 1, 2]), folder / "monitor")
    return folder


def again(folder, out="pair.zarr", **options):
    names = (folder / name for name in ("baseline", "monitor", out))
    return mdd_dask.timelapse(*names, **HOW | {"work": folder / "work"} | options)


@pytest.fixture(scope="module")
def pair(folder):
    """It was cut short within the monitor's solve, and resumed."""
    done, whole = [], solve.solve

    def failing(around, *more):
        if len(done) == 5:
            done.append(None)
            raise OSError("the power failed")
        done.append((around.onto is None, int(around.near[0])))
        return whole(around, *more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solve, "solve", failing)
        with pytest.raises(OSError, match="power"):
            again(folder)
        summary = again(folder).summary
    return opened(folder / "pair.zarr").assign_attrs(summary=summary, solves=done)


def score(pair, name):
    before, after = (synthetic.rolling_spread(**SHAPE, change=each) for each in (0, 1 / 3))
    truth, how = before.assign({name: after[name] - before[name]}), {"mirror": name == "mirror"}
    return synthetic.node_scores(pair["difference"], truth, within=pair, **how)["later"]


def test_the_difference_is_the_change_of_the_reservoir(pair):
    paired = pair.isel(virtual_source=[1, 2, 3])
    assert score(paired, "gathers") > 14
    assert paired["difference"].equals(paired["monitor"] - paired["baseline"])
    assert paired["baseline"].isnull().equals(paired["monitor"].isnull())
    assert (paired["nrms"] < 3).all() and 0.4 < pair["overburden"] < 0.8
    assert (paired["change"].max("window") > 3).all()
    assert pair["damping"] == pair["monitor_damping"] and pair.fmax == pair.monitor_fmax
    assert "under 3 of 4 virtual sources" in pair.summary


def test_a_node_without_a_partner_has_no_difference(folder, pair):
    alone = pair.isel(virtual_source=0)
    assert alone["baseline"].notnull().any()
    assert all(alone[name].isnull().all() for name in ("monitor", "difference", "nrms"))
    for name, flags in (("difference", []), ("baseline", ["--variable", "baseline"])):
        assert main(["export", str(folder / "pair.zarr"), str(folder / f"{name}.sgy"), *flags]) == 0
        with segyio.open(folder / f"{name}.sgy", ignore_geometry=True) as file:
            records, nodes = (file.attributes(byte)[:] for byte in (9, 13))
            rows = pair["shot_record"].to_index().get_indexer(records)
            expected = np.nan_to_num(pair[name].values[rows, nodes - 1001])
            assert np.array_equal(file.trace.raw[:], expected) and expected.any()


def test_a_pair_resumes_and_each_node_is_solved_once(folder, pair):
    solved = [each for each in pair.solves if each]
    assert len(solved) == len(set(solved)) == 7
    assert not again(folder).worked
    next(folder.glob("pair.zarr/monitor/c/*/1/0")).write_bytes(b"damaged")
    assert again(folder).worked
    assert opened(folder / "pair.zarr")["monitor"].equals(pair["monitor"])


@pytest.mark.parametrize(("at", "name", "least"), [("nodes", "shaped", 8), ("mirror", "mirror", 8)])
def test_other_gathers_have_a_difference_too(folder, pair, at, name, least):
    again(folder, f"{at}.zarr", gathers_at=at, virtual_sources=[3, 1], overwrite=True)
    assert score(opened(folder / f"{at}.zarr"), name) > least


def test_a_line_shot_again_on_other_places_shows_only_what_has_changed(tmp_path):
    first, found = synthetic.ocean_bottom(receivers=PLACES, layers=BEDS, **LINE), []
    for beds in (BEDS, [*BEDS[:2], (np.inf, 2200, 2000)]):
        later = synthetic.ocean_bottom(
            receivers=PLACES + 7, layers=beds, bubble=0.2, seed=1, **LINE
        )
        mdd_dask.timelapse(first, later, tmp_path / "pair.zarr", overwrite=True, progress=False)
        found.append(opened(tmp_path / "pair.zarr"))
    same, changed = found
    assert same["change"].max() < 1 < changed["change"].max()
    assert "none stands above the noise" in mdd_dask.summarise(same)
    assert changed["damping"] == changed["monitor_damping"]
    true = synthetic.ocean_bottom(receivers=PLACES, layers=beds, **LINE)["reflectivity"]
    middle = {"receiver": slice(12, 25), "virtual_source": slice(12, 25)}
    scores = [
        synthetic.score(changed[name].isel(middle), each.isel(middle), peak=9)
        for name, each in (("monitor", true), ("difference", true - first["reflectivity"]))
    ]
    assert min(scores) > 18


@pytest.mark.parametrize(
    ("monitor", "out", "message"),
    [
        ({}, "pair.sgy", "must end in .zarr"),
        ({"dt": 0.01}, "pair.zarr", "Resample one"),
        ({"receivers": PLACES + 5000}, "pair.zarr", "one system of coordinates"),
    ],
)
def test_surveys_that_cannot_be_compared_are_refused(tmp_path, monitor, out, message):
    line = LINE | {"receivers": PLACES, "layers": BEDS}
    both = (synthetic.ocean_bottom(**line | each) for each in ({}, monitor))
    with pytest.raises(InputError, match=message):
        mdd_dask.timelapse(*both, tmp_path / out)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("above", [0, 200])
def test_a_gather_is_taken_to_where_another_node_lay(above):
    rng, time, step = np.random.default_rng(above), 0.004 * np.arange(400), np.array([9.0, -6.0])
    normals = np.column_stack([rng.uniform(-0.06, 0.06, (3, 2)), np.ones(3)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def gather(node, offsets):
        node = np.append(node, -above)
        images = node + 2 * ([400, 620, 850] - normals @ node)[:, None] * normals
        points = np.pad(offsets + node[:2], ((0, 0), (0, 1)))
        paths = np.linalg.norm(points[:, None] - images, axis=2)[..., None]
        phases = np.square(np.pi * 20 * (time - paths / 1500))
        return ((1 - 2 * phases) * np.exp(-phases)).sum(axis=1).astype("f4")

    probe, offsets = Probe(500, 0.004, 60, 1500, above), rng.uniform(-350, 350, (40, 2))
    traces, wanted = gather(0 * step, offsets), gather(step, offsets)
    before = decibels(traces, wanted)
    probe.delay(traces, offsets, probe.delays(gather(0 * step, probe.offsets), time, step))
    assert decibels(traces, wanted) > before + 18


def test_both_surveys_keep_to_the_offsets_that_both_have():
    wide = 50.0 * (np.indices((41, 41)).reshape(2, -1).T - 20)
    aperture = Aperture.of([wide, wide[wide[:, 0] < 320]], 2000, line=False)
    assert wide[aperture.holds(wide)].max(axis=0).tolist() == [350, 1000]
    assert Aperture.of([wide, wide + 10], 2000, line=False).holds(wide).all()


def test_what_is_guessed_beyond_the_last_shots_repeats():
    k, found = np.linspace(0.06, 0.08, 4), []
    rings, grid = Rings(900, k[-1], 16), 30.0 * (np.indices((31, 31)).reshape(2, -1).T - 15)
    covariance = Covariance(k[-1], True, (0.5, 0.5, 1e-3, 2e-5))
    both = grid + np.random.default_rng(0).normal(0, 4, (2, *grid.shape))
    aperture = Aperture.of(list(both), 900, line=False)
    for holds in (None, aperture.holds):
        fields = []
        for shots in both:
            # The second event is a diffraction, which rings do not describe.
            paths = np.hypot(np.hypot(*(shots - [[[0, 0]], [[250, 100]]]).T), [250, 500])
            values = ([1, 0.03] / paths)[..., None] * np.exp(-1j * paths[..., None] * k)
            gather = Gather(values.sum(axis=1, keepdims=True).astype("c8"), shots, 250, k)
            fields.append(gather.on_rings(covariance, rings, 900, holds))
        found.append(fields)
    inside = aperture.holds(rings.points[:, : fields[0].shape[1]])
    plain, cautious = (decibels(*(each[~inside] for each in fields)) for fields in found)
    assert cautious > plain + 4
    assert decibels(found[1][0][inside], found[0][0][inside]) > 50


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_is_found_beside_a_change(seed):
    rng, edges = np.random.default_rng(seed), 0.1 * np.arange(1, 32)
    windows = change.Windows(edges, edges, 500, 0, 1500, 0, 20, True)
    response = np.exp(rng.normal(0, 2.5, 30))
    noise = 1e-3 + 0.04**2 * response
    difference = noise * rng.gamma(8, 1 / 8, (6, 30))
    difference[:2, 18:21] += 100 * noise[18:21]
    difference[5, 4] += 100 * noise[4]
    powers = np.stack(np.broadcast_arrays(response, response, difference, 1), axis=1)
    places = np.column_stack([np.arange(6), np.zeros(6)])
    found = change.measured(powers, windows, places, None, 0.1)
    assert found["difference_noise"] == pytest.approx(3 * np.sqrt(noise), rel=0.25)
    assert np.argwhere(found["change"] > 1).tolist() == [
        [n, w] for n in (0, 1) for w in (18, 19, 20)
    ]
    assert found["overburden"] == pytest.approx(1.8)
