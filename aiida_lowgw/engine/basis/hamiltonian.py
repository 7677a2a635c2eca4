"""Which Hamiltonian a basis set was made for, from its name and from how well it holds a 1s electron."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from pyscf import gto
from pyscf.x2c.sfx2c1e import SpinFreeX2CHelper

from ..errors import InputError
from ..system import Basis, Shell, element_of
from .molecule import pyscf_shells

ALL_ELECTRON = 0.94  # of the exact 1s energy; even STO-2G reaches more
RELATIVISTIC_FROM = 19  # the atomic number from which a contraction shows its Hamiltonian
X2C, DKH, ZORA, RELATIVISTIC = "X2C", "the Douglas-Kroll-Hess Hamiltonian", "ZORA", "a relativistic Hamiltonian"
_NAMES = {
    ZORA: r"zora",
    X2C: r"x2c|dyall|\bano-?r[0-3]?\b",
    DKH: r"\bdkh?[23]?\b|zdkh?[23]?\b|ano-?rcc",
    RELATIVISTIC: r"/sf/",
}


def _energy_of_1s(element: str, shells: Sequence[Shell], x2c: bool = False) -> float:
    """Of one electron at the bare nucleus."""
    mol = gto.M(atom=[(element, (0, 0, 0))], basis={element: pyscf_shells(shells)}, spin=None, verbose=0)
    core = SpinFreeX2CHelper(mol).get_hcore() if x2c else mol.intor("int1e_kin") + mol.intor("int1e_nuc")
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    orthonormal = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    return float(np.linalg.eigvalsh(orthonormal.T @ core @ orthonormal)[0])


def _s_functions(shells: Sequence[Shell]) -> tuple[list[Shell], list[Shell]]:
    """As they are contracted, and their primitives."""
    own = [shell for shell in shells if shell.l == 0]
    exponents = sorted({exponent for shell in own for exponent in shell.exponents})
    return own, [Shell(l=0, exponents=(exponent,), coefficients=((1.0,),)) for exponent in exponents]


@lru_cache(maxsize=256)
def has_core(element: str, shells: tuple[Shell, ...]) -> bool:
    """Whether it is an all-electron set, and not one for the valence electrons alone."""
    number, (contracted, primitives) = gto.charge(element), _s_functions(shells)
    if number <= 2 or not primitives:
        return bool(primitives)
    exact = -(number**2) / 2
    if _energy_of_1s(element, primitives) > ALL_ELECTRON * exact:
        return False
    return any(_energy_of_1s(element, contracted, x2c) < ALL_ELECTRON * exact for x2c in (False, True))


@lru_cache(maxsize=256)
def _suits_x2c(element: str, shells: tuple[Shell, ...]) -> bool | None:
    """Whether the contraction loses less energy with X2C than without; None if there is no clear difference."""
    if gto.charge(element) < RELATIVISTIC_FROM:
        return None
    contracted, primitives = _s_functions(shells)
    plain, x2c = (
        _energy_of_1s(element, contracted, on) - _energy_of_1s(element, primitives, on) for on in (False, True)
    )
    floor = 0.1  # Ha; a contraction is made for the screened nucleus, and so always loses about that much
    return True if plain > x2c + floor else False if x2c > plain + floor else None


def made_for(name: str, element: str, shells: tuple[Shell, ...], is_catalogued: bool) -> str | None:
    """The relativistic Hamiltonian of an all-electron set, if any. A file's name need not tell, but its numbers do."""
    named = next((kind for kind, pattern in _NAMES.items() if re.search(pattern, name.lower().replace("_", "-"))), None)
    return named or (RELATIVISTIC if not is_catalogued and _suits_x2c(element, shells) else None)


def choose_relativity(
    asked: str | None, basis: Basis, origins: Mapping[str, tuple[str, str | None]], with_ecp: Sequence[str]
) -> tuple[str | None, list[str]]:
    """The `relativity` to run with, and its notes. `origins` has the name of each kind's set, and its `made_for`."""
    notes = []
    for name, kind in dict.fromkeys(origins.values()):
        if kind == ZORA:
            raise InputError(
                f"The basis {name} is contracted for ZORA, a relativistic Hamiltonian that is not offered. "
                "Choose an x2c- set, such as x2c-TZVPall."
            )
        if kind == X2C and asked is None:
            asked = "x2c"
            notes.append(f"The basis {name} is made for X2C, so that relativistic Hamiltonian is used.")
    for name, kind in dict.fromkeys(origins.values()):
        if kind and asked != "x2c":
            raise InputError(
                f"The basis {name} is contracted for {kind}, and gives wrong levels without relativity. "
                "Give --relativity x2c, or choose a nonrelativistic set."
            )
    if asked == "x2c" and with_ecp:
        raise InputError(
            f"X2C needs all electrons, but the basis has an ECP on {', '.join(with_ecp)}, which holds relativity "
            "already. Choose x2c- sets for all elements, or none."
        )
    unfit = [
        k for k in origins if asked == "x2c" and not origins[k][1] and _suits_x2c(element_of(k), basis[k]) is False
    ]
    if unfit:
        notes.append(
            f"The basis is contracted without relativity on {', '.join(unfit)}, so X2C levels can be off by 0.1 eV "
            "or more. Choose an x2c- set."
        )
    return asked, notes
