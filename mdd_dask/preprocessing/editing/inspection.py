"""The rounds that find gaps, outliers and gains. Each flaw hides others, so they go by turns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.threads import side_by_side
from mdd_dask.preprocessing.acquisition import Acquisition, Columns, Source, Stack, Tile
from mdd_dask.preprocessing.corrections.gains import Gains, Roughness, factors_of
from mdd_dask.preprocessing.editing import outliers
from mdd_dask.preprocessing.editing.edit import edit
from mdd_dask.preprocessing.editing.gaps import Gaps, shot_tiles
from mdd_dask.preprocessing.editing.outliers import Outliers, Slices
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging import medium
from mdd_dask.preprocessing.kriging.medium import GATHERS, SMOOTH, Medium
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.spread import evenly

# The most turns of killing and balancing. Each kills errors down to a twentieth of the worst.
_TURNS = 8
# Until outliers are found, polarities are judged on traces clipped at this many typical sizes.
_CLIP = 3.0


def band(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Estimates:
    """Choose the frequencies to examine."""
    shots, candidates = evenly(acquisition.ranks[0], 16), found[Spectrum].frequencies
    sample = np.array([source(f, 0, shots).ravel() for f in candidates[:, None]])
    return found.plus(Spectrum.of(candidates, sample))


def _read(source: Source, found: Estimates) -> list[Stack]:
    """Return the examined slices of both fields. Only an edit needs them in one array."""
    return [[source(f, which)[0] for f in found[Spectrum].examined[:, None]] for which in (0, 1)]


def at_centre(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Estimates:
    """Find the velocity and balance the shots."""
    stacks = _read(source, found)
    recorded = [linalg.live(stack).T for stack in stacks]
    known = recorded, tile.columns, acquisition, found
    smoothness = medium.find(stacks, *known)
    # Flaws blur the estimate, so whatever is predicted at all is worth editing.
    first = found.plus(smoothness.up_to(1 - SMOOTH))
    seen = Inspection(stacks, tile.columns, acquisition, first).run(balance_shots=True)
    if any(after is not before for after, before in zip(seen.edited, stacks, strict=True)):
        smoothness = medium.find(seen.edited, *known)
    found = found.plus(smoothness.up_to(SMOOTH))
    return found.plus(Gains(seen.found[Gains].shots)) if found[Medium].slowness[0] else found


Seen = tuple[Estimates, list[np.ndarray]]


def in_tile(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Seen:
    """Return what one tile shows, and the bits of each field's (receiver, source) gaps."""
    seen = Inspection(_read(source, found), tile.own, acquisition, found)
    if found[Medium].slowness.any():
        seen.run(balance_shots=False)
    return seen.found, [np.packbits(~each.T, axis=1) for each in seen.recorded]


def join(tiles: list[Seen], acquisition: Acquisition, found: Estimates) -> Estimates:
    each, bare = [own for own, _ in tiles], acquisition.bare_tiles
    orders = [np.argsort(np.concatenate([tile.own[w] for tile in bare])) for w in (0, 1)]
    bits = [np.concatenate([own[w] for _, own in tiles])[orders[w]] for w in (0, 1)]
    counts = np.sum([own[Gaps].counts for own in each], axis=0)
    pairs = list(zip(each, bare, strict=True))
    parts = [[f[Gains].of_receivers(acquisition, w)[t.own[w]] for f, t in pairs] for w in (0, 1)]
    gains = np.concatenate([np.concatenate(parts[w])[orders[w]] for w in (0, 1)])
    return found.plus(
        Gaps.of(counts, bits, acquisition),
        Outliers.of(np.concatenate([own[Outliers].traces for own in each]), acquisition),
        replace(found[Gains], receivers=gains if (gains != 1).any() else gains[:0]),
    )


def _places(bad: np.ndarray) -> tuple[np.ndarray, ...]:
    """Do `nonzero`, which takes long to find nothing."""
    return np.nonzero(bad if bad.any() else bad[:0])


@dataclass
class Inspection:
    """Edits the `stacks` of both fields again and again, while `found` grows. It rescales them."""

    stacks: list[Stack]
    columns: Columns
    acquisition: Acquisition
    found: Estimates

    def __post_init__(self) -> None:
        self.examined = self.found[Spectrum].examined
        self.recorded = [linalg.live(stack).T for stack in self.stacks]
        self.bad = [np.zeros_like(each) for each in self.recorded]
        shots, *receivers = self.acquisition.ranks
        self.ranks = [(shots, r[own]) for r, own in zip(receivers, self.columns, strict=True)]
        self.heard = [self._level(which) for which in (0, 1)]
        self._edit(Gaps(np.array([np.count_nonzero(~each) for each in self.recorded])))

    def _edit(self, *records: Any) -> None:
        rows = [
            np.column_stack([np.full(len(i), which), i, self.columns[which][j]])
            for which, (i, j) in enumerate(map(_places, self.bad))
        ]
        self.found = found = self.found.plus(Outliers(np.concatenate(rows)), *records)
        scaled = len(found[Gains].shots) or len(found[Gains].receivers)

        def edited(w: int) -> Stack:
            if not (scaled or found[Gaps].counts[w] or len(rows[w])):
                return self.stacks[w]
            # Flaws cannot be judged without filling the gaps, even if these then stay empty.
            how = self.examined, w, self.columns[w], self.acquisition, found, True
            return edit(np.array(self.stacks[w]), *how)

        self.edited = side_by_side(edited, (0, 1))

    @property
    def slices(self) -> list[Slices]:
        return [
            {frequency: stack[f].T for f, frequency in heard.items()}
            for stack, heard in zip(self.edited, self.heard, strict=True)
        ]

    def _level(self, which: int) -> dict[int, float]:
        """Give typical traces unit size, and return the frequencies that have any, by place."""
        heard, shots = {}, evenly(self.ranks[which][0], GATHERS)
        for f, field in enumerate(self.stacks[which]):
            if (sizes := np.abs(field[:, shots])).any():
                real = field.view(np.float32)
                real *= np.float32(1 / np.quantile(sizes[sizes > 0], 0.7))
                heard[f] = float(self.examined[f])
        return heard

    @cached_property
    def _sides(self) -> list[tuple[SpatialCovariance | None, SpatialCovariance | None]]:
        """The shots and the receivers of each field. Every turn uses their roughness again."""
        both = []
        for which, own in enumerate(self.columns):
            shots, receivers = medium.sides(self.acquisition, self.found, which)
            both.append(
                (shots, receivers[own] if receivers and len(own) >= medium.FEWEST else None)
            )
        return [both[0]] * 2 if self.acquisition.colocated else both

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
        return self

    def _flag(self, slices: list[Slices]) -> bool:
        before = sum(map(np.count_nonzero, self.bad))
        sides, apexes = self._sides, self._apexes

        def flag(w: int) -> None:
            recorded, bad = self.recorded[w], self.bad[w]
            new = outliers.find(slices[w], recorded & ~bad, *sides[w], self.ranks[w], apexes[w])
            # So many bad traces are not flaws: the field is not smooth.
            if np.count_nonzero(bad | new) < SMOOTH * np.count_nonzero(recorded):
                bad |= new

        side_by_side(flag, [w for w in (0, 1) if slices[w]])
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
            new = np.array([each[j, i] for each in self.edited[which]], complex)
            old = np.array([each[j, i] for each in self.stacks[which]])
            error = np.square(abs(old * factors - new)).sum(axis=0)
            close = error < 0.1 * outliers.HARMFUL * np.square(abs(new)).sum(axis=0)
            guns, spread = self.acquisition.geometry.sources, self.acquisition.spreads[which]
            if guns is not None and spread:
                where = guns, spread.map[self.columns[which]], spread.steps.min()
                bad &= ~outliers.near_field(bad, self.stacks[which], *where)
            bad[i[close], j[close]] = False
        self._edit()

    def _balance(self, slices: list[Slices], shots_too: bool, signs_only: bool = False) -> bool:
        acquisition, old = self.acquisition, self.found[Gains]
        gains, shots = old, self._sides[0][0]

        def seen(z: np.ndarray) -> np.ndarray:
            return z / np.maximum(abs(z) / _CLIP, 1) if signs_only else z

        def some(rank: np.ndarray, most: int) -> np.ndarray:
            picked = evenly(rank, most)
            return picked[np.argsort(rank[picked])]

        if shots_too and shots and slices[0]:
            factors, rows = np.ones(acquisition.sources), some(self.ranks[0][1], GATHERS)

            def balance(group: np.ndarray) -> None:
                part = {f: seen(z[np.ix_(group, rows)].T) for f, z in slices[0].items()}
                factors[group] = factors_of([Roughness.of(part, shots[group])], signs_only)[0]

            side_by_side(balance, shot_tiles(shots))
            if (factors != 1).any():
                gains = replace(gains, shots=factors * (old.shots if len(old.shots) else 1))
        rows = some(self.ranks[0][0], 4 * GATHERS)
        sides = [receivers for _, receivers in self._sides]

        def roughness(which: int) -> Roughness | None:
            part = {f: seen(linalg.take(z, rows, axis=0)) for f, z in slices[which].items()}
            return Roughness.of(part, side) if (side := sides[which]) else None

        rough = side_by_side(roughness, (0, 1))
        # The water layer tells the gains of P and Vz far better than smoothness does.
        new = factors_of(rough, signs_only or acquisition.pz, acquisition.colocated)
        if any(np.any(each != 1) for each in new):
            both = [old.of_receivers(acquisition, which).copy() for which in (0, 1)]
            for own, columns, each in zip(both, self.columns, new, strict=True):
                own[columns] *= each
            gains = replace(gains, receivers=np.concatenate(both))
        gains = gains.overruled(acquisition)
        if changed := not all(map(np.array_equal, vars(gains).values(), vars(old).values())):
            self._edit(gains)
        return changed
