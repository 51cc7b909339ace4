"""What mdd-dask raises and warns with. Every message names the cause and the fix."""

import logging
import pickle
import sys
import warnings
from contextlib import suppress

log = logging.getLogger("mdd_dask")


class MddError(Exception):
    """A fault that the user can mend. The command line exits with status 2."""


class InputError(MddError, ValueError):
    """The data or the options are wrong."""


class StoreError(MddError, OSError):
    """A store or output is foreign, unfinished, damaged or cannot be written."""


class BudgetError(MddError, MemoryError):
    """The job cannot fit in the memory that it was given."""


class MddWarning(UserWarning):
    """The job goes on, but its result may not be what the user expects."""


def printable(text: str) -> str:
    """Return a user's `text` with line breaks and control characters spelt out, as in Python."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def warn(message: str) -> None:
    """Issue an `MddWarning`. From a task on a cluster, it goes to the clients."""
    with suppress(KeyError, ValueError):
        worker = sys.modules["distributed"].get_worker()
        parts = {"message": pickle.dumps(message), "category": pickle.dumps(MddWarning)}
        worker.log_event("warn", parts)
        return
    warnings.warn(message, MddWarning, stacklevel=2)
