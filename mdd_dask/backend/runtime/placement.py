"""Keep GPU tasks on workers that have a GPU.

Dask drops resource annotations when it optimises an array's graph, so the scheduler itself
restricts the tasks, which it knows by name. It restricts them to a resource, not to addresses,
because a worker that restarts has a new address.
"""

import math
import os
from typing import Any

from distributed import SchedulerPlugin, WorkerPlugin

from mdd_dask.backend import linalg
from mdd_dask.backend.runtime.builder import GPU_MARK
from mdd_dask.errors import InputError, log

# The resource of workers that were found to have a device, where none declares `GPU`.
_FOUND = "mdd-dask-device"
# The scheduler's metadata that names the resource in use.
_RESOURCE = "mdd-dask-gpu-resource"
_VISIBLE = "CUDA_VISIBLE_DEVICES"


class GpuPlacement(SchedulerPlugin):
    """Make each GPU task hold one of the resource that marks the workers with a device."""

    name = "mdd-dask-gpu-placement"
    idempotent = True

    async def start(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def log_event(self, topic: str, msg: Any) -> None:
        # Dask looks again at the tasks that lack a worker when one joins, which is before it has
        # found its device.
        if topic == _FOUND and (worker := self.scheduler.workers.get(msg["worker"])):
            ready = self.scheduler.bulk_schedule_unrunnable_after_adding_worker(worker)
            self.scheduler.transitions(ready, f"{_FOUND}-{worker.address}")

    def update_graph(self, scheduler: Any, *, tasks: list[Any], **_: Any) -> None:  # type: ignore[override]
        resource = scheduler.get_metadata([_RESOURCE])
        for key in tasks:
            if isinstance(key, tuple) and GPU_MARK in str(key[0]):
                scheduler.tasks[key].resource_restrictions = {resource: 1}


class DeviceFinder(WorkerPlugin):
    """Mark each worker that has a device, also one that joins later.

    The workers of a local cluster are named 0, 1, ..., and take one of `devices` each, in turn.
    """

    name = "mdd-dask-device-finder"
    idempotent = True

    def __init__(self, devices: list[str]) -> None:
        self.devices = devices

    async def setup(self, worker: Any) -> None:
        if self.devices:
            # CUDA reads this once, at its first call, and it then holds for every thread.
            os.environ[_VISIBLE] = self.devices[worker.name % len(self.devices)]
        if not _gpu_fault():
            await worker.set_resources(**{_FOUND: worker.state.nthreads})
            worker.log_event(_FOUND, {"worker": worker.address})


def _gpu_fault() -> str:
    try:
        linalg.backend("gpu")
    except InputError as error:
        return str(error)
    return ""


def _free_bytes() -> int:
    return int(linalg.backend("gpu").free_bytes())


def _devices_for(workers: int) -> list[str]:
    """Return the devices that this process may use, as CUDA names them."""
    count = linalg.backend("gpu").device_count()
    named = os.environ.get(_VISIBLE)
    devices = (named.split(",") if named else list(map(str, range(count))))[: min(count, workers)]
    verb = "share" if workers > count else "take one each of"
    log.info("The %d workers %s the CUDA devices %s.", workers, verb, ", ".join(devices))
    return devices


def place_on_gpus(client: Any, local: bool) -> int:
    """Use the workers that declare a `GPU` resource or, if none does, those that see a device.

    A `local` cluster is one that this process started, whose workers have no device yet. Return
    the bytes of a device that each can count on.
    """
    workers = client.scheduler_info(n_workers=-1)["workers"]
    declared = [address for address, w in workers.items() if w["resources"].get("GPU", 0) >= 1]
    if not declared:
        client.register_plugin(DeviceFinder(_devices_for(len(workers)) if local else []))
    faults = client.run(_gpu_fault, workers=declared or None)
    able = {address for address, fault in faults.items() if not fault}
    if not able or (declared and len(able) < len(declared)):
        fault = max(faults.values(), default="Wait for workers with CuPy and a GPU to start.")
        raise InputError(f"The cluster's workers cannot run GPU tasks. {fault}")
    client.set_metadata(_RESOURCE, "GPU" if declared else _FOUND)
    client.register_plugin(GpuPlacement())
    sharing = math.ceil(len(workers) / linalg.backend("gpu").device_count()) if local else 1
    return int(min(client.run(_free_bytes, workers=list(able)).values()) // sharing)
