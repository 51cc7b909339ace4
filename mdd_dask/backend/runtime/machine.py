"""The cores and memory that a job runs on: this process, a local cluster or a remote one."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from mdd_dask.backend import linalg
from mdd_dask.errors import InputError, log
from mdd_dask.io.location.secrets import redact
from mdd_dask.options.values import LARGEST, check_number

# The files that hold a limit, by the type of the file system: version 1 or 2.
_LIMITS = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}
# What a process needs before it holds any data: the interpreter, the libraries, BLAS buffers.
_PROCESS = 150 * 10**6
_CLUSTER_PROCESS = 220 * 10**6
# What Numba and the loops that it compiles take from a process, until that ends.
_NUMBA = 130 * 10**6
# The share of the rest that tasks may plan on. The allocator keeps some of what is freed.
_USABLE = 0.85
# Dask pauses a worker that reaches this share of its limit.
_PAUSE = 0.8


def memory_limit(process: Path = Path("/proc/self")) -> int | None:
    """Return the least limit in bytes of the process's group and of all groups above it."""
    limits = []
    with suppress(OSError, ValueError):
        for path in _limit_files(process):
            # A group without a limit lacks the file, or has "max" in it.
            with suppress(OSError, ValueError):
                limits.append(int(path.read_text()))
    return min(limits, default=None)


def _limit_files(process: Path) -> Iterator[Path]:
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(name)
    for line in (process / "mountinfo").read_text().splitlines():
        place, _, system = line.partition(" - ")
        (root, mount), (kind, *_, options) = place.split()[3:5], system.split()
        if kind not in groups or (kind == "cgroup" and "memory" not in options.split(",")):
            continue
        # A container may have only its own part of the tree mounted.
        group = groups[kind]
        inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for folder in (inside, *inside.parents):
            yield from (Path(mount, folder, name) for name in _LIMITS[kind])


@dataclass(frozen=True)
class Machine:
    """`workers` processes, each with `cores` cores and `memory` bytes for tasks.

    `budget` is the limit as the user knows it: each byte for tasks costs `factor` bytes of it.
    `started` tells whether the cluster of `client` was started for this job. A job for a GPU has
    `device_memory` bytes on it, for each worker.
    """

    cores: int
    memory: int
    budget: int
    factor: float
    workers: int = 1
    client: Any = None
    started: bool = False
    device_memory: int | None = None

    def beside_numba(self, loaded: bool) -> "Machine":
        """Return it with the memory that is left for tasks, if Numba is `loaded`."""
        return replace(self, memory=self.memory - _NUMBA * loaded)

    def budget_for(self, peak: float) -> float:
        """Return the budget at which a task of `peak` bytes would fit."""
        return self.budget + (peak - self.memory) * self.factor


def parse_memory(memory: str | float) -> int:
    """Return a size such as "1.5GB" or "512MiB" in bytes."""
    try:
        # Dask would take a bare unit for one of it.
        size = parse_bytes(str(memory)) * any(map(str.isdigit, str(memory)))
    except ValueError:
        size = 0
    except OverflowError:
        size = sys.maxsize
    if size <= 0:
        raise InputError(f"memory={memory!r} is not a size. Write it like 4GB or 512MiB.")
    if size > LARGEST:
        raise InputError(f"memory must be at most {LARGEST / 1e12:.0f}TB, not {memory!r}.")
    return size


def _available() -> int:
    available = psutil.virtual_memory().available
    return min(available, memory_limit() or available)


def active_client() -> Any:
    """Return the Dask client that is the default scheduler, if there is one."""
    with suppress(KeyError, ValueError):
        client = sys.modules["distributed"].default_client()
        return client if client.status == "running" else None
    return None


def local(memory: str | float | None, workers: int | None = None, client: Any = None) -> Machine:
    """Describe this machine, used by this process or by a local cluster of `workers`."""
    budget = _available() if memory is None else parse_memory(memory)
    count = workers or 1
    overhead = _CLUSTER_PROCESS * (count + 1) if workers else _PROCESS
    usable = int((budget - overhead) * _USABLE / count)
    cores, started = max(1, CPU_COUNT // count), bool(workers and client)
    return Machine(cores, usable, budget, count / _USABLE, count, client, started)


def current(memory: str | float | None, client: Any = None) -> Machine:
    """Describe the workers of the client, or of the active one, or else this machine."""
    client = client or active_client()
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values()) if client else []
    if not workers:
        return local(memory, client=client)
    limit = min(worker["memory_limit"] or _available() for worker in workers)
    budget = limit if memory is None else parse_memory(memory)
    usable = int((min(budget, _PAUSE * limit) - _CLUSTER_PROCESS) * _USABLE)
    cores = min(worker["nthreads"] for worker in workers)
    return Machine(cores, usable, budget, 1 / (_USABLE * _PAUSE), len(workers), client)


def with_device(device: str, machine: Machine) -> Machine:
    """Add the GPU of a job, or refuse it. Its tasks are steered to the workers that have one."""
    if device == "cpu":
        return machine
    if not machine.client:
        return replace(machine, device_memory=linalg.backend(device).free_bytes())
    from mdd_dask.backend.runtime.placement import place_on_gpus

    with _staffed(machine.client):
        return replace(machine, device_memory=place_on_gpus(machine.client, machine.started))


@contextmanager
def connect(
    memory: str | float | None, scheduler: str | None, workers: int | None, dry_run: bool = False
) -> Iterator[Machine]:
    """Yield the machine that the options name, connecting to or starting a cluster as needed."""
    check_number("workers", workers, 1, whole=True)
    if scheduler is not None and workers is not None:
        raise InputError("scheduler joins a cluster and workers starts one. Give only one.")
    planned = local(memory, workers)
    if workers and dry_run:
        yield planned
        return
    with ExitStack() as stack:
        if workers:
            yield local(planned.budget, workers, stack.enter_context(_start(planned)))
            return
        client = active_client() if scheduler is None else stack.enter_context(_join(scheduler))
        if client:
            stack.enter_context(_staffed(client))
        yield current(memory, client)


@contextmanager
def _staffed(client: Any) -> Iterator[None]:
    """Wait until the cluster has a worker.

    An adaptive cluster starts one only for a task, and keeps it while it holds the result.
    """
    with ExitStack() as stack:
        if not client.nthreads():
            log.info("Waiting for the cluster's first worker.")
            task = client.submit(int, pure=False)
            stack.callback(task.release)
            task.result()
        yield


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Processes that start meanwhile ignore Ctrl-C, and leave it to this one to stop them."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGINT, signal.SIG_IGN)
            stack.callback(signal.signal, signal.SIGINT, before or signal.SIG_DFL)
        yield


@contextmanager
def _start(planned: Machine) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    with _uninterrupted():
        cluster = LocalCluster(
            n_workers=planned.workers,
            threads_per_worker=planned.cores,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            # The plan bounds memory. Dask's own limit would pause workers that keep to it.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        log.info("Dashboard: %s", client.dashboard_link)
        yield client


def _join(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            redact(f"No Dask scheduler answers at {address} ({error}). ", str(address))
            + "Check the address, which looks like tcp://host:8786."
        ) from None
