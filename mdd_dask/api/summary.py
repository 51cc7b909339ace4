"""A few lines on how good a result is, and how it was made."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdd_dask.backend.runtime.plan import size
from mdd_dask.errors import printable
from mdd_dask.io.location import Location
from mdd_dask.io.stores.output import TRACE_KINDS
from mdd_dask.io.stores.store import FACTORS, Store, read_attributes
from mdd_dask.io.stores.variables import GATHERS
from mdd_dask.io.traces import history
from mdd_dask.io.traces.file import open_trace_file
from mdd_dask.io.traces.signature import read_job
from mdd_dask.qc import change, summary, verdict
from mdd_dask.qc import node_summary as of_nodes

_NEEDED = ["rank", "residual", "bytes", "energy", "damping", "band"]


def _solve(attributes: Mapping[str, Any], report: Mapping[str, Any]) -> dict[str, str]:
    rank, residual, nbytes, energy, damping, band = (report[n] for n in _NEEDED)
    mirrored = attributes.get("gathers_at") == "mirror"
    solved = rank > 0 if rank.any() else rank == 0
    method = f"{attributes['method']}, {'with' if attributes['reciprocity'] else 'no'} reciprocity"
    if "mdd_steps" in report:
        steps = int(report["mdd_steps"])
        plain = "downgoing" if mirrored else "up/down"
        method += f": {plain} deconvolution, and {steps} step{'s' * (steps != 1)} of MDD"
    if "iterations" in attributes:
        method += f", at most {attributes['iterations']} LSQR iterations"
    chosen = " (automatic)" if attributes["damping"] == "auto" else ""
    misfit, field = np.sqrt(energy @ residual**2), "down's multiples" if mirrored else "up"
    lines = {
        "method": method,
        "signal": f"{np.count_nonzero(rank)} frequencies, {band[0]:.3g} to {band[1]:.3g} Hz",
        "damping": f"{float(damping):.2e}{chosen}",
        "rank": f"{rank[solved].min()} to {rank.max()}, {size(nbytes.sum())} of factors",
        "residual": f"{misfit:.1%} of {field} (RMS) in this band is not predicted",
    }
    if attributes.get("basis") == "upgoing" or attributes.get("near"):
        # These forms drop part of W X, so the real misfit can be far larger.
        lines["residual"] = f"{misfit:.1%} in the compressed system only: check `plot prediction`"
    if np.isfinite(held_out := report.get("held_out", np.nan)):
        tested = "nodes" if report.get("over_shots") else "shots"
        lines["test"] = f"held-out {tested} are predicted to {held_out:.1f} dB"
    if "notes" in attributes:
        lines["notes"] = attributes["notes"]
    return lines


def small(report: Any) -> dict[str, np.ndarray]:
    """Return the values of a report's variables, or of a Dataset's, but not the gathers."""
    names = [name for name in getattr(report, "variables", report) if len(report[name].dims) < 3]
    return {name: np.asarray(report[name].values) for name in names}


def rows(attributes: Mapping[str, Any], report: Any) -> list[tuple[str, str]]:
    """Return the heading and the text of each line, for the variables `report` of a result."""
    values, found = small(report), []
    if "rank" in values:
        found.append(("verdict", str(verdict.of(attributes, values))))
        found += [("supports", limits)] if (limits := verdict.supports(values)) else []
        found += [("bands", bands)] if (bands := verdict.bands(values)) else []
    if "nrms" not in values:
        return found + _done(attributes, values)
    later = _done(change.of_monitor(attributes), change.of_monitor(values))
    found += [*change.rows(values), *_done(attributes, values)]
    return found + [("monitor", f"{name}: {text}") for name, text in later]


def _done(attributes: Mapping[str, Any], values: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the lines on what was done to one survey."""
    found, solved = [], "rank" in values
    if "tables" in attributes:
        found.append(("tables", f"applied {attributes['tables']}; the rest was fitted"))
    steps = attributes["conditioning"].split() if "conditioning" in attributes else None
    if steps is not None:
        found += (
            of_nodes.rows(values, steps)
            if "fold" in values
            else summary.of_spread(values, steps, solved)
        )
    found += _solve(attributes, values).items() if solved else []
    cautions = of_nodes.cautions if "fold" in values else summary.cautions
    return found + [
        ("warning", each) for each in ([] if steps is None else cautions(values, steps))
    ]


def describe(attributes: Mapping[str, Any], report: Any) -> str:
    return "\n".join(f"{name:<9} {printable(text)}" for name, text in rows(attributes, report))


def summarise(result: Any) -> str:
    """Return the verdict, what was done to the fields, and how the solve went.

    A lazy result is solved.
    """
    report = result[[name for name, v in result.data_vars.items() if v.ndim < 3]].compute()
    return describe(result.attrs, report)


def verdict_of(result: Any) -> str:
    """Return the verdict on a result as a word: "good", "doubtful" or "poor".

    A lazy result is solved.
    """
    return verdict.GRADES[int(result["verdict"])] if "verdict" in result else "doubtful"


def stated(location: Location) -> dict[str, str]:
    """Return what a finished output or solution says of how it was made. Others say nothing."""
    if found := read_attributes(location):
        store = Store(location, found["mdd_dask_store"])
        if not (found["complete"] and store.kind in ("result", "solution")):
            return {}
        names = [name for name in found["arrays"] if name not in (*GATHERS, FACTORS)]
        told = verdict.history(found, small(store.variables(names)))
        return {name: told[name] for name in ("verdict", "supports", "inputs", "options")}
    ours = location.suffix in TRACE_KINDS and location.exists() and not location.is_folder()
    return history.read(open_trace_file(location)) if ours and read_job(location) else {}
