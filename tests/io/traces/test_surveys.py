"""Geometry, gaps and refusals for surveys in trace files."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import rewrites
from rewrites import Traces, encode, on_x, small

from mdd_dask.errors import InputError, MddWarning
from mdd_dask.io.inputs.opening import open_survey
from mdd_dask.options.reading import Reading

pytestmark = pytest.mark.filterwarnings("error::mdd_dask.errors.MddWarning")
LINE = small()
NOWHERE = replace(LINE, sources=0 * LINE.sources, receivers=0 * LINE.receivers)


@pytest.fixture
def survey_of(tmp_path):
    def opened(down, up=None, **keywords):
        for name, field in (("down", down), ("up", down if up is None else up)):
            (tmp_path / name).write_bytes(field if isinstance(field, bytes) else encode(field))
        return open_survey(tmp_path / "down", tmp_path / "up", Reading(**keywords))

    return opened


def segy(**options):
    return encode(LINE, "segy", **options)


def one_differs(usual, odd):
    return np.where(np.arange(60) == 7, odd, usual)


def uneven():
    """Trace 8 has a sample more and trace 9 one fewer, so the file has its usual size."""
    raw = segy(words={115: ("u2", np.r_[[12] * 7, 13, 11, [12] * 51])})
    ninth = 3600 + 8 * 288
    return raw[:ninth] + bytes(4) + raw[ninth : ninth + 284] + raw[ninth + 288 :]


@pytest.mark.parametrize(
    ("down", "keywords", "cause"),
    [
        (encode(LINE)[:-9], {}, "truncated.*59 whole traces"),
        (segy()[:-9], {}, "truncated.*59 whole traces"),
        (segy()[:3600], {}, "no traces"),
        (b"", {}, "empty"),
        (b"some text\n" * 500, {}, "no known format"),
        (segy(binary={3221: ("H", 65535)}, words={115: ("u2", 13)}), {}, "65535 samples"),
        (segy(binary={3505: ("h", 30000)}), {}, "no traces"),
        (segy(binary={3505: ("h", -1)}), {}, "have no end"),
        (segy(binary={3501: ("B", 2), 3513: ("Q", 2**60)}), {}, "claims"),
        (segy(binary={3501: ("B", 2), 3269: ("I", 2**32 - 1)})[:-4], {}, "truncated"),
        (segy(binary={3225: ("h", 4)}), {}, "fixed-point"),
        (uneven(), {}, "trace 8 has 13"),
        (segy(binary={3217: ("H", 2000)}), {}, "two sample intervals.*--dt"),
        (segy(words={117: ("u2", one_differs(4000, 2000))}), {}, "different sample intervals"),
        (encode(replace(LINE, dt=0.002)), {}, "intervals differ: 0.002 s in .*down"),
        (encode(replace(LINE, dt=0)), {}, "--dt"),
        (segy(words={109: ("i2", one_differs(0, 48))}), {}, "recording delays.*delay=none"),
        (segy(words={89: ("i2", 3)}), {}, "angular"),
        (segy(words={29: ("i2", 2)}), {}, "marked dead"),
        (encode(NOWHERE), {}, "no receiver coordinates.*--dr"),
        (encode(replace(LINE, sources=NOWHERE.sources)), {}, "no source coordinates"),
        (encode(NOWHERE, words={9: ("i4", 0)}), {"dr": 10}, "cannot be told apart"),
        (encode(LINE.take([*range(60), 13])), {}, "trace 14 of .* and trace 61 of .*x=15.*x=30"),
        (encode(LINE.in_utm(0)), {}, "Only 0 of the 6 sources"),
        (encode(replace(LINE, values=0 * LINE.values)), {}, "all zero"),
        (encode(small(shape=(30, 30, 1)).take(np.arange(30) * 31)), {}, "fixed spread"),
        (segy(), {"dt": 0.002}, "interval of 0.004"),
        (encode(LINE), {"sample_format": "ibm"}, "--sample-format.* does not apply"),
        (segy(code=3), {"sample_format": "ibm"}, "--sample-format.* holds int16"),
        (segy(), {"sample_format": "vax"}, "ibm or ieee"),
        (segy(binary={3225: ("h", 0)}), {}, "--sample-format"),
        (segy(code=2, words={169: ("i2", 999)}), {}, "weighting=none"),
        (segy(), {"dr": 12}, "10 m apart"),
        (segy(), {"axes": "time,source,receiver"}, "--axes.* does not apply"),
        (segy(), {"receivers": np.arange(10)}, "--receivers.* does not apply"),
        (segy(), {"down_variable": "p"}, "--down-variable.* does not apply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(survey_of, down, keywords, cause):
    with pytest.raises(InputError, match=cause):
        survey_of(down, LINE, **keywords)


def test_dt_supplies_or_settles_the_interval(survey_of):
    assert survey_of(replace(LINE, dt=0), dt=0.003).down.dt == 0.003
    assert survey_of(segy(binary={3217: ("H", 2000)}), dt=0.004).down.dt == 0.004


@pytest.mark.parametrize("words", [{}, {13: ("i4", 0)}, {13: ("i4", np.arange(60))}])
def test_files_without_coordinates_go_by_record_and_channel(survey_of, words):
    survey = survey_of(encode(NOWHERE, words=words), NOWHERE.shuffled(), dr=12.5)
    assert np.array_equal(survey.down.samples.read(), LINE.cube)
    assert np.array_equal(survey.up.samples.read(), LINE.cube)
    assert survey.geometry.sources is None
    assert survey.geometry.weights.tolist() == [12.5] * 10


def test_different_records_without_coordinates_are_not_paired(survey_of):
    with pytest.raises(InputError, match="same sources"):
        survey_of(NOWHERE.without(records=[1]), NOWHERE.without(records=[6]), dr=10)


def test_headers_can_be_moved_or_disregarded(survey_of):
    words = {181: ("i4", LINE.sources[:, 0]), 201: ("f4", LINE.receivers[:, 0]), 89: ("i2", 3)}
    headers = {"source_x": 181, "receiver_x": "201:f4"}
    headers |= {"coordinate_scalar": "none", "coordinate_units": "none"}
    survey = survey_of(encode(NOWHERE, "segy", words=words), headers=headers)
    assert np.array_equal(survey.geometry.receivers, LINE.receivers[:10])
    assert survey.geometry.sources[:, 0].tolist() == [-5, 15, 35, 55, 75, 95]


@pytest.mark.parametrize("side", ["sources", "receivers"])
@pytest.mark.parametrize("degrees", [0, 63, 90])
def test_jitter_is_merged(survey_of, side, degrees):
    clean = small(shape=(20, 30, 4)).in_utm(degrees)

    def jittered(seed):
        noise = np.random.default_rng(seed).uniform(-1, 1, (600, 2))
        return replace(clean, **{side: getattr(clean, side) + noise}).shuffled(seed)

    survey = survey_of(jittered(1), jittered(2))
    assert np.array_equal(survey.up.samples.read(), clean.cube)
    assert survey.geometry.colocated
    assert np.allclose(survey.geometry.weights, 10, 0.05)


def test_a_rotated_grid_keeps_traces_with_their_positions(survey_of):
    grid = rewrites.to_utm(np.indices((5, 4)).reshape(2, -1).T * [20.0, 30.0], 25)
    cube = np.broadcast_to(grid[None, :, :1] - rewrites.UTM[0] + 500, (20, 20, 3))
    traces = Traces.of(cube, grid + 3, grid, 0.004)
    survey = survey_of(traces.shuffled(1), traces.shuffled(2))
    x = survey.geometry.receivers[:, :1] - rewrites.UTM[0] + 500
    assert np.allclose(survey.up.samples.read(), x, 0, 0.01)
    assert np.allclose(survey.geometry.weights, 600, 1e-3)


def test_dead_and_absent_gathers_leave_both_fields(survey_of):
    cube = LINE.cube.copy()
    cube[2] = cube[:, 4] = 0
    with pytest.warns(MddWarning):
        survey = survey_of(replace(LINE, values=cube.reshape(60, -1)), LINE.without(channels=[9]))
    assert survey.notes == (
        "Dropped 1 source dead (all zero) in down, at x=35 (record 3).",
        "Dropped 1 receiver absent from up, at x=80 (node 9).",
        "Dropped 1 receiver dead (all zero) in down, at x=40 (node 5).",
    )
    expected = np.delete(np.delete(LINE.cube, 2, 0), [4, 8], 1)
    assert np.array_equal(survey.up.samples.read(), expected)
    assert survey.geometry.colocated
    assert survey.geometry.weights.tolist() == [10, 10, 10, 15, 15, 10, 15, 15]


@pytest.mark.parametrize(
    "up",
    [LINE.without(channels=range(1, 11, 2)), replace(LINE, receivers=LINE.receivers + on_x([5]))],
)
def test_up_may_lie_on_other_receivers(survey_of, up):
    geometry = survey_of(LINE, up).geometry
    assert len(geometry.receivers) == 10
    assert np.array_equal(geometry.virtual_sources, up.receivers[up.records == 1])


@pytest.mark.parametrize(("lost", "many"), [([17], False), ([17, 45, 99, 130], True)])
def test_scattered_missing_traces_are_zeroed(survey_of, lost, many):
    traces = small(shape=(15, 10, 4))
    with pytest.warns(MddWarning, match=f"Found {len(lost)} missing trace"):
        survey = survey_of(traces, traces.take(np.delete(np.arange(150), lost)))
    expected = traces.values.copy()
    expected[lost] = 0
    assert np.array_equal(survey.up.samples.read().reshape(150, 4), expected)
    assert ("position_tolerance" in survey.notes[0]) == many


def test_traces_marked_dead_are_not_read(survey_of):
    with pytest.warns(MddWarning):
        survey = survey_of(segy(words={29: ("i2", one_differs(1, 2))}), LINE)
    assert "1 trace(s)" in survey.notes[0]
    assert not survey.down.samples.read()[0, 7].any()


def test_a_selection_names_its_traces(survey_of, tmp_path):
    part = survey_of(LINE.receiver_sorted()).up.samples.select(slice(2, 5), np.array([9, 3]))
    assert part.describe(1, 1) == f"trace {3 * 6 + 3 + 1} of {tmp_path / 'up'}"


def test_shot_files_keep_their_own_delays(tmp_path):
    folder = rewrites.write_shots(tmp_path / "shots", LINE)
    rewrites.write(folder / "shot3.dat", LINE.take(LINE.records == 3).delayed(2), kind="segy")
    (folder / "README.txt").write_text("Line 7")
    with pytest.warns(MddWarning, match="padded"):
        samples = open_survey(folder, folder, Reading()).down.samples
    expected = LINE.cube.copy()
    expected[2, :, :2] = 0
    assert np.array_equal(samples.read(), expected)
    assert np.array_equal(samples.select(samples=slice(1, 5)).read(), expected[..., 1:5])
    pickled = pickle.dumps(samples.select(slice(2, 3)))
    assert b"shot3" in pickled and b"shot4" not in pickled


def test_a_file_that_shrinks_later_is_refused(survey_of, tmp_path):
    samples = survey_of(LINE).up.samples
    (tmp_path / "up").write_bytes(encode(LINE)[:1000])
    with pytest.raises(InputError, match="shrunk"):
        samples.read()


@pytest.mark.parametrize(("name", "cause"), [("a.su", "does not exist"), ("*.su", "no data files")])
def test_missing_files(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        open_survey(tmp_path / name, tmp_path / name, Reading())


def test_a_file_that_is_scanned_in_parts_opens_alike(survey_of, monkeypatch):
    whole = survey_of(LINE)
    monkeypatch.setattr("mdd_dask.io.traces.headers._SCANNED_ALONE", 0)
    parted = survey_of(LINE)
    np.testing.assert_array_equal(parted.down.samples.read(), whole.down.samples.read())
    np.testing.assert_array_equal(parted.geometry.sources, whole.geometry.sources)
    np.testing.assert_array_equal(parted.geometry.receivers, whole.geometry.receivers)
