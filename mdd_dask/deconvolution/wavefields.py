"""Take edited fields from their receivers to the points of the solve."""

from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.calibration.by_shot import separation, stopped, vertical
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.corrections import positions
from mdd_dask.preprocessing.corrections.clocks import Clocks
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.kriging import medium
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance
from mdd_dask.preprocessing.kriging.prediction import Model, Plain, Predictor
from mdd_dask.preprocessing.regularisation.denoise import Noise
from mdd_dask.preprocessing.regularisation.gridding import Gridding
from mdd_dask.preprocessing.regularisation.virtual_nodes import (
    ReceiverInterpolator,
    VirtualNodes,
    mixing,
)
from mdd_dask.preprocessing.traces.timing import Timing
from mdd_dask.survey.spread import evenly, halo, reach_of


class Regularisation:
    """From the receivers `columns` to the points `wanted`, which are receivers too if `in_place`.

    Pressure and vertical velocity become down and up on the way.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        found: Estimates,
        columns: np.ndarray,
        wanted: np.ndarray,
        in_place: bool = False,
    ) -> None:
        self.acquisition, self.found, self.given = acquisition, found, columns
        self.live = np.flatnonzero(found[Clocks].live(columns))
        self.columns, self.wanted = columns[self.live], wanted
        self.spread = positions.spread_of(acquisition, found)
        self.grid = found[Gridding].grid(acquisition)
        self.places = self.spread if in_place else self.grid or self.spread
        self.borrowed = found[VirtualNodes].used

    @cached_property
    def _tools(self) -> tuple[ReceiverInterpolator | None, SpatialCovariance, Predictor]:
        acquisition, spread, grid = self.acquisition, self.spread, self.grid
        assert spread is not None and self.places is not None
        shots, side = medium.sides(acquisition, self.found, 0)
        known, points = spread.points[self.columns], self.places.points[self.wanted]
        steps, interpolate = spread.steps, None
        if self.borrowed:
            assert grid and shots and acquisition.shots
            inner, steps, side = grid.points[grid.inside], grid.steps, shots
            inner = inner[halo(points, inner, steps, reach_of(steps))]
            turned = known @ spread.axes, inner @ spread.axes
            interpolate = ReceiverInterpolator(
                acquisition.shots, shots, *turned, mixing(known, inner)
            )
            known = inner
        slowness = side.slowness if side else 1 / acquisition.water.speed
        side = SpatialCovariance(known, steps.min(), slowness, self.found[Timing].decay)
        # Each receiver has two sensors, so half the halo holds as many.
        reach = reach_of(steps) / (1 + acquisition.pz)
        return interpolate, side, Predictor(known, points, steps, reach)

    @property
    def _keeps(self) -> bool:
        """Whether recorded values stay as they are, at every frequency."""
        return not (self.acquisition.pz or self.borrowed or self.found[Noise].removed)

    @property
    def _picks(self) -> np.ndarray | None:
        """The place of each point among the receivers, if nothing is to be predicted."""
        if self._keeps and self.places is self.spread:
            return np.searchsorted(self.columns, self.wanted)
        return self._tools[2].twins if self._keeps and self._tools[2].shared.all() else None

    @property
    def needed(self) -> np.ndarray:
        """Those of the receivers that bear on the points."""
        if not self._keeps:
            return self.given
        if (index := self._picks) is not None:
            return self.columns[np.unique(index)]
        predictor = self._tools[2]
        parts = [predictor.twins[predictor.shared], *(known for known, _ in predictor.elsewhere)]
        return self.columns[np.unique(np.concatenate(parts))]

    def calibrated(self, stacks: list[Array], frequencies: np.ndarray) -> list[Array]:
        """Return P and `rho c Vz` of the nodes that were not left out."""
        if len(self.live) < stacks[0].shape[1]:
            stacks = [stack.take(linalg.to_device(stack, self.live), axis=1) for stack in stacks]
        separation.calibrate(stacks, frequencies, self.columns, self.found)
        return stacks

    def __call__(
        self, stacks: list[Array], frequencies: np.ndarray, silent: np.ndarray | None = None
    ) -> list[Array]:
        """`silent` marks the traces of sensors that stopped, as `stopped.find` does."""
        acquisition, found = self.acquisition, self.found
        denoise = found[Noise].removed or self.borrowed
        if (index := self._picks) is not None:
            whole = np.array_equal(index, np.arange(len(self.columns)))
            return stacks if whole else [s.take(linalg.to_device(s, index), axis=1) for s in stacks]
        interpolate, side, predictor = self._tools
        shape = len(frequencies), len(self.wanted), stacks[0].shape[2]
        outs = [linalg.namespace(stack).empty(shape, np.complex64) for stack in stacks]
        hertz, models = frequencies.tolist(), list[Model]()
        keeps = [not (acquisition.pz or (denoise and side.resolves(each))) for each in hertz]
        if acquisition.pz:
            stacks = self.calibrated(stacks, frequencies)
            vertical.remove(stacks, frequencies, self.columns, acquisition, found)
            if silent is not None:
                where = frequencies, self.columns, acquisition, found
                stopped.refill(stacks, silent[:, self.live], *where)
            known = side.points if interpolate else self.columns
            wanted = self.wanted if self.places is self.spread else predictor.wanted
            water = separation.model(acquisition, found, known, wanted)
            models += [replace(water, device=linalg.device_of(stacks[0]))] * len(hertz)
        elif not interpolate:
            samples = self._samples(stacks).swapaxes(0, 1)
            first = Plain(side, predictor.wanted, [])
            models += [replace(first, samples=[z.T for z in some]) for some in samples]
        ready = linalg.in_bulk(stacks[0], chain(*map(predictor.matrices, models, hertz, keeps)))
        for f, (frequency, keep) in enumerate(zip(hertz, keeps, strict=True)):
            fields, targets = [stack[f].T for stack in stacks], [out[f].T for out in outs]
            fields = [interpolate(field, frequency) for field in fields] if interpolate else fields
            if models:
                predictor(models[f], fields, frequency, targets, keep, ready)
            else:
                # The noise of borrowed fields shows only once they are made.
                some = self._samples([z.T for z in fields])
                model = Plain(side, predictor.wanted, [z.T for z in some])
                predictor(model, fields, frequency, targets, keep)
        return outs

    def _samples(self, both: list[Array]) -> np.ndarray:
        """Return some shots of `both` (..., receiver, source) fields on the host, at one go."""
        rank, count = self.acquisition.ranks[0], both[0].shape[-1]
        shots = linalg.to_device(
            both[0], evenly(rank, 48) if count == len(rank) else np.arange(count)
        )
        xp = linalg.namespace(both[0])
        return linalg.to_host(xp.concatenate([each[None, ..., shots] for each in both]))
