"""Spoil a survey in the ways that field data are spoilt. The true response stays the same."""

import inspect

import numpy as np
import xarray as xr

from mdd_dask.errors import InputError
from mdd_dask.options.values import check_number
from mdd_dask.synthetic.flaws import FLAWS, Records
from mdd_dask.synthetic.instruments import INSTRUMENTS

_PAIRS = ("down", "up"), ("p", "vz")


def spoil(survey: xr.Dataset, flaw: str, seed: int = 0, **amount: float) -> xr.Dataset:
    """Return a copy of `survey` whose `down` and `up`, and `p` and `vz`, have the named `flaw`.

    The flaws of instruments are in `p` and `vz` alone. The fields are loaded and keep their shape:
    a trace that is lost is all zero.
    """
    known = FLAWS | INSTRUMENTS
    if flaw not in known:
        raise InputError(f"There is no flaw {flaw!r}. Choose from {', '.join(known)}.")
    takes = list(inspect.signature(known[flaw]).parameters)[1:]
    for name, value in amount.items():
        if name not in takes:
            raise InputError(f"{flaw} takes {takes[0] if takes else 'no amount'}, and not {name}.")
        check_number(name, value)
    wanted = _PAIRS[flaw in INSTRUMENTS :]
    pairs = [pair for pair in wanted if set(pair) <= set(getattr(survey, "data_vars", ()))]
    if not pairs:
        names = ", or ".join(" and ".join(pair) for pair in wanted)
        raise InputError(f"Pass a Dataset that has {names}.")
    spoilt = survey.copy()
    for pair in pairs:
        fields = [survey[name].transpose("source", "receiver", ...) for name in pair]
        values = np.stack([field.values for field in fields])
        # A geophone has a unit of its own, so what is added to it scales with its size.
        unit = values[1].std() / values[0].std() if pair[1] == "vz" and flaw in FLAWS else 1
        values[1] /= unit
        records = Records(values, survey, np.random.default_rng(seed))
        known[flaw](records, **amount)
        values[1] *= unit
        for name, field, new in zip(pair, fields, values, strict=True):
            spoilt[name] = field.copy(data=new).transpose(*survey[name].dims)
    return spoilt.assign_coords({name: ("receiver", at) for name, at in records.stated.items()})
