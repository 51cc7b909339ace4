"""Node files as crews deliver them, read as a fixed spread and node by node."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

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
    """Return (shot, time) pulses of about 20 Hz, whose value is known at any time."""
    rng = np.random.default_rng([node, component])
    late = 60 * (time - rng.uniform(0.15, 0.3, (len(SHOTS), 1)))
    return rng.standard_normal((len(SHOTS), 1)) * (1 - 2 * late**2) * np.exp(-(late**2))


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
