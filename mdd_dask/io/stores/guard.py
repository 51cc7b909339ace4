"""Keep an output off the inputs of its own job."""

import os
from typing import Any

from mdd_dask.errors import InputError
from mdd_dask.io.arrays.origins import origins
from mdd_dask.io.common.records import file_size
from mdd_dask.io.location import PARTIAL, Location
from mdd_dask.io.stores.store import read_attributes
from mdd_dask.io.traces.signature import holds_gathers


def protect_inputs(target: Location, *inputs: Any) -> None:
    """Refuse a `target` that would replace one of `inputs`, named or lazy, or become part of it."""
    for given in inputs:
        named = isinstance(given, str | os.PathLike)
        read = [] if named else [location for location, _ in origins(given).places.values()]
        for source in [Location.of(given, target.options)] if named else read:
            if source.real.is_relative_to(target.real):
                raise InputError(f"{target} is both input and output. Choose another name.")
            if named and target.suffix != ".zarr" and _would_join(target, source):
                raise InputError(
                    f"{target} would count as one of the shot files {source}. Write it elsewhere."
                )


def protect_second_input(target: Location, kind: str) -> None:
    """Refuse the `target` of a lone input if it may be the second input, and the output forgotten.

    It is none if it does not exist, or if it is an earlier output of this `kind`.
    """
    if not target.exists():
        return
    if target.is_folder() or target.suffix == ".zarr":
        found = (read_attributes(target) or {}).get("mdd_dask_store")
        ours = found == kind or (found is None and all(PARTIAL in n for n in target.files()))
    else:
        ours = kind == "result" and (not file_size(target) or holds_gathers(target))
    if not ours:
        raise InputError(
            f"{target} is named last, as the output, but it exists and looks like an input. It was "
            "left alone. Add the name of the output after it, or choose a new name."
        )


def _would_join(target: Location, source: Location) -> bool:
    if target.real.parent == source.real:
        return True
    return target.real.match(str(source.real)) and not source.exists()
