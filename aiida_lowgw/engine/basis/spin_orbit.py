"""The one-electron spin-orbit operator H = i Σ_k σ_k h_k, as a sum over atoms of real, antisymmetric matrices h_k.

An atom with an ECP has that ECP's spin-orbit part. Any other has the operator of X2C, or else Breit and Pauli's, with
a nuclear charge that the electrons screen: Z − Q_l in the place of Z (Boettger, Phys. Rev. B 62, 7809).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.x2c.x2c import SpinOrbitalX2CHelper

from ..runtime.arrays import Array
from ..system import Shell, System
from .molecule import pyscf_shells

SCREENING = (0, 2, 10, 28)  # Q_l: the electrons of all shells with n ≤ l
LIBRARIES = ("ecpds{}mdfso", "ecpds{}mwbso", "crenbl", "crenbs")
"""Those of PySCF's ECPs that have a spin-orbit part. Basis Set Exchange leaves it out."""


def _ecp_with_spin_orbit(element: str, core: int) -> Any:
    """The first for a core of so many electrons, if there is one."""
    for library in LIBRARIES:
        if (name := library.format(core)) in gto.basis.ALIAS:
            with suppress(RuntimeError):
                if (ecp := gto.basis.load_ecp(name, element)) and ecp[0] == core:
                    return ecp
    return None


@lru_cache(maxsize=64)
def _of_atom(element: str, shells: tuple[Shell, ...], core: int, relativity: str | None) -> Array | None:
    """As [k, AO, AO]; None for an ECP whose spin-orbit part is not known."""
    if core and not (ecp := _ecp_with_spin_orbit(element, core)):
        return None
    basis, place = {element: pyscf_shells(shells)}, [(element, (0, 0, 0))]
    mol = gto.M(atom=place, basis=basis, ecp={element: ecp} if core else {}, spin=None, verbose=0)
    if core:
        return -mol.intor("ECPso") / 2
    if relativity == "x2c":
        whole = SpinOrbitalX2CHelper(mol).get_hcore().reshape(2, mol.nao, 2, mol.nao)
        bare = np.einsum("kts,sptq->kpq", lib.PauliMatrices, whole).imag / 2
    else:
        bare = mol.intor("int1e_pnucxp") / (4 * lib.param.LIGHT_SPEED**2)
    momenta = np.repeat([min(shell.l, len(SCREENING) - 1) for shell in shells], [shell.size for shell in shells])
    screened = np.sqrt(np.minimum(1.0, np.take(SCREENING, momenta) / mol.atom_charge(0)))
    return bare * (1 - np.outer(screened, screened))


def _of_kinds(system: System, relativity: str | None) -> dict[str, Array | None]:
    """Without ghosts. A kind of a user's own mean field may carry a number, as in H1."""
    return {
        kind: _of_atom(gto.ELEMENTS[gto.charge(kind)], shells, system.core_of(kind), relativity)
        for kind, shells in system.basis.items()
        if gto.charge(kind)
    }


def without_operator(system: System, relativity: str | None) -> list[str]:
    return [kind for kind, operator in _of_kinds(system, relativity).items() if operator is None]


def spinors(
    system: System, relativity: str | None, orbitals: Sequence[Array], energies: Sequence[Array]
) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors among some orbitals of each spin channel, with those of α before those of β."""
    both, operators = np.hstack([orbitals[0], orbitals[-1]]), _of_kinds(system, relativity)
    between = np.zeros((3, both.shape[1], both.shape[1]))
    for kind, own in zip(system.kinds, np.split(both, system.starts(system.basis)[1:]), strict=True):
        if (operator := operators.get(kind)) is not None:
            between += own.T @ operator @ own
    spins = np.repeat([0, 1], [len(energies[0]), len(energies[-1])])
    coupling = 1j * (lib.PauliMatrices[:, spins[:, None], spins] * between).sum(axis=0)
    return np.linalg.eigh(np.diag(np.concatenate([energies[0], energies[-1]])) + coupling)
