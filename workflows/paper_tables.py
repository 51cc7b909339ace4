"""The experiments of Sushnikova, Ravasi and Keyes (arXiv 2404.01870), on synthetic stand-ins.

    python workflows/paper_tables.py             # all three, about 15 minutes
    python workflows/paper_tables.py subsalt     # one of obc2d, subsalt, obc3d
    python workflows/paper_tables.py --quick     # small versions, under a minute
    python workflows/paper_tables.py obc3d --full-size   # 26040 x 15930, for a large machine

The paper's own data are not part of this project. Sizes and methods follow the paper, but the
earth models and the machine differ, so compare orders and ratios, not single figures.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from paper import experiments, formulas
from paper.experiments import Entry, Experiment

import mdd_dask
from mdd_dask import plot, synthetic

EXPERIMENTS = {
    "obc2d": experiments.ocean_bottom,
    "subsalt": experiments.subsalt,
    "obc3d": experiments.ocean_bottom_3d,
}
_ROW = "{:<17}{:>9}{:>9}{:>12}{:>11}{:>10}{:>10}"


@dataclass(frozen=True)
class Measured:
    seconds: float
    stored: float
    score: float
    gather: xr.DataArray


def central(survey: xr.Dataset) -> list[int]:
    """Return the virtual source that the panels show."""
    axes = [survey[name] for name in survey.coords if name.startswith("virtual_source_")]
    return [int(np.argmin(sum((axis.values - axis.values.mean()) ** 2 for axis in axes)))]


def measure(experiment: Experiment, entry: Entry) -> Measured | None:
    """Run one entry and print its row."""
    survey, options = experiment.survey, experiment.shared | entry.options
    options |= {"conditioning": False}
    sources, receivers, samples = survey["down"].shape
    scored = np.arange(receivers)
    if "time" not in survey.dims:
        scored = np.union1d(np.linspace(0, receivers - 1, 35).astype(int)[1:-1], central(survey))
    some = {"virtual_source": scored} if len(scored) < receivers else {}
    start = time.perf_counter()
    try:
        result = mdd_dask.deconvolve(survey["down"], survey["up"], **options).isel(some).compute()
    except mdd_dask.BudgetError as error:
        print(f"{entry.name:<17}{error}")
        return None
    seconds = time.perf_counter() - start
    stored = (result["bytes"] + result["system_bytes"]).sum().item() / 1e6
    score = synthetic.score(result["reflectivity"], survey["reflectivity"].isel(some))
    sizes = formulas.Sizes(
        sources, receivers, samples, result.sizes["frequency"], options.get("rank", 0)
    )
    formula = formulas.megabytes(options["method"], sizes) if entry.name[:3] != "our" else None
    figures = seconds, entry.seconds, formula, stored, entry.megabytes, score
    print(_ROW.format(entry.name, *("-" if x is None else f"{x:.1f}" for x in figures)), flush=True)
    gather = result["reflectivity"].isel(virtual_source=np.searchsorted(scored, central(survey)))
    return Measured(seconds, stored, score, gather)


def claims(name: str, rows: dict[str, Measured]) -> dict[str, bool]:
    """Return the paper's claims about an experiment, and whether each holds on the stand-in."""
    score = {entry: row.score for entry, row in rows.items()}
    if name == "obc3d":
        ranked = [row for entry, row in rows.items() if entry.startswith("H2")]
        falls = [
            np.all(np.diff([getattr(r, x) for r in ranked]) < 0)
            for x in ("score", "stored", "seconds")
        ]
        found = {
            "a lower rank costs quality and saves memory and time": bool(ranked) and all(falls)
        }
        if "Full, frequency" in rows:
            close = ranked[0].score > score["Full, frequency"] - 3
            found["H2 at the highest rank is close to the full solution (within 3 dB)"] = close
        return found
    published = [rows[entry] for entry in ("Full, time", "Full, frequency", "LR", "USV", "H2")]
    usv, h2 = published[3:]
    found = {
        "USV is the fastest": usv.seconds == min(row.seconds for row in published),
        "USV is the smallest": usv.stored == min(row.stored for row in published),
        "H2 is the least accurate in 2D": h2.score == min(row.score for row in published),
    }
    if name == "obc2d":
        return found | {
            "LR is more accurate than USV": score["LR"] > max(usv.score, score["USV-rsp"]),
            "USV is close to the full solution (within 3 dB)": usv.score
            > score["Full, frequency"] - 3,
            "reciprocity changes USV little (under 1 dB)": abs(score["USV-rsp"] - usv.score) < 1,
        }
    others = (score[entry] for entry in ("Full, time", "LR", "USV", "H2", "H2-rsp"))
    return found | {
        "reciprocity is crucial to USV (3 dB or more)": score["USV-rsp"] > usv.score + 3,
        "USV-rsp is the most accurate compressed form": score["USV-rsp"] > max(others),
    }


def slices(gathers: dict[str, xr.DataArray]) -> Figure:
    """Draw the real part of one virtual source's response over the receiver grid."""
    figure = Figure((13, 5.2), layout="constrained")
    axes = figure.subplots(2, 4, sharex=True, sharey=True).ravel()
    limit = np.percentile(abs(gathers["Truth"].real), 98)
    for ax, (title, gather) in zip(axes, gathers.items(), strict=False):
        grid = gather.squeeze().real.set_index(receiver=["receiver_y", "receiver_x"]).unstack()
        scale = {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r"}
        ax.pcolormesh(grid["receiver_x"], grid["receiver_y"], grid, **scale)
        ax.set(title=title, aspect="equal")
    figure.supxlabel("Receiver x (m)")
    figure.supylabel("Receiver y (m)")
    return figure


def run(experiment: Experiment, folder: Path) -> None:
    survey = experiment.survey
    print(f"\n## {experiment.title}: {survey.sizes['source']} x {survey.sizes['receiver']}")
    print(_ROW.format("", "seconds", "paper", "formula MB", "stored MB", "paper MB", "score dB"))
    measured = {entry.name: measure(experiment, entry) for entry in experiment.entries}
    rows = {name: row for name, row in measured.items() if row}
    for claim, holds in claims(experiment.name, rows).items():
        print(f"  {'holds   ' if holds else 'does not'}  {claim}")
    if not rows:
        return
    gathers = {f"{name} ({row.score:.1f} dB)": row.gather for name, row in rows.items()}
    gathers["Truth"] = survey["reflectivity"].isel(virtual_source=central(survey)).load()
    if "time" in survey.dims:
        early = {name: gather.sel(time=slice(None, 2.4)) for name, gather in gathers.items()}
        figure = plot.gathers(early, ricker=15)
    else:
        figure = slices(gathers)
    figure.savefig(folder / f"{experiment.name}.png")
    print(f"Panels: {folder / experiment.name}.png")


def main() -> None:
    # The true score stands beside every result.
    warnings.filterwarnings("ignore", "The result is")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true")
    size.add_argument("--full-size", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("paper-tables"), help="folder for panels")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {name!r}: choose from {', '.join(EXPERIMENTS)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    print("These are synthetic stand-ins, not the paper's data.")
    print("Rows named as in the paper run its methods as published; 'our' rows use our defaults.")
    print("Stored MB is what is really held: operator, right-hand side, unknowns and bases.")
    for name in arguments.names or EXPERIMENTS:
        run(EXPERIMENTS[name](arguments.quick, arguments.full_size), arguments.out)


if __name__ == "__main__":
    main()
