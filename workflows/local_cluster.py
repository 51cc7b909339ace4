"""One ingest and two solves on a local Dask cluster.

python workflows/local_cluster.py DOWN UP FOLDER
"""

import sys

from distributed import Client, LocalCluster

import mdd_dask


def main(down: str, up: str, folder: str) -> None:
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **where) as cluster, Client(cluster) as client:
        print("Dashboard:", client.dashboard_link)
        print(mdd_dask.ingest(down, up, f"{folder}/survey.zarr"))
        print(mdd_dask.solve(f"{folder}/survey.zarr", f"{folder}/preview.zarr", rank=20))
        print(mdd_dask.solve(f"{folder}/survey.zarr", f"{folder}/solution.zarr"))
        print(mdd_dask.export(f"{folder}/solution.zarr", f"{folder}/gathers.sgy", ricker=15))


if __name__ == "__main__":
    main(*sys.argv[1:])
