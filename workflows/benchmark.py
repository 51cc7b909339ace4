"""Time mdd-dask against its peers and the machine's limits, with the score beside every time.

    python workflows/benchmark.py                  # the standard sections, about ten minutes
    python workflows/benchmark.py line files       # some of them
    python workflows/benchmark.py growth slice     # the long ones run only when named
    python workflows/benchmark.py flaws verdicts   # as do separation, instruments, nodes, carpet
    python workflows/benchmark.py gpu              # checks a GPU against the CPU
    python workflows/benchmark.py --quick          # tiny sizes: checks the script, not the speed

Needs PyLops (the `benchmark` extra) and an otherwise idle machine.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import (
    carpet,
    convolution,
    field,
    gpu,
    grid,
    instruments,
    line,
    measure,
    scale,
    survey,
    verdicts,
)

STANDARD = {
    "line": line.arrays,
    "files": line.files,
    "operator": convolution.against_mdc,
    "grid": grid.one_slice,
    "conditioned": grid.conditioned,
    "kernels": grid.kernels,
    "workers": scale.workers,
    "ingest": scale.ingest,
}
LONG = {
    "memory": scale.memory,
    "growth": grid.growth,
    "slice": grid.full_size,
    "survey": survey.whole,
    "node-files": carpet.growth,
    "gpu": gpu.against_cpu,
}
ACCURACY = {
    "flaws": field.flaws,
    "separation": field.separation,
    "nodes": field.nodes,
    "carpet": carpet.accuracy,
    "instruments": instruments.instruments,
    "verdicts": verdicts.verdicts,
}


def main() -> None:
    sections = STANDARD | LONG | ACCURACY
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--scratch", help="folder for files; `memory` needs 60 GB, `survey` 30")
    arguments = parser.parse_args()
    for name in set(arguments.sections) - set(sections):
        parser.error(f"there is no section {name!r}")
    print(measure.hardware())
    for name in arguments.sections or STANDARD:
        print(f"\n## {name}: {sections[name].__doc__}")
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
            sections[name](Path(folder), arguments.quick)


if __name__ == "__main__":
    main()
