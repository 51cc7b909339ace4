"""What each command does. Each returns the text to print, and imports only what it needs."""

import json
import os
import shlex
from typing import Any

import mdd_dask
from mdd_dask.errors import InputError, printable
from mdd_dask.io.location import Location
from mdd_dask.io.location.secrets import public
from mdd_dask.options.requests import Separate, Stack


def perform(command: str, **flags: Any) -> str:
    """Do one of the commands that are written here, or else the public function of its name."""
    if command in ("demo", "plot"):
        from mdd_dask.cli import pictures

        return getattr(pictures, command)(**flags)
    if command == "separate":
        from mdd_dask.api.separation import write_separated

        if "out" not in flags:
            flags["out"] = flags.pop("vz")
        return write_separated(Separate(**flags)).summary
    if command == "stack":
        from mdd_dask.api.stacking import written

        return written(Stack(**flags))
    if command == "report":
        mdd_dask.report(**flags)
        return f"Wrote {Location.of(flags['path'])}."
    own: dict[str, Any] = {"info": info, "synth": synth}
    return own[command](**flags) if command in own else getattr(mdd_dask, command)(**flags).summary


def info(path: str, as_json: bool = False, **flags: Any) -> str:
    from mdd_dask.api import summary
    from mdd_dask.io.inputs.describe import describe_input
    from mdd_dask.io.stores.store import Store, read_attributes
    from mdd_dask.options.reading import Reading

    location = Location.of(path)
    if found := read_attributes(location):
        if flags:
            raise InputError(f"{location} is an mdd-dask store. Leave out the reading flags.")
        store = Store(location, found["mdd_dask_store"])
        facts = summary.stated(location) | store.describe()
    else:
        facts = describe_input(path, Reading(**flags)) | summary.stated(location)
    return json.dumps(facts, indent=2) if as_json else "\n".join(map(printable, _lines(facts)))


def _lines(facts: dict[str, Any], indent: str = "") -> list[str]:
    lines = []
    for name, value in facts.items():
        if isinstance(value, dict) and not indent:
            lines += [f"{name}:", *_lines(value, "  ")]
            continue
        if isinstance(value, dict):
            value = ", ".join(f"{k} {v}" for k, v in value.items())
        lines.append(f"{indent}{name}: {'unknown' if value is None else value}")
    return lines


def _word(text: str) -> str:
    """Return `text` as one word of a shell's command, on one line."""
    if text.isprintable():
        return shlex.quote(text)
    plain = set(range(32, 127)) - set(b"\\'")
    codes = (chr(code) if code in plain else f"\\{code:03o}" for code in os.fsencode(text))
    return f"$'{''.join(codes)}'"


def _node_files(folder: Location, overwrite: bool, recipe: dict[str, Any]) -> str:
    from mdd_dask import synthetic

    idle = {"sources", "source_type", *["fields"] * (recipe.pop("fields", "pz") != "pz")}
    for name in idle & {*recipe, "fields"}:
        raise InputError(f"--{name.replace('_', '-')} does not apply to rolling. Leave it out.")
    if folder.suffix in (".zarr", ".sgy", ".segy", ".su"):
        raise InputError(f"--model rolling writes a folder of node files, and {folder} names none.")
    synthetic.write_segy(
        survey := synthetic.rolling_spread(**recipe), folder.url, overwrite=overwrite
    )
    (shots, nodes, samples), name = survey["p"].shape, _word(public(folder.url))
    return (
        f"Wrote {nodes} nodes under {shots} shots of {samples} samples to {folder}.\n"
        f"Solve it with: mdd-dask run {name} gathers.sgy --fields pz --gathers-at shots"
    )


def synth(out: str, model: str = "ocean-bottom", overwrite: bool = False, **recipe: Any) -> str:
    from mdd_dask import synthetic
    from mdd_dask.io.stores.output import output_kind
    from mdd_dask.io.stores.synthetic_store import write_synthetic

    location = Location.of(out)
    if model == "rolling":
        return _node_files(location, overwrite, recipe)
    for name in {"max_offset", "repeat", "change"}.intersection(recipe):
        raise InputError(
            f"--{name.replace('_', '-')} applies only to --model rolling. Leave it out."
        )
    if pz := recipe.pop("fields", None) == "pz":
        if model != "ocean-bottom":
            raise InputError(f"--fields pz does not apply: {model} has no water. Leave it out.")
        recipe["fields"] = "pz"
    for name in {"water_depth", "slope", "bubble", "source_type"}.intersection(recipe):
        if model != "ocean-bottom":
            raise InputError(f"--{name.replace('_', '-')} does not apply to {model}. Leave it out.")
    if (traces := output_kind(location) != "zarr") and not pz:
        raise InputError(
            f"{location} would hold raw records. Pass --fields pz, or end the name in .zarr."
        )
    survey = getattr(synthetic, model.replace("-", "_"))(**recipe)
    if traces:
        synthetic.write_segy(survey, out, overwrite=overwrite)
    else:
        write_synthetic(survey, recipe | {"model": model}, location, overwrite)
    sources, receivers, samples = survey["down"].shape
    name = _word(public(location.url))
    return (
        f"Wrote {sources} sources x {receivers} receivers x {samples} samples to {location}.\n"
        f"Solve it with: mdd-dask run {name} result.zarr{' --fields pz' * pz}"
    )
