"""Between a `System` and PySCF's `Mole`. PySCF is handed numbers only: its parsers evaluate text."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from pyscf import gto

from ..system import Ecp, Shell, System


def pyscf_shells(shells: Sequence[Shell]) -> list[Any]:
    return [[s.l, *(list(row) for row in zip(s.exponents, *s.coefficients, strict=True))] for s in shells]


def element_of_atom(mol: gto.Mole, atom: int) -> str:
    """Of a ghost too, which PySCF calls GHOST-H or X-H."""
    return mol.atom_pure_symbol(atom).rpartition("-")[2]


def shells_of_atom(mol: gto.Mole, atom: int) -> tuple[Shell, ...]:
    return tuple(
        Shell(l=mol.bas_angular(s), exponents=mol.bas_exp(s).tolist(), coefficients=mol.bas_ctr_coeff(s).T.tolist())
        for s in mol.atom_shell_ids(atom)
    )


def _pyscf_ecp(ecp: Ecp) -> list[Any]:
    channels: dict[int, list[list[Any]]] = defaultdict(lambda: [[] for _ in range(7)])
    for l, power, exponent, coefficient in ecp.terms:
        channels[l][power].append([exponent, coefficient])
    return [ecp.electrons, [[l, terms] for l, terms in sorted(channels.items())]]


def build_mole(system: System, with_ecp: bool = True) -> gto.Mole:
    """Without the ECPs it serves for integrals over the basis alone."""
    return gto.Mole().build(
        dump_input=False,
        parse_arg=False,
        verbose=0,
        atom=list(zip(system.kinds, system.coordinates, strict=True)),
        unit="bohr",
        basis={kind: pyscf_shells(shells) for kind, shells in system.basis.items()},
        ecp={kind: _pyscf_ecp(ecp) for kind, ecp in system.ecp.items() if with_ecp},
        charge=system.charge,
        spin=system.electrons[0] - system.electrons[1] if with_ecp else None,
    )
