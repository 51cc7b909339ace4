"""One gather that a result keeps for its report: as recorded, its up, and the prediction of that.

Over the receivers it is a central shot, and over a carpet the gather of a central node.
"""

from dataclasses import dataclass

import numpy as np

from mdd_dask.io.stores.store import Variable
from mdd_dask.survey import fourier
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.positions import from_middle
from mdd_dask.survey.recording import Layout
from mdd_dask.survey.strips import strip
from mdd_dask.survey.wavefield import Geometry

_TRACES = 80
_KINDS = {
    "recorded": "a central gather of the pressure, or of up, within the band",
    "up": "its upgoing waves, as the solve saw them",
    "predicted": "what the response predicts for those",
}


@dataclass(frozen=True, eq=False)
class Example:
    """The traces of some `shots` on some `receivers` of up. One of the two has a single entry.

    The receivers lie at `places`.
    """

    shots: np.ndarray
    receivers: np.ndarray
    offsets: np.ndarray
    places: np.ndarray

    @classmethod
    def of_shot(cls, geometry: Geometry, sources: int) -> "Example":
        shot, through = sources // 2, None
        if geometry.sources is not None:
            shot = int(from_middle(geometry.sources, geometry.virtual_sources)[0])
            through = geometry.sources[shot]
        receivers, offsets = strip(geometry.virtual_sources, _TRACES, through)
        return cls(np.array([shot]), receivers, offsets, geometry.virtual_sources[receivers])

    @classmethod
    def of_node(cls, layout: Layout) -> "Example":
        """Return a strip through the central node, whose `shots` count among its own."""
        node = layout.central[:1]
        own = layout.shots[layout.members[node[0]].values]
        shots, offsets = strip(own, _TRACES, layout.nodes[node[0]])
        return cls(shots, node, offsets, layout.nodes[node])

    def variables(
        self, sampling: Sampling, start: float = 0.0, spectra: np.ndarray | None = None
    ) -> dict[str, Variable]:
        """Take (frequency, kind, trace) `spectra` to time. Without them, only the shapes count."""
        traces = np.zeros((len(_KINDS), len(self.offsets), sampling.samples), np.float32)
        if spectra is not None:
            delayed = spectra * sampling.delay(-start)[:, None, None]
            for kinds, part in fourier.to_time([delayed], sampling):
                traces[kinds] = part
        dims = "example_trace", "example_sample"
        return {
            "example_offset": Variable(dims[:1], self.offsets, {"units": "m"}),
            "example_time": Variable(dims[1:], start + sampling.time, {"units": "s"}),
        } | {
            f"example_{name}": Variable(dims, values, {"long_name": meaning})
            for (name, meaning), values in zip(_KINDS.items(), traces, strict=True)
        }
