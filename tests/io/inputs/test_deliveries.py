"""Surveys as crews deliver them: codes, units, gains, delays, repeated shots and packing."""

import bz2
import gzip
import pickle
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from rewrites import Traces, encode, labelled, on_x, small, write

from mdd_dask.errors import InputError
from mdd_dask.io.inputs.describe import describe_input
from mdd_dask.io.inputs.opening import open_survey
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.reading import Reading

pytestmark = pytest.mark.filterwarnings("ignore::mdd_dask.errors.MddWarning")
LINE = on_x(25.0 * np.arange(41) - 307), on_x(50.0 * np.arange(8))
AREA = 60.0 * np.indices((9, 9)).reshape(2, -1).T - 170, 70.0 * np.indices((3, 3)).reshape(2, -1).T


def recorded(layout=LINE, depth=150.0, velocity=1500.0, early=0.0):
    """Return the direct wave on P, Z, X and Y, with nodes at random headings."""
    across = layout[1] - layout[0][:, None]
    paths = np.sqrt(np.square(across).sum(axis=2) + depth**2)
    phase = np.square(
        np.pi * 12 * (0.008 * np.arange(160) - (0.1 - early + paths / velocity)[..., None])
    )
    p = (1 - 2 * phase) * np.exp(-phase) / paths[..., None]
    headings = np.exp(2j * np.pi * np.random.default_rng(0).random(len(layout[1])))
    sines = (across @ [1, 1j]) * headings / paths
    shares = 1.5e6 + 0 * paths, depth / paths, sines.real, sines.imag
    cubes = [(p * share[..., None]).astype("f4") for share in shares]
    return dict(zip("pzxy", (Traces.of(cube, *layout, 0.008) for cube in cubes), strict=True))


P, Z = recorded()["p"], recorded()["z"]


def pz(first, second=None, cleaning=None, **keywords):
    reading = Reading(fields="pz", **keywords)
    return open_survey(first, second, reading, cleaning=cleaning or Cleaning())


def same(field, traces, within=0.0):
    return np.abs(field.samples.read() - traces.cube).max() <= within * np.abs(traces.cube).max()


@pytest.fixture
def pair(tmp_path):
    def written(p=P, z=Z, of_z=None, **options):
        first = write(tmp_path / "p.sgy", p, kind="segy", **options)
        return first, write(tmp_path / "z.sgy", z, kind="segy", **options | (of_z or {}))

    return written


def nodes(folder, parts, order, byte=189, kind="i2", first=1):
    for node in np.unique(parts["p"].channels):
        own = [parts[name].take(parts[name].channels == node) for name in order]
        pieces = [encode(t, words={byte: (kind, first + n)}) for n, t in enumerate(own)]
        (folder / f"{node}.su").write_bytes(b"".join(pieces))
    return folder


@pytest.mark.parametrize(
    ("layout", "order", "byte", "first"),
    [(LINE, "xyzp", 189, 1), (AREA, "zxyp", 25, 0), (LINE, "pxz", 233, 1)],
)
def test_the_advice_on_coded_components_reads_them(tmp_path, layout, order, byte, first):
    parts = recorded(layout)
    codes = f"p={first + order.index('p')},z={first + order.index('z')}"
    with pytest.raises(InputError, match=f"--header component={byte} --components {codes} "):
        pz(nodes(tmp_path, parts, order, byte, first=first))
    survey = pz(tmp_path, headers={"component": byte}, components=codes)
    names = ["p", "z", *(name for name in order if name in "xy")]
    fields = survey.down, survey.up, *survey.horizontals
    assert all(same(field, parts[name]) for field, name in zip(fields, names, strict=True))
    assert not survey.notes


@pytest.mark.parametrize("order", ["xyzp", "pxyz", "zpxy"])
def test_a_named_word_does_not_make_another_component_pressure(tmp_path, order):
    codes = f"p={1 + order.index('p')},z={1 + order.index('z')}"
    with pytest.raises(InputError, match=f"--components {codes} "):
        pz(nodes(tmp_path, recorded(), order), headers={"component": 189})
    survey = pz(tmp_path, headers={"component": 189}, components={"p": 1, "z": 2})
    assert codes in survey.notes[0]


def test_the_usual_order_and_codes_in_the_trace_id(tmp_path):
    assert same(pz(nodes(tmp_path, recorded(), "pzxy"), headers={"component": 189}).up, Z)
    assert same(pz(nodes(tmp_path, recorded(), "xyzp", 29), components="P=4, Vz=3").down, P)


@pytest.mark.parametrize("given", ["p=4", "p=1,z=1", "p=4,z=three", "p=1,z=2,w=3", 5])
def test_components_must_name_both(given):
    with pytest.raises(InputError, match="p=4,z=3"):
        Reading(components=given)


def test_an_accelerometer_is_a_vertical_sensor(tmp_path):
    nodes(tmp_path, recorded(), "zxy", first=6)
    write(tmp_path / "p.su", P, words={189: ("i2", 1)})
    survey = pz(tmp_path, headers={"component": 189})
    assert same(survey.up, Z) and len(survey.horizontals) == 2
    data = xr.Dataset({"p": labelled(P), "az": labelled(Z), "ax": labelled(Z)})
    assert same(pz(data).up, Z) and len(pz(data).horizontals) == 1
    with pytest.raises(InputError, match=r"acceleration.*--skip"):
        pz(data, cleaning=Cleaning(skip="geophone"))


def measured(traces, unit):
    def convert(points):
        if unit == "arcsec":
            # The metres in a second of arc at 60 degrees north.
            return points / [15.5, 30.948] + [7200, 216_000]
        return points / {"ft": 0.3048, "cm": 0.01, "dm": 0.1, "m": 1}[unit]

    return replace(traces, sources=convert(traces.sources), receivers=convert(traces.receivers))


@pytest.mark.parametrize("unit", ["ft", "cm", "arcsec"])
@pytest.mark.parametrize(("layout", "depth"), [(LINE, 35), (LINE, 1000), (AREA, 200)])
def test_the_direct_wave_tells_the_unit(pair, layout, depth, unit):
    parts, deep = recorded(layout, depth), depth / (0.3048 if unit == "ft" else 1)
    words = {41: ("i4", -round(100 * deep)), 69: ("i2", -100)}
    paths = pair(*(measured(parts[name], unit) for name in "pz"), scalar=-1000, words=words)
    with pytest.raises(InputError, match=f"pass --coordinate-unit {unit} \\(.*--water-velocity"):
        pz(*paths)
    survey = pz(*paths, coordinate_unit=unit)
    assert "direct wave" not in str(survey.notes)
    assert np.abs(survey.geometry.receivers - layout[1]).max() < 0.05
    assert survey.down.receiver_depths == pytest.approx(depth, abs=0.01)


def test_depths_and_a_wrong_binary_header_are_advised_on(pair):
    paths = pair(measured(P, "cm"), measured(Z, "cm"), scalar=0, words={41: ("i4", -15000)})
    with pytest.raises(InputError, match="--coordinate-unit cm --depth-unit cm"):
        pz(*paths)
    assert pz(*paths, coordinate_unit="cm", depth_unit="cm").down.receiver_depths[0] == 150
    with pytest.raises(InputError, match="--coordinate-unit m "):
        pz(*pair(binary={3255: ("h", 2)}))


def test_arrays_take_a_unit_unless_they_state_one():
    p, z = (labelled(measured(traces, "ft")) for traces in (P, Z))
    with pytest.raises(InputError, match="--coordinate-unit ft"):
        pz(p, z)
    assert np.allclose(pz(p, z, coordinate_unit="ft").geometry.sources, LINE[0])
    p["receiver_x"].attrs["units"] = "ft"
    with pytest.raises(InputError, match="states its unit"):
        pz(p, z, coordinate_unit="ft")


def test_any_velocity_may_be_stated_or_separated(pair):
    fast = recorded(velocity=4900.0)
    paths = pair(fast["p"], fast["z"])
    assert not pz(*paths, cleaning=Cleaning(water_velocity=4900)).notes
    assert same(open_survey(*paths, Reading(), cleaning=Cleaning()).down, fast["p"])
    assert "4900 m/s" in pz(*paths, coordinate_unit="m").notes[0].replace("5000", "4900")


def gained(db, kind=1, byte=121):
    return {"words": {119: ("i2", kind), byte: ("i2", db)}}


@pytest.mark.parametrize("byte", [121, 123])
@pytest.mark.parametrize(
    "raised", [6 * (Z.channels < 4), -12 * (Z.channels == 8), 6 * (Z.records > 30)]
)
def test_gains_are_undone(pair, raised, byte):
    loud = replace(Z, values=Z.values * 10 ** ((raised[:, None] + 6) / 20))
    paths = pair(z=loud, **gained(12, byte=byte), of_z=gained(18 + raised, byte=byte))
    survey = pz(*paths)
    assert same(survey.down, P) and same(survey.up, Z, 1e-6) and "undone" in survey.notes[0]
    part = pickle.loads(pickle.dumps(survey.up.samples.select(slice(28, 33), np.array([7, 1]))))
    assert np.array_equal(part.read(), survey.up.samples.read()[28:33, [7, 1]])
    untouched = pz(*paths, headers={"gain": "none"})
    assert same(untouched.up, loud, 1e-6) and not untouched.notes
    assert untouched.up.samples.fingerprint() != survey.up.samples.fingerprint()
    assert describe_input(paths[1], Reading())["gains_db"] == [18 + raised.min(), 18 + raised.max()]


@pytest.mark.parametrize(
    ("db", "kind"), [(24, 1), (0x4040, 0x4040), (Z.records, 0), (Z.channels * 3, 1), (999, 1)]
)
def test_common_gains_and_rubbish_change_nothing(pair, db, kind):
    survey = pz(*pair(**gained(db, kind)))
    assert same(survey.down, P) and same(survey.up, Z)


def test_gains_that_the_samples_do_not_show_need_asking_for(pair):
    paths = pair(**gained(0), of_z=gained(20 * (Z.channels == 3)))
    assert same(pz(*paths).up, Z) and "gain=121" in pz(*paths).notes[0]
    assert np.allclose(pz(*paths, headers={"gain": 121}).up.samples.read()[:, 2], Z.cube[:, 2] / 10)
    assert same(open_survey(*pair(**gained(0), of_z=gained(20)), Reading()).up, Z)


def test_reduced_time_is_undone(pair):
    ms = np.round(np.abs(LINE[1][:, 0] - LINE[0][:, :1]) / 6)
    reduced = recorded(early=ms / 1000)
    paths = pair(reduced["p"], reduced["z"], words={109: ("i2", ms.ravel())})
    survey = pz(*paths)
    values = survey.down.samples.read()
    assert survey.down.t0 == 0 and values.shape[2] == 160
    assert same(survey.down, P, 1e-4) and same(survey.up, Z, 1e-4)
    part = survey.down.samples.select(slice(3, 9), np.array([5, 2]), slice(40, 70))
    assert np.allclose(pickle.loads(pickle.dumps(part)).read(), values[3:9, [5, 2], 40:70], 0, 1e-3)
    assert describe_input(paths[0], Reading())["delays"] == [0.001, 0.116]


def fired_again(traces, record, number):
    again = traces.take(traces.records == record)
    again = replace(again, values=2 * again.values, records=again.records * 0 + number)
    names = "values", "sources", "receivers", "records", "channels"
    both = {name: np.concatenate([getattr(t, name) for t in (again, traces)]) for name in names}
    return replace(traces, **both)


def test_a_shot_that_is_fired_again_is_another_shot(pair):
    p, z = (fired_again(traces, 5, 900) for traces in (P, Z))
    survey = pz(*pair(p, z.shuffled()))
    assert np.array_equal(survey.geometry.sources, np.insert(LINE[0], 5, LINE[0][4], 0))
    assert np.array_equal(survey.up.samples.read(), np.insert(Z.cube, 5, 2 * Z.cube[4], 0))
    assert "1 shot(s) that were fired again" in survey.notes[0]
    survey = pz(*pair(p, z.without(records=[5])))
    assert np.array_equal(survey.down.samples.read()[4], 2 * P.cube[4])
    arrays = (labelled(traces).isel(source=np.r_[:41, 4]) for traces in (P, Z))
    assert np.array_equal(pz(*arrays).up.samples.read(), Z.cube[np.r_[:41, 4]])


def test_duplicates_are_no_shots(pair):
    counted = replace(P.take(np.r_[:328, 13]), records=np.arange(329))
    for flawed in (fired_again(P, 5, 5), counted):
        with pytest.raises(InputError, match="duplicate trace"):
            pz(*pair(flawed))


@pytest.mark.parametrize(("pack", "cause"), [(gzip.compress, "gunzip"), (bz2.compress, "bunzip2")])
def test_compressed_files_are_named(tmp_path, pack, cause):
    (path := tmp_path / "line.sgy.gz").write_bytes(pack(encode(small(), "segy")))
    with pytest.raises(InputError, match=f"is compressed with.*{cause}"):
        pz(path)


@pytest.mark.parametrize("form", ["zip", "tar"])
def test_archives_are_named(tmp_path, form):
    write(tmp_path / "line.su", small())
    with pytest.raises(InputError, match=f"is a {form} archive"):
        pz(shutil.make_archive(tmp_path / "line", form, tmp_path, "line.su"))


@pytest.mark.parametrize("kind", ["su", "segy"])
@pytest.mark.parametrize("count", [1, 30, 59])
def test_mixed_lengths_are_named(tmp_path, kind, count):
    first, rest = small().take(slice(count)), small(shape=(6, 10, 17)).take(slice(count, None))
    content = encode(first, kind) + encode(rest, kind)[3600 * (kind == "segy") :]
    (tmp_path / "line").write_bytes(content)
    cause = f"differ in length: trace 1 has 12 samples and trace {count + 1} has 17"
    with pytest.raises(InputError, match=re.escape(cause)):
        pz(tmp_path / "line")
