"""Command-line flags made from the option groups, and the groups made back from the flags."""

import argparse
import typing
from typing import TypeVar

from nmfprep.options.base import Options

O = TypeVar("O", bound=Options)  # noqa: E741


def add_flags(parser: argparse.ArgumentParser, *groups: type[Options]) -> None:
    """The flags pass their text on unread, so that the group alone says what is valid."""
    for group in groups:
        section = parser.add_argument_group((group.__doc__ or "").rstrip(".").lower())
        for name, field in group.model_fields.items():
            flag, text = "--" + name.replace("_", "-"), (field.description or "").replace("%", "%%")
            if field.annotation is bool:
                section.add_argument(flag, action=argparse.BooleanOptionalAction, default=None, help=text)
                continue
            extra = field.json_schema_extra
            metavar = (
                extra["metavar"] if isinstance(extra, dict) else "|".join(typing.get_args(field.annotation))
            )
            default = "" if field.default is None else f" Default: {field.default}."
            section.add_argument(flag, metavar=str(metavar), help=text + default)


def from_flags(group: type[O], arguments: argparse.Namespace) -> O:
    given = {name: getattr(arguments, name, None) for name in group.model_fields}
    return group.checked(**{name: value for name, value in given.items() if value is not None})
