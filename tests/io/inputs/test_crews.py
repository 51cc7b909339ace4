"""Node files as crews deliver them, read as a fixed spread and node by node."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import numpy as np
import pytest
from rewrites import Traces, encode, on_x

import mdd_dask
from mdd_dask.errors import InputError
from mdd_dask.io.inputs import recordings
from mdd_dask.io.inputs.node_files import open_node_files
from mdd_dask.io.inputs.opening import open_survey
from mdd_dask.io.location import Location
from mdd_dask.io.stores import node_store
from mdd_dask.io.stores.store import Store
from mdd_dask.io.stores.survey_store import SurveyStore
from mdd_dask.io.traces.samples import resampled
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.part import Part
from mdd_dask.options.reading import Reading

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.errors.MddWarning")
SHOTS = 25.0 * np.indices((4, 5)).reshape(2, -1).T
NODES = on_x(20.0 * np.arange(4)) + 3
DT, SAMPLES = 0.004, 120
# Sail lines run along y, and were shot out of order, over a new year.
LINES, GUNS = np.repeat([31, 33, 32, 34], 5), np.arange(20) % 2 + 1
RECORDS = 500 + np.lexsort((np.arange(20), LINES)).argsort()
FIRED = [
    datetime(2024, 12, 31, 23, 58, tzinfo=UTC) + timedelta(seconds=12 * int(n - 500))
    for n in RECORDS
]
DATES = {
    157 + 2 * i: ("i2", [t.timetuple()[k] for t in FIRED]) for i, k in enumerate((0, 7, 3, 4, 5))
}
LOGGED = DATES | {189: ("i4", LINES), 201: ("i2", GUNS)}


def waves(node, component, time):
    """Return (shot, time) direct waves of about 20 Hz, whose value is known at any time."""
    rng = np.random.default_rng([node, component])
    late = 60 * (time - np.hypot(np.hypot(*(SHOTS - NODES[node]).T), 150)[:, None] / 1500)
    return rng.uniform(1, 2, (len(SHOTS), 1)) * (1 - 2 * late**2) * np.exp(-(late**2))


def write(folder, words=lambda node: {}, timing=lambda node, component: (0, DT), turn=lambda t: t):
    """Write a file for each node and component. `timing` gives its first time and its interval."""
    for node, component in np.ndindex(len(NODES), 2):
        start, dt = timing(node, component)
        values = waves(node, component, start + dt * np.arange(round(SAMPLES * DT / dt)))
        traces = Traces.of(values[:, None], SHOTS, NODES[[node]], dt)
        traces = replace(traces, records=RECORDS, channels=np.full(len(SHOTS), 1004 - node))
        content = encode(turn(traces), "segy", words={29: ("i2", 11 + component)} | words(node))
        (folder / f"{node}-{component}.sgy").write_bytes(content)
    return folder


def fixed(folder, **keywords):
    reading = Reading(fields="pz", **keywords)
    return recordings.of_survey(open_survey(folder, None, reading))


def by_node(folder, **keywords):
    reading = Reading(fields="pz", **keywords)
    return open_node_files((folder, None), reading, Cleaning(), Part(), lambda _: lambda _: None)


@pytest.fixture(params=[fixed, by_node])
def read(request):
    return request.param


def assert_logged(log):
    assert log.stated and np.array_equal(log.records, RECORDS)
    assert log.times.tolist() == [each.timestamp() for each in FIRED]
    assert np.array_equal(log.lines, LINES) and np.array_equal(log.guns, GUNS)


def test_the_log_and_the_numbers_are_read(read, tmp_path):
    layout = read(write(tmp_path, lambda node: LOGGED), headers={"gun": 201}).layout
    assert_logged(layout.log)
    assert layout.numbers.tolist() == [1004, 1003, 1002, 1001]
    assert not read(tmp_path).layout.log.guns.any()


@pytest.mark.parametrize(
    "words",
    [
        lambda node: {189: ("i4", LINES + node), 161: ("i2", node)},
        lambda node: {189: ("i4", 7), 159: ("i2", np.where(RECORDS == 503, 0, 100))},
        lambda node: {189: ("i4", RECORDS), 157: ("i2", 0x4040)},
        lambda node: {189: ("i4", 0), 163: ("i2", -1)},
    ],
)
def test_other_content_is_no_line_and_no_time(read, tmp_path, words):
    log = read(write(tmp_path, lambda node: DATES | words(node))).layout.log
    assert not log.lines.any() and not log.times.any()
    assert np.array_equal(log.progress.argsort(), RECORDS.argsort())


def test_a_named_header_stands_unless_it_varies_within_a_shot(read, tmp_path):
    write(tmp_path, lambda node: {189: ("i4", 7)})
    assert (read(tmp_path, headers={"sail_line": 189}).layout.log.lines == 7).all()
    with pytest.raises(InputError, match=r"gun, at byte 13 .* differs between the traces of one"):
        read(tmp_path, headers={"gun": "13:i4"})


def test_only_named_headers_change_the_job(read, tmp_path):
    write(tmp_path, lambda node: LOGGED)
    named = {}, {"gun": 201}, {"sail_line": "none"}
    assert len({str(read(tmp_path, headers=each).source.fingerprint()) for each in named}) == 3


def test_stores_keep_the_log(tmp_path):
    (folder := tmp_path / "nodes").mkdir()
    options = {"fields": "pz", "headers": {"gun": 201}, "progress": False, "conditioning": False}
    mdd_dask.ingest(write(folder, lambda node: LOGGED), tmp_path / "spectra.zarr", **options)
    geometry = SurveyStore.open(Location.of(tmp_path / "spectra.zarr")).geometry
    assert_logged(geometry.log)
    assert geometry.numbers.tolist() == [1004, 1003, 1002, 1001]
    rings = Store(Location.of(tmp_path / "rings.zarr"), "survey")
    node_store.begin(rings, "job", by_node(folder, headers={"gun": 201}).layout, {}, [])
    rings.mark(complete=True)
    assert_logged(node_store.layout_of(rings).log)


def assert_on_time(recording, tolerance=1e-6):
    for component, field in enumerate(recording.select(np.arange(20), np.arange(4))):
        traces = field.samples.read()
        time = field.t0 + field.dt * np.arange(traces.shape[2])
        for node in range(4):
            assert abs(traces[:, node] - waves(node, component, time)).max() < tolerance
    return " ".join(recording.notes)


LAGS = np.array([0, 100, 0, 42])


@pytest.mark.parametrize(
    "words",
    [
        lambda node: {105: ("i2", LAGS[node])},
        lambda node: {105: ("i2", 300 * node), 107: ("i2", LAGS[node])},
        lambda node: {
            105: ("i2", 30 * LAGS[node]),
            107: ("i2", -20 * LAGS[node]),
            215: ("i2", -10),
        },
    ],
)
def test_lag_times_that_the_arrivals_show_are_taken_off(read, tmp_path, words):
    write(tmp_path, words, lambda node, _: (-LAGS[node] / 1e3, DT))
    assert "lag times of 0 to 100 ms before the shot" in assert_on_time(read(tmp_path), 1e-4)
    kept = read(tmp_path, headers={"lag_a": "none", "lag_b": "none"})
    assert kept.select(np.arange(20), np.arange(4))[0].t0 == 0 and not kept.notes


def test_lag_times_that_the_delay_repeats_count_once(read, tmp_path):
    words = lambda node: {105: ("i2", LAGS[node]), 109: ("i2", -LAGS[node])}  # noqa: E731
    write(tmp_path, words, lambda node, _: (-LAGS[node] / 1e3, DT))
    for headers in ({}, {"lag_a": 105}):
        assert "lag times" not in assert_on_time(read(tmp_path, headers=headers), 1e-4)


@pytest.mark.parametrize(
    ("junk", "noted"),
    [(LAGS, True), (np.arange(80).reshape(4, 20) % 7, True), ([0x4040] * 4, False)],
)
def test_lag_times_that_the_arrivals_deny_are_left_alone(read, tmp_path, junk, noted):
    write(tmp_path, lambda node: {105: ("i2", junk[node])})
    assert ("do not show" in assert_on_time(read(tmp_path))) == noted


def test_named_lag_times_are_applied_wherever_they_lie(read, tmp_path):
    write(tmp_path, lambda node: {233: ("i2", 60)}, lambda *_: (-0.06, DT))
    assert not assert_on_time(read(tmp_path, headers={"lag_a": 233}))


@pytest.mark.parametrize(
    "interval", [lambda node, _: (0.004, 0.001, 0.003, 0.004)[node], lambda _, z: 0.002 + 0.002 * z]
)
def test_files_are_resampled_to_the_coarsest_interval(read, tmp_path, interval):
    recording = read(write(tmp_path, timing=lambda *which: (0, interval(*which))))
    assert "Resampled 4 file(s)" in assert_on_time(recording, 1e-3)
    assert recording.select(np.arange(1), np.arange(1))[0].samples.shape[2] == SAMPLES


def test_resampling_keeps_the_band_and_lets_nothing_alias():
    hertz = np.array([[10], [149], [167], [240]])
    found = resampled(np.sin(2 * np.pi * hertz * 0.002 * np.arange(900)), Fraction(3, 2))
    expected = np.sin(2 * np.pi * hertz * 0.003 * np.arange(600)) * (hertz < 150)
    assert abs(found - expected)[:, 60:-60].max() < 3e-4


def test_an_interval_that_changes_the_length_of_the_record_is_doubted(read, tmp_path):
    write(tmp_path, turn=lambda t: replace(t, dt=0.008) if t.channels[0] == 1002 else t)
    with pytest.raises(InputError, match="both have 120 samples"):
        read(tmp_path)


def exchanged(t):
    return replace(
        t, sources=t.receivers, receivers=t.sources, records=t.channels, channels=t.records
    )


@pytest.mark.parametrize(
    ("words", "turned", "depths"),
    [
        ({41: 150, 45: 8}, False, (8, 150)),
        ({41: 8, 45: 150}, True, (8, 150)),
        ({41: -8, 45: -150}, True, (8, 150)),
        ({41: 8, 49: 150, 61: 151}, True, (8, 150)),
        ({41: 150, 49: 8}, False, (8, 150)),
        # A tide, a lake above the datum, and two heights above the seabed.
        ({41: -150, 45: 1}, False, (None, 150)),
        ({41: 250, 45: 400}, False, (None, np.nan)),
        ({41: 1, 49: 12}, False, (12, np.nan)),
        ({41: 40, 49: 8, 65: 150}, False, (8, 150)),
    ],
)
def test_elevations_are_depths_if_they_put_guns_above_nodes(read, tmp_path, words, turned, depths):
    words = {byte: ("i4", value) for byte, value in words.items()}
    recording = read(write(tmp_path, lambda node: words, turn=exchanged if turned else replace))
    assert np.array_equal(recording.layout.nodes, NODES) and recording.gun_depth == depths[0]
    np.testing.assert_array_equal(recording.layout.depths, depths[1])


@pytest.mark.parametrize(("slip", "word"), [(4, "4 bytes more"), (-8, "8 bytes fewer")])
def test_a_trace_of_another_length_than_its_header_says_is_named(read, tmp_path, slip, word):
    file, end = write(tmp_path) / "2-1.sgy", 3600 + 7 * (240 + 4 * SAMPLES)
    file.write_bytes(file.read_bytes()[: end + slip] + file.read_bytes()[end:])
    with pytest.raises(InputError, match=f"Trace 7 of .*2-1.sgy holds {word}"):
        read(tmp_path)
