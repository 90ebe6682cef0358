"""Keyword arguments as the command's flags."""

import difflib
import os
from typing import Any

from nmfprep.core.errors import InputError
from nmfprep.options.base import Options


class KeywordError(InputError, TypeError):
    """A keyword argument is no flag of the command."""


def option_groups(function: str, flags: dict[str, Any], *groups: type[Options]) -> list[Any]:
    """Sort the flags into their groups, and check them."""
    known = [name for group in groups for name in group.model_fields]
    for name in flags.keys() - known:
        hint = "".join(f" Is {near!r} meant?" for near in difflib.get_close_matches(name, known, 1))
        raise KeywordError(f"{function}() has no option {name!r}.{hint}")
    flags = {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in flags.items()
    }
    return [
        group.checked(**{name: flags[name] for name in flags.keys() & group.model_fields}) for group in groups
    ]
