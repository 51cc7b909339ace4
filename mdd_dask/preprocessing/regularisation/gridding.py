"""The steps `grid` and `ends`: the points of the solve, and how a result tells of them.

With `W X = B` and a symmetric `X`, the (source, source) matrix `W B^T` is symmetric too. So each
half of it predicts the other, with an error that shows what the sum over the receivers lacks. That
tests a grid without solving anything.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.estimates import Entry, Estimates, Outcomes, Values, empty
from mdd_dask.preprocessing.kriging.medium import hindrance
from mdd_dask.survey.grid import Grid

# Above this asymmetry the fields are not reciprocal, and the test says nothing.
NOT_RECIPROCAL = 0.4


def product(down: np.ndarray, up: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return `W B^T` at each frequency of two stacks. Tiles add up."""
    return (down.astype(complex) * weights[:, None]).swapaxes(1, 2) @ up


def asymmetry(products: np.ndarray) -> np.ndarray:
    """Return, for each frequency, 0 if the fields are reciprocal and about 1 if unrelated."""
    odd = products - products.swapaxes(1, 2)
    error, total = (np.square(abs(each)).sum(axis=(1, 2)) for each in (odd, products))
    return error / np.maximum(2 * total, 1e-300)


def ends_are_cut(inside: np.ndarray, beyond: np.ndarray) -> bool:
    """Return whether the points `beyond` the spread cancel asymmetry of those `inside` it.

    They bring errors of their own, so the test is whether they predict part of what is lacking.
    """
    lack, added = ((p - p.swapaxes(1, 2)).reshape(len(p), -1) for p in (inside, beyond))
    overlap = np.maximum(-(lack.conj() * added).real.sum(axis=1), 0)
    sizes = np.prod([np.linalg.norm(each, axis=1) + 1e-150 for each in (lack, added)], axis=0)
    return improves_fit(1, 1 - np.median(overlap / sizes))


@dataclass(frozen=True)
class Gridding:
    """The fields of a `Grid`, if the solve has one, and how far the data are from reciprocity."""

    key: ClassVar[str] = "Gridding"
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


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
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
