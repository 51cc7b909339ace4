"""The solution store: the factors V and S of every frequency, and the report.

Ranks differ between frequencies, so the factors are not one Zarr array. Each chunk of frequencies
has `shared.npz`, with the bases and the report, and one file for each cluster of virtual sources.

They lie under `factors/CHUNK/`, and the attribute `chunk_edges` lists each chunk's frequencies.
With `X = diag(left) S diag(right)^T`, `F` a frequency of the chunk and `K` a cluster:

    shared.npz  left_F_K, right_F_K   (member, rank) bases. Absent ones are the identity
                form_F                two flags: `right` is `left`; average `X` with its transpose
                report                the rows of `variables.report_rows`
                example               spectra of the report's gather, and then those of its stacks
    K.npz       cores_F               the cluster's columns of `S`. Absent where `X` is zero
                near_F, neighbours_F  whole near blocks, and their row clusters
    both        entries               the number of other entries

The attributes `options`, `sampling` and `calibration` say how it was solved, `findings` names the
variables of conditioning and of the verdict, and `factors/learnt.npz` keeps what the steps found.
After a solve on a grid, `tap_node` and `tap_weight` (receiver, tap) interpolate to the result. The
factors of `time` are those of `z`. Those of `carpet` and `updown` before format 5 have no bases.
"""

import io
import threading
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mdd_dask.deconvolution.methods.factors import Factors
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.io.location import Location
from mdd_dask.io.stores import variables
from mdd_dask.io.stores.chunks import METADATA, damaged
from mdd_dask.io.stores.store import ESTIMATES, FACTORS, Store, Variable, is_intact, write_group
from mdd_dask.options.solving import Options
from mdd_dask.survey import clusters
from mdd_dask.survey.clusters import Clusters
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.taps import Taps
from mdd_dask.survey.wavefield import Geometry

_BY_CLUSTER = ("cores", "near", "neighbours")
# NumPy reads an array's header with `ast`, which is not safe in threads before Python 3.11.8.
_PARSING = threading.Lock()


def save_arrays(location: Location, arrays: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    location.write(buffer.getbuffer())


def load_arrays(location: Location) -> dict[str, np.ndarray]:
    content = location.read()
    if content is None:
        raise damaged(location, "missing")
    try:
        with _PARSING, np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        # Checksums guard each entry's content but not the list of entries.
        if int(arrays.pop("entries")) != len(arrays):
            raise ValueError
    except (zipfile.BadZipFile, ValueError, OSError, EOFError, KeyError, RuntimeError, TypeError):
        raise damaged(location, "damaged") from None
    return arrays


@dataclass(frozen=True)
class StoredChunk:
    """The factors of one chunk of frequencies, split among `groups` clusters."""

    store: Store
    job: str
    number: int
    groups: int

    @property
    def location(self) -> Location:
        return self.store.location / FACTORS / str(self.number)

    def write(self, chunk: list[Factors], figures: dict[str, np.ndarray]) -> None:
        """Write the factors, and the `figures` that the report takes from them."""
        self.store.require_visible(self.job)
        files: dict[int | str, dict[str, Any]] = {k: {} for k in range(self.groups)}
        shared = files["shared"] = dict(figures)
        for f, factors in enumerate(chunk):
            same = factors.right is factors.left
            shared[f"form_{f}"] = np.array([same, factors.mirrored])
            for side, bases in (("left", factors.left), ("right", None if same else factors.right)):
                shared.update({f"{side}_{f}_{k}": basis for k, basis in enumerate(bases or [])})
            for part in _BY_CLUSTER:
                for k, values in getattr(factors, part).items():
                    files[k][f"{part}_{f}"] = values
        for name, arrays in files.items():
            save_arrays(self.location / f"{name}.npz", arrays | {"entries": len(arrays)})

    def read(self, wanted: Iterable[int]) -> list[Factors]:
        """Return the factors of each frequency, with the cores of the clusters `wanted`."""
        try:
            shared = load_arrays(self.location / "shared.npz")
            files = {k: load_arrays(self.location / f"{k}.npz") for k in wanted}
        finally:
            # A lazy result can outlive its store. Another job disowns it before it changes a file.
            self.store.require(self.job)

        def bases(prefix: str) -> list[np.ndarray] | None:
            count = sum(name.startswith(prefix) for name in shared)
            return [shared[f"{prefix}{k}"] for k in range(count)] or None

        chunk = []
        for f in range(len(shared["report"])):
            same, mirrored = shared[f"form_{f}"].tolist()
            left = bases(f"left_{f}_")
            cores, near, neighbours = (
                {k: file[f"{part}_{f}"] for k, file in files.items() if f"{part}_{f}" in file}
                for part in _BY_CLUSTER
            )
            right = left if same else bases(f"right_{f}_")
            chunk.append(Factors(left, right, cores, near, neighbours, mirrored))
        return chunk

    def verify(self) -> dict[str, np.ndarray]:
        """Read every file, and return the figures."""
        for k in range(self.groups):
            load_arrays(self.location / f"{k}.npz")
        shared = load_arrays(self.location / "shared.npz")
        return {n: shared[n] for n in ("report", "example", "seen", "twins") if n in shared}


@dataclass(frozen=True)
class Description:
    """All about a solution that is known before it is solved. `chunks` index the frequencies.

    `geometry` is that of the result. With `taps`, the clusters hold other nodes, from which they
    interpolate it. `steps` are the options of what came before the solve, and the `record`
    names the inputs and the options that were given.
    """

    job: str
    options: Options
    sampling: Sampling
    geometry: Geometry
    receivers: Clusters
    virtuals: Clusters
    chunks: list[range]
    notes: tuple[str, ...]
    taps: Taps | None = None
    steps: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)

    @property
    def attributes(self) -> dict[str, Any]:
        chosen = variables.result_attributes(self.options, self.sampling, self.notes)
        return chosen | self.steps | variables.origin(self.record)

    def report(
        self, rows: list[np.ndarray], calibration: Damping, findings: dict[str, Variable]
    ) -> dict[str, Variable]:
        """Return the report's variables, from the rows of all chunks and the steps' `findings`."""
        values = variables.report_values(rows, calibration, self.sampling)
        return (
            variables.report_variables(self.options, self.sampling, lambda n, *_: values[n])
            | findings
        )


@dataclass(frozen=True)
class SolutionStore:
    """An open solution store."""

    store: Store
    description: Description

    @classmethod
    def open(cls, location: Location) -> "SolutionStore":
        store = Store(location, "solution")
        saved = store.open()
        dims = "receiver", "virtual_source"
        names = [f"{dim}_{part}" for dim in dims for part in ("x", "y", "cluster")]
        names += ["weights", *["tap_node", "tap_weight"] * ("tap_node" in saved["arrays"])]
        numbered = "receiver_number" in saved["arrays"]
        get = store.getter(names + ["receiver_number"] * numbered)
        numbers = get("receiver_number") if numbered else None
        receivers, virtuals = (variables.read_positions(get, dim) for dim in dims)
        edges = saved["chunk_edges"]
        description = Description(
            saved["job"],
            Options(**saved["options"]),
            Sampling.from_json(saved["sampling"]),
            Geometry(None, receivers, virtuals, get("weights"), None, numbers),
            clusters.from_labels(get("receiver_cluster")),
            clusters.from_labels(get("virtual_source_cluster")),
            list(map(range, edges, edges[1:])),
            (saved["notes"],) if "notes" in saved else (),
            Taps(get("tap_node"), get("tap_weight")) if "tap_node" in saved["arrays"] else None,
            saved.get("steps", {}),
            saved.get("record", {}),
        )
        return cls(store, description)

    def chunks(self) -> list[StoredChunk]:
        about = self.description
        groups = len(about.virtuals)
        return [StoredChunk(self.store, about.job, n, groups) for n in range(len(about.chunks))]

    def report(self) -> dict[str, Variable]:
        about = self.description
        planned = variables.report_variables(about.options, about.sampling, lambda *_: None)
        names = [name for name, each in planned.items() if not each.coordinate]
        return planned | self.store.variables([*names, *self.store.open().get("findings", ())])

    def begin(
        self, calibration: Damping, estimated: Sequence[dict[str, np.ndarray]], findings: list[str]
    ) -> None:
        """Claim the store and write all that is known before the solve."""
        about = self.description
        rows, columns = ("node", "node") if about.taps else ("receiver", "virtual_source")
        small = {
            **variables.positions("receiver", about.geometry.receivers),
            **variables.positions("virtual_source", about.geometry.virtual_sources),
            "weights": Variable(("receiver",), about.geometry.weights),
            "receiver_cluster": Variable((rows,), clusters.labels(about.receivers)),
            "virtual_source_cluster": Variable((columns,), clusters.labels(about.virtuals)),
        }
        if about.geometry.numbers is not None:
            small["receiver_number"] = Variable(("receiver",), about.geometry.numbers)
        if about.taps:
            small["tap_node"] = Variable(("receiver", "tap"), about.taps.index)
            small["tap_weight"] = Variable(("receiver", "tap"), about.taps.weights)
        saved = {
            "steps": about.steps,
            "record": about.record,
            "findings": findings,
            "learnt": any(estimated),
            "options": asdict(about.options),
            "sampling": about.sampling.to_store(),
            "calibration": asdict(calibration),
            "chunk_edges": [0, *(chunk.stop for chunk in about.chunks)],
        }
        report = variables.report_variables(about.options, about.sampling, lambda *_: None)
        saved |= about.attributes | variables.labelled_by(small)
        new = self.store.claim(about.job, [FACTORS, *small, *report, *findings], saved)
        self.store.put(small, new)
        if new or (self.store.location / FACTORS / METADATA).read() is None:
            write_group(self.store.location / FACTORS, {})
        write_estimates(self.store, estimated)


def write_estimates(store: Store, estimated: Sequence[dict[str, np.ndarray]]) -> None:
    """Keep what each step has found, so that a resumed job goes on with the same."""
    arrays = {
        f"{n}_{name}": values for n, own in enumerate(estimated) for name, values in own.items()
    }
    if arrays and not is_intact(lambda: load_arrays(store.location / ESTIMATES)):
        save_arrays(store.location / ESTIMATES, arrays | {"entries": len(arrays)})


def read_estimates(store: Store, steps: int, saved: dict[str, Any]) -> list[dict[str, np.ndarray]]:
    """Undo `write_estimates`, for a store with the attributes `saved`."""
    estimated: list[dict[str, np.ndarray]] = [{} for _ in range(steps)]
    for key, values in (
        load_arrays(store.location / ESTIMATES).items() if saved.get("learnt") else ()
    ):
        number, _, name = key.partition("_")
        estimated[int(number)][name] = values
    return estimated
