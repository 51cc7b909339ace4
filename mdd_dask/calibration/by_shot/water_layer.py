"""The rounds that fit the water layer to P and Vz: at the centre, and then under every receiver."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mdd_dask.calibration.by_shot import hypotheses, instruments
from mdd_dask.calibration.by_shot.fitting import Fitted
from mdd_dask.calibration.by_shot.instruments import Instruments
from mdd_dask.calibration.by_shot.patch import RECEIVERS, Patch
from mdd_dask.calibration.model.geophone import Geophone
from mdd_dask.calibration.model.parameters import held
from mdd_dask.calibration.model.water import GUNS, Layer
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections import positions
from mdd_dask.preprocessing.corrections.clocks import Clocks
from mdd_dask.preprocessing.corrections.positions import Positions
from mdd_dask.preprocessing.corrections.responses import Responses
from mdd_dask.preprocessing.estimates import Estimates, empty
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.regularisation.denoise import Noise
from mdd_dask.preprocessing.traces.timing import Timing
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.spread import tiles


@dataclass(frozen=True)
class WaterLayer:
    """The fields of a `Layer`, the `variances` at the examined frequencies, and a typical `loose`.
    `shown` is the velocity by the data, even if another is stated. `sparse` nodes were fitted
    one by one.
    """

    key: ClassVar[str] = "WaterLayer"
    velocity: float = np.nan
    gun_depth: float = GUNS
    image: float = -1.0
    surface: bool = True
    degree: int = 0
    loss: float = 0.0
    variances: np.ndarray = empty(0, 3)
    loose: float = np.nan
    shown: float = np.nan
    sparse: bool = False

    def layer(self, decay: float) -> Layer:
        return Layer(
            self.velocity, self.gun_depth, self.image, self.surface, decay, self.degree, self.loss
        )


def centre(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Patch:
    assert acquisition.spreads[0] is not None
    live = tile.own[0][found[Clocks].live(tile.own[0])]
    own = live[acquisition.spreads[0].central(RECEIVERS, live)]
    return Patch.of(source, tile, own, acquisition, found)


def at_centre(
    source: Source,
    tile: Tile,
    acquisition: Acquisition,
    found: Estimates,
    ghost: hypotheses.Ghost | None = None,
) -> Estimates:
    """Find what all receivers share: the water, the guns and Vz, unless a `ghost` has shown it."""
    patch, water = centre(source, tile, acquisition, found), acquisition.water
    decay, count = found[Timing].decay, len(acquisition.geometry.receivers)
    if patch.across.guns is None:
        return found.plus(*_without_guns(patch, acquisition, decay))
    shared, smooth = hypotheses.shared(), {"depth": patch.surfaces(1)}
    response = None
    if ghost:
        response = ghost.response
        del shared["velocity"]
    if acquisition.stated_response:
        response = acquisition.stated_response
    elif "geophone" not in acquisition.steps:
        response = hypotheses.as_labelled(patch, acquisition)
    fitted = hypotheses.explain(patch, acquisition, decay, shared, response, ghost)
    if not fitted.estimate.layer.surface:
        del shared["loss"]
    if response is None:
        hypotheses.require_components(patch, fitted, acquisition)
        free = shared | hypotheses.free_response(patch)
        fitted, more = instruments.refined(patch, fitted.improved(free | smooth), acquisition, free)
        impedance = water.impedance(fitted.estimate.layer.velocity)
        response, fitted = hypotheses.simplest(fitted, impedance, shared | smooth)
    else:
        fitted, more = instruments.refined(patch, fitted, acquisition, shared)
    estimate = fitted.estimate
    shown = estimate.layer.velocity
    if velocity := acquisition.stated_velocity:
        # A wrong value must not spoil the calibration too, so it comes last. Travel times stay.
        estimate = estimate.moved("depth", estimate.nodes["depth"] * (velocity / shown - 1))
        estimate = estimate.moved("velocity", velocity - shown)
    fitted = replace(fitted, estimate=estimate).loosened()
    estimate, layer = fitted.estimate, fitted.estimate.layer
    fields = layer.velocity, layer.gun_depth, layer.image, layer.surface, layer.degree, layer.loss
    own = WaterLayer(*fields, estimate.variances, fitted.loose, shown, bool(patch.alone))
    noise = Noise(float(np.median(estimate.variances[:, 1:])))
    return found.plus(own, response, noise, Instruments.of(patch, estimate, more, count))


def _without_guns(
    patch: Patch, acquisition: Acquisition, decay: float
) -> tuple[WaterLayer, Geophone, Instruments]:
    """With no direct wave to fit, down is as random as up, and Vz is taken as it is labelled."""
    water, ones = acquisition.water, np.ones(len(acquisition.geometry.receivers))
    response = acquisition.stated_response or hypotheses.as_labelled(patch, acquisition)
    own = WaterLayer(acquisition.stated_velocity or water.speed, surface=False)
    depths = ones * (hypotheses.DEEP if water.depths is None else water.depths)
    nodes = Instruments.perfect(held(depths, acquisition.stated_nodes.depths))
    start = hypotheses.start(patch, own.layer(decay), nodes.depths[patch.receivers])
    start = start.with_factors(response.factors(patch.across.frequencies, decay))
    variances = Fitted.of(patch.gathers, start).loosened().estimate.variances
    return replace(own, variances=variances), response, nodes


def in_tile(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Instruments:
    """Find the depths and the gains of the receivers that the centre did not hold."""
    known, own, decay = found[Instruments], found[WaterLayer], found[Timing].decay
    assert acquisition.spreads[0] is not None
    factors = found[Geophone].factors(found[Spectrum].examined, decay)
    live = tile.own[0][found[Clocks].live(tile.own[0])]
    for group in tiles(acquisition.spreads[0].points[live], RECEIVERS):
        if not np.isnan(known.depths[live[group]]).any():
            continue
        patch = Patch.of(source, tile, live[group], acquisition, found)
        start = hypotheses.start(patch, own.layer(decay)).with_factors(factors)
        # A seabed that is level with the centre's is the first guess where headers give none.
        stated = acquisition.water.depths
        level = np.full(len(known.depths), np.nanmedian(found[Instruments].depths))
        fitted = hypotheses.best(
            patch, hypotheses.seabeds(patch, start, level if stated is None else stated, {})
        )
        fitted, more = instruments.refined(patch, fitted, acquisition, {})
        known = known.filled(Instruments.of(patch, fitted.estimate, more, len(known.depths)))
    return known


def join(seen: list[Instruments], acquisition: Acquisition, found: Estimates) -> Estimates:
    known = seen[0]
    for each in seen[1:]:
        known = known.filled(each)
    places, fitted = positions.on_map(acquisition, found), ~np.isnan(known.depths)
    known = known.filled(
        Instruments.perfect(known.depths[fitted][nearest(places, places[fitted])[1]])
    )
    late = found[Clocks].of_all(acquisition) + known.late
    # What all clocks share belongs to the source, unless some are stated.
    usual = np.median(late, axis=0) * np.isnan(acquisition.stated_nodes.late).all(axis=0)
    clocks = replace(found[Clocks], late=late - usual)
    # Where the water layer has undone a correction, rounding must not pass for one.
    shifts = (places + known.shifts - acquisition.geometry.receivers).round(3)
    responses = Responses(known.responses[:, 0], known.responses[:, 1:])
    return found.plus(known, clocks, Positions(shifts), responses)
