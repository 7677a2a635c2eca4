"""A user's own PySCF mean field, in the place of the DFT stage. The user's object is never changed."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.solvent.pcm import PCM

from ..basis import catalogue
from ..basis.environment import cavity_of, solvent_named
from ..basis.hamiltonian import choose_relativity, has_core, made_for
from ..basis.molecule import element_of_atom, shells_of_atom
from ..basis.sets import MAX_ORBITAL_L
from ..errors import InputError
from ..linalg.algebra import Algebra
from ..pyscf_internals import private_copy
from ..runtime.arrays import Array
from ..runtime.storage import StageFile
from ..runtime.team import Team
from ..system import HARTREE, Basis, Solvent
from ..task import Task
from . import stage
from .determinant import MISPLACED
from .given import LARGEST_COUPLING
from .terms.term import Setup

IGNORED = {"mm_mol": "Only the mean field feels the MM environment: GW ignores its screening."}
SAME_SOLVENT = 0.1  # in ε


def occupations_of(mf: Any) -> Array:
    """As [spin, orbital], from 0 to 1; and the refusal of all that GW cannot start from."""
    if not isinstance(mf, scf.hf.SCF) or hasattr(mf.mol, "lattice_vectors"):
        raise InputError(
            "run_gw needs a PySCF mean field of a molecule, such as dft.RKS(mol).run(); "
            "only finite systems are supported."
        )
    if not mf.converged or mf.mo_coeff is None:
        raise InputError(
            "The mean field is not converged. Run mf.kernel() until mf.converged is true; mf.newton() may help."
        )
    open_restricted = isinstance(mf, scf.rohf.ROHF) and mf.mol.spin and mf.mol.nelectron > 1
    if open_restricted or not isinstance(mf, scf.hf.RHF | scf.uhf.UHF) or np.iscomplexobj(mf.mo_coeff):
        raise InputError("run_gw takes real RHF, RKS, UHF or UKS orbitals. For an open shell, use dft.UKS or scf.UHF.")
    if mf.mol.cart:
        raise InputError("Cartesian basis functions are not supported. Build the molecule with cart=False.")
    if hasattr(mf, "U_val"):
        raise InputError("run_gw does not take DFT+U, since Σ would count the Hubbard term twice. Use a hybrid.")
    values = np.asarray(mf.mo_occ, dtype=float)
    if values.ndim == 1:
        values = np.array([values, 0 * values]) if mf.mol.nelectron == 1 else values[None] / 2
    if np.abs(values - values.round()).max() > 1e-4:
        raise InputError(
            "The mean field has fractional occupations, and GW needs a gap. Turn smearing off, or choose another spin."
        )
    return values.round()


def basis_names(mol: Any) -> dict[str, str]:
    """By element; "custom" where the basis was given as numbers."""
    given = mol.basis if isinstance(mol.basis, dict) else {"default": mol.basis}
    labels = {
        key if key == "default" else gto.format_atom([(key, (0, 0, 0))])[0][0]: name for key, name in given.items()
    }
    names: dict[str, str] = {}
    for atom in range(mol.natm):
        label, element = mol.atom_symbol(atom), element_of_atom(mol, atom)
        name = next((labels[key] for key in (label, element, "default") if key in labels), None)
        name = name if isinstance(name, str) and "\n" not in name else "custom"
        names[element] = name if names.get(element, name) == name else "custom"
    return names


def basis_of(mf: Any) -> tuple[list[int], Basis, list[str]]:
    """The atoms that have functions, the basis of each kind, and warnings. The basis must suit the Hamiltonian."""
    mol, names = mf.mol, basis_names(mf.mol)
    atoms = [atom for atom in range(mol.natm) if len(mol.atom_shell_ids(atom))]
    kinds = {mol.atom_symbol(atom): atom for atom in atoms}
    basis = {kind: shells_of_atom(mol, atom) for kind, atom in kinds.items()}
    if max(shell.l for shells in basis.values() for shell in shells) > MAX_ORBITAL_L:
        raise InputError(f"The basis has l above the limit of {MAX_ORBITAL_L}. Choose a smaller one.")
    all_electron, origins = {}, {}
    for kind, atom in kinds.items():
        if gto.is_ghost_atom(kind) or mol.atom_nelec_core(atom):
            continue
        element = mol.atom_pure_symbol(atom)
        name, all_electron[element] = names[element], basis[kind]
        if not has_core(element, basis[kind]):
            raise InputError(
                f"The basis {name} has no core functions for {element}: it was made for a pseudopotential, and the "
                "molecule has none there. Build it with the basis's ECP, as in gto.M(..., ecp='ccecp')."
            )
        origins[element] = name, made_for(name, element, basis[kind], catalogue.is_name(name))
    try:
        return atoms, basis, choose_relativity(relativity_of(mf), all_electron, origins, ())[1]
    except InputError as error:
        raise InputError(str(error).replace("Give --relativity x2c", "Converge mf.sfx2c1e()")) from None


def relativity_of(mf: Any) -> str:
    return "x2c" if getattr(mf, "with_x2c", None) else "none"


def solvent_of(mf: Any, kinds: list[str]) -> tuple[Solvent | None, list[str]]:
    """With warnings of all that is assumed. One of another model takes C-PCM's fast response."""
    if (model := getattr(mf, "with_solvent", None)) is None:
        return None, []
    if not getattr(model, "eps", None):
        return None, ["Only the mean field is solvated: GW ignores how the solvent screens an added charge."]
    water, is_pcm = solvent_named("water")[1], type(model) is PCM
    optical, notes = model.eps_optical or min(water.optical, model.eps), []
    if not model.eps_optical and abs(model.eps - water.static) > SAME_SOLVENT:
        notes.append(
            f"The solvent has no eps_optical, so {optical:.3f} is used. Set it to the refractive index squared."
        )
    if not (is_pcm and model.method.upper().replace("-", "") == "CPCM"):
        notes.append("The solvent's response to an added charge is that of C-PCM, unlike the model of the mean field.")
    return cavity_of(model if is_pcm else PCM(mf.mol), kinds, model.eps, optical), notes


def _potentials(mf: Any, densities: Array) -> tuple[Array, Array]:
    """The Fock matrices without any level shift, and v_xc."""
    mf, mol = private_copy(mf), mf.mol
    if isinstance(mf, scf.rohf.HF1e | scf.uhf.HF1e | scf.hf_symm.HF1e | scf.uhf_symm.HF1e):  # these have no J and K
        hartree, exchange = scf.hf.get_jk(mol, densities)
        return mf.get_hcore() + hartree[0] - exchange, -exchange
    is_spin_resolved = isinstance(mf, scf.uhf.UHF | scf.rohf.ROHF)
    density = np.array([densities[0] / 2] * 2) if is_spin_resolved and len(densities) == 1 else densities
    veff = mf.get_veff(mol, density if is_spin_resolved else density[0])
    total = np.reshape(veff, (-1, mol.nao, mol.nao))[: len(densities)]
    return mf.get_hcore() + getattr(veff, "v_solvent", 0) + total, total - mf.get_j(mol, densities.sum(axis=0))


def adopt(mf: Any, occupations: Array, task: Task, team: Team, folder: Path) -> StageFile:
    """The DFT stage's file. Energies come from the Fock matrix of the orbitals, which must be self-consistent."""
    spins = len(occupations)
    orbitals = np.broadcast_to(mf.mo_coeff, (spins, mf.mol.nao, occupations.shape[1]))
    densities = 2 / spins * (orbitals * occupations[:, None]) @ orbitals.transpose(0, 2, 1)
    fock, vxc = _potentials(mf, densities)
    fock, overlap = orbitals.transpose(0, 2, 1) @ fock @ orbitals, mf.mol.intor_symmetric("int1e_ovlp")
    coupling = max(np.abs(f[np.ix_(o, ~o)]).max(initial=0) for f, o in zip(fock, occupations > 0.5, strict=True))
    misfit = np.abs(orbitals.transpose(0, 2, 1) @ overlap @ orbitals - np.eye(fock.shape[1])).max()
    if max(coupling, misfit) > LARGEST_COUPLING:
        raise InputError(
            f"The orbitals are not those of mf.xc = {task.settings.xc!r} for this molecule: they miss self-consistency "
            f"by {max(coupling, misfit):.1e}. Run mf.kernel() again after any change, with a tight mf.conv_tol."
        )
    energies, rotations = np.linalg.eigh(fock)
    for occupied, rotation in zip(occupations > 0.5, rotations, strict=True):
        if occupied.sum() - np.square(rotation[occupied, : occupied.sum()]).sum() > MISPLACED:
            raise InputError(
                "The mean field has an empty level below an occupied one, so it has no gap. Converge the ground state."
            )
    algebra = Algebra(team, 1)
    two_electron = (
        None if task.numerics.ri_exchange or task.numerics.local_exchange else Setup(algebra, task, mf.mol).coulomb
    )
    occupied = [channel[:, own > 0.5] for channel, own in zip(orbitals, occupations, strict=True)]
    meta = {
        "total_energy": float(mf.e_tot) * HARTREE,
        "s_squared": float(scf.uhf.spin_square((occupied[0], occupied[-1]), overlap)[0]) if spins > 1 else 0.0,
        "stability": "untested",
        "warnings": [text for name, text in IGNORED.items() if getattr(mf, name, None) is not None],
    }
    return stage.write(task, algebra, folder, energies, list(orbitals @ rotations), list(vxc), two_electron, meta)
