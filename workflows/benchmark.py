"""Time mdd-dask against its peers and the machine's limits, with the score beside every time.

    python workflows/benchmark.py                  # the standard sections, about ten minutes
    python workflows/benchmark.py line files       # some of them
    python workflows/benchmark.py files --delft PROGRAM --earlier CHECKOUT   # with more peers
    python workflows/benchmark.py growth slice     # the long ones run only when named
    python workflows/benchmark.py flaws verdicts   # as do separation, instruments, nodes, carpet
    python workflows/benchmark.py mirror timelapse # mirror gathers, and pairs of surveys
    python workflows/benchmark.py gpu              # checks a GPU against the CPU
    python workflows/benchmark.py --quick          # tiny sizes: checks the script, not the speed

Needs PyLops (the `benchmark` extra) and an otherwise idle machine.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

from benchmarks import (
    carpet,
    convolution,
    field,
    files,
    gpu,
    grid,
    instruments,
    line,
    measure,
    scale,
    slices,
    survey,
    timelapse,
    verdicts,
)

STANDARD = {
    "line": line.arrays,
    "files": files.even,
    "uneven": files.uneven,
    "operator": convolution.against_mdc,
    "grid": grid.one_slice,
    "conditioned": slices.conditioned,
    "kernels": grid.kernels,
    "workers": scale.workers,
    "ingest": scale.ingest,
}
LONG = {
    "memory": scale.memory,
    "growth": slices.growth,
    "slice": slices.full_size,
    "survey": survey.whole,
    "node-files": carpet.growth,
    "throughput": carpet.throughput,
    "weeks": carpet.weeks,
    "production": carpet.production,
    "gpu": gpu.against_cpu,
}
ACCURACY = {
    "flaws": field.flaws,
    "separation": field.separation,
    "nodes": field.nodes,
    "carpet": carpet.accuracy,
    "mirror": timelapse.mirror,
    "timelapse": timelapse.pairs,
    "instruments": instruments.instruments,
    "verdicts": verdicts.verdicts,
}
WITH_PEERS = "files", "uneven", "conditioned", "slice", "survey"


def main() -> None:
    sections = STANDARD | LONG | ACCURACY
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--scratch", help="folder for files; `memory` needs 60 GB, `survey` 30")
    parser.add_argument("--delft", type=Path, help="Delft's program mdd, for `files`")
    parser.add_argument("--earlier", type=Path, help=f"a checkout, for {', '.join(WITH_PEERS)}")
    arguments = parser.parse_args()
    peers = measure.Peers(arguments.delft, arguments.earlier)
    for flag, users in (("delft", {"files"}), ("earlier", set(WITH_PEERS))):
        if (path := getattr(peers, flag)) and not path.exists():
            parser.error(f"--{flag}: there is no {path}")
        if path and not users & set(arguments.sections or STANDARD):
            parser.error(f"--{flag} applies only to {', '.join(sorted(users))}")
    for name in set(arguments.sections) - set(sections):
        parser.error(f"there is no section {name!r}")
    # The true score stands beside every result.
    warnings.filterwarnings("ignore", "The result is")
    print(measure.hardware())
    for name in arguments.sections or STANDARD:
        print(f"\n## {name}: {sections[name].__doc__}")
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
            more = [peers] if name in WITH_PEERS else []
            sections[name](Path(folder), arguments.quick, *more)


if __name__ == "__main__":
    main()
