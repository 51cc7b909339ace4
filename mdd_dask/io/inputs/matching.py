"""Pair the shots and receivers of `up` with those of `down`, and drop what either lacks."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.field import Field
from mdd_dask.survey.positions import match, spell
from mdd_dask.survey.stations import distinct
from mdd_dask.survey.strays import strays

# Receivers that share this much of the larger set are one spread with losses.
_ONE_SPREAD = 0.8
_LEAST_SHARED = 0.5
_LISTED = 5
# In metres from the middle of the shots, within which none is astray.
_FARTHEST_SHOT = 2500.0


@dataclass(frozen=True)
class Stations:
    """The sources or receivers of the field `name`, and which of them have signal.

    Shots may share a position, and then their `firings`, if known, tell them apart. Messages
    give their `numbers`: those of nodes, or of field records.
    """

    name: str
    points: np.ndarray | None
    alive: np.ndarray
    firings: np.ndarray | None = None
    astray: np.ndarray | None = None
    numbers: np.ndarray | None = None

    @classmethod
    def of(cls, field: Field, noun: str, alive: np.ndarray | None = None) -> "Stations":
        """Return the side of `field` that `noun` names: source or receiver."""
        axis = ("source", "receiver").index(noun)
        alive = np.ones(field.samples.shape[axis], bool) if alive is None else alive
        points = field.receivers if axis else field.sources
        # Shots may lie far beyond a small spread.
        reach = 0.0 if axis or field.receivers is None else _FARTHEST_SHOT
        astray = strays(points, len(alive), reach) & alive
        records = field.log.numbers.get("shot_record") if field.log else None
        numbers = field.numbers if axis else records
        firings = None if axis else field.firings
        return cls(field.name, points, alive & ~astray, firings, astray, numbers)

    def note(self, noun: str, lost: np.ndarray, cause: str) -> list[str]:
        """Return a line on the stations where `lost` is true, if there are any."""
        numbers = np.flatnonzero(lost)
        if not len(numbers):
            return []
        names = [
            f"index {n}" if self.points is None else spell(self.points[n])
            for n in numbers[:_LISTED]
        ]
        if self.numbers is not None:
            word = "node" if noun == "receiver" else "record"
            names = [
                f"{at} ({word} {n})" for at, n in zip(names, self.numbers[numbers], strict=False)
            ]
        more = f" and {len(numbers) - _LISTED} more" if len(numbers) > _LISTED else ""
        subject = f"{len(numbers)} {noun}{'s' * (len(numbers) > 1)}"
        return [f"Dropped {subject} {cause}, at {', '.join(names)}{more}."]

    def dead(self, noun: str) -> list[str]:
        astray = np.zeros_like(self.alive) if self.astray is None else self.astray
        dead = self.note(noun, ~self.alive & ~astray, f"dead (all zero) in {self.name}")
        return dead + self.note(noun, astray, "whose coordinates lie far from all the others")


@dataclass(frozen=True)
class Kept:
    """The indices to keep in each field. If `paired`, they are the same stations, in order."""

    down: np.ndarray
    up: np.ndarray
    paired: bool
    notes: list[str]


def partners(down: Stations, up: Stations, reading: Reading) -> np.ndarray:
    """Return the index in `up` of each station of `down`, or -1."""
    if down.points is None or up.points is None:
        return np.arange(len(down.alive))
    (places, own), (targets, other) = distinct(down.points), distinct(up.points)
    if len(places) == len(own) and len(targets) == len(other):
        return match(down.points, up.points, reading.position_tolerance)
    pairs = np.full(len(own), -1)
    ours, theirs = _members(own), _members(other)
    for here, place in zip(ours, match(places, targets, reading.position_tolerance), strict=True):
        if place < 0:
            continue
        there = theirs[place]
        if len(here) + len(there) > 2 and down.firings is not None and up.firings is not None:
            _, i, j = np.intersect1d(down.firings[here], up.firings[there], return_indices=True)
            here, there = (here[i], there[j]) if len(i) else (here, there)
        # Two firings differ in their signature, so without a number or a count none is guessed.
        if len(here) == len(there):
            pairs[here] = there
    return pairs


def _members(labels: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def repeats(sources: np.ndarray | None) -> list[str]:
    """Return a line on the shots that lie where another does, if there are any."""
    if sources is None:
        return []
    places, labels = distinct(sources)
    if not len(again := places[np.bincount(labels) > 1]):
        return []
    return [
        f"Kept {len(sources) - len(places)} shot(s) that were fired again at the position of "
        f"another, the first at {spell(again[0])}."
    ]


def _common(noun: str, down: Stations, up: Stations, pairs: np.ndarray) -> Kept:
    found = pairs >= 0
    kept = np.flatnonzero(found & down.alive & up.alive[pairs])
    if not len(kept):
        raise InputError(
            f"No {noun} has signal in both {down.name} and {up.name}. Check that they are a pair."
        )
    unmatched = ~np.isin(np.arange(len(up.alive)), pairs)
    notes = [
        *down.note(noun, ~found & down.alive, f"absent from {up.name}"),
        *up.note(noun, unmatched & up.alive, f"absent from {down.name}"),
        *down.dead(noun),
        *up.dead(noun),
    ]
    return Kept(kept, pairs[kept], True, notes)


def match_stations(noun: str, down: Stations, up: Stations, reading: Reading) -> Kept:
    """Keep the sources or receivers that both fields have, which must be most of them."""
    pairs = partners(down, up, reading)
    shared, counts = np.count_nonzero(pairs >= 0), (len(down.alive), len(up.alive))
    if shared < _LEAST_SHARED * min(counts):
        raise InputError(
            f"Only {shared} of the {counts[0]} {noun}s of {down.name} lie where one of the "
            f"{counts[1]} of {up.name} does. Check that both fields have the same coordinate "
            f"system, units and scalars, or raise {option('position_tolerance')}."
        )
    return _common(noun, down, up, pairs)


def match_receivers(down: Stations, up: Stations, reading: Reading) -> Kept:
    """Keep the common receivers of one spread, or each field's own if they differ on purpose."""
    if reading.fields == "pz":
        return match_stations("receiver", down, up, reading)
    pairs = partners(down, up, reading)
    share = np.count_nonzero(pairs >= 0) / max(len(down.alive), len(up.alive))
    own = np.flatnonzero(down.alive), np.flatnonzero(up.alive)
    same_alive = np.array_equal(np.sort(pairs[own[0]]), own[1])
    if same_alive or share >= (_ONE_SPREAD if reading.up_receivers is None else 1):
        return _common("receiver", down, up, pairs)
    return Kept(*own, False, down.dead("receiver") + up.dead("receiver"))
