"""The named sets of Basis Set Exchange, under the names that chemists write."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache
from typing import Any

import basis_set_exchange as bse
from basis_set_exchange import lut

from ..errors import InputError, suggestion

GENERATED = "auto"
_SPELLINGS = (  # of a name in lower case, without hyphens and blanks
    (r"g\(d,?p\)$", "g**"),
    (r"g\(d\)$", "g*"),
    (r"^def2svpp", "def2sv(p)"),  # Gaussian's
    (r"^a(?=(w?c)?v[dtq56]z)", "augccp"),  # Molpro's
    (r"^(?=(w?c)?v[dtq56]z)", "ccp"),
    (r"(ri|/c|/mp2fit|mp2fit)$", "rifit"),
)

WITHOUT_CORE = ("H", "He")


def _key(name: str) -> str:
    key = re.sub(r"[-−–‐‑_\s]", "", name.lower())
    for pattern, usual in _SPELLINGS:
        key = re.sub(pattern, usual, key)
    return key


@cache
def _entries() -> dict[str, dict[str, Any]]:
    return {_key(entry["display_name"]): entry for entry in bse.get_metadata().values()}


def is_name(choice: str) -> bool:
    return choice.lower() == GENERATED or _key(choice) in _entries()


def _entry(name: str) -> dict[str, Any]:
    if _key(name) not in _entries():
        hint = suggestion(name, (entry["display_name"] for entry in _entries().values()))
        raise InputError(f"{name!r} is neither a basis set of Basis Set Exchange nor a file.{hint}")
    return _entries()[_key(name)]


def display_name(name: str) -> str:
    return GENERATED if name.lower() == GENERATED else _entry(name)["display_name"]


def is_orbital_basis(name: str) -> bool:
    return _entry(name)["role"] == "orbital"


def _covers(entry: dict[str, Any], elements: Iterable[str]) -> bool:
    known = entry["versions"][entry["latest_version"]]["elements"]
    return all(str(lut.element_Z_from_sym(element)) in known for element in elements)


def element_data(name: str, element: str) -> dict[str, Any]:
    """In Basis Set Exchange's schema; empty if the set lacks the element."""
    entry, number = _entry(name), str(lut.element_Z_from_sym(element))
    if element in WITHOUT_CORE and not _covers(entry, [element]):  # cc-pCVnZ is cc-pVnZ there
        entry = _entries().get(re.sub(r"ccpw?cv", "ccpv", _key(name)), entry)
    if not _covers(entry, [element]):
        return {}
    return bse.get_basis(entry["display_name"], elements=[number])["elements"][number]


def covering(role: str, elements: list[str]) -> list[str]:
    """The sets of a role ("orbital" or "rifit") that have all these elements, the usual ones first."""
    names = [e["display_name"] for e in _entries().values() if e["role"] == role and _covers(e, elements)]
    return sorted(names, key=lambda name: (not re.match(r"def2-(SVP|TZVPP|QZVPP)(-RIFIT)?$", name), len(name)))


def own_ri_basis(basis: str | None, element: str) -> str | None:
    """The RI set made for a named basis, if there is one for this element."""
    key = _key(basis or "")
    entry = _entries().get({"def2qzvp": "def2qzvpp", "def2qzvpd": "def2qzvppd"}.get(key, key) + "rifit")
    return entry["display_name"] if entry and _covers(entry, [element]) else None
