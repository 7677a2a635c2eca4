"""The orbital basis, the ECPs and the RI basis that the settings choose, as numbers."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from basis_set_exchange import lut

from ..errors import InputError
from ..system import Basis, Ecp, Shell, element_of
from . import BasisChoice, SystemSettings, catalogue
from . import files as basis_files
from .catalogue import GENERATED, own_ri_basis
from .conversion import ecp_of, shells_of
from .files import Files
from .fitting import fitting_shells
from .shells import MAX_L

MAX_ORBITAL_L = 5
DEFAULT = "default"  # the key for all other elements
_SYMBOLS = {DEFAULT: DEFAULT} | {
    word: lut.element_sym_from_Z(number, normalize=True)
    for name in lut.all_element_names()
    for number in [lut.element_Z_from_name(name)]
    for word in (name, lut.element_sym_from_Z(number))
}


@lru_cache(maxsize=512)
def _load(choice: str, element: str, text: str | None) -> tuple[tuple[Shell, ...], Ecp | None]:
    data = catalogue.element_data(choice, element) if text is None else basis_files.element_data(choice, text, element)
    try:
        return shells_of(data), ecp_of(data)
    except (ValueError, RuntimeError, KeyError, IndexError, TypeError) as error:
        raise InputError(f"The basis {choice} is not valid for {element}: {error}. Correct it.") from None


def _by_element(choice: Mapping[str, str]) -> dict[str, str]:
    """A choice per element, with each element as its symbol, however it was written."""
    names: dict[str, str] = {}
    for key, name in choice.items():
        if (symbol := _SYMBOLS.get(key.lower())) is None:
            raise InputError(
                f"{key!r} in a basis per element is not an element. Write, for example, O=def2-TZVP,default=def2-SVP."
            )
        if names.setdefault(symbol, name) != name:
            raise InputError(f"A basis per element names two sets for {symbol}. Remove one.")
    return names


def _pick(choice: BasisChoice | None, element: str) -> str | None:
    if not isinstance(choice, dict):
        return choice
    names = _by_element(choice)
    return names.get(element, names.get(DEFAULT))


def _require(
    option: str, choice: str, element: str, elements: list[str], files: Files
) -> tuple[tuple[Shell, ...], Ecp | None]:
    shells, ecp = _load(choice, element, files.get(choice))
    role, top = ("rifit", MAX_L) if option == "--ri-basis" else ("orbital", MAX_ORBITAL_L)
    if not shells:
        offer = ", ".join(catalogue.covering(role, elements)[:3] + [GENERATED] * (role == "rifit"))
        raise InputError(f"{option} {choice} has no functions for {element}. Sets that cover this structure: {offer}.")
    if shells[-1].l > top:
        raise InputError(
            f"{option} {choice} has l = {shells[-1].l} on {element}; the limit is {top}. Choose a smaller set."
        )
    return shells, ecp


def _display(choice: str, files: Files) -> str:
    return (basis_files if choice in files else catalogue).display_name(choice)


def _uncounted(choice: str, element: str, files: Files) -> list[str]:
    count = basis_files.uncounted_shells(choice, files[choice], element) if choice in files else 0
    return [
        f"{_display(choice, files)} lists {count} more block(s) of shells for {element} than its count says. They are "
        "left out, as in CP2K; correct the count to use them."
    ] * bool(count)


def _collapse(names: dict[str, str]) -> BasisChoice:
    return next(iter(names.values())) if len(set(names.values())) == 1 else names


@dataclass(frozen=True)
class Resolved:
    basis: Basis
    names: BasisChoice
    ecp: dict[str, Ecp]
    warnings: list[str]
    relativity: str | None = None


def orbital_basis(settings: SystemSettings, kinds: list[str], files: Files) -> Resolved:
    """The basis of each kind of atom, with the ECPs and the Hamiltonian that it was made for."""
    from .hamiltonian import choose_relativity, has_core, made_for  # PySCF is slow to import

    basis, ecps, names, origins, warnings = {}, {}, {}, {}, []
    choice, elements = settings.basis, list(map(element_of, kinds))
    for kind, element in zip(kinds, elements, strict=True):
        name = _pick(choice, element)
        if name is None:
            raise InputError(f"--basis names no set for {element}. Add {element}=NAME or default=NAME.")
        if name not in files and not catalogue.is_orbital_basis(name):
            raise InputError(f"--basis {name} is a fitting set, not an orbital basis. Did you mean --ri-basis?")
        basis[kind], ecp = _require("--basis", name, element, elements, files)
        names[element] = shown = _display(name, files)
        warnings += _uncounted(name, element, files)
        if basis_files.asks_for_cartesian(files.get(name, "")) and basis[kind][-1].l > 1:
            warnings.append(f"{shown} asks for Cartesian functions, but spherical ones are used.")
        if kind != element:  # a ghost has no core, and no nucleus to be relativistic about
            continue
        if ecp:
            ecps[kind] = ecp
        elif has_core(element, basis[kind]):
            stated = " ".join([shown, *re.findall(r"(?i)basis set: *(\S+)", files.get(name, ""))])
            origins[kind] = shown, made_for(stated, element, basis[kind], is_catalogued=name not in files)
        else:
            raise InputError(
                f"--basis {name} has no core functions for {element}: it was made for a pseudopotential "
                "that it does not include. Choose an all-electron set, or add the ECP to the file."
            )
    relativity, notes = choose_relativity(settings.relativity, basis, origins, list(ecps))
    unused = sorted(_by_element(choice).keys() - {*elements, DEFAULT}) if isinstance(choice, dict) else []
    warnings += [f"--basis names a set for {', '.join(unused)}, which the structure does not have."] * bool(unused)
    return Resolved(basis, _collapse(names), ecps, list(dict.fromkeys(warnings + notes)), relativity)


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


def ri_basis(settings: SystemSettings, basis: Basis, elements: Mapping[str, str], files: Files) -> Resolved:
    """The RI set for each kind of `basis`; `elements` gives the element of each kind."""
    result, names, generated, small, warnings = {}, {}, [], [], list[str]()
    for kind, shells in basis.items():
        element = elements[kind]
        name = _pick(settings.ri_basis, element) or own_ri_basis(_pick(settings.basis, element), element)
        if name is None:
            generated.append(element)
        if name is None or name.lower() == GENERATED:
            fit = fitting_shells(shells)
        else:
            fit = _require("--ri-basis", name, element, list(elements.values()), files)[0]
            warnings += _uncounted(name, element, files)
            if sum(s.size for s in fit) < 1.3 * sum(s.size for s in shells) or fit[-1].l < shells[-1].l:
                small.append(element)
        result[kind] = _scale_diffuse(fit, settings.ri_diffuse_scale)
        names[element] = _display(name or GENERATED, files)
    if generated:
        warnings.append(
            f"The basis has no RI set of its own for {', '.join(dict.fromkeys(generated))}, so one was generated."
        )
    if small:
        warnings.append(
            f"The RI basis is too small for the basis on {', '.join(small)}; errors of 0.01 to 0.5 eV are possible. "
            "Leave out --ri-basis, or check with lowgw converge --over ri-basis."
        )
    return Resolved(result, _collapse(names), {}, warnings)
