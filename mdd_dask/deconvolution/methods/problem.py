"""What every frequency of a solve shares: the options and the clusters."""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.options.solving import DEFAULT_LEAF, DEFAULT_TOL, Options
from mdd_dask.survey import clusters
from mdd_dask.survey.clusters import Clusters
from mdd_dask.survey.wavefield import Geometry

# Source bases only shorten the system, and small clusters make them cheap to find.
_SOURCE_LEAF = 256
# A dense solution is stored in runs of columns, so that a few virtual sources are a small read.
_DENSE_RUN = 256
_DENSE_PILOT_UP_TO = 128
# The entries of a slice from which `h2` nests its bases, and finds them on a sample of the shots.
_NESTED_FROM = 2**22

Columns = tuple[np.ndarray | None, np.ndarray | None]


def _tight(tol: float | None) -> bool:
    return tol is not None and tol <= DEFAULT_TOL


@dataclass(frozen=True)
class Problem:
    """Resolved options, with the clusters of sources, receivers and virtual sources.

    `near_data` marks the near (source cluster, receiver cluster) pairs and `near_model` the near
    pairs of receiver clusters. Both are None without near blocks.
    """

    options: Options
    colocated: bool
    sources: Clusters
    receivers: Clusters
    virtuals: Clusters
    near_data: np.ndarray | None = None
    near_model: np.ndarray | None = None
    nested: bool = False

    @classmethod
    def of(
        cls, options: Options, geometry: Geometry, sources: int, groups: Clusters | None = None
    ) -> "Problem":
        """Cluster a survey as the resolved `options` ask, or its receivers into `groups`."""
        receivers, virtuals = len(geometry.receivers), len(geometry.virtual_sources)
        if not options.declared.clustered:
            run = virtuals if options.declared.compresses else _DENSE_RUN
            whole = [np.arange(sources)], [np.arange(receivers)], clusters.runs(virtuals, run)
            return cls(options, geometry.colocated, *whole)

        leaf = options.leaf_size or DEFAULT_LEAF
        source_leaf = leaf if options.near or options.basis == "upgoing" else _SOURCE_LEAF
        given = groups and [members for members in groups if len(members)]
        problem = cls(
            options,
            geometry.colocated,
            clusters.runs(sources, source_leaf)
            if geometry.sources is None
            else clusters.split(geometry.sources, source_leaf),
            given or clusters.split(geometry.receivers, leaf),
            given or clusters.split(geometry.virtual_sources, leaf),
        )
        if not options.near:
            usual = options.basis == "joint" and options.rank is None and geometry.colocated
            return replace(problem, nested=usual and sources * receivers > _NESTED_FROM)
        if geometry.sources is None:
            raise InputError(
                "near is a distance between sources and receivers, but dr places the receivers "
                "alone. Give both positions: sources and receivers (--sources, --receivers)."
            )
        shots = clusters.centres(geometry.sources, problem.sources)
        stations = clusters.centres(geometry.receivers, problem.receivers)
        return replace(
            problem,
            near_data=clusters.distances(shots, stations) <= options.near,
            near_model=clusters.distances(stations, stations) <= options.near,
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The counts of sources, receivers and virtual sources."""
        groups = self.sources, self.receivers, self.virtuals
        sources, receivers, virtuals = (sum(map(len, group)) for group in groups)
        return sources, receivers, virtuals

    @property
    def panels(self) -> list[Columns]:
        """The columns of `W` and of `B` that are compressed together, or None for none."""
        if not self.options.declared.shared_basis:
            return [(self.receivers[0], np.arange(self.shape[2]))]
        if self.colocated:
            return [(members, members) for members in self.receivers]
        return [(m, None) for m in self.receivers] + [(None, m) for m in self.virtuals]

    def pilot(self, geometry: Geometry, groups: Clusters | None = None) -> "Problem":
        """Return the closed-form problem on which the damping is chosen. It may be this one."""
        options = self.options
        sources, receivers, _ = self.shape
        # Until the damping is known, the default rank is that of the default tolerance. A nested
        # slice keeps that rank, since compressing it again would cost more than it saves.
        tight = _tight(options.tol) or (self.nested and options.adaptive)
        faithful = options.basis == "joint" and not options.near and tight
        if receivers <= _DENSE_PILOT_UP_TO and not groups:
            stand_in = Options(method="dense")
        elif (faithful or not options.declared.compresses) and options.solver == "direct":
            return self
        else:
            method = "h2" if groups or receivers > DEFAULT_LEAF else "usv"
            stand_in = Options(method=method, tol=DEFAULT_TOL, basis="joint")
        shared = replace(
            stand_in,
            damping=options.damping,
            reciprocity=options.reciprocity,
            solver="direct",
            device=options.device,
        )
        return Problem.of(shared, geometry, sources, groups)
