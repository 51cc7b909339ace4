"""The `mdd-dask` command. A user's mistake gives one message and exit status 2."""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mdd_dask.cli.parser import keywords_of
from mdd_dask.errors import MddError, MddWarning, log, printable

_SWEEP_AFTER = 100_000


@contextmanager
def _plain_messages(quiet: bool) -> Iterator[None]:
    """Print what is chosen and what is warned of as plain lines on standard error."""
    handler, level, show = logging.StreamHandler(sys.stderr), log.level, warnings.showwarning

    def show_plainly(message: Any, category: Any, *where: Any, **more: Any) -> None:
        if issubclass(category, MddWarning):
            print(f"warning: {printable(str(message))}", file=sys.stderr)
        else:
            show(message, category, *where, **more)

    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", MddWarning)
            warnings.showwarning = show_plainly
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if arguments is None:
        # This process is ours. Sweeping what the imports make is a tenth of a small run.
        gc.set_threshold(_SWEEP_AFTER)
        atexit.register(gc.freeze)
    try:
        keywords = keywords_of(arguments)
        from mdd_dask.cli import commands

        with _plain_messages(not keywords.get("progress", True)):
            print(commands.perform(**keywords))
    except MddError as error:
        print(f"mdd-dask: error: {printable(str(error))}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would try to flush again at exit.
        sys.stdout = None
    except KeyboardInterrupt:
        print("mdd-dask: interrupted. Repeat the command to resume.", file=sys.stderr)
        return 130
    return 0
