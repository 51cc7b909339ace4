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
    a trace that is lost is all zero. These are the flaws, with their default amounts:

        missing            share=0.2     scattered traces are lost
        dead_receivers     share=0.15    receivers are lost, but for the first and last two
        offset_limit       metres=900    longer offsets are lost
        sparse_nodes       every=10      only every tenth receiver is left, along each axis
        spikes             count=3       single samples of each field are 30 times its peak
        noisy_shots        count=3       shots get white noise of 5 times the RMS of down
        noise              share=0.3     white noise, as a share of the RMS of up
        bias               share=0.03    each receiver adds a constant, against the peak of down
        swell              share=0.1     each trace adds a wave of 0.1 to 0.6 Hz, likewise
        reversed_receiver                one inner receiver changes sign
        receiver_gains     spread=0.1    gains with this standard deviation
        shot_strength      spread=0.5    gains whose logarithm has this standard deviation
        blended_shots      seconds=1     a shot half the survey away fires about so much later
        mixed                            10% noise, bias, a noisy shot, a spike and 5% missing

    `p` stands for down and up in those amounts, and `vz` gets as much for its own RMS. The flaws of
    instruments need traces in time, as do spikes, bias, swell, blended_shots and mixed:

        late_node          seconds=0.02  one inner node is late
        clock_errors       seconds=0.002 each node is late, with this standard deviation
        clock_drift        seconds=0.004 the same at the last shot, from nothing at the first
        misplaced_nodes    metres=3      the stated positions are off, likewise
        coil               hertz=10      Vz has the response of a moving coil
        accelerometer                    Vz is an acceleration
        tilt               degrees=15    each geophone leans by up to this much
        slow_waves         share=0.3     Scholte waves of 250 to 500 m/s, against the RMS of Vz
        shear              share=0.3     echoes of the horizontal motion leak onto Vz, likewise
        hum                hertz=50      a tenth of the geophones carry a tone of 4 times the RMS
        clipping           share=0.5     P saturates at this share of its peak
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
        unrecorded = ~values.any(axis=-1)
        known[flaw](records, **amount)
        values[unrecorded] = 0
        values[1] *= unit
        for name, field, new in zip(pair, fields, values, strict=True):
            spoilt[name] = field.copy(data=new).transpose(*survey[name].dims)
    return spoilt.assign_coords({name: ("receiver", at) for name, at in records.stated.items()})
