"""Between a `System` and PySCF's `Mole`. PySCF is handed numbers only: its parsers evaluate text."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.dft import libxc
from pyscf.scf.dispersion import parse_dft

from ..errors import InputError, suggestion
from ..system import Ecp, Shell, System


def pyscf_shells(shells: Sequence[Shell]) -> list[Any]:
    return [[s.l, *(list(row) for row in zip(s.exponents, *s.coefficients, strict=True))] for s in shells]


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


def build_mole(system: System) -> gto.Mole:
    return gto.Mole().build(
        dump_input=False,
        parse_arg=False,
        verbose=0,
        atom=list(zip(system.kinds, system.coordinates, strict=True)),
        unit="bohr",
        basis={kind: pyscf_shells(shells) for kind, shells in system.basis.items()},
        ecp={kind: _pyscf_ecp(ecp) for kind, ecp in system.ecp.items()},
        charge=system.charge,
        spin=system.electrons[0] - system.electrons[1],
    )


def functional_name(xc: str) -> str:
    """The name as libxc takes it, checked. A dispersion suffix moves no orbital and is dropped."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            name = parse_dft(xc)[0]
        hybrid, parts = libxc.parse_xc(name)
        known = all(int(code) in set(libxc.XC_CODES.values()) for code, _ in parts)
        if not known or not (parts or np.any(hybrid)):
            raise KeyError(xc)
    except (KeyError, ValueError, NotImplementedError, RuntimeError, AssertionError, IndexError):
        names = [name.lower() for name in ("hf", *libxc.XC_ALIAS, *libxc.XC_CODES)]
        raise InputError(f"PySCF has no functional {xc!r}.{suggestion(xc, names) or ' Try pbe, pbe0 or hf.'}") from None
    if libxc.needs_laplacian(name):
        raise InputError(f"The functional {xc!r} needs the density's Laplacian, which PySCF lacks. Choose another.")
    return name
