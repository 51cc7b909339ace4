"""Pressure and vertical velocity as input, in one file or two."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from rewrites import Traces, encode, labelled, small, write

from mdd_dask.errors import InputError, MddWarning
from mdd_dask.io.inputs.describe import describe_input
from mdd_dask.io.inputs.opening import open_down, open_survey
from mdd_dask.io.traces import scan
from mdd_dask.options.reading import Reading

pytestmark = pytest.mark.filterwarnings("error::mdd_dask.errors.MddWarning")
P, VZ, VX, VY = map(small, range(4))
AT_191 = {"component": 191}


def pz(first, second=None, **keywords):
    return open_survey(first, first if second is None else second, Reading(fields="pz", **keywords))


def mixed(codes, parts=(P, VZ, VX, VY)):
    """Return the traces of as many components as there are `codes`, and each trace's code."""
    parts = parts[: len(codes)]
    names = "values", "sources", "receivers", "records", "channels"
    traces = Traces(*(np.concatenate([getattr(p, name) for p in parts]) for name in names), P.dt)
    order = np.random.default_rng(0).permutation(len(traces.values))
    return traces.take(order), np.repeat(codes, [len(p.values) for p in parts])[order]


@pytest.fixture
def file_of(tmp_path):
    def written(codes, byte=29, kind="i2", **parts):
        traces, each = mixed(codes, **parts)
        return write(tmp_path / "line.sgy", traces, kind="segy", words={byte: (kind, each)})

    return written


@pytest.fixture
def pair_of(tmp_path):
    return lambda *codes: [
        write(tmp_path / name, traces, words={29: ("i2", code)})
        for name, traces, code in zip("ab", (P, VZ), codes, strict=True)
    ]


def assert_recorded(survey):
    assert survey.pz and survey.geometry.colocated
    assert np.array_equal(survey.down.samples.read(), P.cube)
    assert np.array_equal(survey.up.samples.read(), VZ.cube)


@pytest.mark.parametrize("codes", [(11, 12), (11, 12, 13, 14), (11, 15, 16, 17)])
def test_trace_ids_tell_the_components_in_one_scan(file_of, codes, monkeypatch):
    scans, original = [], scan.scan
    monkeypatch.setattr(scan, "scan", lambda *given: scans.append(1) or original(*given))
    assert_recorded(pz(file_of(codes)))
    assert len(scans) == 1


@pytest.mark.parametrize(
    ("codes", "kind"), [((1, 2, 3, 4), "i2"), ((1, 2, 6), "u1"), ((1, 12, 13), "i4")]
)
def test_a_named_word_may_hold_sensor_types(file_of, codes, kind):
    with pytest.warns(MddWarning, match=r"by byte 191, the codes 1 \(pressure, 60 traces\)"):
        assert_recorded(pz(file_of(codes, 191, kind), headers={"component": f"191:{kind}"}))


def test_the_rotated_vertical_is_preferred(file_of):
    with pytest.warns(MddWarning, match="Took 15 as vz"):
        assert_recorded(pz(file_of((11, 15, 12))))


def test_node_gathers_with_the_node_in_the_source_words(tmp_path):
    traces, codes = mixed((11, 12, 13, 14))
    turned = replace(traces, sources=traces.receivers, receivers=traces.sources)
    for node in range(1, 11):
        own = traces.channels == node
        words = {29: ("i2", codes[own]), 49: ("i4", 200 + node // 9), 41: ("i4", -8)}
        (tmp_path / f"node{node}.su").write_bytes(encode(turned.take(own), words=words))
    with pytest.warns(MddWarning) as caught:
        survey = pz(tmp_path / "node*.su")
    assert_recorded(survey)
    assert sum("exchanged" in str(each.message) for each in caught) == 1
    assert survey.down.receiver_depths.tolist() == [200] * 8 + [201] * 2


def test_nodes_that_lack_a_component_are_dropped(file_of):
    parts = P.without(channels=[1]), VZ.without(channels=[4, 5, 9])
    with pytest.warns(MddWarning, match="Dropped"):
        survey = pz(file_of((11, 12), parts=parts))
    assert "3 receivers absent from vz" in survey.notes[0]
    assert "1 receiver absent from p" in survey.notes[1]
    assert np.array_equal(survey.up.samples.read(), VZ.cube[:, [1, 2, 5, 6, 7, 9]])
    assert np.array_equal(survey.down.receivers, survey.up.receivers)


@pytest.mark.parametrize(
    ("codes", "cause"),
    [
        ((1, 7, 8), "no vertical velocity.*horizontal acceleration"),
        ((0, 1, 2, 3), r"ambiguous.*0 \(unknown, 60 traces\), 1 .*, 2 .*, 3 "),
        ((1, 2, 11, 12), "ambiguous"),
        ((11, 13, 14), "no vertical velocity.*13 .horizontal"),
        ((2, 3, 4), "no pressure"),
        ((100, 200), "no known component.*100 .*200 "),
    ],
)
def test_codes_that_do_not_give_both_are_refused(file_of, codes, cause):
    with pytest.raises(InputError, match=cause):
        pz(file_of(codes, 191), headers=AT_191)


@pytest.mark.parametrize("codes", [(11, 12, 13, 14), (12, 13, 14)])
def test_components_are_no_separated_fields(file_of, codes):
    path = file_of(codes)
    with pytest.raises(InputError, match=r"12 \(vertical velocity, 60 traces\).*--fields pz"):
        open_survey(path, path, Reading())


@pytest.mark.parametrize("fields", ["separated", "pz"])
def test_duplicates_point_to_codes_at_byte_191(file_of, fields):
    path = file_of((1, 2, 3, 4), 191)
    with pytest.raises(InputError, match=r"duplicate.*--fields pz --header component=191"):
        open_survey(path, path, Reading(fields=fields))


def test_info_lists_the_components(file_of, tmp_path):
    facts = describe_input(file_of((11, 12)), Reading())
    listed = ["pressure, 60 traces", "vertical velocity, 60 traces"]
    assert facts["components"] == dict(zip(("11", "12"), listed, strict=True))
    assert (facts["traces"], facts["sources"], facts["receivers"]) == (120, 6, 10)
    path = file_of((1, 2), 191)
    assert list(describe_input(path, Reading())["components_at_byte_191"].values()) == listed
    assert list(describe_input(path, Reading(headers=AT_191))["components"].values()) == listed
    lines = write(tmp_path / "lines.su", P, words={191: ("i2", 1 + P.channels // 6)})
    assert not [name for name in describe_input(lines, Reading()) if "component" in name]


@pytest.mark.parametrize("codes", [(11, 12), (1, 1), (11, 0), (1, 15)])
def test_two_files(pair_of, codes):
    assert_recorded(pz(*pair_of(*codes)))


def test_two_files_with_one_id_are_taken_in_order(pair_of):
    with pytest.warns(MddWarning, match="both marked as pressure"):
        assert_recorded(pz(*pair_of(11, 11)))


@pytest.mark.parametrize(
    ("codes", "fields", "cause"),
    [
        ((12, 11), "pz", "wrong order"),
        ((11, 14), "pz", "horizontal velocity, but vz must be vertical"),
        ((12, 1), "pz", "but p must be pressure"),
        ((11, 12), "separated", "--fields pz"),
        ((12, 11), "separated", "--fields pz"),
    ],
)
def test_ids_that_contradict_the_option_are_refused_until_overruled(pair_of, codes, fields, cause):
    paths = pair_of(*codes)
    with pytest.raises(InputError, match=f"{cause}.*component=none"):
        open_survey(*paths, Reading(fields=fields))
    survey = open_survey(*paths, Reading(fields=fields, headers={"component": "none"}))
    assert np.array_equal(survey.up.samples.read(), VZ.cube)


@pytest.mark.parametrize("codes", [(11, 11), (12, 12), (11, 1), (13, 14)])
def test_other_pairs_stay_down_and_up(pair_of, codes):
    assert not open_survey(*pair_of(*codes), Reading()).pz


def test_one_component_twice_is_refused(pair_of):
    lazy = xr.Dataset({"p": labelled(P).chunk()})
    for twice in (pair_of(11, 12)[:1], [labelled(P), labelled(P).copy()], [lazy["p"], lazy["p"]]):
        with pytest.raises(InputError, match="same data"):
            pz(*twice)


def test_a_strong_early_geophone_does_not_look_swapped():
    early = labelled(VZ) * 1e6 * (np.arange(12) < 7)
    assert pz(labelled(P) * (np.arange(12) > 5), early).notes == ()


@pytest.mark.parametrize("names", [("p", "vz"), ("pressure", "Vz")])
def test_variables_are_found_by_name(tmp_path, names):
    path = tmp_path / "raw.nc"
    data = xr.Dataset(dict(zip((*names, "vx"), map(labelled, (P, VZ, VX)), strict=True)))
    data.to_netcdf(path)
    assert_recorded(pz(path))
    with pytest.raises(InputError, match=r"no variable 'down'.*--fields pz"):
        open_survey(path, path, Reading())
    with pytest.raises(InputError, match="horizontal"):
        pz(path, up_variable="vx")
    with pytest.raises(InputError, match="wrong order"):
        pz(data[names[1]], data[names[0]])
    with pytest.warns(MddWarning, match="--fields pz"):
        open_survey(data[names[0]], data[names[1]], Reading())


@pytest.mark.parametrize("codes", [(11, 12, 13, 14), (11, 15, 16, 17)])
def test_horizontals_lie_on_the_traces_that_are_kept(file_of, codes):
    parts = P.without(records=[2]), VZ.without(channels=[4]), VX.without(channels=[4]), VY
    with pytest.warns(MddWarning, match="Dropped"):
        survey = pz(file_of(codes, parts=parts))
    for field, traces in zip(survey.horizontals, (VX, VY), strict=True):
        assert np.array_equal(field.samples.read(), np.delete(np.delete(traces.cube, 1, 0), 3, 1))
        assert np.array_equal(field.receivers, survey.up.receivers)


@pytest.mark.parametrize("flawed", [VY.without(channels=[4]), VY.take(np.r_[:60, 7])])
def test_a_survey_does_without_flawed_horizontals(file_of, flawed):
    survey = pz(file_of((11, 12, 13, 14), parts=(P, VZ, VX, flawed)))
    assert_recorded(survey)
    assert survey.horizontals == ()


def test_horizontals_are_found_by_name(tmp_path):
    path, cubes = tmp_path / "raw.npz", {"p": P.cube, "vz": VZ.cube, "Vx": VX.cube}
    np.savez(path, **cubes, vy=VY.cube)
    found = [each.samples.read() for each in pz(path, dt=0.004, dr=10).horizontals]
    assert np.array_equal(found, [VX.cube, VY.cube])
    for flawed in (VY.cube[1:], VY.cube[..., 1:], VY.cube[0]):
        np.savez(path, **cubes, vy=flawed)
        assert pz(path, dt=0.004, dr=10).horizontals == ()


def test_what_cannot_apply_is_refused(file_of):
    path, reading = file_of((11, 12)), Reading(fields="pz")
    for call in (open_down, describe_input):
        with pytest.raises(InputError, match=r"--fields pz.*does not apply"):
            call(path, reading)
    with pytest.raises(InputError, match=r"up_receivers.*does not apply"):
        pz(path, up_receivers=[0.0])
