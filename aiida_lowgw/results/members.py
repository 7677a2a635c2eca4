"""One run of a study."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


def describe(variant: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in sorted(variant.items()))


@dataclass(frozen=True)
class Member:
    key: str
    """Its link label."""
    name: str
    variant: dict[str, Any]
    """The settings in which it differs from the study's."""
    failure: str | None = None

    @classmethod
    def of(cls, name: str, variant: Mapping[str, Any], structure: str = "", failure: str | None = None) -> Member:
        digest = hashlib.sha256(json.dumps([name, structure, variant], sort_keys=True).encode()).hexdigest()
        return cls(f"run_{digest[:16]}", name, dict(variant), failure)

    @property
    def title(self) -> str:
        return " ".join(filter(None, [self.name, f"({describe(self.variant)})" if self.variant else ""]))


def failures(members: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The `failed` of a study's document, from the fields of its members."""
    return [{"name": m["name"], "variant": m["variant"], "message": m["failure"]} for m in members if m["failure"]]
