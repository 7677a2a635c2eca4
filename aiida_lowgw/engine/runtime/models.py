"""The bases of all inputs: immutable, with no unknown key, and with plain messages."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..errors import InputError, suggestion

AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


def setting(default: Any, text: str = "", metavar: str = "", is_limit: bool = False, **constraints: Any) -> Any:
    """A field that users set; with a help `text`, it is an option too. `description` words its `constraints`.

    A setting that `is_limit` can make a stage fail, but changes no result, and so is no part of a fingerprint.
    """
    return Field(default, json_schema_extra={"help": text, "metavar": metavar, "is_limit": is_limit}, **constraints)


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    def only(self, names: Collection[str]) -> Self:
        """A copy without the other fields: asking it for one raises AttributeError."""
        copy = self.model_copy()
        for name in type(self).model_fields.keys() - set(names):
            del copy.__dict__[name]
        return copy


class Validated(Frozen):
    @classmethod
    def declared(cls) -> dict[str, Any]:
        """What `setting` was told, for each field that it made."""
        return {name: field.json_schema_extra for name, field in cls.model_fields.items() if field.json_schema_extra}

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate users' values, with one plain message for the first fault."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            fault = error.errors()[0]
            key = str(fault["loc"][0]) if fault["loc"] else cls.__name__
            if fault["type"] == "extra_forbidden":
                hint = suggestion(key, cls.model_fields) or f" Known: {', '.join(cls.model_fields)}."
                raise InputError(f"There is no setting {key!r}.{hint}") from None
            reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            field, given = cls.model_fields.get(key), values.get(key)
            shown = ",".join(map(str, given)) if isinstance(given, list | tuple) else given
            if field and field.description and fault["type"] != "conflict":
                reason = field.description
            raise InputError(f"{key} = {shown} is not valid: {reason}.") from None

    def replace(self, **changes: Any) -> Self:
        return self.parse(self.model_dump(exclude_unset=True) | changes)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")
