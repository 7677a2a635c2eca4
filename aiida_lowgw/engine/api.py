"""`run_gw`: GW on a user's own converged PySCF calculation."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from pyscf import gto

from .basis import sets as basis_sets
from .basis.diffuse import anion_warnings
from .basis.files import read_files
from .basis.molecule import element_of_atom
from .basis.orbitals import quasiparticle_energies
from .direct import run_stages
from .errors import InputError
from .job import Job, check_stages
from .mean_field import adopted
from .plan import refuse_if_too_large
from .result import Result, assemble
from .runtime.disk import scratch_folder
from .runtime.resources import Resources
from .runtime.storage import StageFile
from .settings import Settings
from .system import Ecp, System, hill_formula

FROM_MEAN_FIELD = (
    "protocol",
    "basis",
    "xc",
    "charge",
    "spin",
    "broken_symmetry",
    "stability",
    "relativity",
    "grid_level",
    "scf_cycles",
    "orbitals",
    "basis_limit",
    "free_atoms",
    "solvent",
    "point_charges",
)


def run_gw(
    mf: Any,
    *,
    ranks: int = 1,
    threads: int | None = None,
    memory: int | str | None = None,
    scratch: str | Path | None = None,
    **settings: Any,
) -> Result:
    """G0W0, and what `settings` add to it, on a converged RHF, RKS, UHF or UKS calculation, which is left unchanged.

    `settings` are named as the command line's options: ri_basis, cutoff, points, continuation,
    levels, evgw0, algorithm and so on. Large arrays go to a temporary folder within `scratch`.
    """
    for key in set(settings) & set(FROM_MEAN_FIELD):
        raise InputError(f"run_gw takes no {key!r}: the mean field decides that. Set it on `mf`, or use lowgw run.")
    chosen = Settings.parse(settings)
    chosen = chosen.replace(evgw0=False) if chosen.evgw else chosen
    resources = Resources.parse({"ranks": ranks, "threads": threads, "memory": memory})
    occupations, mol, files = adopted.occupations_of(mf), mf.mol, read_files(chosen)
    (atoms, basis, warnings), names = adopted.basis_of(mf), adopted.basis_names(mol)
    chosen = chosen.replace(
        basis=names if isinstance(mol.basis, dict) else next(iter(names.values())),
        xc=str(getattr(mf, "xc", "hf")),
        charge=mol.charge,
        spin=abs(mol.spin),
        broken_symmetry=len(occupations) == 2 and not mol.spin,
        stability=False,
        relativity=adopted.relativity_of(mf),
    )
    of_kinds = {mol.atom_symbol(atom): element_of_atom(mol, atom) for atom in atoms}
    ri = basis_sets.ri_basis(chosen, basis, of_kinds, files)
    solvent, notes = adopted.solvent_of(mf, list(basis))
    chosen = chosen.replace(solvent=solvent and f"{solvent.static:g},{solvent.optical**0.5:g}")
    counts = (occupations > 0.5).sum(axis=1).tolist()
    system = System(
        kinds=[mol.atom_symbol(atom) for atom in atoms],
        coordinates=mol.atom_coords()[atoms].tolist(),
        electrons=(counts[0], counts[-1]),
        charge=mol.charge,
        basis=basis,
        ri_basis=ri.basis,
        ecp={mol.atom_symbol(a): Ecp(electrons=n, terms=()) for a in atoms if (n := mol.atom_nelec_core(a))},
        solvent=solvent,
    )
    check_stages(system, chosen)
    warnings += ri.warnings + notes + anion_warnings(system, of_kinds)
    job = Job(stage="dft", system=system, settings=chosen, resources=resources)
    resolved = chosen.as_json() | {"ri_basis": ri.names, "levels": list(chosen.window)}
    elements = [mol.atom_pure_symbol(atom) for atom in range(mol.natm) if not gto.is_ghost_atom(mol.atom_symbol(atom))]
    with scratch_folder(scratch) as folder:
        refuse_if_too_large(job, folder, skip=("dft",))
        reports = run_stages(job, folder, dft=partial(adopted.adopt, mf, occupations))
        result = assemble(hill_formula(elements), chosen, job.resolved, resolved, warnings, reports)
        energies = quasiparticle_energies(StageFile(job.task().path(folder), job.fingerprint()), result.levels)
    result._mo_energy = energies if len(energies) > 1 else energies[0]
    return result
