"""The bases of all inputs: immutable, with no unknown key, and with plain messages."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from ..errors import InputError, suggestion


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Validated(Frozen):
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
