"""The commands and their flags. Each flag is the Python keyword of the same name."""

import argparse
import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NoReturn, get_args

from mdd_dask import __version__
from mdd_dask.errors import printable
from mdd_dask.io.location.secrets import redact
from mdd_dask.options import drawing, requests
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.group import Group, declared
from mdd_dask.options.reading import Reading

# The commands that call the public function of their name: what it takes, and its job.
_STAGES: dict[str, tuple[type[Group], str]] = {
    "run": (requests.Run, "do the whole job, from wavefields to gathers"),
    "timelapse": (requests.Timelapse, "solve two surveys alike, and take their difference"),
    "ingest": (requests.Ingest, "transform both fields into a survey store"),
    "solve": (requests.Solve, "solve a survey store, and keep the solution factored"),
    "export": (requests.Export, "assemble gathers"),
    "separate": (requests.Separate, "split pressure and vertical velocity into down and up"),
    "calibrate": (requests.Calibrate, "write the calibration of nodes and shots as CSV tables"),
}
PLOTS = (
    "gathers",
    "prediction",
    "report",
    "damping",
    "map",
    "blocks",
    "singular-values",
    "psf",
    "conditioning",
    "separation",
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # Flags left out stay out, so that the defaults live in one place: the Python functions.
        super().__init__(**settings, argument_default=argparse.SUPPRESS, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        message = re.sub(r"(required: .*)\[\w+\]", r"\1the output", message)
        message = printable(redact(message))
        self.exit(2, f"mdd-dask: error: {message}. See `{self.prog} --help`.\n")


def _damping(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither auto nor a number") from None


def _indices(text: str) -> list[int] | slice:
    try:
        if ":" not in text:
            return [int(part) for part in text.split(",")]
        run = slice(*(int(part) if part else None for part in text.split(":")))
        run.indices(1)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 3,8,21 or 10:50:2") from None
    return run


def _grid(text: str) -> int | tuple[int, ...]:
    try:
        return tuple(map(int, text.split("x"))) if "x" in text else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 101 or 48x40") from None


def _header(text: str) -> tuple[str, int | str]:
    name, equals, place = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not like source_x=181")
    return name, int(place) if place.isdigit() else place


# The options whose form on the command line does not follow from their name and type.
_SPECIAL: dict[str, dict[str, Any]] = {
    "damping": {"type": _damping},
    "virtual_sources": {"type": _indices},
    "memory": {"type": str},
    "conditioning": {"help": "mend the fields where that predicts them better (the default)"},
    "headers": {"flag": "--header", "type": _header, "action": "append"},
    "progress": {"flag": "--quiet", "action": "store_false", "help": "no progress bars or notices"},
}


def _add_options(parser: argparse.ArgumentParser, *groups: type[Group]) -> None:
    """Add the arguments and the flags that `groups` declare. One without help is for Python."""
    section, names, short = cache(parser.add_argument_group), [], False
    for title, each in (entry for group in groups for entry in declared(group).values()):
        about, types = each.metadata, get_args(each.type) or (each.type,)
        if "help" not in about:
            continue
        how = {"help": about["help"].replace("%", "%%")}
        if not each.kw_only:
            names.append(parser.add_argument(each.name, metavar=each.name.upper(), **how))
            if about.get("optional"):
                names[-1].metavar, short = f"[{each.name.upper()}]", True
            continue
        if bool in types:
            how["action"] = (
                "store_true" if each.default is False else argparse.BooleanOptionalAction
            )
        else:
            how["type"] = next((kind for kind in (float, int) if kind in types), str)
            how |= {"metavar": about["as"], "choices": about["choices"] or None}
        how |= _SPECIAL.get(each.name, {})
        flag = how.pop("flag", f"--{each.name.replace('_', '-')}")
        how["help"] += "; repeatable" if how.get("action") == "append" else ""
        section(title).add_argument(flag, dest=each.name, **how)
    if short:
        # The names move up if one is left out. With nargs="?", no flag could stand between them.
        names[-1].required = False


def keywords_of(arguments: Sequence[str] | None) -> dict[str, Any]:
    """Return the command and its keywords, from the flags and from the file `--config`."""
    parser = build_parser()
    keywords = vars(parser.parse_args(arguments))
    if "headers" in keywords:
        keywords["headers"] = dict(keywords["headers"])
    if (name := keywords.pop("config", None)) is None:
        return keywords
    from mdd_dask.cli import config

    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    actions = {stage: commands.choices[stage]._actions for stage in _STAGES}
    saved = config.read(name, keywords["command"], actions)
    if "headers" in keywords:
        keywords["headers"] = saved.get("headers", {}) | keywords["headers"]
    return saved | keywords


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mdd-dask",
        description="Multidimensional deconvolution: the reflection response below the receivers, "
        "from downgoing and upgoing wavefields. Try `mdd-dask demo`, then `mdd-dask run`.",
    )
    parser.add_argument("--version", action="version", version=f"mdd-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, **positional: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")
        for argument, meaning in positional.items():
            sub.add_argument(argument, metavar=argument.upper(), help=meaning)
        return sub

    for name, (request, job) in _STAGES.items():
        _add_options(stage := command(name, job), request)
        stage.add_argument(
            "--config", metavar="FILE.toml", help="options, as in fmax = 30; a flag overrules them"
        )
    _add_options(command("report", "write the report of a finished run"), requests.Report)
    _add_options(command("stack", "write the stack of a finished run"), requests.Stack)

    demo = command("demo", "make a small survey, solve it, score it and draw it")
    demo.add_argument("--out", metavar="PNG", help="default: mdd-dask-demo.png")

    info = command("info", "tell what a file or store holds", path="any input, store or output")
    info.add_argument("--json", action="store_true", dest="as_json", help="print JSON")
    _add_options(info, Reading)

    out = (
        ".zarr store with down, up and the true reflectivity, or with --fields pz also a raw .sgy "
        "or .su file; with --model rolling a folder of node files. run takes it as its one input"
    )
    add = command("synth", "write a survey with a known answer", out=out).add_argument
    add("--model", choices=("ocean-bottom", "subsalt", "rolling"), help="default: ocean-bottom")
    add("--max-offset", type=float, metavar="METRES", help="rolling: of each node's shots")
    add("--repeat", type=int, metavar="N", help="rolling: shoot the same earth again, as a monitor")
    add("--change", type=float, metavar="SHARE", help="rolling: by which a reservoir reflects less")
    add("--fields", choices=("separated", "pz"), help="pz adds pressure and vertical velocity")
    add("--sources", type=_grid, metavar="N|NXxNY", help="a line, such as 101, or a grid: 48x40")
    add("--receivers", type=_grid, metavar="N|NXxNY", help="likewise")
    add("--spacing", type=float, metavar="METRES", help="of sources and receivers")
    add("--samples", type=int, metavar="N", help="length of the records")
    add("--dt", type=float, metavar="SECONDS", help="sample interval")
    add("--fmax", type=float, metavar="HZ", help="highest frequency")
    add("--water-depth", type=float, metavar="METRES", help="ocean-bottom: default 300")
    add("--slope", type=float, metavar="DEGREES", help="of the seabed, with --fields pz")
    add("--bubble", type=float, metavar="SHARE", help="of each pulse of the guns in the next")
    add("--source-type", choices=("point", "line"), help="on a line; default: line")
    add("--noise", type=float, metavar="SHARE", help="white noise, relative to the RMS of up")
    add("--seed", type=int, metavar="N", help="of the noise")
    add("--overwrite", action="store_true", help="replace another survey from `synth`")

    plot = command("plot", "draw a quality-control figure")
    add = plot.add_argument
    add("kind", choices=PLOTS, metavar="KIND", help=", ".join(PLOTS))
    add(
        "inputs",
        nargs="+",
        metavar="PATH",
        help="gathers: results or fields; prediction: DOWN UP RESULT; report, damping: RESULT; "
        "map, blocks: DOWN UP; singular-values, psf: DOWN; separation: P VZ; "
        "conditioning: DOWN UP [RESULT], or RESULT. A RESULT is a .zarr result or solution. "
        "An input that holds both fields may be named once",
    )
    add("--out", metavar="FILE", help="picture to write (default: KIND.png)")
    add("--ricker", type=float, metavar="HZ", help="gathers: shape results with this Ricker")
    _add_options(plot, drawing.Gather, drawing.Slice, Reading, Cleaning)
    return parser
