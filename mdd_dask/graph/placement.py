"""Keep GPU tasks on workers that have a GPU.

Dask drops resource annotations when it optimises an array's graph, so the scheduler itself
restricts the tasks, which it knows by name.
"""

from typing import Any

from dask.base import tokenize
from distributed import SchedulerPlugin

from mdd_dask import linalg
from mdd_dask.errors import InputError
from mdd_dask.graph.builder import GPU_MARK


class GpuPlacement(SchedulerPlugin):
    """Make each GPU task hold one `GPU` resource or, with `workers`, run on one of those."""

    idempotent = True

    def __init__(self, resource: bool, workers: set[str]) -> None:
        self.resource, self.workers = resource, workers
        # A changed cluster gets a new plugin, which runs after the old one and overrules it.
        self.name = f"mdd-dask-gpu-placement-{tokenize(resource, sorted(workers))}"

    def update_graph(self, scheduler: Any, *, tasks: list[Any], **_: Any) -> None:  # type: ignore[override]
        for key in tasks:
            if isinstance(key, tuple) and GPU_MARK in str(key[0]):
                state = scheduler.tasks[key]
                state.resource_restrictions = {"GPU": 1} if self.resource else None
                state.worker_restrictions = set(self.workers) or None


def _gpu_fault() -> str:
    try:
        linalg.backend("gpu")
    except InputError as error:
        return str(error)
    return ""


def place_on_gpus(client: Any) -> None:
    """Use the workers that declare a `GPU` resource or, if none does, those that see a device."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    declared = [address for address, w in workers.items() if w["resources"].get("GPU", 0) >= 1]
    faults = client.run(_gpu_fault, workers=declared or None)
    able = {address for address, fault in faults.items() if not fault}
    if not able or (declared and len(able) < len(declared)):
        fault = max(faults.values(), default="Wait for workers with CuPy and a GPU to start.")
        raise InputError(f"The cluster's workers cannot run GPU tasks. {fault}")
    some = set() if declared or len(able) == len(workers) else able
    client.register_plugin(GpuPlacement(bool(declared), some))
