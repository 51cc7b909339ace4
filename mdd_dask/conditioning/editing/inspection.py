"""The rounds that find gaps, outliers and gains. Each flaw hides others, so they go by turns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.calibration.gains import Gains, Roughness, factors_of
from mdd_dask.conditioning.editing import outliers
from mdd_dask.conditioning.editing.edit import edit
from mdd_dask.conditioning.editing.gaps import Gaps, shot_tiles
from mdd_dask.conditioning.editing.outliers import Outliers, Slices
from mdd_dask.conditioning.examination import Spectrum
from mdd_dask.conditioning.findings import Findings
from mdd_dask.conditioning.model import medium
from mdd_dask.conditioning.model.medium import GATHERS, SMOOTH, Medium
from mdd_dask.conditioning.model.plain import Side
from mdd_dask.conditioning.spread import evenly
from mdd_dask.conditioning.tile import Columns, Source, Tile
from mdd_dask.survey.positions import nearest

_TURNS = 8
# Until outliers are found, polarities are judged on traces clipped at this many typical sizes.
_CLIP = 3.0


def band(source: Source, tile: Tile, acquisition: Acquisition, found: Findings) -> Findings:
    """Choose the frequencies to examine."""
    shots, candidates = evenly(acquisition.ranks[0], 16), found[Spectrum].frequencies
    sample = np.array([source(f, 0, shots).ravel() for f in candidates[:, None]])
    return found.plus(Spectrum.of(candidates, sample))


def at_centre(source: Source, tile: Tile, acquisition: Acquisition, found: Findings) -> Findings:
    """Find the velocity and balance the shots."""
    stacks = [source(found[Spectrum].examined, which) for which in (0, 1)]
    recorded = [np.asarray(stack.any(axis=0).T) for stack in stacks]
    known = recorded, tile.columns, acquisition, found
    smoothness = medium.find(stacks, *known)
    # Flaws blur the estimate, so whatever is predicted at all is worth editing.
    first = found.plus(smoothness.up_to(1 - SMOOTH))
    seen = Inspection(stacks, tile.columns, acquisition, first).run(balance_shots=True)
    if any(after is not before for after, before in zip(seen.edited, stacks, strict=True)):
        smoothness = medium.find(seen.edited, *known)
    found = found.plus(smoothness.up_to(SMOOTH))
    return found.plus(Gains(seen.found[Gains].shots)) if found[Medium].slowness[0] else found


Seen = tuple[Findings, list[np.ndarray]]


def in_tile(source: Source, tile: Tile, acquisition: Acquisition, found: Findings) -> Seen:
    """Return what one tile shows, and the bits of each field's (receiver, source) gaps."""
    stacks = [source(found[Spectrum].examined, which) for which in (0, 1)]
    seen = Inspection(stacks, tile.own, acquisition, found)
    if found[Medium].slowness.any():
        seen.run(balance_shots=False)
    return seen.found, [np.packbits(~each.T, axis=1) for each in seen.recorded]


def join(tiles: list[Seen], acquisition: Acquisition, found: Findings) -> Findings:
    each, bare = [own for own, _ in tiles], acquisition.bare_tiles
    orders = [np.argsort(np.concatenate([tile.own[w] for tile in bare])) for w in (0, 1)]
    bits = [np.concatenate([own[w] for _, own in tiles])[orders[w]] for w in (0, 1)]
    counts = np.sum([own[Gaps].counts for own in each], axis=0)
    gains = [own[Gains].receivers for own in each if len(own[Gains].receivers)]
    return found.plus(
        Gaps.of(counts, bits, acquisition),
        Outliers.of(np.concatenate([own[Outliers].traces for own in each]), acquisition),
        replace(found[Gains], receivers=np.prod(gains, axis=0) if gains else np.zeros(0)),
    )


@dataclass
class Inspection:
    """Edits the `stacks` of both fields again and again, while `found` grows."""

    stacks: list[np.ndarray]
    columns: Columns
    acquisition: Acquisition
    found: Findings

    def __post_init__(self) -> None:
        self.examined = self.found[Spectrum].examined
        self.recorded = [stack.any(axis=0).T for stack in self.stacks]
        self.bad = [np.zeros_like(each) for each in self.recorded]
        shots, *receivers = self.acquisition.ranks
        self.ranks = [(shots, r[own]) for r, own in zip(receivers, self.columns, strict=True)]
        self._edit(Gaps(np.array([np.count_nonzero(~each) for each in self.recorded])))

    def _edit(self, *records: Any) -> None:
        rows = [
            np.column_stack([np.full(len(i), which), i, self.columns[which][j]])
            for which, (i, j) in enumerate(map(np.nonzero, self.bad))
        ]
        self.found = found = self.found.plus(Outliers(np.concatenate(rows)), *records)
        scaled = len(found[Gains].shots) or len(found[Gains].receivers)
        # Flaws cannot be judged without filling the gaps, even if these then stay empty.
        self.edited = [
            edit(stack.copy(), self.examined, w, self.columns[w], self.acquisition, found, True)
            if scaled or found[Gaps].counts[w] or len(rows[w])
            else stack
            for w, stack in enumerate(self.stacks)
        ]
        vars(self).pop("slices", None)

    @cached_property
    def slices(self) -> list[Slices]:
        return [self._slices(which) for which in (0, 1)]

    def _slices(self, which: int) -> Slices:
        """Return a field with typical traces of unit size."""
        slices, shots = {}, evenly(self.ranks[which][0], GATHERS)
        for frequency, field in zip(self.examined.tolist(), self.edited[which], strict=True):
            if (sizes := np.abs(field[:, shots])).any():
                slices[frequency] = field.T * np.float32(1 / np.quantile(sizes[sizes > 0], 0.7))
        return slices

    def _sides(self, which: int) -> tuple[Side | None, Side | None]:
        shots, receivers = medium.sides(self.acquisition, self.found, which)
        enough = len(self.columns[which]) >= medium.FEWEST
        return shots, receivers[self.columns[which]] if receivers and enough else None

    @cached_property
    def _apexes(self) -> list[np.ndarray | None]:
        """The shot that is nearest to each receiver, for both fields."""
        guns = self.acquisition.geometry.sources
        return [
            nearest(spread.map[own], guns)[1] if guns is not None and spread and len(own) else None
            for spread, own in zip(self.acquisition.spreads, self.columns, strict=True)
        ]

    def run(self, balance_shots: bool) -> "Inspection":
        steps, balanced = self.acquisition.steps, 0
        if "gains" in steps:
            # Parts of a reversed gather would pass for outliers, and once replaced hide the rest.
            self._balance(self.slices, balance_shots, signs_only=True)
        for _ in range(_TURNS):
            slices = self.slices
            if "outliers" in steps and self._flag(slices):
                continue
            if "gains" not in steps or balanced == 3 or not self._balance(slices, balance_shots):
                break
            balanced += 1
        self._acquit()
        vars(self).pop("slices", None)
        return self

    def _flag(self, slices: list[Slices]) -> bool:
        before = sum(map(np.count_nonzero, self.bad))
        for w, (recorded, bad) in enumerate(zip(self.recorded, self.bad, strict=True)):
            if slices[w]:
                how = *self._sides(w), self.ranks[w], self._apexes[w]
                new = outliers.find(slices[w], recorded & ~bad, *how)
                # So many bad traces are not flaws: the field is not smooth.
                if np.count_nonzero(bad | new) < SMOOTH * np.count_nonzero(recorded):
                    bad |= new
        if changed := sum(map(np.count_nonzero, self.bad)) > before:
            self._edit()
        return changed

    def _acquit(self) -> None:
        """Restore the traces that are close to what replaces them, or in the near field."""
        if not any(bad.any() for bad in self.bad):
            return
        gains = self.found[Gains]
        for which, bad in enumerate(self.bad):
            i, j = np.nonzero(bad)
            factors = gains.of_receivers(self.acquisition, which)[self.columns[which][j]]
            factors = factors * (gains.shots[i] if len(gains.shots) else 1)
            new = self.edited[which][:, j, i].astype(complex)
            error = np.square(abs(self.stacks[which][:, j, i] * factors - new)).sum(axis=0)
            close = error < 0.1 * outliers.HARMFUL * np.square(abs(new)).sum(axis=0)
            guns, spread = self.acquisition.geometry.sources, self.acquisition.spreads[which]
            if guns is not None and spread:
                where = guns, spread.map[self.columns[which]], spread.steps.min()
                bad &= ~outliers.near_field(bad, self.stacks[which], *where)
            bad[i[close], j[close]] = False
        self._edit()

    def _balance(self, slices: list[Slices], shots_too: bool, signs_only: bool = False) -> bool:
        acquisition, old = self.acquisition, self.found[Gains]
        gains, shots = old, self._sides(0)[0]

        def seen(z: np.ndarray) -> np.ndarray:
            return z / np.maximum(abs(z) / _CLIP, 1) if signs_only else z

        def some(rank: np.ndarray, most: int) -> np.ndarray:
            picked = evenly(rank, most)
            return picked[np.argsort(rank[picked])]

        if shots_too and shots and slices[0]:
            factors, rows = np.ones(acquisition.sources), some(self.ranks[0][1], GATHERS)
            for group in shot_tiles(shots):
                part = {f: seen(z[np.ix_(group, rows)].T) for f, z in slices[0].items()}
                factors[group] = factors_of([Roughness.of(part, shots[group])], signs_only)[0]
            if (factors != 1).any():
                gains = replace(gains, shots=factors * (old.shots if len(old.shots) else 1))
        rows = some(self.ranks[0][0], 4 * GATHERS)
        rough: list[Any] = [
            (side := self._sides(which)[1])
            and Roughness.of({f: seen(z[rows]) for f, z in slices[which].items()}, side)
            for which in (0, 1)
        ]
        # The water layer tells the gains of P and Vz far better than smoothness does.
        new = factors_of(rough, signs_only or acquisition.pz, acquisition.colocated)
        if any(np.any(each != 1) for each in new):
            both = [old.of_receivers(acquisition, which).copy() for which in (0, 1)]
            for own, columns, each in zip(both, self.columns, new, strict=True):
                own[columns] *= each
            gains = replace(gains, receivers=np.concatenate(both))
        if gains is not old:
            self._edit(gains)
        return gains is not old
