"""What the option groups share."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from nmfprep.core.errors import InputError


def option(default: Any, description: str, metavar: str | None = None, **limits: Any) -> Any:
    """Declare a field. ``description`` is the flag's help and the label in Prefect's run form."""
    extra: Any = {"metavar": metavar} if metavar else None
    return Field(default, description=description, json_schema_extra=extra, **limits)


class Options(BaseModel):
    """A frozen group of options. Each field also accepts the text of its flag."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Build the group, or raise an `InputError` that names the option and its value."""
        try:
            return cls(**values)
        except ValidationError as error:
            name = str(next(iter(error.errors()[0]["loc"]), ""))
            # A union reports once per member; the limit that was broken says more than a type that was not met.
            reasons = [e for e in error.errors() if not name or e["loc"][:1] == (name,)]
            reasons = [e for e in reasons if e["type"] == "value_error"] or reasons
            text = ", or ".join(
                dict.fromkeys(e["msg"].removeprefix("Value error, ").removeprefix("Input ") for e in reasons)
            )
            raise InputError(f"{name} = {values.get(name)!r}: {text}" if name else text) from None
