"""Run a job on hosts that share no disk, and compare it with a local run.

    sudo python workflows/several_hosts.py [--hosts 3] [--kill]

Each host is a network namespace on a bridge that this script makes, with a private temporary
folder. A scheduler and an S3 server listen on the bridge alone. With --kill, one host is lost
during the solve. Needs Linux, root, iproute2 and the `test` extra. CI does not run it.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import s3fs
import xarray as xr
from distributed import Client, LocalCluster
from moto.server import ThreadedMotoServer

import mdd_dask

# A range that is set aside for benchmarks, and is routed nowhere.
NETWORK = "198.18.77"
BRIDGE = f"mdd{os.getpid()}"


def ip(*words: str) -> None:
    subprocess.run(["ip", *words], check=True)


def bridge(stack: ExitStack) -> str:
    ip("link", "add", BRIDGE, "type", "bridge")
    stack.callback(ip, "link", "delete", BRIDGE)
    ip("address", "add", f"{NETWORK}.1/24", "dev", BRIDGE)
    ip("link", "set", BRIDGE, "up")
    return f"{NETWORK}.1"


def host(stack: ExitStack, number: int, scheduler: str, private: Path) -> subprocess.Popen[bytes]:
    """Start a worker in a namespace of its own, where the folder `private` is empty."""
    name, address = f"{BRIDGE}h{number}", f"{NETWORK}.{number + 2}"
    ip("netns", "add", name)
    stack.callback(ip, "netns", "delete", name)
    ip("link", "add", name, "type", "veth", "peer", "name", "eth0", "netns", name)
    ip("link", "set", name, "master", BRIDGE, "up")
    ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
    for device in ("eth0", "lo"):
        ip("-n", name, "link", "set", device, "up")
    worker = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, "--host", address]
    worker += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--local-directory", str(private)]
    hidden = ["sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', str(private), *worker]
    process = subprocess.Popen(["ip", "netns", "exec", name, *hidden], stderr=subprocess.DEVNULL)
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def kill_when_solving(client: Client, victim: subprocess.Popen[bytes]) -> None:
    while not any("compress" in str(keys) for keys in client.processing().values()):
        time.sleep(0.02)
    victim.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hosts", type=int, default=3)
    parser.add_argument("--kill", action="store_true")
    arguments = parser.parse_args()
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with ExitStack() as stack:
        folder, here = Path(stack.enter_context(tempfile.TemporaryDirectory())), bridge(stack)
        server = ThreadedMotoServer(here, port=0, verbose=False)
        server.start()
        stack.callback(server.stop)
        endpoint = f"http://{here}:{server.get_host_and_port()[1]}"
        storage = {"endpoint_url": endpoint, "key": "example", "secret": "example"}

        survey = mdd_dask.synthetic.ocean_bottom(61, 51, samples=200, dt=0.008, fields="pz")
        mdd_dask.synthetic.write_segy(survey, raw := folder / "raw.sgy")
        (fs := s3fs.S3FileSystem(**storage)).mkdir("survey")
        fs.put_file(str(raw), "survey/raw.sgy")
        expected = mdd_dask.deconvolve(raw, fields="pz")["reflectivity"].values

        quiet = {"dashboard_address": None, "silence_logs": logging.CRITICAL}
        cluster = stack.enter_context(LocalCluster(n_workers=0, host=here, **quiet))
        client = stack.enter_context(Client(cluster))
        hosts = [host(stack, n, cluster.scheduler_address, folder) for n in range(arguments.hosts)]
        client.wait_for_workers(len(hosts), timeout=120)
        if any(client.run(os.path.exists, str(raw)).values()):
            raise SystemExit("A host sees this process's files.")
        if arguments.kill:
            threading.Thread(target=kill_when_solving, args=(client, hosts[0]), daemon=True).start()
        names = "s3://survey/raw.sgy", "s3://survey/out.zarr"
        print(mdd_dask.run(*names, fields="pz", storage_options=storage, progress=False))
        found = xr.open_zarr(names[1], consolidated=False, storage_options=storage)["reflectivity"]
        error = np.linalg.norm(found.values - expected) / np.linalg.norm(expected)
        left = len(client.nthreads())
        print(f"{left} of {len(hosts)} hosts are left. It differs from a local run by {error:.1e}.")
        if not error < 1e-2 or left != len(hosts) - arguments.kill:
            raise SystemExit(1)


if __name__ == "__main__":
    main()
