"""Scholte waves are found and subtracted, against modes that are made otherwise than the model."""

import numpy as np
import pytest
import scipy.special
from benchmarks import cases
from reference import decibels

import mdd_dask
from mdd_dask import synthetic
from mdd_dask.preprocessing import scholte
from mdd_dask.preprocessing.scholte import Near, Scholte

HERTZ = np.linspace(3, 30, 28)


def gather(rng, line, depth, speed):
    """Return P, Vz, the offsets and a mode of about this `speed`, at one node."""
    shots = 25.0 * (np.arange(81)[:, None] - 40) if line else rng.uniform(-350, 350, (300, 2))
    r, omega = np.linalg.norm(shots - rng.uniform(-9, 9), axis=1), 2 * np.pi * HERTZ[:, None]
    wavelet, p, vz = HERTZ[:, None] * np.exp(-HERTZ[:, None] / 12 - 0.1j * omega), 0, 0
    for below, down, up in ((depth, 1, 0.3), (3 * depth, -0.3, -0.09), (depth + 700, 0, 0.1)):
        wave = wavelet * np.exp(-1j * omega / 1500 * (path := np.hypot(r, below))) / path
        p, vz = p + (down + up) * wave, vz + (down - up) * wave * below / path
    k = omega / (speed * (0.7 + 0.3 * 10 / (2 + HERTZ[:, None] * 0.8))) * (1 - 0.025j)
    mode = np.exp(-1j * k * r) if line else scipy.special.hankel2(0, k * (r + 12))
    mode = mode * np.exp(12j * k * (not line)) * p[:, [r.argmin()]] * rng.uniform(0.9, 1.1)
    return p, vz / 1.5e6, r, 0.3 * mode * np.linalg.norm(vz) / np.linalg.norm(mode) / 1.5e6


@pytest.mark.parametrize("seed", range(4))
def test_a_mode_is_removed_and_a_clean_gather_is_left_alone(seed):
    rng = np.random.default_rng(seed)
    earth = seed % 2, rng.uniform(80, 600), rng.uniform(220, 450)
    nodes = [gather(rng, *earth) for _ in range(4)]
    assert not scholte.find([Near.of(p, vz, r) for p, vz, r, _ in nodes[1:]], HERTZ).share
    found = scholte.find([Near.of(p, vz + mode, r) for p, vz, r, mode in nodes[1:]], HERTZ)
    assert found.speed == pytest.approx(earth[2], rel=0.03)
    assert found.share == pytest.approx(0.083, abs=0.03)
    p, vz, r, mode = nodes[0]
    noisy = vz + mode
    noisy[:, 7] = 0
    Scholte.from_json(found.to_json()).subtract(p, noisy, r, HERTZ)
    assert not noisy[:, 7].any()
    assert decibels(*(np.delete(each, 7, 1) for each in (vz + mode - noisy, mode))) > 13


def test_an_alias_of_the_waves_in_shallow_water_is_no_mode():
    case = cases.draw(2046)
    assert case.name.startswith("sparse 74 x 52, 56 m") and "slow_waves" not in case.name
    line = case.spoilt.isel(receiver=[6, 8, 10, 12])
    p, vz = (np.fft.rfft(line[name].values).T for name in ("p", "vz"))
    r, time = abs(line["source_x"] - line["receiver_x"]).values.T, line["time"].values
    nodes = [Near.of(p[:, n], vz[:, n], r[n]) for n in range(4)]
    assert not scholte.find(nodes, np.fft.rfftfreq(len(time), time[1] - time[0])).share


def test_they_are_taken_from_a_line_before_it_is_separated():
    line = synthetic.ocean_bottom(41, 21, samples=160, dt=0.008, fields="pz")[["p", "vz"]].load()
    noisy = synthetic.spoil(line, "slow_waves")
    known = {"fmax": 25, "skip": ["geophone", "clocks", "positions", "gains", "outliers"]}
    clean, found = (mdd_dask.separate(e["p"], e["vz"], **known).load() for e in (line, noisy))
    assert clean["scholte_share"] == 0
    assert 280 < found["scholte_speed"] < 380
    assert decibels(found["up"].values, clean["up"].values) > 25
