"""Basis sets and ECPs as numbers, from Basis Set Exchange's names or from the text of a file."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path, PurePath
from typing import Any

import basis_set_exchange as bse
from basis_set_exchange import lut, manip, readers

from ..errors import InputError, suggestion
from ..runtime.text_files import read_text
from ..settings import BasisChoice, Settings
from ..system import Basis, Ecp, Shell
from .fitting import fitting_shells
from .shells import MAX_L

MAX_ORBITAL_L = 5
MAX_PRIMITIVES = 100
MAX_SHELLS = 500
GENERATED = "auto"
FILE_FORMATS = ("nwchem", "gaussian94", "cp2k", "turbomole", "gamess_us", "molpro", "dalton", "cfour", "json")

Files = Mapping[str, str]
"""The text of basis files, by the name that the settings call them."""


def _key(name: str) -> str:
    """Spellings that differ in case, hyphens, underscores or blanks are one name."""
    return re.sub(r"ri$", "rifit", re.sub(r"[-_\s]", "", name.lower()))


@cache
def _catalogue() -> dict[str, dict[str, Any]]:
    entries = bse.get_metadata().values()
    return {_key(entry["display_name"]): entry for entry in entries}


def is_name(choice: str) -> bool:
    return choice.lower() == GENERATED or _key(choice) in _catalogue()


def file_choices(settings: Settings) -> list[str]:
    """The basis choices that are not names, and so must be files."""
    choices = [
        c
        for option in (settings.basis, settings.ri_basis)
        if option
        for c in (option.values() if isinstance(option, dict) else [option])
    ]
    return [choice for choice in dict.fromkeys(choices) if not is_name(choice)]


def read_files(settings: Settings) -> dict[str, str]:
    return {choice: read_text(Path(choice)) for choice in file_choices(settings) if os.path.isfile(choice)}  # noqa: PTH113


def _covers(entry: Mapping[str, Any], elements: Iterable[str]) -> bool:
    known = entry["versions"][entry["latest_version"]]["elements"]
    return all(str(lut.element_Z_from_sym(element)) in known for element in elements)


def _number(text: Any) -> float:
    value = float(str(text).lower().replace("d", "e"))
    if not math.isfinite(value):
        raise ValueError(f"{text} is not a finite number")
    return value


def _shells(element: Mapping[str, Any]) -> tuple[Shell, ...]:
    """General contractions stay whole; their free primitives become shells of their own."""
    if not element.get("electron_shells"):
        return ()
    if len(element["electron_shells"]) > MAX_SHELLS or any(
        len(s["exponents"]) > MAX_PRIMITIVES for s in element["electron_shells"]
    ):
        raise ValueError(f"the limits are {MAX_SHELLS} shells per element and {MAX_PRIMITIVES} primitives per shell")
    data = manip.optimize_general(
        manip.uncontract_spdf({"elements": {"1": {"electron_shells": element["electron_shells"]}}}, 0)
    )
    shells = []
    for shell in data["elements"]["1"]["electron_shells"]:
        exponents, groups = [_number(text) for text in shell["exponents"]], {}  # type: ignore[var-annotated]
        if min(exponents) <= 0:
            raise ValueError("exponents must be positive")
        for column in shell["coefficients"]:
            values = [_number(text) for text in column]
            used = sorted((k for k, value in enumerate(values) if value), key=lambda k: -exponents[k])
            groups.setdefault(tuple(exponents[k] for k in used), []).append([values[k] for k in used])
        shells += [
            Shell(l=shell["angular_momentum"][0], exponents=key, coefficients=rows)
            for key, rows in groups.items()
            if key
        ]
    return tuple(sorted(shells, key=lambda shell: (shell.l, -shell.exponents[0])))


def _ecp(element: Mapping[str, Any]) -> Ecp | None:
    channels = element.get("ecp_potentials")
    if not channels:
        return None
    local = max(channel["angular_momentum"][0] for channel in channels)
    terms = [
        (-1 if (l := channel["angular_momentum"][0]) == local else l, int(power), _number(exponent), _number(value))
        for channel in channels
        for power, exponent, value in zip(
            channel["r_exponents"], channel["gaussian_exponents"], channel["coefficients"][0], strict=True
        )
    ]
    if not all(0 <= power <= 6 for _, power, _, _ in terms):
        raise ValueError("the powers of r in an ECP must be from 0 to 6")
    return Ecp(electrons=element["ecp_electrons"], terms=terms)


@lru_cache(maxsize=8)
def _parse_file(name: str, text: str) -> dict[str, Any]:
    if not re.search(r"(?im)^\s*basis\b", text) and re.search(r"(?im)^\s*[a-z]{1,2}\s+(sp|[spdfghi])\s*$", text):
        text = f'BASIS "ao basis" SPHERICAL\n{text}' + ("" if re.search(r"(?im)^\s*end\s*$", text) else "\nEND")
    faults = []
    for form in FILE_FORMATS:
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


@lru_cache(maxsize=512)
def _load(choice: str, element: str, text: str | None) -> tuple[tuple[Shell, ...], Ecp | None]:
    number = str(lut.element_Z_from_sym(element))
    if text is not None:
        data = _parse_file(choice, text).get(number, {})
    elif _key(choice) not in _catalogue():
        hint = suggestion(choice, (entry["display_name"] for entry in _catalogue().values()))
        raise InputError(f"{choice!r} is neither a basis set of Basis Set Exchange nor a file.{hint}")
    else:
        entry = _catalogue()[_key(choice)]
        covered = _covers(entry, [element])
        data = bse.get_basis(entry["display_name"], elements=[number])["elements"][number] if covered else {}
    try:
        return _shells(data), _ecp(data)
    except (ValueError, RuntimeError, KeyError, IndexError) as error:
        raise InputError(f"The basis {choice} is not valid for {element}: {error}. Correct it.") from None


def _pick(choice: BasisChoice | None, element: str) -> str | None:
    if not isinstance(choice, dict):
        return choice
    names = {key.capitalize(): name for key, name in choice.items()}
    for key in names.keys() - {"Default"}:
        if key.lower() not in lut.all_element_names() and key.lower() not in (
            lut.element_sym_from_Z(z) for z in range(1, 119)
        ):
            raise InputError(
                f"{key!r} in a basis per element is not an element. Write, for example, O=def2-TZVP,default=def2-SVP."
            )
    return names.get(element, names.get("Default"))


def _require(
    option: str, choice: str, element: str, elements: list[str], files: Files
) -> tuple[tuple[Shell, ...], Ecp | None]:
    shells, ecp = _load(choice, element, files.get(choice))
    role, top = ("rifit", MAX_L) if option == "--ri-basis" else ("orbital", MAX_ORBITAL_L)
    if not shells:
        names = [e["display_name"] for e in _catalogue().values() if e["role"] == role and _covers(e, elements)]
        names.sort(key=lambda name: (not re.match(r"def2-(SVP|TZVPP|QZVPP)(-RIFIT)?$", name), len(name)))
        offer = ", ".join(names[:3] + [GENERATED] * (role == "rifit"))
        raise InputError(f"{option} {choice} has no functions for {element}. Sets that cover this structure: {offer}.")
    if shells[-1].l > top:
        raise InputError(
            f"{option} {choice} has l = {shells[-1].l} on {element}; the limit is {top}. Choose a smaller set."
        )
    return shells, ecp


def own_ri_basis(basis: str | None, element: str) -> str | None:
    """The RI set made for a named basis, if there is one for this element."""
    key = _key(basis or "")
    entry = _catalogue().get({"def2qzvp": "def2qzvpp", "def2qzvpd": "def2qzvppd"}.get(key, key) + "rifit")
    return entry["display_name"] if entry and _covers(entry, [element]) else None


def _display(choice: str, files: Files) -> str:
    if choice in files:
        return PurePath(choice).name
    return GENERATED if choice.lower() == GENERATED else _catalogue()[_key(choice)]["display_name"]


def _collapse(names: dict[str, str]) -> BasisChoice:
    return next(iter(names.values())) if len(set(names.values())) == 1 else names


@dataclass(frozen=True)
class Resolved:
    basis: Basis
    names: BasisChoice
    ecp: dict[str, Ecp]
    warnings: list[str]


def orbital_basis(choice: BasisChoice, elements: list[str], files: Files) -> Resolved:
    basis, ecps, names = {}, {}, {}
    for element in elements:
        name = _pick(choice, element)
        if name is None:
            raise InputError(f"--basis names no set for {element}. Add {element}=NAME or default=NAME.")
        basis[element], ecp = _require("--basis", name, element, elements, files)
        names[element] = _display(name, files)
        if name not in files and _catalogue()[_key(name)]["role"] != "orbital":
            raise InputError(f"--basis {name} is a fitting set, not an orbital basis. Did you mean --ri-basis?")
        if ecp:
            ecps[element] = ecp
        elif (z := lut.element_Z_from_sym(element)) > 2 and basis[element][0].exponents[0] < 0.5 * z**2:
            raise InputError(
                f"--basis {name} has no core functions for {element}: it was made for a pseudopotential "
                "that it does not include. Choose an all-electron set, or add the ECP to the file."
            )
    unused = sorted({key.capitalize() for key in choice} - {*elements, "Default"}) if isinstance(choice, dict) else []
    warnings = [f"--basis names a set for {', '.join(unused)}, which the structure does not have."] * bool(unused)
    return Resolved(basis, _collapse(names), ecps, warnings)


def _scale_diffuse(shells: tuple[Shell, ...], factor: float) -> tuple[Shell, ...]:
    """Raise the smallest exponent of each l, at most to 0.7 of the next, which keeps them apart."""
    result = list(shells)
    for l in {shell.l for shell in shells}:
        own = sorted((k for k, shell in enumerate(shells) if shell.l == l), key=lambda k: shells[k].exponents[-1])
        if len(own) > 1 and len(shells[own[0]].exponents) == 1:
            lowest, following = (shells[k].exponents[-1] for k in own[:2])
            raised = max(lowest, min(factor * lowest, 0.7 * following))
            result[own[0]] = shells[own[0]].model_copy(update={"exponents": (raised,)})
    return tuple(result)


def ri_basis(settings: Settings, basis: Basis, elements: Mapping[str, str], files: Files) -> Resolved:
    """The RI set for each kind of `basis`; `elements` gives the element of each kind."""
    result, names, generated, small = {}, {}, [], []
    for kind, shells in basis.items():
        element = elements[kind]
        name = _pick(settings.ri_basis, element) or own_ri_basis(_pick(settings.basis, element), element)
        if name is None:
            generated.append(element)
        if name is None or name.lower() == GENERATED:
            fit = fitting_shells(shells)
        else:
            fit = _require("--ri-basis", name, element, list(elements.values()), files)[0]
            if sum(s.size for s in fit) < 1.3 * sum(s.size for s in shells) or fit[-1].l < shells[-1].l:
                small.append(element)
        result[kind] = _scale_diffuse(fit, settings.ri_diffuse_scale)
        names[element] = _display(name or GENERATED, files)
    warnings = []
    if generated:
        warnings.append(f"The basis has no RI set of its own for {', '.join(generated)}, so one was generated.")
    if small:
        warnings.append(
            f"The RI basis is too small for the basis on {', '.join(small)}; errors of 0.01 to 0.5 eV are possible. "
            "Leave out --ri-basis, or check with lowgw converge --over ri-basis."
        )
    return Resolved(result, _collapse(names), {}, warnings)
