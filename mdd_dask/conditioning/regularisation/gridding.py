"""The steps `grid` and `ends`: the points of the solve, and how a result tells of them."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.findings import Entry, Findings, Outcomes, Values, empty
from mdd_dask.conditioning.model.medium import hindrance
from mdd_dask.conditioning.regularisation.grid import Grid
from mdd_dask.conditioning.regularisation.reciprocity import NOT_RECIPROCAL


@dataclass(frozen=True)
class Gridding:
    """The fields of a `Grid`, if the solve has one, and how far the data are from reciprocity."""

    steps: np.ndarray = empty()
    cells: np.ndarray = empty(0, 1, dtype=np.int32)
    inside: np.ndarray = empty(dtype=bool)
    asymmetry: float = np.nan

    def grid(self, acquisition: Acquisition) -> Grid | None:
        spread = acquisition.spreads[0]
        if spread is None or not len(self.cells):
            return None
        return Grid(spread.origin, self.steps, self.cells, self.inside)

    def only(self, kept: np.ndarray, asymmetry: float) -> "Gridding":
        return Gridding(self.steps, self.cells[kept], self.inside[kept], asymmetry)


def variables(acquisition: Acquisition, found: Findings) -> dict[str, Entry]:
    own = found[Gridding]
    inside = np.count_nonzero(own.inside)
    return {
        "colocated": Entry(acquisition.colocated, "1 if up lay on all the receivers of down"),
        "over_shots": Entry(0, "1 if the solve ran over the carpet of shots"),
        "grid_step": Entry(own.steps.max() if inside else np.nan, "metres between grid points"),
        "grid_nodes": Entry(inside, "grid points within the spread; 0 on the receivers"),
        "end_nodes": Entry(len(own.inside) - inside, "grid points that extended the aperture"),
        "asymmetry": Entry(own.asymmetry, "0 for reciprocal fields and 1 for unrelated ones"),
    }


def _hindrance(values: Values) -> str:
    """Return what forbids predicting along the receivers, if anything does."""
    if values.get("over_shots"):
        return ""
    if reason := hindrance(values):
        return reason
    if not values.get("colocated", True):
        return "up does not lie on all the receivers of down"
    if values["virtual_nodes"]:
        return ""
    if np.isnan(values["wave_velocity"][1]):
        return "the receivers do not predict each other"
    if values["asymmetry"] > NOT_RECIPROCAL:
        return "the fields are not reciprocal, so the step cannot be tested"
    if np.isnan(values["noise"]) and np.isnan(values["asymmetry"]):
        return "up is too rough or too aliased to be predicted"
    return ""


def outcomes(values: Values) -> Outcomes:
    reason, points, ends = _hindrance(values), values["grid_nodes"], values["end_nodes"]
    noise = f"noise of about {np.sqrt(values['noise']):.0%} of up (RMS) reduced"
    quiet = "" if values["virtual_nodes"] else reason
    extended = values.get("over_shots") and values.get("mdd_steps") is not None
    beyond = extended and "each gather goes on beyond the carpet as those of other nodes do"
    return {
        "denoise": (values["denoised"] and noise, quiet),
        "grid": (
            points
            and f"receivers regularised to {points:.0f} points, {values['grid_step']:.3g} m apart",
            reason,
        ),
        "ends": (
            beyond or (ends and f"aperture extended by {ends:.0f} predicted points"),
            reason,
        ),
    }
