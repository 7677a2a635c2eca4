"""`run_gw`: GW on a user's own converged PySCF calculation."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.data.elements import _std_symbol_without_ghost

from .basis import sets as basis_sets
from .basis.molecule import shells_of_atom
from .direct import run_stages, scratch_folder
from .errors import InputError
from .job import Job
from .mean_field import stage as dft_stage
from .mean_field.coulomb import Exact, Fitted
from .mean_field.methods import exchange_method
from .plan import refuse_if_too_large
from .result import Result, assemble, hill_formula
from .runtime.arrays import Array
from .runtime.resources import Resources
from .runtime.storage import StageFile
from .runtime.team import Team
from .settings import Settings
from .system import HARTREE, System

FROM_MEAN_FIELD = ("protocol", "basis", "xc", "charge", "spin", "grid_level", "scf_cycles")


def run_gw(
    mf: Any,
    *,
    ranks: int = 1,
    threads: int | None = None,
    memory: int | str | None = None,
    scratch: str | Path | None = None,
    **settings: Any,
) -> Result:
    """G0W0, or evGW0, on a converged RHF, RKS, UHF or UKS calculation, which is left unchanged.

    `settings` are named as the command line's options: ri_basis, cutoff, points, continuation,
    levels, evgw0, algorithm and so on. Large arrays go to a temporary folder within `scratch`.
    """
    for key in set(settings) & set(FROM_MEAN_FIELD):
        raise InputError(f"run_gw takes no {key!r}: the mean field decides that. Set it on `mf`, or use lowgw run.")
    chosen = Settings.parse(settings)
    resources = Resources.parse({"ranks": ranks, "threads": threads, "memory": memory})
    occupations = _occupations(mf)
    mol = mf.mol
    files = basis_sets.read_files(chosen)
    chosen = chosen.replace(basis=_basis_names(mol), xc=getattr(mf, "xc", "hf"), charge=mol.charge, spin=abs(mol.spin))
    kinds = [mol.atom_symbol(atom) for atom in range(mol.natm) if len(mol.atom_shell_ids(atom))]
    atoms = [atom for atom in range(mol.natm) if len(mol.atom_shell_ids(atom))]
    basis = {kind: shells_of_atom(mol, atom) for kind, atom in zip(kinds, atoms, strict=True)}
    if max(shell.l for shells in basis.values() for shell in shells) > basis_sets.MAX_ORBITAL_L:
        raise InputError(f"The basis has l above the limit of {basis_sets.MAX_ORBITAL_L}. Choose a smaller one.")
    ri = basis_sets.ri_basis(chosen, basis, {kind: _std_symbol_without_ghost(kind) for kind in basis}, files)
    counts = (occupations > 0.5).sum(axis=1).tolist()
    system = System(
        kinds=kinds,
        coordinates=mol.atom_coords()[atoms].tolist(),
        electrons=(counts[0], counts[-1]),
        charge=mol.charge,
        basis=basis,
        ri_basis=ri.basis,
    )
    job = Job(stage="dft", system=system, settings=chosen, resources=resources)
    with scratch_folder(scratch) as folder:
        refuse_if_too_large(job, folder, skip=("dft",))
        reports = run_stages(
            job, folder, dft=lambda job, team, folder: _take_mean_field(mf, occupations, job, team, folder)
        )
    resolved = chosen.as_json() | {"ri_basis": ri.names, "levels": list(chosen.window)}
    elements = [mol.atom_pure_symbol(atom) for atom in range(mol.natm) if not gto.is_ghost_atom(mol.atom_symbol(atom))]
    return assemble(hill_formula(elements), resolved, ri.warnings, reports)


def _basis_names(mol: Any) -> str | dict[str, str]:
    if isinstance(mol.basis, dict):
        named = {key: name for key, name in mol.basis.items() if key.isalpha() and len(key) < 3 or key == "default"}
        return {key: name if isinstance(name, str) and "\n" not in name else "custom" for key, name in named.items()}
    return mol.basis if isinstance(mol.basis, str) and "\n" not in mol.basis else "custom"


def _occupations(mf: Any) -> Array:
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
    values = np.asarray(mf.mo_occ, dtype=float)
    if values.ndim == 1:
        values = np.array([values, 0 * values]) if mf.mol.nelectron == 1 else values[None] / 2
    if np.abs(values - values.round()).max() > 1e-4:
        raise InputError(
            "The mean field has fractional occupations, and GW needs a gap. Turn smearing off, or choose another spin."
        )
    return values.round()


def _take_mean_field(mf: Any, occupations: Array, job: Job, team: Team, folder: Path) -> StageFile:
    """Energies come from the Fock matrix itself, so that no level shift is left in them."""
    if len(occupations) == 2 and not isinstance(mf, scf.uhf.UHF):  # one electron: it has no empty channel
        mf = mf.to_uks() if hasattr(mf, "xc") else scf.uhf.UHF(mf.mol).set(mo_coeff=np.array([mf.mo_coeff] * 2))
    mol, shape = mf.mol, (len(occupations), mf.mol.nao, -1)
    orbitals = np.reshape(mf.mo_coeff, shape)
    densities = 2 / len(orbitals) * (orbitals * occupations[:, None]) @ orbitals.transpose(0, 2, 1)
    density = densities if len(densities) == 2 else densities[0]
    if isinstance(mf, scf.uhf.HF1e):
        mf = scf.uhf.UHF(mol)
    veff = mf.get_veff(mol, density)
    fock = np.reshape(mf.get_fock(vhf=veff, dm=density, level_shift_factor=0, damp_factor=0), shape)
    hartree = mf.get_j(mol, densities.sum(axis=0))
    energies, rotations = np.linalg.eigh(orbitals.transpose(0, 2, 1) @ fock @ orbitals)
    for occupied, rotation in zip(occupations > 0.5, rotations, strict=True):
        if occupied.sum() - np.square(rotation[occupied, : occupied.sum()]).sum() > 0.1:
            raise InputError(
                "The mean field has an empty level below an occupied one, so it has no gap. Converge the ground state."
            )
    method = exchange_method(job.system, job.settings)
    two_electron = (
        None if method == "ri" else Exact(scf.hf.RHF(mol)) if method == "exact" else Fitted(team, job.system, folder)
    )
    vxc, meta = np.reshape(veff, shape) - hartree, {"total_energy": float(mf.e_tot) * HARTREE}
    return dft_stage.write(job, team, folder, energies, orbitals @ rotations, vxc, two_electron, meta)
