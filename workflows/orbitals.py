"""A run's orbitals as Molden and cube files, from the file that its DFT stage left."""

from __future__ import annotations

import json
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import numpy as np
from aiida import orm
from pyscf.tools import cubegen, molden

from aiida_lowgw.calculations.base import FINGERPRINT
from aiida_lowgw.engine.basis.molecule import build_mole
from aiida_lowgw.engine.basis.orbitals import quasiparticle_energies, read_channels
from aiida_lowgw.engine.errors import InputError, LowgwError
from aiida_lowgw.engine.job import file_name
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.result import Result
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.storage import StageFile
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.system import System
from aiida_lowgw.results.export import replacing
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
        yield StageFile(Path(folder) / name, job.base.extras.get(FINGERPRINT))


def _orbital(level: str, occupied: Sequence[int], orbitals: int, result: Result) -> tuple[int, int]:
    """The spin and the index of a name such as HOMO-1, or LUMO+2 beta."""
    if not (match := re.fullmatch(r"(homo|lumo) *([-+]\d{1,6})?[ :_]*(a|alpha|α|b|beta|β)?", level.strip().lower())):
        raise InputError(f"--level {level} names no level. Write it as HOMO, HOMO-1, LUMO+2 or 'HOMO beta'.")
    is_lumo = match[1] == "lumo"
    spin = min(int(match[3][0] in "bβ"), len(occupied) - 1) if match[3] else result.frontier()[is_lumo].spin
    if not 0 <= (index := occupied[spin] - 1 + is_lumo + int(match[2] or 0)) < orbitals:
        raise InputError(f"There is no {level}: {occupied[spin]} of the {orbitals} orbitals are occupied.")
    return spin, index


def write_orbitals(path: Path, run: orm.WorkChainNode, result: Result, level: str | None) -> None:
    """A cube file holds one orbital, by default the HOMO. A Molden file holds that `level`, by default all."""
    with stage_file(stage_jobs(run)["dft"]) as file:
        mol = build_mole(System(**json.loads(file["system"].tobytes()), ri_basis={}))
        channels, energies = (
            read_channels(file, Algebra(Team(Resources()), 1)),
            quasiparticle_energies(file, result.levels),
        )
    chosen = _orbital(level or "HOMO", [channel.occupied for channel in channels], energies.shape[1], result)
    if path.suffix.lower() == ".molden" and max(map(mol.bas_angular, range(mol.nbas))) > MOLDEN_L:
        raise InputError("The Molden format has no h functions, which this basis has. Write a .cube file.")
    with replacing(path) as partial:
        if path.suffix.lower() != ".molden":
            coefficients = channels[chosen[0]].coefficients[:, chosen[1]]
            cubegen.orbital(mol, str(partial), coefficients, resolution=CUBE_STEP, margin=CUBE_MARGIN)
            return
        with partial.open("w") as text:
            molden.header(mol, text)
            for spin, channel in enumerate(channels):
                kept = (
                    np.arange(energies.shape[1]) if level is None else np.array([chosen[1]] * (spin == chosen[0]), int)
                )
                occupations = channel.occupation * (kept < channel.occupied)
                values = {"spin": ("Alpha", "Beta")[spin], "ene": energies[spin, kept], "occ": occupations}
                molden.orbital_coeff(mol, text, channel.coefficients[:, kept], **values)
