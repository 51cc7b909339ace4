"""A calibration goes to tables and back: for another part of its survey, and by a spreadsheet."""

import csv
import io
import logging
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdd_dask import InputError, MddWarning, StoreError
from mdd_dask.calibration.model.geophone import Geophone
from mdd_dask.calibration.model.parameters import Calibration, Firing, Guns, Nodes, Water
from mdd_dask.io.calibration.folder import Destination
from mdd_dask.io.calibration.reading import prior_of
from mdd_dask.io.calibration.register import Register
from mdd_dask.io.calibration.writing import files_of
from mdd_dask.io.location import Location
from mdd_dask.survey.shot_log import ShotLog, clock_terms

ORIGIN, TURNED = np.array([512000.0, 6700000.0]), np.array([[0.6, 0.8], [-0.8, 0.6]])
# 2024-03-01T00:00:00. Each of the four lines takes 200 s, and begins an hour after the last.
START = 1709251200.0
ALL, PATCH = (np.arange(5), np.arange(80)), (np.array([1, 3]), np.r_[25:35, 45:55])


def register(nodes=ALL[0], shots=ALL[1], order="time", headers=True, axes=TURNED):
    line, step = np.divmod(shots, 20)
    places = ORIGIN + np.column_stack([25.0 * step, 50.0 * line])
    if order == "line":
        places = ORIGIN + 25.0 * shots[:, None] * axes[0]
    times = (START + 3600 * line + 10 * step) * (order == "time")
    stated = (10 * line + 10) * headers, (shots % 2 + 1) * headers
    log = ShotLog(shots + 1001, times, *stated, order in ("time", "record"))
    first = log.records[np.searchsorted(line, line)]
    terms = clock_terms(log, places @ axes[:1].T if order == "line" else places)
    stations = ORIGIN + np.column_stack([100.0 * nodes, 7.0 * nodes])
    return Register(
        stations, nodes + 501, places, log, log.lines if headers else first, axes, terms
    )


def random_rows(table, rng, **kept):
    own = {name: rng.uniform(0.01, 0.3, each.shape) for name, each in vars(table).items()}
    return type(table)(**own | kept)


def calibration(known, seed=0):
    """Return one in which every value is its own, so that no field can go astray unseen."""
    rng, bare = np.random.default_rng(seed), Firing.perfect(known.lines)
    count, shots = len(known.numbers), len(known.lines)
    nodes = random_rows(Nodes.perfect(np.ones(count)), rng, live=np.arange(count) != 1)
    own = {"lines": bare.shots.lines, "guns": known.log.records % 2, "live": np.arange(shots) != 3}
    own["guns"] = 1 - own["guns"]
    lines = random_rows(bare.lines, rng, numbers=bare.lines.numbers)
    guns = Guns(0.004 * np.arange(-2, 5), rng.normal(size=(2, 7)))
    firing = Firing(random_rows(bare.shots, rng, **own), lines, guns)
    response = Geophone(np.array([1.5e6, 2e7, 3e8]), 0.002, 0.1, True)
    return Calibration(Water(1492.25), response, nodes, firing)


def read(folder, files, known=None):
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return prior_of(Location.of(folder), known or register())[0]


def assert_same(prior, found):
    pairs = [(prior.nodes, found.nodes), (prior.response, found.response)]
    pairs += [
        (getattr(prior.firing, n), getattr(found.firing, n)) for n in ("shots", "lines", "guns")
    ]
    for ours, theirs in pairs:
        for name, values in vars(theirs).items():
            tolerance = 1e-3 if name == "shifts" else 1e-5
            assert_allclose(getattr(ours, name), values, 1e-5, tolerance, err_msg=name)
    assert prior.water.velocity == found.water.velocity


@pytest.mark.parametrize("headers", [True, False])
@pytest.mark.parametrize("order", ["time", "record", "area", "line"])
def test_every_value_comes_back(tmp_path, order, headers):
    found = calibration(known := register(order=order, headers=headers))
    files = files_of(found, known)
    assert_same(read(tmp_path, files, known), found)
    cells = {cell for content in files.values() for cell in re.split(b"[,\n]", content)}
    assert not [each for each in cells if re.match(rb"[=+@\t\r]|-(?![\d.]+(e[+-]\d+)?$)", each)]


def test_vectors_are_written_on_the_map():
    known, nodes = register(), Nodes.perfect(np.full(5, 100.0))
    nodes = replace(nodes, shifts=np.tile([10.0, 0], (5, 1)), late=np.tile([0.003, 0, 0], (5, 1)))
    text = files_of(replace(calibration(known), nodes=nodes), known)["nodes.csv"].decode()
    row = next(csv.DictReader(io.StringIO(text)))
    assert [row[name] for name in ("node", "x_m", "y_m", "clock_ms", "clock_drift_ms")] == [
        *("501", "512006.000", "6700008.000", "3", "0")
    ]


@pytest.mark.parametrize(
    ("order", "shots"),
    [("time", PATCH[1]), ("area", PATCH[1]), ("line", PATCH[1]), ("record", np.arange(25, 55))],
)
@pytest.mark.parametrize("outwards", [True, False])
def test_a_trace_is_corrected_alike_in_a_patch_and_in_the_whole(
    tmp_path, caplog, order, shots, outwards
):
    patch = register(PATCH[0], shots, order, headers=False)
    whole = register(order=order, headers=False, axes=TURNED if order == "line" else np.eye(2))
    source, target = (patch, whole) if outwards else (whole, patch)
    with caplog.at_level(logging.INFO, "mdd_dask"):
        prior = read(tmp_path, files_of(found := calibration(source), source), target)
    assert len(caplog.records) == (not outwards)

    def corrections(own, known):
        nodes, rows = (PATCH[0], shots) if known is whole else (slice(None), slice(None))
        lines = own.firing.lines[own.firing.shots.lines[rows].astype(int)]
        moves = own.nodes.shifts[nodes], lines.shifts + own.firing.shots.shifts[rows]
        sea = lines.tides, lines.faster + own.water.velocity
        late = own.nodes.late[nodes] @ known.terms[rows].T
        return 1e3 * late, *sea, *(each @ known.axes for each in moves)

    for ours, theirs in zip(corrections(prior, target), corrections(found, source), strict=True):
        assert_allclose(ours, theirs, atol=2e-3)
    if outwards:
        assert np.isnan(prior.nodes.depths).tolist() == [True, False, True, False, True]
        assert np.isnan(prior.firing.shots.gains).sum() == 80 - len(shots)
        tides = prior.firing.lines.tides[prior.firing.shots.lines.astype(int)].reshape(4, 20)
        assert np.isfinite(tides).sum(axis=1).tolist() == [0, 20, 20, 0]


def saved(content, seed):
    """Return a table as a German spreadsheet saves it, sorted and annotated by its user."""
    head, *rows = csv.reader(io.StringIO(content.decode()))
    rng, stream = np.random.default_rng(seed), io.StringIO()

    def cell(name, text):
        if name == "live":
            return ["FALSCH", "TRUE"][int(text)]
        text = "01/03/24 00:00" if name == "time" else text
        return (f"{text}.0" if name in ("node", "line") else text).replace(".", ",")

    rows = [[*map(cell, head, row), "=1+1; see\nlog"] for row in rng.permutation(rows).tolist()]
    order = rng.permutation(len(head) + 1)
    writer = csv.writer(stream, delimiter=";", quoting=[csv.QUOTE_ALL, csv.QUOTE_MINIMAL][seed % 2])
    writer.writerows([["Survey 7"], []])
    writer.writerows([*np.array(row)[order], "", ""] for row in [[*head, "Comment"], *rows])
    writer.writerows([[""] * (len(head) + 3)] * 2)
    return stream.getvalue().encode("utf-8-sig")


@pytest.mark.parametrize("seed", [0, 1])
def test_tables_survive_a_spreadsheet(tmp_path, seed):
    files = files_of(found := calibration(known := register()), known)
    assert_same(read(tmp_path, {n: saved(each, seed) for n, each in files.items()}), found)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("lines.csv", "Line,Tide (m)\n20,0.25\n30,0.75\n"),
        ("tides.csv", "line;tide\n20;0,25\n30;0,75\n99;3\n"),
        ("tides.csv", "time,tide_m\n2024-03-01T03:31:35+01:00,1\n2024-03-01 00:31:35,0\n"),
        ("Lines.CSV", "date,time,tide\n01.03.2024,00:31:35,0\n01.03.2024,02:31:35,1\n"),
    ],
)
@pytest.mark.filterwarnings("ignore:The sail lines were shot")
def test_a_tide_table_alone(tmp_path, name, text):
    prior = read(tmp_path, {name: text})
    assert_allclose(prior.firing.lines.tides, [np.nan, 0.25, 0.75, np.nan])
    rest = *vars(prior.nodes).values(), prior.firing.lines.faster, prior.firing.shots.gains
    assert all(np.isnan(each).all() for each in (*rest, prior.water.velocity, prior.response.terms))


def test_a_navigation_fix_alone(tmp_path):
    files = {"nodes.csv": 'node,easting,northing\n502,"512,103.0",6 700 003\n'}
    files["shots.csv"] = "ffid,x,y,vessel\n1001,512001,6700000,A\n1002,512028,6700000,A\n"
    with pytest.warns(MddWarning, match="'vessel' of .*shots.csv is unknown"):
        prior = read(tmp_path, files, register(axes=np.eye(2)))
    assert_allclose(prior.nodes.shifts[:2], [[np.nan, np.nan], [3, -4]])
    assert_allclose(prior.firing.lines.shifts[:2], [[2, 0], [np.nan, np.nan]])
    assert_allclose(prior.firing.shots.shifts[:3], [[-1, 0], [1, 0], [np.nan, np.nan]])


def test_positions_tell_apart_numbers_that_repeat(tmp_path):
    known = register()
    known = replace(known, log=replace(known.log, records=known.log.records % 20 + 2))
    found = calibration(known)
    assert_same(read(tmp_path, files_of(found, known), known), found)
    with pytest.raises(InputError, match=r"Line 2 .* gives to several. Add stated_x_m"):
        read(tmp_path, {"shots.csv": "record,gain\n3,2\n"}, known)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.csv", "", "no folder with any of survey.csv"),
        ("tide.csv", "line,tide_m\n10,1", "Save it as tides.csv"),
        ("nodes.csv", "501,3\n", "no row of headings"),
        ("nodes.csv", "node,gain\n", "no rows below"),
        ("nodes.csv", "node,comment\n501,\n", "states nothing"),
        ("nodes.csv", "node,gian\n501,2\n", "'gian'. Did you mean gain"),
        ("nodes.csv", "node,clock\n501,2\n", "Did you mean clock_ms"),
        ("nodes.csv", "node,depth (ft)\n501,2\n", "Did you mean depth_m"),
        ("nodes.csv", "node,gain,Gain\n501,2,3\n", "two columns for gain"),
        ("nodes.csv", "node,gain\n501,2\n\n501,3\n", "Lines 2 and 4 .* same node"),
        ("nodes.csv", "node,gain\n1,2\n", "No node .* from 501 to 505"),
        ("nodes.csv", "node,gain\n501.5,2\n", "Line 2 .* whole number"),
        ("nodes.csv", "node,gain\n501,2\n,3\n", "Line 3 .* has no node"),
        ("nodes.csv", "node,gain\n501,#DIV/0!\n", "Line 2 .* '#DIV/0!' for gain"),
        ("nodes.csv", "node,gain\n501,0\n", "set live to 0"),
        ("nodes.csv", "node,gain\n501,1,5\n", "more cells"),
        ("nodes.csv", 'node,gain\n501,"1,250"\n', "decimals or thousands"),
        ("nodes.csv", "node;gain\n501;1,5\n502;1.5\n", "decimals or thousands"),
        ("nodes.csv", "node,live\n501,2\n", "Write 1 or 0"),
        ("nodes.csv", "node,x\n501,512000\n", "only some of x_m, y_m"),
        ("nodes.csv", "node,x,y\n501,5.2,60.4\n", "in the projection of the headers"),
        ("nodes.csv", "node,stated_x_m,stated_y_m,gain\n501,0,0,2\n", "another stated position"),
        ("nodes.csv", "node,clock_drift_ms\n501,2\n", "from where to where"),
        ("nodes.csv", "node,gain\n501,2\n".encode("utf-16"), "UTF-8"),
        ("lines.csv", "line,tide_m\n10,120\n", "Line 2 .* from -20 to 20"),
        ("tides.csv", "time,tide_m\n01/03/2024 00:00,1\n", "'01/03/2024 00:00', which may begin"),
        ("tides.csv", "time,tide_m\n45352.5,1\n", "no date with a time"),
        ("tides.csv", "time,tide_m\n2023-03-01T00:00,1\n", "shot from 2024-03-01T00:01:35"),
        ("tides.csv", "time,tide_m\n28 Feb 2024 12:00,1\n1 Mar 2024 9:00,1\n", "covers none"),
        ("nodes.csv", 'node,gain,comment\n501,2,"odd\n502,3,\n', "not closed"),
        ("nodes.csv", "node,clock_drift_ms,clock_from_s,clock_to_s\n501,2,0,9\n", "Check its span"),
        ("survey.csv", "vz_delay_ms\n2\n", "without a gain"),
        ("guns.csv", "lag_ms,gun_1,gun_3\n0,1,1\n", "no column gun_2"),
    ],
)
def test_a_mistake_is_named(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, {name: text})


def test_a_water_velocity_is_stated_once(tmp_path):
    known = replace(register(), velocity=1480.0)
    prior = read(tmp_path, {"lines.csv": "line,water_velocity_m_s\n10,1483"}, known)
    assert (prior.water.velocity, prior.firing.lines.faster[0]) == (1480, 3)
    grouped = {"survey.csv": "water_velocity_m_s;vz_gain\n1.480,0;1.500.000"}
    assert read(tmp_path, grouped, known).response.terms.tolist() == [1.5e6, 0, 0]
    with pytest.raises(InputError, match="--water-velocity"):
        read(tmp_path, {"survey.csv": "water_velocity_m_s\n1500"}, known)


@pytest.mark.parametrize("url", [False, True])
def test_only_our_own_tables_are_replaced(tmp_path, monkeypatch, url):
    folder = Location.of(f"memory://{tmp_path.name}[1]" if url else tmp_path / "tables[1]")
    files = files_of(found := calibration(known := register()), known)
    Destination.of(folder, "job", False).write(files)
    assert Destination.of(folder, "job", False).finished
    assert_same(prior_of(folder, known)[0], found)
    with pytest.raises(StoreError, match=r"other input or options.*--overwrite"):
        Destination.of(folder, "another", False)
    (folder / "nodes.csv").write(b"node,gain\n501,2\n")
    with pytest.raises(StoreError, match=r"nodes.csv has been edited.*--overwrite"):
        Destination.of(folder, "job", False)
    write = Location.write
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            Location, "write", lambda at, x: 1 / ("shots" not in at.url[-9:]) and write(at, x)
        )
        Destination.of(folder, "job", True).write(files)
    with pytest.raises(InputError, match="unfinished"):
        prior_of(folder, known)
    assert not Destination.of(folder, "job", False).finished
    folder.remove([".mdd-dask.json"])
    with pytest.raises(StoreError, match="not written by mdd-dask"):
        Destination.of(folder, "job", True)
    folder.remove(folder.files())
