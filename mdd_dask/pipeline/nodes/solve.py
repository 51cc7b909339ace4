"""The tasks that solve one node each, and the trial that sets their damping and their steps.

`R[i, j]` comes from the gather of node `j`, and `R[j, i]` from that of node `i`. Reciprocity makes
them equal, so each is a test of the other that took no part in its solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice
from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.deconvolution import mirror
from mdd_dask.deconvolution.methods import carpet
from mdd_dask.deconvolution.methods.carpet import Estimate, Patch
from mdd_dask.io.stores import migrations
from mdd_dask.io.stores.node_store import AnyShelf, Notes, Shelf, notes_of
from mdd_dask.options.solving import Options
from mdd_dask.pipeline.nodes import sections
from mdd_dask.pipeline.nodes.compress import wavefields
from mdd_dask.pipeline.nodes.job import Onto, Settings
from mdd_dask.preprocessing import separation
from mdd_dask.preprocessing.regularisation.basis import Chunk
from mdd_dask.preprocessing.regularisation.coverage import Coverage
from mdd_dask.preprocessing.regularisation.rings import ramp
from mdd_dask.qc import reciprocity

# The least damping, as a share of the greatest power. The cut at the record's end and the rim of
# the gather leak about that much into frequencies that have no signal.
_FLOOR = 7e-5
# A patchy seabed makes a direct wave seem stronger or weaker by up to so many nepers.
_PATCHY = 0.04
# The trial takes the lowest frequencies, which cost least: this share, and at least so many.
_TRIED = 0.4, 48
# Nodes are compared on the waves that migration uses. They fade out between these sines.
_STEEP = 0.5, 0.85
# A node's column of a response between the nodes is stored in blocks of so many nodes.
BLOCK = 32


@dataclass(frozen=True)
class Choice:
    """The `damping` as a share of a node's greatest power, and the `steps` of MDD."""

    damping: float
    steps: int


def _levelling(own: Notes, other: Notes, later: np.ndarray) -> float:
    """Return what makes the waves of an `other` node as strong as if its hydrophone were our own.

    Its direct wave comes so many radians `later` at the probes.
    """
    unit = float(other["unit"] / own["unit"])
    if not (own["direct"].any() and other["direct"].any()):
        return unit
    ratios = own["direct"] * np.exp(-1j * later) / (unit * other["direct"] + 1e-300)
    nepers = float(np.median(np.log(abs(ratios) + 1e-300)))
    nepers -= np.clip(nepers, -_PATCHY, _PATCHY) * (abs(nepers) < 2 * _PATCHY)
    return float(unit * np.sign(np.median(ratios.real)) * np.exp(nepers))


@dataclass(frozen=True, eq=False)
class Around:
    """The `shelves` of the nodes `near`: one, and then its neighbours. All lie at `places`.

    The response may be moved `onto` a baseline, and may be that at the node's `mirror` image.
    Where the guns were `stronger` than the other survey's, the damping is that much larger.
    """

    shelves: list[AnyShelf]
    near: np.ndarray
    places: np.ndarray
    settings: Settings
    onto: Onto | None = None
    mirror: bool = False
    stronger: np.ndarray | None = None

    @cached_property
    def notes(self) -> list[Notes]:
        return notes_of(self.shelves)

    def offsets(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the metres to some nodes as they were found: along the axes, and down."""
        nodes = self.settings.calibration.nodes
        places, own = self.places + nodes.shifts, self.near[0]
        return places[others] - places[own], nodes.depths[others] - nodes.depths[own]

    def coverage(self, n: int) -> Coverage:
        """Return that of the node on shelf `n`."""
        reach = migrations.reach_of_shots(self.notes[n])
        return Coverage(reach, float(self.settings.calibration.nodes.depths[self.near[n]]))

    def moved(self, response: np.ndarray, chunk: Chunk) -> np.ndarray:
        """Return a solved response at the datum, and in the water, in which it is wanted."""
        node = self.settings.calibration.nodes[self.near[0]]
        if self.onto is None:
            return mirror.crossed(response, chunk, float(node.depths)) if self.mirror else response
        step = self.onto.steps[self.near[0]]
        response = mirror.crossed(response, chunk, -2 * step[:2] @ node.dips)
        if not self.mirror:
            return response
        theirs = replace(chunk, k=chunk.k * self.settings.basis.velocity / self.onto.velocity)
        response = mirror.crossed(response, chunk, -2 * float(node.depths))
        return mirror.crossed(response, theirs, mirror.CROSSINGS * float(node.depths + step[2]))

    def at_nodes(self, response: np.ndarray, chunk: Chunk, others: np.ndarray) -> np.ndarray:
        offsets, drops = self.offsets(others)
        if self.onto is not None:
            steps = self.onto.steps[others] - self.onto.steps[self.near[0]]
            offsets, drops = offsets + steps[:, :2], drops + steps[:, 2]
        dip = self.settings.calibration.nodes.dips[self.near[0]]
        within = np.hypot(*offsets.T) < chunk.rings.radius
        if not self.mirror:
            return carpet.at_nodes(response, chunk, offsets, drops, dip) * within[:, None]
        # Reciprocity holds between the images. Their times are counted from the seabed again.
        depth = float(self.settings.calibration.nodes.depths[self.near[0]])
        raised = mirror.crossed(response, chunk, 2 * depth)
        early = linalg.phasor(2j * np.outer(2 * depth + drops, chunk.k)) * within[:, None]
        return carpet.at_nodes(raised, chunk, offsets, -drops, -dip) * early

    def compared(self, response: np.ndarray, chunk: Chunk, others: np.ndarray) -> np.ndarray:
        """Do `at_nodes` for all the waves, and then for the steep ones alone."""
        steep = ramp((_STEEP[1] - chunk.sines) / (_STEEP[1] - _STEEP[0]))
        return np.array(
            [self.at_nodes(each, chunk, others) for each in (response, response * steep)]
        )

    def solves(
        self, choice: Choice, device: str
    ) -> Iterator[tuple[Chunk, np.ndarray, list[Estimate]]]:
        """Yield each chunk with its `up`, its up/down deconvolution and its last estimate."""
        calibration = self.settings.calibration
        live = np.flatnonzero(calibration.nodes.live[self.near])[: None if choice.steps else 1]
        live = live[[not (n and self.coverage(n).blind) for n in live]]
        dip, notes = calibration.nodes.dips[self.near[0]], self.notes[0]
        patch = Patch(*self.offsets(self.near[live]), dip, calibration.water.surface)
        k = self.settings.basis.k.real[list(self.settings.probes.picks)]
        pairs = zip(live[1:], patch.drops[1:], strict=True)
        gains = [_levelling(notes, self.notes[n], k * drop) for n, drop in pairs]
        for number, chunk in enumerate(self.settings.basis.chunks):
            own = wavefields(self.shelves[0], number, chunk, with_up=not self.mirror)
            own = mirror.at_image(own) if self.mirror else own
            downs = (
                wavefields(self.shelves[n], number, chunk, with_up=False).down * np.float32(gain)
                for n, gain in zip(live[1:], gains, strict=True)
            )
            more = 1.0 if self.stronger is None else self.stronger[chunk.span]
            damping = more * choice.damping * float(notes["power"])
            each = carpet.estimates(own, downs, patch, chunk, damping, device)
            first = next(each)
            yield chunk, own.up, [first, *islice(each, max(choice.steps - 1, 0), choice.steps)]


def damping_of(notes: list[Notes], options: Options, denoise: bool) -> float:
    """Return the damping that was asked for, or else the power of the noise."""
    if options.damping != "auto":
        return float(options.damping)
    noise = float(np.median([each["noise"] / each["power"] for each in notes if each["live"]]))
    return max(noise * denoise, _FLOOR)


def try_out(around: Around, pilots: np.ndarray, damping: float, device: str) -> np.ndarray | None:
    """Return a node's (without or with MDD, pilot, low frequency) response at the pilots."""
    if not around.settings.calibration.nodes.live[around.near[0]] or around.coverage(0).blind:
        return None
    found, count = [], len(around.settings.setup.omega)
    for chunk, _, both in around.solves(Choice(damping, carpet.STEPS), device):
        pair = linalg.backend(device).download([each.response for each in both])
        found.append(np.array([around.compared(each, chunk, pilots)[1] for each in pair]))
        if chunk.span.stop >= max(_TRIED[0] * count, _TRIED[1]):
            break
    return np.concatenate(found, axis=2)


def choose(tried: list[Any], places: np.ndarray, damping: float, settings: Settings) -> Choice:
    """Take the steps of MDD if they bring the pilots at `places` into better agreement."""
    pairs = list(combinations([n for n, each in enumerate(tried) if each is not None], 2))
    if not pairs:
        return Choice(damping, 0)
    both = np.array([[tried[i][:, j], tried[j][:, i]] for i, j in pairs]).transpose(2, 0, 1, 3)
    travel = (
        np.array([np.hypot(*(places[i] - places[j])) for i, j in pairs]) / settings.basis.velocity
    )
    sampling = settings.setup.sampling
    low = replace(sampling, bins=sampling.bins[: both.shape[3]])
    plain, stepped = (
        reciprocity.agreement(each, travel, np.ones(len(low.bins)), low) for each in both
    )
    # Input in frequency has no later arrivals to tell from the rest.
    which = int(np.isfinite(plain[1]))
    return Choice(damping, carpet.STEPS * bool(stepped[which] > plain[which]))


def solve(
    around: Around,
    choice: Choice,
    device: str,
    others: np.ndarray | None,
    example: np.ndarray,
    stacked: np.ndarray,
    shelf: AnyShelf | None,
) -> AnyShelf:
    """Put a node's response on a shelf: its plane waves, or its values at the nodes `others`.

    The notes have it at the neighbours too, and `up` with its prediction at the offsets `example`.
    At the offsets `stacked` they have it before and after the steps of MDD.
    """
    shelf, count = shelf or Shelf(), len(around.settings.setup.omega)
    if not around.settings.calibration.nodes.live[around.near[0]]:
        shelf.close({})
        return shelf
    between, figures = np.zeros((2, len(around.near), count), np.complex64), np.zeros((3, count))
    column = np.zeros((0 if others is None else len(others), count), np.complex64)
    traces, unit = (
        np.zeros((2, len(example), count), np.complex64),
        around.notes[0]["unit"],
    )
    kept = np.zeros((2, len(stacked), count), np.complex64)
    stacked = stacked - around.settings.calibration.nodes.shifts[around.near[0]]
    for number, (chunk, up, both) in enumerate(around.solves(choice, device)):
        response, predicted = linalg.backend(device).download(list(both[-1]))
        between[..., chunk.span] = around.compared(response, chunk, around.near)
        response = around.moved(response, chunk)
        if others is None:
            shelf.put(number, response)
        else:
            column[:, chunk.span] = around.at_nodes(response, chunk, others)
        if len(stacked):
            plain = linalg.backend(device).download([each.response for each in both[:-1]])
            plain = [around.moved(each, chunk) for each in plain]
            sections.sample([*plain, response], chunk, stacked, kept)
        fade = separation.fade(chunk)
        counted = (fade == 1) * chunk.rings.cells[:, None]
        figures[0, chunk.span] = len(up) * np.count_nonzero(fade, axis=0)
        for row, waves in zip(figures[1:], (up, up - predicted), strict=True):
            row[chunk.span] = (np.square(abs(waves)).mean(axis=0) * counted).sum(axis=0) * unit**2
        for row, waves in zip(traces, (up * fade, predicted) if len(example) else (), strict=False):
            chunk.rings.sampled(
                waves,
                example - around.settings.calibration.nodes.shifts[around.near[0]],
                row[:, chunk.span],
            )
    for block in np.unique(others // BLOCK).tolist() if others is not None else ():
        shelf.put(block, column[others // BLOCK == block])  # type: ignore[operator]
    notes: Notes = {"figures": figures, "between": between, "example": traces * np.float32(unit)}
    coverage, notes[sections.NOTE] = around.coverage(0), kept
    notes["covered"] = coverage.covers(around.offsets(around.near)[0])
    if others is not None:
        notes["weights"] = coverage.weights(around.offsets(others)[0]).astype(np.float32)
        notes["blind"] = np.array(coverage.blind)
    shelf.close(notes)
    return shelf
