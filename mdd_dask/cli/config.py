"""Read the options of a job from a TOML file, under their keywords."""

import argparse
import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mdd_dask.errors import InputError
from mdd_dask.options.values import at_home

# The metavariables of the flags that name files. A table may also be a list.
_FILES = "TABLE", "FOLDER", "FILE.html", "INPUT"
# The stages that `run` goes through.
_OF_RUN = "ingest", "solve", "export"


def _load(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its name.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as that.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Write lines like fmax = 30 or fields = "pz".'
        ) from None


def _value(action: argparse.Action, value: Any, path: Path) -> Any:
    """Return what the flag would have made of `value`."""
    switch, wrong = action.nargs == 0, f"In {path}, {action.dest} = {value!r}"
    if switch != isinstance(value, bool):
        raise InputError(f"{wrong} must be {'true or false' if switch else 'a number or text'}.")
    if action.dest == "headers":
        if not isinstance(value, dict):
            raise InputError(f"{wrong} must be a table, as in headers = {{ source_x = 181 }}.")
    elif action.metavar in _FILES[1:] and not isinstance(value, str):
        raise InputError(f"{wrong} must be text: a name in quotes.")
    elif isinstance(value, str) and action.metavar in _FILES and "://" not in value:
        return str(path.parent / at_home(value))
    elif isinstance(value, str) and callable(action.type):
        try:
            return action.type(value)
        except (argparse.ArgumentTypeError, ValueError):
            raise InputError(f"{wrong} cannot be read. It is: {action.help}.") from None
    return value


def read(name: str, command: str, actions: Mapping[str, list[argparse.Action]]) -> dict[str, Any]:
    """Return the options for `command`: those at the top of the file, and in its own table.

    `run` takes the tables of its stages too. Every table is checked against the `actions` of its
    command.
    """
    saved = _load(path := Path(name))
    tables = {
        each: _options(saved.pop(each), each, actions[each], path)
        for each in actions
        if isinstance(saved.get(each), dict)
    }
    options, own = _options(saved, command, actions[command], path), tables.get(command, {})
    for key in {key for each in _OF_RUN for key in tables.get(each, ()) if command == "run"}:
        given = {each: tables[each][key] for each in _OF_RUN if key in tables.get(each, ())}
        first, *others = given.values()
        if key not in own and any(other != first for other in others):
            raise InputError(
                f"In {path}, {key} differs between [{'] and ['.join(given)}], and run does them "
                "as one. Give its value under [run]."
            )
        options[key] = first
    return options | own


def _options(
    table: dict[str, Any], command: str, actions: list[argparse.Action], path: Path
) -> dict[str, Any]:
    known = {a.dest: a for a in actions if a.option_strings and a.dest not in ("help", "config")}
    options: dict[str, Any] = {}
    for typed, value in table.items():
        key = typed.replace("-", "_")
        if key == "quiet" and isinstance(value, bool):
            key, value = "progress", not value
        if key in options:
            raise InputError(f"In {path}, {typed} repeats an option. Give it once.")
        if key == "storage_options":
            options[key] = value
        elif key in known:
            options[key] = _value(known[key], value, path)
        elif any(action.dest == key and not action.option_strings for action in actions):
            raise InputError(f"In {path}, {typed} is no option. Name it on the command line.")
        else:
            close = difflib.get_close_matches(key.lower().removeprefix("no_"), known, 1)
            hint = f"Did you mean {close[0]}?" if close else "Remove it, or move it to a table"
            hint += "" if close else " that is named after its command, such as [solve]."
            raise InputError(f"In {path}, {typed} is no option of {command}. {hint}")
    return options
