"""The RPA stage: E_c = (1/2π) ∫₀^∞ dω Tr[ln ε(iω) + 1 − ε(iω)], on the screening's frequencies."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...basis.molecule import build_mole
from ...basis.orbitals import read_channels
from ...grids.minimax import quadrature
from ...integrals.sizes import Sizes
from ...integrals.stage import Integrals
from ...linalg.algebra import Algebra
from ...linalg.matrix import Matrix, add_to_diagonal, cholesky, diagonal, dot, invert_triangular
from ...mean_field.potential import Potential
from ...mean_field.scf import algebra_for
from ...mean_field.terms.exchange import trace_with_density
from ...mean_field.terms.one_electron import core_hamiltonian, nuclear_energy
from ...mean_field.terms.term import Setup
from ...runtime.storage import StageFile, WorkFile
from ...runtime.team import Team
from ...screening.cost import least_demand
from ...screening.stage import Screening
from ...system import HARTREE
from ...task import Task
from . import RpaEnergy, RpaInputs
from .audit import relative_error

LARGEST_ERROR = 0.02  # eV; more gets a warning


def integrand(w: Matrix) -> float:
    """Tr[ln ε + 1 − ε] from ε⁻¹ − 1, which is destroyed. With ε⁻¹ = UᵀU, Tr ε is the square of the norm of U⁻¹."""
    factor = cholesky(add_to_diagonal(w, 1.0))
    logarithm, inverse = -2 * np.log(diagonal(factor)).sum(), invert_triangular(factor)
    return float(logarithm + len(inverse) - dot(inverse, inverse))


def correlation_energy(algebra: Algebra, screening: Screening) -> float:
    """A group takes one frequency."""
    grid, total = screening.grid, np.zeros(1)
    weights = quadrature("frequency", grid.points, grid.low, grid.high)[1]
    for k in algebra.across.share(range(grid.points)):
        total += weights[k] * integrand(screening.w.read(algebra.alone, k)) / (2 * np.pi)
    return float(algebra.across.sum(total)[0])


def hartree_fock_energy(task: Task[RpaInputs], team: Team) -> float:
    """Of the Kohn-Sham orbitals."""
    numerics = task.numerics.model_copy(update={"ri_exchange": False, "local_exchange": 0.0})
    task = replace(task, settings=task.settings.model_copy(update={"xc": "hf"}), numerics=numerics)
    algebra, mol = algebra_for(task, team), build_mole(task.system)
    channels = read_channels(task.parent("dft"), algebra)
    factors = [one.coefficients[:, : one.occupied] * np.sqrt(one.occupation) for one in channels]
    core = core_hamiltonian(algebra, task.system, mol, task.settings.relativity)
    two_electron = Potential.accurate(Setup(algebra, task, mol))(factors).energy
    return nuclear_energy(task.system, mol) + trace_with_density([core] * len(factors), factors) + two_electron


def run(task: Task[RpaInputs], team: Team, folder: Path) -> StageFile:
    reference, integrals = hartree_fock_energy(task, team), Integrals.open(task)
    screening = Screening.open(task, integrals)
    algebra = Algebra.fitting(team, least_demand(Sizes(task)), "The RPA energy")
    correlation = correlation_energy(algebra, screening)
    error = abs(correlation) * relative_error(screening.contraction(task, algebra, integrals, folder)) * HARTREE
    energy = RpaEnergy(correlation=correlation * HARTREE, total=(reference + correlation) * HARTREE, error=error)
    warning = (
        f"The RPA correlation energy may be off by {error:.2f} eV, much of which cancels between like structures. "
        "Raise --points, or use --numerics exact."
    )
    meta = {"rpa": energy.model_dump(), "groups": algebra.groups, "warnings": [warning] * (error > LARGEST_ERROR)}
    return WorkFile(team, task.path(folder), task.fingerprint, {}).complete({}, meta)
