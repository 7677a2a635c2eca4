"""The gradient of a local functional with D3, for some atoms only, which is what makes it cheap."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from dftd3.interface import DispersionModel, ZeroDampingParam
from pyscf import gto
from pyscf.grad import rhf

from ...linalg.matrix import outer_square
from ...runtime.arrays import Array
from ...runtime.team import Team
from ...system import System
from ...task import Task
from ..determinant import canonical_orbitals
from ..scf import Converged
from ..terms.coulomb import Fitted
from ..terms.grid import Block, LocalDensity

SECOND_DERIVATIVES = np.array([[4, 5, 6], [5, 7, 8], [6, 8, 9]])  # where PySCF puts xx, xy, …


def _xc_gradient(team: Team, scf: Converged, atoms: list[int]) -> Array:
    """The derivative of E_xc by the centres of the AOs of `atoms`, on a fixed grid; this rank's share."""
    grid, factors, total = scf.potential.grid, scf.factors, np.zeros((scf.mol.natm, 3))
    assert grid is not None
    shell_atoms = np.array([scf.mol.bas_atom(shell) for shell in range(scf.mol.nbas)])
    function_atoms = np.repeat(shell_atoms, np.diff(scf.mol.ao_loc_nr()))

    def block_gradient(densities: list[LocalDensity], block: Block) -> Array:
        result, own = np.zeros((scf.mol.natm, 3)), block.functions[np.isin(function_atoms[block.functions], atoms)]
        if not len(own):
            return result
        ao = grid.values(block)
        moved = grid.second_derivatives(replace(block, shells=block.shells[np.isin(shell_atoms[block.shells], atoms)]))
        for density, potential in zip(densities, grid.weighted_potential(block, ao, densities)[1], strict=True):
            places = (np.searchsorted(density.functions, functions) for functions in (own, block.functions))
            contracted = density.matrix[np.ix_(*places)] @ ao
            parts = np.einsum("xup,up->ux", moved[1:4], np.einsum("xup,xp->up", contracted, potential))
            for row, slope in zip(SECOND_DERIVATIVES, potential[1:], strict=False):
                parts += np.einsum("xup,up->ux", moved[row], contracted[0] * slope)
            np.add.at(result, function_atoms[own], -2 * parts)
        return result

    for blocks, densities in grid.patches(factors, [outer_square(factor) for factor in factors]):
        total += sum(team.map(partial(block_gradient, densities), blocks))
    return total


def _core_gradient(mol: gto.Mole, atom: int, density: Array, weighted: Array) -> Array:
    """Of the one-electron energy and the overlap."""
    first, last, start, stop = mol.aoslice_by_atom()[atom]

    def by_centre(name: str, matrix: Array) -> Array:
        return 2 * np.einsum("xuv,uv->x", mol.intor(name, shls_slice=(first, last, 0, mol.nbas)), matrix[start:stop])

    with (own := mol.copy()).with_rinv_at_nucleus(atom):
        nucleus = np.zeros(3)
        for begin, end, top, bottom in mol.aoslice_by_atom():  # all rows at once would be three whole matrices
            rows = own.intor("int1e_iprinv", shls_slice=(begin, end, 0, mol.nbas))
            nucleus += 2 * mol.atom_charge(atom) * np.einsum("xuv,uv->x", rows, density[top:bottom])
            if mol.atom_nelec_core(atom):
                rows = own.intor("ECPscalar_iprinv", shls_slice=(begin, end, 0, mol.nbas))
                nucleus -= 2 * np.einsum("xuv,uv->x", rows, density[top:bottom])
    names = ["int1e_ipkin", "int1e_ipnuc"] + ["ECPscalar_ipnuc"] * bool(mol.has_ecp())
    return by_centre("int1e_ipovlp", weighted) - sum(by_centre(name, density) for name in names) - nucleus


def _solvent_gradient(system: System, mol: gto.Mole, density: Array) -> Array:
    """By PySCF, whose cavity we use."""
    from pyscf.solvent.pcm import PCM

    assert system.solvent is not None
    model = PCM(mol)
    model.eps, model.radii_table = system.solvent.static, {gto.charge(k): r for k, r in system.solvent.radii.items()}
    return model.grad(density)


def energy_and_gradient(task: Task, team: Team, scf: Converged, atoms: list[int]) -> tuple[float, Array]:
    mol, fitted, density = scf.mol, scf.potential.setup.coulomb, sum(outer_square(factor) for factor in scf.factors)
    assert isinstance(fitted, Fitted)
    channels = list(zip(*canonical_orbitals(scf.state), task.system.electrons, strict=False))
    weighted = 2 / len(channels) * sum(c[:, :n] * e[:n] @ c[:, :n].T for e, c, n in channels)
    whole = [scf.state.space.algebra.whole(matrix) for matrix in (density, weighted)]
    gradient, own = _xc_gradient(team, scf, atoms), team.share(atoms)
    for atom, part in zip(own, team.map(lambda atom: _core_gradient(mol, atom, *whole), own), strict=True):
        gradient[atom] += part
    numbers = np.array([gto.charge(element) for element in mol.elements])
    d3 = DispersionModel(numbers, mol.atom_coords()).get_dispersion(
        ZeroDampingParam(method=task.settings.xc), grad=True
    )
    team.sum(gradient)[atoms] += (rhf.grad_nuc(mol) + d3["gradient"])[atoms] + fitted.gradient(density, atoms)
    if task.system.solvent:
        gradient[atoms] += _solvent_gradient(task.system, mol, whole[0])[atoms]
    return scf.state.energy + float(d3["energy"]), gradient
