"""Basis files. Basis Set Exchange reads them; of several sets for one element, FILE#SET chooses one."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePath
from typing import Any

from basis_set_exchange import lut, readers

from ..errors import InputError
from ..runtime.text_files import read_text
from . import SystemSettings
from .catalogue import is_name

FORMATS = ("nwchem", "gaussian94", "cp2k", "turbomole", "gamess_us", "molpro", "dalton", "cfour", "json")
_NWCHEM_BLOCK = re.compile(r"(?ims)^[ \t]*basis\b[ \t]*(?:\"([^\"\n]*)\")?[^\n]*\n(.*?)(?:^[ \t]*end\b|\Z)")
_NWCHEM_SHELL = re.compile(r"(?im)^[ \t]*([a-z]{1,2})[ \t]+(?:sp|[spdfghi])[ \t]*$")
_GAUSSIAN_BLOCK = re.compile(r"(?ims)^[ \t]*-?([a-z]{1,2})[ \t]+0[ \t]*\n[ \t]*[spdfghi]+[ \t]+\d.*?(?:^\*{4}|\Z)")
_NAMED_BLOCK = re.compile(  # CP2K's and Turbomole's: an element and its names, then rows of numbers
    r"(?im)^[ \t]*([a-z]{1,2})[ \t]+([^\s#][^\n#]+)(?:#.*)?\n((?:[ \t]*(?:[-+.\d#*][^\n]*)?\n)+)"
)
_CP2K_SHELLS = re.compile(r"(?m)^[ \t]*\d+(?:[ \t]+\d+){4,}[ \t]*$")

Files = Mapping[str, str]
"""The text of basis files and of point charges, by the name that the settings call them."""


@dataclass(frozen=True)
class _Section:
    names: tuple[str, ...]
    elements: set[str]
    span: tuple[int, int]


def _split(choice: str) -> tuple[str, str]:
    """The path, and the set that is chosen from the file, if any."""
    path, mark, name = choice.rpartition("#")
    return (path, name) if mark and "/" not in name else (choice, "")


def read_files(settings: SystemSettings) -> dict[str, str]:
    """The texts of the basis sets that are not names, and of the point charges."""
    options = [option for option in (settings.basis, settings.ri_basis) if option]
    choices = [c for option in options for c in (option.values() if isinstance(option, dict) else [option])]
    paths = {c: path for c in choices if not is_name(c) for path in (_split(c)[0], c) if os.path.isfile(path)}  # noqa: PTH113
    paths |= {charges: charges} if isinstance(charges := settings.point_charges, str) else {}
    return {choice: read_text(Path(path)) for choice, path in paths.items()}


def display_name(choice: str) -> str:
    return PurePath(choice).name


def asks_for_cartesian(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*basis\b.*\bcartesian\b", text))


def _sections(text: str) -> list[_Section]:
    """The parts of a file that each define a set for some elements. One with no name of its own has its number."""
    found: list[tuple[tuple[str, ...], set[str], tuple[int, int]]]
    if blocks := list(_NWCHEM_BLOCK.finditer(text)):
        found = [((m[1],) if m[1] else (), set(_NWCHEM_SHELL.findall(m[2].lower())), m.span()) for m in blocks]
    elif blocks := list(_GAUSSIAN_BLOCK.finditer(text)):
        found = [((), {m[1].lower()}, m.span()) for m in blocks]
    else:
        blocks = list(_NAMED_BLOCK.finditer((text + "\n").partition("$ecp")[0]))
        found = [(tuple(m[2].split()), {m[1].lower()}, m.span()) for m in blocks if re.search(r"\d", m[3])]
    seen: Counter[str] = Counter()
    sections = []
    for names, elements, span in found:
        seen.update(elements)
        sections.append(_Section((*names, str(max(map(seen.__getitem__, elements), default=1))), elements, span))
    return sections


def _one_set(choice: str, text: str, element: str) -> str:
    """The text without all sets but the one that is meant for an element."""
    (path, wanted), sections = _split(choice), _sections(text)
    own = [section for section in sections if element.lower() in section.elements]
    chosen = [section for section in own if wanted.lower() in map(str.lower, section.names)]
    if len(own) < 2 and (chosen or not own or not wanted or PurePath(wanted).suffix):
        chosen = own
    elif len(chosen) != 1:
        first = [section.names[0] for section in own]
        names = first if len(set(first)) == len(first) else [section.names[-1] for section in own]
        fault = f"no set {wanted!r} for {element}, but" if wanted and not chosen else f"several sets for {element}:"
        raise InputError(
            f"The basis file {path} has {fault} {', '.join(names[:12])}{' and more' * (len(names) > 12)}. "
            f"Choose one, as in '{path}#{names[-1]}'."
        )
    # Other elements go too, since a fault in their sets does not matter. Without a match, the readers see each first.
    unwanted = [one for one in sections if one not in chosen and (chosen or one.names[-1] != "1")]
    edges = [0, *(edge for section in unwanted for edge in section.span), len(text)]
    kept = "".join(text[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True))
    return re.sub(r"(?m)^\*\n(?:(?:#.*)?\n)*(?=\*$)", "", kept)  # Turbomole's separator, where two now meet


@lru_cache(maxsize=8)
def _parse(name: str, text: str) -> dict[str, Any]:
    if not re.search(r"(?im)^\s*basis\b", text) and _NWCHEM_SHELL.search(text):
        text = f'BASIS "ao basis" SPHERICAL\n{text}' + ("" if re.search(r"(?im)^\s*end\s*$", text) else "\nEND")
    faults = []
    for form in FORMATS:
        try:
            if elements := readers.read_formatted_basis_str(text, form)["elements"]:
                return elements
        except Exception as error:  # the readers raise whatever their parsing runs into
            faults.append(str(error).strip().splitlines()[0][:120] if str(error).strip() else "")
    odd = re.search(r"(?m)^[ \t]*[-+.\d]\S*(?:[ \t]+[-+.\d]\S*)*?(?<=\d)[-+*/(]\S*.*$", text)
    cause = (
        f"{odd[0].strip()[:80]!r} is not a row of numbers" if odd else f"as NWChem: {faults[0] if faults else 'empty'}"
    )
    raise InputError(
        f"Cannot read the basis file {name} ({cause}). Give it in NWChem, Gaussian, CP2K or Turbomole format."
    )


@lru_cache(maxsize=256)
def uncounted_shells(choice: str, text: str, element: str) -> int:
    """CP2K's format states how many blocks a set has, and its readers pass over any that follow."""
    own = _one_set(choice, text, element)
    blocks = [m[3] for m in _NAMED_BLOCK.finditer(own + "\n") if m[1].lower() == element.lower()]
    if len(blocks) != 1 or not (stated := re.match(r"(?:\s*#.*)*\s*(\d+)[ \t]*\n", blocks[0])):
        return 0
    return max(0, len(_CP2K_SHELLS.findall(blocks[0])) - int(stated[1]))


def element_data(choice: str, text: str, element: str) -> dict[str, Any]:
    """In Basis Set Exchange's schema; empty if the file lacks the element."""
    return _parse(choice, _one_set(choice, text, element)).get(str(lut.element_Z_from_sym(element)), {})
