"""Accuracy on what the field delivers: flawed records, pressure and velocity, and sparse nodes."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import mdd_dask
from benchmarks import modelled, peer
from benchmarks.measure import row
from benchmarks.modelled import DT, score, three_scores
from mdd_dask import synthetic
from mdd_dask.synthetic.flaws import FLAWS

_LIMIT = 900.0


def solve(first: Any, second: Any, **options: Any) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore", category=mdd_dask.MddWarning):
        return mdd_dask.deconvolve(first, second, **options).compute()


def scores(name: str, *values: Any) -> None:
    row(name, *(f"{float(value):.1f}" if np.isfinite(value) else "-" for value in values))


def _compare(name: str, survey: xr.Dataset, reach: float = np.inf) -> None:
    plain, ours = (solve(survey["down"], survey["up"], conditioning=on) for on in (False, True))
    responses = plain["reflectivity"], ours["reflectivity"], peer.mdd(survey)
    before, after, theirs = (score(each, survey, reach) for each in responses)
    scores(name, before, after, ours["held_out"], theirs)


def flaws(folder: Path, quick: bool) -> None:
    """scores in dB on spoilt surveys, with default options"""
    cases: list[tuple[str, dict[str, Any]]] = [(f, {}) for f in FLAWS if f != "sparse_nodes"]
    cases.insert(1, ("missing", {"share": 0.3}))
    cases += [("sparse_nodes", {"every": every}) for every in (2, 3)]
    for name in ("obc2d",) if quick else ("obc2d", "raw2d"):
        survey = modelled.line(name, quick).drop_vars(["p", "vz"], errors="ignore")
        row(survey.attrs["name"], "unconditioned", "default", "held_out", "PyLops")
        _compare("as modelled", survey)
        for flaw, amount in [("mixed", {})] if quick else cases:
            label = " ".join([flaw, *(f"{key}={value}" for key, value in amount.items())])
            reach = _LIMIT / 2 if flaw == "offset_limit" else np.inf
            _compare(label, synthetic.spoil(survey, flaw, **amount), reach)
    row("Synthetic", "unconditioned", "default", "held_out", "PyLops")
    if not quick:
        short = synthetic.ocean_bottom(161, 161, samples=180, dt=DT).load()
        _compare("short records, first 0.8 s", short.assign_attrs(scored={"time": slice(0.8)}))
    sizes = ((10, 9), (8, 7)) if quick else ((48, 40), (36, 28))
    area = synthetic.ocean_bottom(*sizes, frequencies=[10, 20]).load()
    _compare("3D slices", area)
    if not quick:
        _compare("3D slices, missing share=0.1", synthetic.spoil(area, "missing", share=0.1))
        _methods(modelled.line("obc2d", quick))


def _methods(survey: xr.Dataset) -> None:
    row(f"{survey.attrs['name']}, by method", "unconditioned", "default")
    methods: dict[str, dict[str, Any]] = {m: {"method": m} for m in ("dense", "lr", "time")}
    methods["h2 --leaf-size 16"] = {"method": "h2", "leaf_size": 16}
    methods["dense --no-reciprocity"] = {"method": "dense", "reciprocity": False}
    for name, options in methods.items():
        both = (
            solve(survey["down"], survey["up"], conditioning=on, **options) for on in (False, True)
        )
        scores(name, *(score(each["reflectivity"], survey) for each in both))


def _delayed(field: xr.DataArray, seconds: float) -> xr.DataArray:
    samples = field.sizes["time"]
    phase = np.exp(-2j * np.pi * seconds * np.fft.rfftfreq(2 * samples, DT))
    values = np.fft.irfft(np.fft.rfft(field.values, 2 * samples) * phase)
    return field.copy(data=values[..., :samples].astype(np.float32))


def _stretched(survey: xr.Dataset, factor: float) -> xr.Dataset:
    """Return the same records in a world whose lengths and velocities are `factor` times larger."""
    places = {name: survey[name] * factor for name in survey.coords if name.endswith("_x")}
    depths = {name: factor * value for name, value in survey.attrs.items() if "depth" in name}
    fields = {name: survey[name] / factor for name in ("vz", "reference")}
    return survey.assign(fields).assign_coords(places).assign_attrs(depths)


def separation(folder: Path, quick: bool) -> None:
    """scores in dB from pressure and vertical velocity"""

    def compare(name: str, survey: xr.Dataset, with_peer: bool = False, **options: Any) -> None:
        inputs: Any = survey["p"], survey["vz"]
        if "receiver_depth" in survey.attrs:
            inputs = [folder / "raw.sgy"] * 2
            synthetic.write_segy(survey, inputs[0], overwrite=True)
        ours = solve(*inputs, fields="pz", **options)
        theirs = score(peer.mdd(peer.decompose(survey)), survey) if with_peer else np.nan
        scores(name, *three_scores(ours["reflectivity"], survey), ours["ghost_fit"], theirs)

    raw = modelled.line("raw2d", quick)
    row(raw.attrs["name"], "whole", "angles", "later", "ghost_fit", "PyLops, whole")
    compare("as recorded", raw, with_peer=True)
    if quick:
        return
    compare("Vz in counts, reversed", raw.assign(vz=-4e9 * raw["vz"]))
    compare("Vz 2 ms late", raw.assign(vz=_delayed(raw["vz"], 0.002)))
    gains = np.random.default_rng(0).normal(1, 0.15, (raw.sizes["receiver"], 1))
    compare("geophone gains that vary by 15%", raw.assign(vz=raw["vz"] * gains.astype(np.float32)))
    for velocity in (1480, 1520):
        compare(f"water_velocity={velocity}, for 1500", raw, water_velocity=velocity)
    for velocity in (1470, 1540):
        compare(f"stretched to water of {velocity} m/s", _stretched(raw, velocity / 1500))
    compare("mixed flaws", synthetic.spoil(raw, "mixed").assign(up=raw["up"]), with_peer=True)
    row("Other lines, with no depths stated")
    for name in ("shallow2d", "slope2d", "deep2d", "elastic2d"):
        survey = modelled.line(name, quick)
        compare(survey.attrs["name"], survey)
    row("Synthetic")
    for depth in (35, 100, 300, 600, 1000):
        survey = modelled.modelled(81, 61, samples=400, water_depth=depth)
        compare(f"{depth} m of water", survey, with_peer=True)
        ideal = solve(survey["down"], survey["up"])["reflectivity"]
        scores(f"{depth} m, from the true down and up", *three_scores(ideal, survey))
    for depth in (50, 200, 500):
        survey = modelled.modelled(81, 61, samples=400, water_depth=depth, source_type="point")
        compare(f"{depth} m, point sources", survey)
        compare(f"{depth} m, point sources taken as lines", survey, source_type="line")


def nodes(folder: Path, quick: bool) -> None:
    """scores in dB where the receivers are far sparser than the shots"""
    survey = modelled.line("obc2d", quick).drop_vars(["p", "vz"], errors="ignore")
    row(
        survey.attrs["name"],
        "unconditioned",
        "at the nodes",
        "later arrivals",
        "left-out node",
        "grid=15",
    )
    for every in (4,) if quick else (2, 4, 10, 20):
        sparse = synthetic.spoil(survey, "sparse_nodes", every=every)
        plain, ours, gridded = (
            solve(sparse["down"], sparse["up"], **options)
            for options in ({"conditioning": False}, {}, {"grid": 15})
        )
        before, after, between = (score(r["reflectivity"], survey) for r in (plain, ours, gridded))
        later = three_scores(ours["reflectivity"], survey)[2]
        scores(
            f"nodes every {15 * every} m", before, after, later, ours["node_prediction"], between
        )
    if quick:
        return
    row("Synthetic area, at 10 and 20 Hz", "unconditioned", "at the nodes", "", "left-out node")
    area = synthetic.ocean_bottom((48, 40), (37, 31), frequencies=[10, 20]).load()
    for every in (3, 6):
        sparse = synthetic.spoil(area, "sparse_nodes", every=every)
        plain, ours = (solve(sparse["down"], sparse["up"], conditioning=on) for on in (False, True))
        before, after = (score(r["reflectivity"], area) for r in (plain, ours))
        scores(f"nodes every {20 * every} m", before, after, np.nan, ours["node_prediction"])
