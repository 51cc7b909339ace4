"""How an option is declared. The commands and the public functions are both made from this."""

from collections.abc import Sequence
from dataclasses import Field, dataclass, field, fields
from inspect import get_annotations
from typing import Any, ClassVar, TypeVar

from mdd_dask.errors import InputError

G = TypeVar("G", bound="Group")


def flag(
    default: Any, meaning: str, metavar: str | None = None, choices: Sequence[str] = ()
) -> Any:
    """Declare an option. `meaning` gives its unit, and what happens if it is left out."""
    return field(default=default, metadata={"help": meaning, "as": metavar, "choices": choices})


def like(group: type["Group"], name: str) -> Any:
    """Declare one option of `group` for a function that does not take the others."""
    (found,) = (each for each in fields(group) if each.name == name)
    return field(default=found.default, metadata=found.metadata)


@dataclass(frozen=True, eq=False)
class Group:
    """Options that belong together, which `--help` lists under `title`.

    A class that derives from several groups takes all their options and passes all their checks.
    """

    title: ClassVar[str] = "options"
    # Keywords that a user may expect here, and what to do instead.
    refused: ClassVar[dict[str, str]] = {}

    def __post_init__(self) -> None:
        for each in fields(self):
            value, choices = getattr(self, each.name), each.metadata.get("choices")
            if choices and value not in (each.default, *choices):
                listed = f"{', '.join(choices[:-1])} or {choices[-1]}"
                raise InputError(f"{each.name}={value!r} is unknown. Choose from {listed}.")
        for group in type(self).__mro__:
            if check := vars(group).get("check"):
                check(self)

    def part(self, group: type[G]) -> G:
        """Return the options of `group` alone, with the defaults of any that are not here."""
        names = [each.name for each in fields(group) if hasattr(self, each.name)]
        return group(**{name: getattr(self, name) for name in names})


def declared(group: type[Group]) -> dict[str, tuple[str, Field[Any]]]:
    """Return the title and the field of each argument and option, in the order of the bases."""
    found: dict[str, tuple[str, Field[Any]]] = {}
    for base in group.__bases__:
        found = found | declared(base) if issubclass(base, Group) else found
    own = [f for f in fields(group) if f.name not in found or f.name in get_annotations(group)]
    return found | {f.name: (found.get(f.name, (group.title,))[0], f) for f in own}
