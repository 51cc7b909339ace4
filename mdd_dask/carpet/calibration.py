"""The rounds that fit the water layer under a carpet, to each node's own gather.

The likelihood of the water layer sees a lone node through too few shots, and then prefers a Vz that
hides the seabed. In wavenumber, the ghost is tested on all of them at little cost. Where none is
found, that likelihood decides what the records hold.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask.carpet import strengths
from mdd_dask.carpet.ghost import GEOLOGY, power
from mdd_dask.carpet.layout import is_carpet
from mdd_dask.carpet.patch import Patch
from mdd_dask.carpet.response import explain
from mdd_dask.carpet.shots import Shots
from mdd_dask.carpet.sounding import Sounding, sound, upright, wavenumbers
from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.calibration import hypotheses, positions, water_layer
from mdd_dask.conditioning.calibration.clocks import Clocks
from mdd_dask.conditioning.calibration.gains import Gains
from mdd_dask.conditioning.calibration.geophone import Geophone
from mdd_dask.conditioning.calibration.instruments import Instruments
from mdd_dask.conditioning.calibration.water_layer import WaterLayer
from mdd_dask.conditioning.editing import edit
from mdd_dask.conditioning.examination import Spectrum, acts, chosen
from mdd_dask.conditioning.findings import Findings
from mdd_dask.conditioning.model.plain import distances
from mdd_dask.conditioning.sequence import ROUNDS, Round
from mdd_dask.conditioning.spread import evenly, tiles
from mdd_dask.conditioning.tile import Source, Tile
from mdd_dask.conditioning.traces.timing import Timing
from mdd_dask.survey import clusters

# The nodes and the frequencies that stand for all, and the nodes that are sounded together.
_CENTRAL, _FREQUENCIES, _GROUP = 16, 12, 36
# Frequencies with less than this share of the strongest one's energy may be noise.
_WEAK = 0.05
# Where this share of the echo is left, the records hold no ghost.
_MISFIT = 0.5
# That of the usual angle at which the direct wave is tested.
_COSINE = 0.88


@dataclass(frozen=True)
class Ghosted:
    """Whether the ghost was `found` in the nodes' own gathers."""

    found: bool = False


def _read(
    source: Source, tile: Tile, frequencies: np.ndarray, known: Acquisition, found: Findings
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the edited stacks of the nodes that have signal, in their order on the map."""
    stacks, columns = edit.read(source, frequencies, tile, known, found), tile.columns[0]
    heard = np.flatnonzero(np.all([stack.any(axis=(0, 2)) for stack in stacks], axis=0))
    heard = heard[found[Clocks].live(columns[heard])]
    heard = heard[np.argsort(known.ranks[1][columns[heard]])]
    return [stack[:, heard] for stack in stacks], columns[heard]


def _patch(shots: Shots, nodes: np.ndarray, known: Acquisition, found: Findings) -> Patch:
    places = shots.place(positions.on_map(known, found)[nodes])
    return Patch.of(shots, nodes, places)


def at_centre(source: Source, tile: Tile, known: Acquisition, found: Findings) -> Findings:
    """Find the velocity of the water and the response of Vz."""
    spectrum, water, decay = found[Spectrum], known.water, found[Timing].decay
    frequencies = spectrum.frequencies[spectrum.energy > _WEAK * spectrum.energy.max()]
    frequencies = frequencies[clusters.spread(len(frequencies), _FREQUENCIES)]
    stacks, nodes = _read(source, tile, frequencies, known, found)
    if len(balanced := found[Gains].shots) and len(nodes):
        more = strengths.evened(stacks[0], positions.on_map(known, found)[nodes], known)
        found = found.plus(replace(found[Gains], shots=balanced * more))
        stacks = [stack * more.astype(np.float32) for stack in stacks]
    if len(nodes) < 3 or len(frequencies) < 3:
        return water_layer.at_centre(source, tile, known, found)
    assert known.shots and known.spreads[0]
    shots, spread = Shots.of(known.shots), known.spreads[0]
    # Nodes that lie close together would all see the same patch of seabed.
    apart = int(np.prod(np.maximum(7 * shots.steps.max() / spread.steps, 1)))
    central = spread.central(_CENTRAL * apart, nodes)
    picks = central[evenly(central, _CENTRAL)]
    patch, both = _patch(shots, nodes[picks], known, found), [s[:, picks] for s in stacks]
    best = explain(both, frequencies, decay, patch, known)
    if best.echo > GEOLOGY and "geophone" in known.steps:
        hypotheses.require_vertical(np.concatenate(both, axis=2))
        if _grows_with_angle(both, patch):
            other = explain(both[::-1], frequencies, decay, patch, known)
            if other.beats(best):
                raise hypotheses.exchanged()
    if not best.echo < _MISFIT:
        return water_layer.at_centre(source, tile, known, found)
    shown = water.speed / best.sounding.slower
    layer = WaterLayer(water.velocity or shown, loose=best.echo, shown=shown, sparse=True)
    return found.plus(layer, best.response, Ghosted(True))


def response_first(source: Source, tile: Tile, known: Acquisition, found: Findings) -> Findings:
    """Find the response of Vz here, and the rest by the likelihood, which is then to separate."""
    seen = at_centre(source, tile, known, found)
    if not seen[Ghosted].found:
        return seen
    return water_layer.at_centre(source, tile, known, found, seen[Geophone])


def _grows_with_angle(stacks: list[np.ndarray], patch: Patch) -> bool:
    """Return whether the second field gains on the first with offset, as P does on Vz."""
    offsets = distances(patch.places, patch.shots.places)
    near = offsets < np.quantile(offsets, 0.05)
    (a, b), (c, d) = ([power(s[:, part].ravel()) for s in stacks] for part in (near, ~near))
    return bool(d * a > b * c)


def in_tile(source: Source, tile: Tile, known: Acquisition, found: Findings) -> Instruments:
    """Find each node's depth, and the gain and the leaks of its Vz."""
    if not found[Ghosted].found:
        return water_layer.in_tile(source, tile, known, found)
    assert known.shots is not None
    frequencies, everyone = found[Spectrum].examined, Instruments().or_unknown(known)
    (p, vz), nodes = _read(source, tile, frequencies, known, found)
    vz *= found[Geophone].factors(frequencies, found[Timing].decay)[:, None, None]
    shots, ones = Shots.of(known.shots), np.ones(len(frequencies))
    turned = upright([p, vz], ones) if "geophone" in known.steps else np.ones(len(nodes), "f4")
    vz *= turned[:, None]
    k = wavenumbers(frequencies, found[Timing].decay, found[WaterLayer].shown)
    wavelets = np.zeros((len(frequencies), len(nodes)), complex)
    for group in tiles(known.geometry.receivers[nodes], _GROUP):
        patch = _patch(shots, nodes[group], known, found)
        sounding, signs = sound([p[:, group], vz[:, group]], k, patch)
        sounding = sounding.in_cycle(lambda _: ones).stepped(ones)
        seen, wavelets[:, group] = _own_values(sounding, known)
        wavelets[:, group] *= signs
        seen = replace(seen, geophones=seen.geophones * turned[group])
        seen = replace(seen, gains=seen.gains * signs) if "gains" in known.steps else seen
        for table, values in zip(vars(everyone).values(), vars(seen).values(), strict=True):
            table[nodes[group]] = values
    # The ghost errs by what the geology does. The direct wave ranks the depths far better.
    for _ in range(2 if len(nodes) else 0):
        usual = np.exp(1j * np.angle(wavelets)).mean(axis=1, keepdims=True)
        late = -k.real @ np.angle(wavelets * usual.conj()) / power(k)
        everyone.depths[nodes] += late / _COSINE
        wavelets *= np.exp(1j * np.outer(k.real, late))
    return everyone


def _own_values(sounding: Sounding, known: Acquisition) -> tuple[Instruments, np.ndarray]:
    """Give each Vz its own gain, tilt and shear, where other frequencies bear them out.

    Return the (frequency, node) wavelets too.
    """
    terms = sounding.all_terms(leaks=True)
    rest, leaks = terms.p + terms.vz, terms.leaks.astype(complex)
    deeper = (sounding.deeper(0.1).rest(np.ones(len(rest))) - rest) / 0.1
    columns = {"depth": deeper[..., None], "geophone": terms.vz[..., None], "leakage": -leaks}
    probes = columns | {"geophone": terms.echo[..., None]}

    def fit(kinds: list[str], some: slice) -> tuple[np.ndarray, np.ndarray]:
        design, probe = (np.concatenate([t[k] for k in kinds], axis=3) for t in (columns, probes))
        adjoint = probe[some].conj().swapaxes(2, 3)
        normal, slope = ((adjoint @ a[some]).sum(axis=0).real for a in (design, rest[..., None]))
        values = -(np.linalg.pinv(normal.astype(float)) @ slope)
        return values[..., 0], rest + (design @ values)[..., 0]

    def missed(kinds: list[str]) -> float:
        halves = (fit(kinds, slice(half, None, 2))[1][1 - half :: 2] for half in (0, 1))
        return float(np.mean([power(each).mean() for each in halves])) + GEOLOGY

    kinds = chosen([k for k in ("geophone", "leakage") if k in known.steps], missed, ["depth"])
    values, left = fit(kinds, slice(None))
    edges = np.cumsum([columns[kind].shape[3] for kind in kinds])[:-1]
    parts = dict(zip(kinds, np.split(values, edges, axis=1), strict=True))
    own = Instruments.perfect(sounding.depths)
    if "geophone" in parts:
        own = replace(own, geophones=(1 + parts["geophone"][:, 0]).clip(0.2, 5))
    if "leakage" in parts:
        own = replace(own, tilts=parts["leakage"] @ sounding.ghosts[0].patch.shots.spread.axes)
    wavelets = terms.wavelets[..., 0] + terms.wavelets[..., 1] * own.geophones
    sizes = abs(wavelets) + 1e-30
    logs = np.log(sizes / np.median(sizes, axis=1, keepdims=True))
    first, second = (logs[half::2].mean(axis=0) for half in (0, 1))
    floor = GEOLOGY / 2
    if "gains" in known.steps and acts(second.var() + floor, (second - first).var() + floor):
        own = replace(own, gains=np.exp(-logs.mean(axis=0)).clip(0.1, 10))
    multiples = np.linalg.pinv(leaks) @ left[..., None]
    before, after = (power(each).mean() for each in (left, left - (leaks @ multiples)[..., 0]))
    if "leakage" in known.steps and acts(before + GEOLOGY, after + GEOLOGY):
        own = replace(own, shear=np.square(abs(multiples)).mean(axis=(0, 2, 3)))
    return own, wavelets


def rounds(known: Acquisition) -> list[Round]:
    """Return the rounds of conditioning, with these in place where shots form a carpet."""
    own: dict[str, Any] = {}
    if known.over_shots:
        own = {"water": at_centre, "depths": in_tile}
    elif known.pz and "geophone" in known.steps and is_carpet(known):
        own = {"water": response_first}
    return [replace(each, examine=own.get(each.name, each.examine)) for each in ROUNDS]
