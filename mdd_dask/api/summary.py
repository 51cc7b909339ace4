"""A few lines on how a solve went."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdd_dask.conditioning import sequence
from mdd_dask.runtime.plan import size

_POOR_FIT = 0.6
_NEEDED = ["rank", "residual", "bytes", "energy", "damping", "band"]
# Separated fields stay on their receivers, and keep their whole records.
_OF_THE_SOLVE = "records", "grid", "ends"


def _solve(attributes: Mapping[str, Any], report: Mapping[str, Any]) -> dict[str, str]:
    rank, residual, nbytes, energy, damping, band = (np.asarray(report[n].values) for n in _NEEDED)
    solved = rank > 0 if rank.any() else rank == 0
    method = f"{attributes['method']}, {'with' if attributes['reciprocity'] else 'no'} reciprocity"
    if "mdd_steps" in report:
        steps = int(report["mdd_steps"].values)
        method += f": up/down deconvolution, and {steps} step{'s' * (steps != 1)} of MDD"
    if "iterations" in attributes:
        method += f", at most {attributes['iterations']} LSQR iterations"
    chosen = " (automatic)" if attributes["damping"] == "auto" else ""
    misfit = np.sqrt(energy @ residual**2)
    lines = {
        "method": method,
        "signal": f"{np.count_nonzero(rank)} frequencies, {band[0]:.3g} to {band[1]:.3g} Hz",
        "damping": f"{float(damping):.2e}{chosen}",
        "rank": f"{rank[solved].min()} to {rank.max()}, {size(nbytes.sum())} of factors",
        "residual": f"{misfit:.1%} of up (RMS) in this band is not predicted",
    }
    if attributes.get("basis") == "upgoing" or attributes.get("near"):
        # These forms drop part of W X, so the real misfit can be far larger.
        lines["residual"] = f"{misfit:.1%} in the compressed system only: check `plot prediction`"
    if misfit > _POOR_FIT:
        lines["warning"] = (
            "That is a poor fit. Check the order of fields and axes, and the options."
        )
    if "notes" in attributes:
        lines["notes"] = attributes["notes"]
    return lines


def describe(attributes: Mapping[str, Any], report: Mapping[str, Any]) -> str:
    """Describe a result from its attributes and its report, whose variables have `values`."""
    rows = list(_solve(attributes, report).items()) if "rank" in report else []
    if "conditioning" in attributes:
        values = {name: np.asarray(report[name].values) for name in report}
        steps = attributes["conditioning"].split()
        told = sequence.summary(values, steps)
        if "rank" not in report:
            told = {name: text for name, text in told.items() if name not in _OF_THE_SOLVE}
        last = [("trust", told.pop("trust"))] if "trust" in told else []
        rows = [*told.items(), *rows, *last]
        rows += [("warning", caution) for caution in sequence.cautions(values, steps)]
    return "\n".join(f"{name:<9} {text}" for name, text in rows)


def summarise(result: Any) -> str:
    """Return what was done to the fields, and how the solve went. A lazy result is solved."""
    report = result[[name for name, v in result.data_vars.items() if v.ndim < 3]].compute()
    return describe(result.attrs, report)
