"""The units that an input may state, as multiples of the first of each kind."""

import math

METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "cm": 0.01, "mm": 1e-3, "dm": 0.1}
METRES |= dict.fromkeys(("ft", "foot", "feet"), 0.3048) | {"kilometer": 1e3, "kilometre": 1e3}
DEGREES = {"deg": 1.0, "arcsec": 1 / 3600}
SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3}
SECONDS |= {"us": 1e-6, "microsecond": 1e-6, "ns": 1e-9, "nanosecond": 1e-9}
SPEEDS = {"m/s": 1.0, "km/s": 1e3, "ft/s": 0.3048}
HERTZ = {"hz": 1.0, "hertz": 1.0, "1/s": 1.0, "s-1": 1.0, "khz": 1e3, "rad/s": 0.5 / math.pi}
