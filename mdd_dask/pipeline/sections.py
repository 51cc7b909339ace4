"""The traces that a result keeps for the stacks of its report, and how a line's solve gives them.

Each is kept three times: as it was recorded, after up/down deconvolution, and as the result has it.
They are kept before moveout, so that a later report can take other velocities.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mdd_dask.io.stores.store import Variable
from mdd_dask.preprocessing.regularisation.rings import ramp
from mdd_dask.qc.sections import Sections
from mdd_dask.survey import fourier
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.positions import from_middle, line_frame, line_order, nearest, sort_order
from mdd_dask.survey.wavefield import Geometry

KINDS = {
    "input": "the pressure, or up, within the band",
    "updown": "the same traces after up/down deconvolution, or zeros",
    "result": "the same traces of the response, with no wavelet",
}
_OF_TRACES = {
    "depth": "metres from the sea surface down to the node",
    "node": "the number of the node",
    "record": "the number of the shot",
}
# Over the receivers, the gathers of so many shots pass through the solve for this.
_SHOTS = 16
# The longest offset as a share of the spread: a stretch mute takes most of what lies beyond.
_REACH = 0.45
# Up/down deconvolution of a line tapers this share of each end, fades waves out over this much of
# the sine of their angle, and is damped by this share of a frequency's greatest power.
_ENDS, _FADE, _DAMPING = 0.1, 0.13, 1e-4


def variables(
    plan: Sections, sampling: Sampling, spectra: np.ndarray | None = None, **known: Any
) -> dict[str, Variable]:
    """Take (frequency, kind, trace) `spectra` to time. Without them, only the shapes count.

    What is `known` of each trace has the names of `_OF_TRACES`, or is the (kind, trace) `offset`.
    """
    shape, dims = (len(KINDS), len(plan.bins), sampling.samples), ("section_trace",)
    traces = np.broadcast_to(np.float32(0), shape) if spectra is None else np.empty(shape, "f4")
    for kinds, part in () if spectra is None else fourier.to_time([spectra], sampling):
        traces[kinds] = part
    offsets = np.array(np.broadcast_to(known.get("offset", plan.offsets), shape[:2]))
    found = {
        "time": Variable(("section_sample",), sampling.time, {"units": "s"}),
        "centre": Variable(("section_cell", "section_axis"), plan.centres, {"units": "m"}),
        "line": Variable(("section_cell",), plan.lines, {"long_name": "0 inline, 1 crossline"}),
        "bin": Variable(dims, plan.bins, {"long_name": "its cell, or -1 in the central gather"}),
        "offset": Variable(("section_kind", *dims), offsets, {"units": "m"}),
    }
    for name, meaning in _OF_TRACES.items():
        values = np.full(shape[1], known.get(name, np.nan), float)
        found[name] = Variable(dims, values, {"long_name": meaning})
    for (name, meaning), values in zip(KINDS.items(), traces, strict=True):
        found[name] = Variable((*dims, "section_sample"), values, {"long_name": meaning})
    return {f"section_{name}": each for name, each in found.items()}


@dataclass(frozen=True, eq=False)
class OverReceivers:
    """The `plan` of a solve over the receivers, whose anchors are receivers of up in `geometry`."""

    plan: Sections
    geometry: Geometry

    @classmethod
    def of(cls, geometry: Geometry) -> "OverReceivers | None":
        shots, receivers = geometry.sources, geometry.virtual_sources
        if shots is None:
            return None
        among = sort_order(receivers)[spread(len(receivers), _SHOTS)]
        if line_order(receivers) is None:
            # Those of an area are too few to cover it, so they keep to its two middle rows.
            away = abs(receivers - receivers[from_middle(receivers, receivers)[0]]).min(axis=1)
            rows = np.flatnonzero(away <= np.median(nearest(receivers)[0]) / 2)
            among = rows[sort_order(receivers[rows])][spread(len(rows), _SHOTS)]
        reach = _REACH * float(np.hypot(*np.ptp(geometry.receivers, axis=0)))
        return cls(Sections.of(receivers, lambda _: shots, reach, among), geometry)

    @cached_property
    def columns(self) -> np.ndarray:
        return np.unique(self.plan.anchors)

    @cached_property
    def shots(self) -> np.ndarray:
        """Those above the `columns`, whose rows of `W` and `B` make up/down deconvolution."""
        assert self.geometry.sources is not None
        return nearest(self.geometry.virtual_sources[self.columns], self.geometry.sources)[1]

    def _ends(self, solved: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Return the virtual source and the receiver that stand for each trace, as `solved`."""
        assert self.geometry.sources is not None
        anchors = self.geometry.virtual_sources[self.plan.anchors]
        partners = self.geometry.sources[self.plan.partners]
        return nearest(anchors, solved.virtual_sources)[1], nearest(partners, solved.receivers)[1]

    def _steps(self, solved: Geometry) -> np.ndarray:
        virtuals, receivers = self._ends(solved)
        return solved.receivers[receivers] - solved.virtual_sources[virtuals]

    def spectra(
        self, raw: Any, rows: dict[int, Any], response: Any, solved: Geometry, k: np.ndarray
    ) -> np.ndarray:
        """Return (frequency, kind, trace) at the water's wavenumbers `k`.

        `raw(frequencies, shots)` reads the `columns`, and `response(virtuals)` assembles gathers.
        `rows` has `W` and `B` of the `shots`, at each frequency that was solved.
        """
        plan, (virtuals, receivers) = self.plan, self._ends(solved)
        found = np.zeros((len(k), len(KINDS), len(plan.bins)), np.complex64)
        shots, places = np.unique(plan.partners, return_inverse=True)
        anchors = np.searchsorted(self.columns, plan.anchors)
        found[:, 0] = raw(np.arange(len(k)), shots)[:, anchors, places]
        virtuals, places = np.unique(virtuals, return_inverse=True)
        found[:, 2] = response(virtuals)[:, receivers, places]
        spread_out = solved.colocated and len(solved.receivers) > 2
        if rows and spread_out and line_order(solved.receivers) is not None:
            along = line_frame(solved.receivers).real
            offsets = along[receivers] - along[virtuals[places]]
            live, (down, up) = list(rows), np.array(list(rows.values())).swapaxes(0, 1)
            fields = down, up * solved.weights.astype("f4")
            found[live, 1] = _updown(*fields, along, k[live], anchors, offsets)
        return found

    def variables(
        self,
        sampling: Sampling,
        start: float,
        spectra: np.ndarray,
        solved: Geometry,
        depths: tuple[Any, Any],
    ) -> dict[str, Variable]:
        """The records begin at `start` seconds. `depths` are places, and the datum at each."""
        plan, given = self.plan, self.geometry
        assert given.sources is not None
        # Where a shot lies beyond the spread, the result has no trace to set beside the input's.
        apart = np.copysign(np.hypot(*self._steps(solved).T), plan.offsets)
        astray = nearest(given.sources[plan.partners], solved.receivers)[0]
        spectra = spectra * (
            astray <= max(np.median(nearest(solved.receivers)[0]), 2 * np.median(astray))
        )
        spectra[:, 0] *= sampling.delay(-start)[:, None]
        known = {
            "offset": [plan.offsets, apart, apart],
            "depth": depths[1][nearest(given.virtual_sources[plan.anchors], depths[0])[1]],
        }
        if given.log is not None and given.log.stated:
            known["record"] = given.log.records[plan.partners]
        if given.numbers is not None and given.colocated:
            known["node"] = given.numbers[plan.anchors]
        return variables(plan, sampling, spectra, **known)


def _updown(
    down: np.ndarray,
    up: np.ndarray,
    along: np.ndarray,
    k: np.ndarray,
    shots: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Return (frequency, trace) `R(h) = integral U(kx) / D(kx) exp(i kx h) dkx / 2 pi`.

    `down` and `up` are (frequency, shot, receiver) at `along` metres, times the length that each
    receiver stands for. Each trace is that of one of the `shots`, at one of the `offsets` `h`.
    """
    length, along = np.ptp(along), along - along.min()
    step, top = np.pi / length, min(k.max(), np.pi * (len(along) - 1) / length)
    kx = step * np.arange(-(top // step), top // step + 1)
    taper = ramp(np.minimum(along, length - along) / (_ENDS * length))
    waves = (taper[:, None] * np.exp(-1j * np.outer(along, kx))).astype(np.complex64)
    down, up = down @ waves, up @ waves
    power = np.square(abs(down), dtype=float)
    fade = ramp((1 - abs(kx) / np.maximum(k, 1e-9)[:, None]) / _FADE)[:, None]
    # Waves beyond a frequency's own are there only for the others of its chunk.
    damping = _DAMPING * (power * (fade > 0)).max(axis=(1, 2), keepdims=True) + 1e-300
    response = up * (down.conj() * (fade * step / (2 * np.pi) / (power + damping)))
    found = np.empty((len(k), len(shots)), np.complex64)
    for shot in np.unique(shots).tolist():
        found[:, shots == shot] = response[:, shot] @ np.exp(
            1j * np.outer(kx, offsets[shots == shot])
        )
    return found
