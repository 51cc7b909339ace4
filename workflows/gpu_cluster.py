"""A whole job on all the GPUs of one machine. Needs CuPy and dask-cuda.

python workflows/gpu_cluster.py DOWN UP OUT
"""

import sys

from cupy.cuda.runtime import getDeviceCount
from dask.system import CPU_COUNT
from dask_cuda import LocalCUDACluster
from distributed import Client

import mdd_dask


def main(down: str, up: str, out: str) -> None:
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # Calibration and reading run on the host, so each GPU's worker gets its share of the cores.
    cores = max(CPU_COUNT // getDeviceCount(), 1)
    with LocalCUDACluster(threads_per_worker=cores, **where) as cluster, Client(cluster) as client:
        print("Dashboard:", client.dashboard_link)
        print(mdd_dask.run(down, up, out, device="gpu"))


if __name__ == "__main__":
    main(*sys.argv[1:])
