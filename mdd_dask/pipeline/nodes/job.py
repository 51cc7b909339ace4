"""What is known of a node survey: before its samples are read, and after its calibration."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdd_dask.calibration.by_node.survey_wide import Probes
from mdd_dask.calibration.model.parameters import Calibration, Nodes, plain
from mdd_dask.deconvolution.methods import carpet
from mdd_dask.errors import InputError
from mdd_dask.io.stores import migrations, variables
from mdd_dask.io.stores.store import job_id
from mdd_dask.options.reading import option
from mdd_dask.options.solving import Options
from mdd_dask.pipeline.example import Example
from mdd_dask.preprocessing.acquisition import StatedWater
from mdd_dask.preprocessing.kriging.circles import Covariance
from mdd_dask.preprocessing.regularisation.basis import Aperture, Basis
from mdd_dask.preprocessing.scholte import Scholte
from mdd_dask.qc.sections import Sections
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.recording import Layout, Packed

# The central nodes that stand for all.
_PILOTS = 5
# A spread in which nodes have this share of the shots is a fixed one, with gaps.
FIXED = 0.5
# Records are damped by at least this much a second, which keeps `kz` off the real axis.
_LEAST_DECAY = 1e-3
# The stacks of the report reach this share of the radius, beyond which gathers fade.
_STACKED = 0.65


@dataclass(frozen=True)
class Setup:
    """What every task knows. Gathers count out to `radius` metres, on a `line` or an area."""

    sampling: Sampling
    steps: frozenset[str]
    pz: bool
    stated: StatedWater
    line: bool
    radius: float
    gun_depth: float

    @property
    def omega(self) -> np.ndarray:
        return 2 * np.pi * self.sampling.frequencies - 1j * max(self.sampling.decay, _LEAST_DECAY)

    def basis(self, velocity: float) -> Basis:
        return Basis(self.omega, velocity, self.radius, self.line)

    def to_json(self) -> dict[str, Any]:
        stated = [self.stated.velocity, self.stated.density]
        own = {"sampling": self.sampling.to_json(), "steps": sorted(self.steps), "stated": stated}
        return vars(self) | own

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Setup":
        sampling, stated = Sampling.from_json(saved["sampling"]), StatedWater(*saved["stated"])
        own: Any = {"sampling": sampling, "steps": frozenset(saved["steps"]), "stated": stated}
        return cls(**saved | own)


@dataclass(frozen=True)
class Settings:
    """What the pilots and the first breaks have settled for all nodes.

    `seabed` holds a steep dip and a small depth. `flaws` are common in the sensors. The `prior`
    holds what the user's tables state of the nodes.
    """

    setup: Setup
    calibration: Calibration
    probes: Probes
    covariances: tuple[Covariance, ...]
    seabed: tuple[float, float]
    flaws: tuple[str, ...]
    prior: Nodes | None = None

    @cached_property
    def basis(self) -> Basis:
        bare = self.setup.basis(self.calibration.water.velocity)
        dip, depth = self.seabed
        return replace(bare, covariances=self.covariances, dip=dip, depth=depth)

    def to_json(self) -> dict[str, Any]:
        return {
            "setup": self.setup.to_json(),
            "calibration": self.calibration.to_json(),
            "flaws": self.flaws,
            "prior": self.prior and plain(vars(self.prior)),
            "seabed": self.seabed,
            "probes": [self.probes.picks],
            "timing": self.probes.timing and asdict(self.probes.timing),
            "scholte": self.probes.scholte.to_json(),
            "covariances": list(map(asdict, (self.probes.covariance, *self.covariances))),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Settings":
        saved = migrations.node_settings(saved)
        probed, *bands = (Covariance(**each) for each in saved["covariances"])
        setup, calibration = (
            Setup.from_json(saved["setup"]),
            Calibration.from_json(saved["calibration"]),
        )
        given, timing = saved["prior"], saved["timing"]
        return cls(
            setup,
            calibration,
            Probes(
                tuple(saved["probes"][0]),
                probed,
                timing and Covariance(**timing),
                Scholte.from_json(saved["scholte"]),
            ),
            tuple(bands),
            tuple(saved["seabed"]),
            tuple(saved["flaws"]),
            Nodes(**{n: np.array(v, float) for n, v in given.items()}) if given else None,
        )


@dataclass(frozen=True, eq=False)
class NodeSurvey:
    """A `layout` with its `setup`, known by the digest `job` of all that shapes its wavefields.

    `attributes` go into the result, and the `record` tells of the inputs and the options. A
    `prior` holds the user's tables. The nodes of a time-lapse pair have `apertures`.
    """

    job: str
    layout: Layout
    setup: Setup
    attributes: dict[str, Any]
    record: dict[str, Any]
    notes: tuple[str, ...]
    prior: Calibration | None = None
    apertures: dict[int, Aperture] = field(default_factory=dict)

    @cached_property
    def neighbours(self) -> list[np.ndarray]:
        return carpet.neighbours(self.layout.nodes, self.setup.radius)

    @cached_property
    def pilots(self) -> np.ndarray:
        return self.neighbours[self.layout.central[0]][:_PILOTS]

    @cached_property
    def example(self) -> Example | None:
        return Example.of_node(self.layout) if self.setup.sampling.dt else None

    @cached_property
    def sections(self) -> Sections | None:
        layout, reach = self.layout, _STACKED * self.setup.radius
        if not self.setup.sampling.dt:
            return None
        return Sections.of(layout.nodes, lambda n: layout.shots[layout.members[n].values], reach)

    def saved(self, settings: Settings) -> dict[str, Any]:
        """Return the attributes of a store, which `NodeSurvey.of` reads."""
        own = {"survey": self.job, "steps": self.attributes, "record": self.record}
        own |= {"settings": settings.to_json(), "notes": " ".join(self.notes)}
        return own | variables.origin(self.record)

    @classmethod
    def of(cls, layout: Layout, saved: dict[str, Any]) -> "NodeSurvey":
        setup, notes = Setup.from_json(saved["settings"]["setup"]), saved["notes"]
        return cls(
            saved["survey"], layout, setup, saved["steps"], saved["record"], (notes,) * bool(notes)
        )


@dataclass(frozen=True, eq=False)
class Onto:
    """The (node, 3) `steps` in metres to a baseline's nodes, and the `velocity` of its water."""

    steps: np.ndarray
    velocity: float


@dataclass(frozen=True, eq=False)
class NodeJob:
    """The solve of a `survey` with resolved `options`, for gathers of the nodes `kept`.

    They lie `at_shots`, and may then be `mirror` gathers, or at the nodes. The `settings` are known
    once all is compressed. A monitor's responses are moved `onto` its baseline. Each of a pair
    is `stronger` than the weaker of the two by some factor at each frequency.
    """

    survey: NodeSurvey
    options: Options
    at_shots: bool
    kept: np.ndarray
    record: dict[str, Any] = field(default_factory=dict)
    settings: Settings | None = None
    onto: Onto | None = None
    mirror: bool = False
    stronger: np.ndarray | None = None

    @cached_property
    def job(self) -> str:
        where = "mirror" if self.mirror else self.at_shots
        return job_id(self.survey.job, asdict(self.options), where, self.kept)

    @property
    def attributes(self) -> dict[str, Any]:
        survey = self.survey
        chosen = variables.result_attributes(self.options, survey.setup.sampling, survey.notes)
        where = {"gathers_at": "mirror" if self.mirror else "shots" if self.at_shots else "nodes"}
        return chosen | survey.attributes | where | variables.origin(survey.record | self.record)

    @property
    def points(self) -> np.ndarray:
        """Where the receivers of the result lie."""
        return self.survey.layout.shots if self.at_shots else self.survey.layout.nodes

    @cached_property
    def members(self) -> list[Packed] | None:
        """The `points` of each node's gather, unless each has all the nodes."""
        layout = self.survey.layout
        if self.at_shots or layout.fill >= FIXED:
            return list(layout.members) if self.at_shots else None
        apart = (np.hypot(*(layout.nodes - node).T) for node in layout.nodes)
        return [Packed.of(np.flatnonzero(each < self.survey.setup.radius)) for each in apart]

    @cached_property
    def found(self) -> np.ndarray:
        """Where the nodes lay on the map, by the data."""
        assert self.settings is not None
        layout, shifts = self.survey.layout, self.settings.calibration.nodes.shifts
        return np.asarray(layout.nodes + shifts[:, : len(layout.axes)] @ layout.axes)

    def rows(self, node: int) -> np.ndarray:
        return self.members[node].values if self.members else np.arange(len(self.points))

    @cached_property
    def solved(self) -> np.ndarray:
        """The nodes that the gathers rest on, and those that the verdict does."""
        if self.options.reciprocity:
            return np.arange(len(self.survey.layout.nodes))
        return np.union1d(self.kept, self.survey.pilots)

    def require(self, settings: Settings) -> None:
        """Refuse gathers that the water of these `settings` cannot give."""
        water = settings.calibration.water
        if self.mirror and not (water.surface and water.echoes):
            lack = "end before its first echo" if water.surface else "hold no echo of it"
            raise InputError(
                f"Mirror gathers are made of what the sea surface reflects, and these records "
                f"{lack}. Pass {option('gathers_at')} shots."
            )

    def settled(self, settings: Settings) -> "NodeJob":
        self.require(settings)
        return replace(self, settings=settings)
