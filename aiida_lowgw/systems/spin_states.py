"""Which spins a molecule's bonds leave possible, and their energies in DFT."""

from __future__ import annotations

from typing import Any

from ..engine.errors import InputError
from ..engine.runtime.arrays import Array
from ..engine.system import HARTREE
from .smiles import open_valences

D_BLOCK = {*range(21, 30), *range(39, 48), 57, *range(71, 80)}  # without Zn, Cd and Hg, whose d shell stays full
F_BLOCK = set(range(58, 71))
MOST_IN_A_P_SHELL, MOST_ON_A_METAL = 3, 6  # unpaired electrons; on a metal five in d, and one in s
XC, BASIS_SETS, GRID_LEVEL = "B3LYP", ("def2-SVP", "def2-TZVP"), 2
CYCLES, CONVERGED = 30, 1e-6  # Ha


def transition_metals(graph: Any) -> int:
    return sum(atom.GetAtomicNum() in D_BLOCK for atom in graph.GetAtoms())


def has_f_shell(graph: Any) -> bool:
    return any(atom.GetAtomicNum() in F_BLOCK for atom in graph.GetAtoms())


def higher_spins(graph: Any, lowest: int, is_gapless: bool) -> range:
    """Open valences may pair up or not. So may two electrons where a closed shell has no gap, as in O₂."""
    most = max(open_valences(graph), 2 * is_gapless, MOST_ON_A_METAL * transition_metals(graph))
    return range(lowest + 2, most + 1, 2)


def dft_energy(symbols: list[str], positions: Array, charge: int, spin: int, basis: str) -> float:
    """In eV. A singlet is a closed shell, as in the run that follows."""
    from pyscf import dft, gto  # slow to import

    ecp = {symbol: basis for symbol in symbols if gto.basis.load_ecp(basis, symbol)}
    mol = gto.M(
        atom=list(zip(symbols, positions, strict=True)), basis=basis, ecp=ecp, charge=charge, spin=spin, verbose=0
    )
    mf = dft.KS(mol, xc=XC).density_fit().set(max_cycle=CYCLES, conv_tol=CONVERGED, chkfile=None)
    mf.grids.level = GRID_LEVEL
    if not mf.run().converged and not (mf := mf.newton().run()).converged:
        raise InputError(
            f"Its state cannot be found, since DFT does not converge with spin {spin}. Give --spin, or a 3D file."
        )
    return mf.e_tot * HARTREE
