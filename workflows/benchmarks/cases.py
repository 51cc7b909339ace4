"""Surveys drawn at random from a seed: their layout, earth, band, record and flaws."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from benchmarks import modelled
from mdd_dask import synthetic

# Flaw: its amount, and the range from which that is drawn.
_OF_FIELDS = {
    "noise": ("share", 0.05, 2.0),
    "missing": ("share", 0.1, 0.6),
    "dead_receivers": ("share", 0.05, 0.4),
    "receiver_gains": ("spread", 0.05, 0.3),
    "blended_shots": ("seconds", 0.5, 2.0),
    "offset_limit": ("metres", 400, 900),
    "swell": ("share", 0.05, 0.3),
}
_OF_NODES = {
    "slow_waves": ("share", 0.03, 1.0),
    "shear": ("share", 0.1, 1.0),
    "clock_errors": ("seconds", 0.001, 0.01),
    "misplaced_nodes": ("metres", 1.0, 8.0),
    "tilt": ("degrees", 5, 25),
    "coil": ("hertz", 4, 14),
    "clipping": ("share", 0.1, 0.7),
}
# These come last, since a trace that is lost holds no noise either.
_LOSSES = "missing", "dead_receivers", "offset_limit"
# Each generator has its share of any twenty seeds.
_KINDS = ["line", "separated", "modelled", "nodes", "line", "rolling", "sparse", "area"] * 2
_KINDS += ["line", "separated", "nodes", "subsalt"]
_OF_NODES_ALONE = "nodes", "rolling"


@dataclass(frozen=True)
class Case:
    """A `survey` and its `spoilt` fields, which are solved with `options`."""

    kind: str
    name: str
    survey: xr.Dataset
    spoilt: xr.Dataset
    options: dict[str, Any]

    @property
    def fields(self) -> list[xr.DataArray]:
        return [
            self.spoilt[name] for name in (("p", "vz") if "p" in self.spoilt else ("down", "up"))
        ]


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.2g}")


def _layers(rng: np.random.Generator) -> list[tuple[float, float, float]]:
    contrast, velocity, density = _between(rng, 0.04, 0.16), rng.uniform(1550, 2000), 1800.0
    layers = []
    for _ in range(5):
        layers.append((rng.uniform(140, 300), velocity, density))
        velocity *= 1 + contrast * rng.uniform(0, 1.5)
        density *= 1 + contrast * rng.choice([-1, 1]) * rng.uniform(0.5, 1)
    return layers


def _rolling(rng: np.random.Generator) -> tuple[xr.Dataset, str]:
    peak, depth = _between(rng, 8, 13), _between(rng, 60, 700)
    dt, spacing, seconds = 0.002 * round(60 / peak), round(400 / peak), depth / 1500 + 1.6
    layout = {"spacing": spacing, "line_spacing": round(spacing * rng.uniform(1.5, 3))}
    layout["max_offset"] = round(rng.uniform(600, 1000))
    layout["slope"] = round(rng.uniform(0, min(2, (depth - 35) / 35)), 1)
    sea = {"tide": 0.7, "water_change": 3, "guns": 2} if rng.random() < 0.5 else {}
    record = {"peak": peak, "dt": dt, "samples": round(seconds / dt), "water_depth": depth}
    count = int(rng.integers(2, 4)), 2
    survey = synthetic.rolling_spread(count, **layout, **record, **sea, seed=rng.integers(99))
    name = f"rolling {count[0] * 2} nodes, {depth:.0f} m, {peak:g} Hz, {seconds:.1f} s"
    return survey, name + ", tides and guns" * bool(sea)


def _survey(kind: str, rng: np.random.Generator) -> tuple[xr.Dataset, str]:
    if kind == "rolling":
        return _rolling(rng)
    if kind == "modelled":
        survey = modelled.line(rng.choice(modelled.NAMES), quick=False)
        return survey, survey.attrs["name"]
    if kind == "subsalt":
        receivers, peak = int(rng.integers(41, 71)), _between(rng, 6, 9)
        record = {"samples": 300, "dt": 0.012, "peak": peak, "seed": rng.integers(99)}
        survey = synthetic.subsalt(receivers + 20, receivers, **record)
        return survey, f"subsalt {receivers + 20} x {receivers}, {peak:g} Hz"
    peak = _between(rng, 5, 8) if kind in ("nodes", "area") else _between(rng, 9, 20)
    dt, depth = 0.002 * round(60 / peak), _between(rng, 50, 900)
    seconds = depth / 1500 + _between(rng, 1.0, 2.6)
    spacing = round(rng.uniform(0.16, 0.22) * 1500 / peak)
    common = {"peak": peak, "dt": dt, "samples": round(seconds / dt), "water_depth": depth}
    common |= {"spacing": spacing, "bubble": rng.uniform(0, 0.4)}
    earth = {"layers": _layers(rng), "delay": 1.3 / peak, "fields": "pz"}
    if kind == "nodes":
        shots, steps = rng.integers(20, 34), rng.uniform(3, 7)
        nodes = (int(np.clip(0.6 * shots / steps + 1, 3, 6)),) * 2
        layout = {"node_spacing": round(steps * spacing), "seed": rng.integers(99)}
        survey = synthetic.node_survey((shots, shots), nodes, **layout, **common)
    elif kind == "area":
        side, more = rng.integers(8, 17), rng.integers(2, 12)
        survey = synthetic.ocean_bottom((side + more,) * 2, (side, side - 1), **earth, **common)
    else:
        receivers = round(_between(rng, 16, 90))
        shots = round(receivers * rng.uniform(0.8, 1.8))
        if kind == "sparse":
            step, shots = rng.integers(3, 9), max(shots, 60)
            receivers = step * int(0.7 * shots / step) + 1
            common["step"] = step
        points = {"source_type": "point"} if kind == "line" and rng.random() < 0.3 else {}
        every = common.pop("step", 1)
        survey = synthetic.ocean_bottom(shots, receivers, **earth, **common, **points)
        survey.attrs["every"] = every
        kind = "point sources" if points else kind
    size = f"{survey.sizes['source']} x {survey.sizes['receiver']}"
    return survey, f"{kind} {size}, {depth:.0f} m, {peak:g} Hz, {seconds:.1f} s"


def draw(seed: int) -> Case:
    rng, kind = np.random.default_rng(seed), _KINDS[seed % len(_KINDS)]
    survey, name = _survey(kind, rng)
    pz = "p" in survey and kind != "separated" and (kind != "area" or rng.random() < 0.7)
    spoilt = survey[["p", "vz"] if pz else ["down", "up"]].load()
    known = _OF_FIELDS | (_OF_NODES if pz and "water_depth" in survey.attrs else {})
    if survey.sizes["receiver"] < 6:
        del known["dead_receivers"]
    drawn = rng.permutation(list(known))[: rng.choice([0, 1, 1, 2, 3])]
    amounts = {flaw: _between(rng, *known[flaw][1:]) for flaw in drawn}
    for flaw, amount in sorted(amounts.items(), key=lambda item: item[0] in _LOSSES):
        spoilt = synthetic.spoil(spoilt, flaw, seed, **{known[flaw][0]: amount})
        name += f", {flaw} {amount:g}"
    if (every := survey.attrs.get("every", 1)) > 1:
        spoilt, name = spoilt.isel(receiver=slice(None, None, every)), f"{name}, every {every}"
    options: dict[str, Any] = {"fields": "pz"} if pz else {}
    if kind in _OF_NODES_ALONE and rng.random() < (0.8 if kind == "rolling" else 0.5):
        options["gathers_at"], name = "shots", f"{name}, at the shots"
    return Case(kind, name, survey, spoilt, options)
