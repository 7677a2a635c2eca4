"""A run's orbitals as Molden and cube files, from the file that its DFT stage left."""

from __future__ import annotations

import io
import json
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
from aiida import orm
from pyscf import gto
from pyscf.tools import cubegen, molden

from aiida_lowgw.calculations.base import FINGERPRINT
from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.basis.orbitals import quasiparticle_energies, read_channels
from aiida_lowgw.engine.compat import upgraded
from aiida_lowgw.engine.errors import InputError, LowgwError
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.result import Result
from aiida_lowgw.engine.runtime.arrays import Array
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.storage import StageFile
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.system import HARTREE, System
from aiida_lowgw.engine.task import file_name
from aiida_lowgw.results.files import replacing
from aiida_lowgw.results.queries import stage_jobs

MOLDEN_L = 4  # the format has no higher angular momentum
CUBE_STEP, CUBE_MARGIN = 0.25, 5.0  # bohr


@contextmanager
def stage_file(job: orm.CalcJobNode) -> Iterator[StageFile]:
    """A copy of a job's file, from whichever computer has it."""
    name = file_name(str(job.get_option("stage")))
    with tempfile.TemporaryDirectory() as folder:
        try:
            with job.get_transport() as transport:
                transport.getfile(str(PurePosixPath(job.get_remote_workdir() or "") / name), f"{folder}/{name}")
        except Exception:  # each transport has its own errors
            raise LowgwError(
                f"The orbitals of job {job.pk} are gone, or their computer is out of reach. Run it again with --fresh."
            ) from None
        yield StageFile(upgraded(Path(folder) / name, Path(folder) / "upgraded.h5"), job.base.extras.get(FINGERPRINT))


def _orbital(level: str, occupied: Sequence[int], orbitals: int, result: Result) -> tuple[int, int]:
    """The spin and the index of a name such as HOMO-1, or LUMO+2 beta."""
    if not (match := re.fullmatch(r"(homo|lumo) *([-+]\d{1,6})?[ :_]*(a|alpha|α|b|beta|β)?", level.strip().lower())):
        raise InputError(f"--level {level} names no level. Write it as HOMO, HOMO-1, LUMO+2 or 'HOMO beta'.")
    is_lumo = match[1] == "lumo"
    spin = min(int(match[3][0] in "bβ"), len(occupied) - 1) if match[3] else result.frontier()[is_lumo].spin
    if not 0 <= (index := occupied[spin] - 1 + is_lumo + int(match[2] or 0)) < orbitals:
        raise InputError(f"There is no {level}: {occupied[spin]} of the {orbitals} orbitals are occupied.")
    return spin, index


@dataclass(frozen=True)
class _Orbitals:
    coefficients: Array
    energies: Array
    occupations: Array
    spin: int = 0


def _levels(file: StageFile, result: Result, level: str | None) -> list[_Orbitals]:
    channels, energies = read_channels(file, Algebra(Team(Resources()), 1)), quasiparticle_energies(file, result.levels)
    chosen = dict.fromkeys(range(len(channels)), np.arange(energies.shape[1]))
    if level:
        spin, index = _orbital(level, [channel.occupied for channel in channels], energies.shape[1], result)
        chosen = {spin: np.array([index])}
    return [
        _Orbitals(
            channels[s].coefficients[:, own], energies[s, own], channels[s].occupation * (own < channels[s].occupied), s
        )
        for s, own in chosen.items()
    ]


def _transition_orbitals(
    run: orm.WorkChainNode, result: Result, letter: str, number: int, side: str | None
) -> list[_Orbitals]:
    """Their weight stands for the occupation, and the energy is ∓ half the excitation's for hole and electron.

    The letter tells singlets from triplets in a run that has both.
    """
    has_both = len({one.spin for one in result.excitations}) > 1
    states = [k for k, one in enumerate(result.excitations) if not has_both or one.spin[0] == letter]
    if not 1 <= number <= len(states):
        raise InputError(f"The run has {len(states)} excitations, and no number {number}. Run it with --bse N.")
    state = states[number - 1]
    with stage_file(stage_jobs(run)["bse"]) as file:
        weights, orbitals = file["weights"][state], file["transition_orbitals"][state]
    half = np.full(len(weights), result.excitations[state].energy / HARTREE / 2)
    both = {"electron": _Orbitals(orbitals[1], half, weights), "hole": _Orbitals(orbitals[0], -half, weights)}
    return [both[side] if side else _Orbitals(np.hstack(orbitals[::-1]), np.hstack([half, -half]), np.tile(weights, 2))]


def molden_header(mol: gto.Mole) -> str:
    """PySCF takes an ECP's electrons from the atomic number, though its section [core] lists them too."""
    molden.header(mol, text := io.StringIO())
    atoms, mark, rest = text.getvalue().partition("[GTO]")
    return re.sub(r"(?m)^(([A-Z][a-z]?) +\d+ +)[1-9]\d*", lambda m: f"{m[1]}{gto.charge(m[2])}", atoms) + mark + rest


def write_orbitals(path: Path, run: orm.WorkChainNode, result: Result, level: str | None) -> None:
    """A cube file holds one orbital, by default the HOMO. A Molden file holds that `level`, by default all."""
    is_cube = path.suffix.lower() != ".molden"
    excitation = re.fullmatch(r"([st]|es)(\d{1,6})[ :_]*(hole|electron)?", (level or "").strip().lower())
    with stage_file(stage_jobs(run)["dft"]) as file:
        mol = build_mole(System(**json.loads(file["system"].tobytes()), ri_basis={}))
        if excitation:
            sets = _transition_orbitals(run, result, excitation[1], int(excitation[2]), excitation[3])
        else:
            sets = _levels(file, result, level or ("HOMO" if is_cube else None))
    if not is_cube and max(map(mol.bas_angular, range(mol.nbas))) > MOLDEN_L:
        raise InputError("The Molden format has no h functions, which this basis has. Write a .cube file.")
    with replacing(path) as partial:
        if is_cube:
            cubegen.orbital(mol, str(partial), sets[0].coefficients[:, 0], resolution=CUBE_STEP, margin=CUBE_MARGIN)
            return
        with partial.open("w", encoding="utf-8") as text:
            text.write(molden_header(mol))
            text.write("[MO]\n" * sets[0].spin)  # PySCF writes it before α orbitals only
            for one in sets:
                values = {"spin": ("Alpha", "Beta")[one.spin], "ene": one.energies, "occ": one.occupations}
                molden.orbital_coeff(mol, text, one.coefficients, **values)
