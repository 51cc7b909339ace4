"""Each flaw changes what it names, by the amount that it names."""

import numpy as np
import pytest
from reference import decibels

from mdd_dask import InputError, synthetic
from mdd_dask.synthetic.flaws import FLAWS
from mdd_dask.synthetic.instruments import INSTRUMENTS


@pytest.fixture(scope="module")
def clean():
    return synthetic.ocean_bottom(25, 21, spacing=50, samples=80, dt=0.008, fields="pz").load()


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_is_seeded_and_leaves_the_input_and_the_truth(clean, flaw):
    before = clean.copy(deep=True)
    # By default, the other shot would come after the end of these records.
    how = {"seed": 3} | ({"seconds": 0.2} if flaw == "blended_shots" else {})
    spoilt = synthetic.spoil(clean, flaw, **how)
    assert clean.identical(before)
    assert spoilt.identical(synthetic.spoil(clean, flaw, **how))
    assert spoilt["reflectivity"].identical(clean["reflectivity"])
    for name in ("down", "up", "p", "vz"):
        assert spoilt[name].dtype == np.float32
        assert abs(spoilt[name] - clean[name]).max() > 1e-4 * abs(clean[name]).max()


def test_amounts(clean):
    def lost(flaw, **amount):
        return ~synthetic.spoil(clean, flaw, **amount)["up"].values.any(axis=2)

    assert lost("missing", share=0.4).mean() == pytest.approx(0.4, abs=0.06)
    assert lost("dead_receivers").all(axis=0).sum() == 3
    assert np.flatnonzero(~lost("sparse_nodes").all(axis=0)).tolist() == [0, 10, 20]
    far = abs(clean["source_x"] - clean["receiver_x"]) > 300
    assert np.array_equal(lost("offset_limit", metres=300), far)
    noisy = synthetic.spoil(clean, "noise")
    for name, level in (("down", "up"), ("up", "up"), ("p", "p"), ("vz", "vz")):
        added = (noisy[name] - clean[name]).values.std() / clean[level].values.std()
        assert added == pytest.approx(0.3, rel=0.03)


def test_a_trace_that_was_not_recorded_gets_no_noise(clean):
    gapped = synthetic.spoil(clean, "missing", share=0.3)
    noisy = synthetic.spoil(gapped, "noise")
    assert np.array_equal(noisy["up"].values.any(axis=2), gapped["up"].values.any(axis=2))
    assert not noisy["up"].equals(gapped["up"])


def test_an_area_is_thinned_along_both_axes():
    area = synthetic.ocean_bottom((4, 4), (7, 5), frequencies=[10])
    assert (
        synthetic.spoil(area, "sparse_nodes", every=2)["up"].any(["source", "frequency"]).sum()
        == 12
    )
    with pytest.raises(InputError, match="time coordinate"):
        synthetic.spoil(area, "swell")


@pytest.mark.parametrize(
    ("flaw", "amount", "message"),
    [
        ("rust", {}, "Choose from missing"),
        ("noise", {"count": 2}, "takes share"),
        ("noisy_shots", {"count": 99}, "Ask for fewer"),
        ("missing", {"share": -1}, "share"),
    ],
)
def test_mistakes_are_named(clean, flaw, amount, message):
    with pytest.raises(InputError, match=message):
        synthetic.spoil(clean, flaw, **amount)


@pytest.mark.parametrize("flaw", INSTRUMENTS)
def test_a_flaw_of_the_instruments_is_in_their_records_alone(clean, flaw):
    spoilt = synthetic.spoil(clean, flaw, seed=3)
    assert spoilt.identical(synthetic.spoil(clean, flaw, seed=3))
    names = "down", "up", "reflectivity", "p", "vz", "receiver_x"
    changed = {name for name in names if not np.array_equal(spoilt[name], clean[name])}
    expected = {"misplaced_nodes": {"receiver_x"}, "clipping": {"p"}}
    assert changed == expected.get(
        flaw, {"p", "vz"} if "clock" in flaw or "late" in flaw else {"vz"}
    )
    with pytest.raises(InputError, match="has p and vz"):
        synthetic.spoil(clean[["down", "up"]], flaw)


def test_a_tilted_geophone_hears_the_horizontal_motion():
    def at(shift):
        places = np.array([150.0, 210, 260]) + shift
        return synthetic.ocean_bottom(10.0 * np.arange(41), places, samples=100, fields="pz").load()

    survey, tilts = at(0), np.radians(np.random.default_rng(0).uniform(-15, 15, (3, 1)))
    leak = synthetic.spoil(survey, "tilt")["vz"].values - np.cos(tilts) * survey["vz"].values
    gradient = at(0.5)["p"].values - at(-0.5)["p"].values
    expected = -0.004 * (gradient.cumsum(axis=2) - gradient / 2) / 1000 * np.sin(tilts)
    assert decibels(leak[3:-3, :, :85], expected[3:-3, :, :85]) > 20
