"""A whole job on SLURM, with dask-jobqueue. All paths must be visible from the compute nodes.

python workflows/slurm.py DOWN UP OUT --queue compute --jobs 8
python workflows/slurm.py DOWN UP OUT --queue compute --show   # print the job script only
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import mdd_dask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("down", "up", "out"):
        parser.add_argument(name)
    parser.add_argument("--queue", required=True)
    parser.add_argument("--jobs", type=int, default=8)
    parser.add_argument("--cores", type=int, default=32)
    parser.add_argument("--memory", default="128GB", help="of one node")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--show", action="store_true")
    arguments = parser.parse_args()

    local = {"host": "127.0.0.1"} if arguments.show else {}
    with SLURMCluster(
        queue=arguments.queue,
        cores=arguments.cores,
        # One process for each node: a large frequency then has all its memory and cores.
        processes=1,
        memory=arguments.memory,
        walltime=arguments.walltime,
        scheduler_options={"dashboard_address": "127.0.0.1:0", **local},
    ) as cluster:
        if arguments.show:
            print(cluster.job_script())
            return
        cluster.scale(jobs=arguments.jobs)
        with Client(cluster) as client:
            # The plan is made for the workers that are there. After the walltime, run this again.
            client.wait_for_workers(arguments.jobs)
            print(mdd_dask.run(arguments.down, arguments.up, arguments.out))


if __name__ == "__main__":
    main()
