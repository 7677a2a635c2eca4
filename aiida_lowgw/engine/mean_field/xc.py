"""The exchange-correlation matrix, on blocks of grid points that each see only the AOs near them."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pyscf import gto
from pyscf.dft import gen_grid, numint, radi
from scipy.spatial.distance import cdist

from ..basis.shells import Shells, concatenated_ranges
from ..integrals.tiling import bisect
from ..runtime.arrays import Array
from ..runtime.team import Team
from ..system import element_of

BLOCK = 768
AO_DECAY = 15.0  # an AO is left out of a block where exp(−a r²) is below exp(−AO_DECAY)
PARTITION_REACH = 8.0  # bohr; atoms so much further away than the nearest have no say in Becke's weights


@dataclass
class Block:
    points: Array
    weights: Array
    shells: Array
    functions: Array
    values: Array | None = None


class XcGrid:
    """PySCF's molecular grid of some `level`, spread over ranks. AO values are cached in `cache` doubles."""

    def __init__(self, team: Team, mol: gto.Mole, shells: Shells, xc: str, level: int, cache: float) -> None:
        self._team, self._mol, self._xc, self._numint = team, mol, xc, numint.NumInt()
        self.kind: str = self._numint._xc_type(xc)
        atomic = gen_grid.gen_atomic_grids(mol, {}, radi.treutler, level, gen_grid.nwchem_prune)
        grids, atoms = [atomic[mol.atom_symbol(a)] for a in range(mol.natm)], mol.atom_coords()
        points = np.concatenate([grid[0] + atom for grid, atom in zip(grids, atoms, strict=True)])
        volumes = np.concatenate([grid[1] for grid in grids])
        owners = np.repeat(np.arange(mol.natm), [len(grid[1]) for grid in grids])
        radii = np.sqrt(radi.BRAGG_RADII[[gto.charge(element_of(kind)) for kind in mol.elements]])

        def block(group: Array) -> Block:
            distances = cdist(points[group], atoms)
            near = np.flatnonzero((distances.T - distances.min(axis=1)).min(axis=1) < PARTITION_REACH)
            weights = volumes[group] * _becke_weights(points[group], owners[group], near, atoms, radii)
            used = np.abs(weights) > 1e-14
            closest = distances[used].min(axis=0, initial=np.inf)[shells.atoms]
            own = np.flatnonzero(shells.decay * closest**2 < AO_DECAY)
            return Block(
                points[group][used], weights[used], own, concatenated_ranges(shells.offsets[own], shells.sizes[own])
            )

        groups = list(bisect(points, np.ones(len(points)), BLOCK))[team.rank :: team.size]
        self.blocks = [block for block in team.map(block, groups) if len(block.shells)]
        sizes = [(1 if self.kind == "LDA" else 4) * len(b.weights) * len(b.functions) for b in self.blocks]
        self._cached = int(np.searchsorted(np.cumsum(sizes), cache))

    def ao_values(self, block: Block, derivatives: int) -> Array:
        """[derivative, AO, point]"""
        part = self._mol.copy(deep=False)
        part._bas = self._mol._bas[block.shells]
        values = part.eval_gto(f"GTOval_sph_deriv{derivatives}", block.points)
        return values.reshape(-1, *values.shape[-2:]).transpose(0, 2, 1)

    def weighted_potential(self, block: Block, ao: Array, factors: Sequence[Array]) -> tuple[float, Array]:
        """E_xc of a block, and its derivatives by (ρ, ∇ρ, τ) as [spin, variable, point]."""
        rho, slopes = [], ao[: 1 if self.kind == "LDA" else 4]
        for factor in (f[block.functions] for f in factors):
            if 4 * factor.shape[1] < 1.2 * len(factor) or self.kind == "MGGA":
                orbitals = factor.T @ slopes
                parts = np.einsum("xip,ip->xp", orbitals, orbitals[0])
            else:
                parts = np.einsum("xup,up->xp", slopes, factor @ factor.T @ ao[0])
            parts[1:] *= 2
            if self.kind == "MGGA":
                parts = np.vstack([parts, np.einsum("xip,xip->p", orbitals[1:], orbitals[1:]) / 2])
            rho.append(parts)
        variables = np.array(rho)
        argument = variables[:, 0] if self.kind == "LDA" else variables
        argument = argument if len(rho) == 2 else argument[0]
        spin = len(rho) - 1
        energy, potential = self._numint.eval_xc_eff(self._xc, argument, deriv=1, xctype=self.kind, spin=spin)[:2]
        electrons = variables[:, 0].sum(axis=0) * block.weights
        return energy @ electrons, potential.reshape(variables.shape) * block.weights

    def pair_integrals(self, kernel: Callable[[Array], Array], factor: Array, left: Array, right: Array) -> Array:
        """∫ φ_i φ_a kernel(ρ) φ_j φ_b as [ia, jb], for a few orbitals i of `left` and a of `right`, and ρ of F Fᵀ."""

        def integrate(block: Block) -> Array:
            ao = (self.ao_values(block, 0) if block.values is None else block.values)[0]
            every, first, second = (orbitals[block.functions].T @ ao for orbitals in (factor, left, right))
            pairs = (first[:, None] * second).reshape(-1, ao.shape[1])
            return pairs * (block.weights * kernel(np.einsum("ip,ip->p", every, every))) @ pairs.T

        size = left.shape[1] * right.shape[1]
        return self._team.sum(sum(self._team.map(integrate, self.blocks), np.zeros((size, size))))

    def matrices(self, factors: Sequence[Array]) -> tuple[float, Array]:
        """E_xc and v_xc, for the density matrix F Fᵀ of both spins or of each."""

        def integrate(index: int) -> tuple[float, list[Array]]:
            block = self.blocks[index]
            ao = self.ao_values(block, int(self.kind != "LDA")) if block.values is None else block.values
            if index < self._cached:
                block.values = ao
            energy, potentials = self.weighted_potential(block, ao, factors)
            halves = []
            for potential in potentials:
                potential[0] /= 2
                half = ao[0] @ np.einsum("xup,xp->up", ao, potential[: len(ao)]).T
                if self.kind == "MGGA":
                    half += sum(slope @ (slope * potential[4]).T for slope in ao[1:]) / 4
                halves.append(half)
            return energy, halves

        total, result = np.zeros(1), np.zeros((len(factors), self._mol.nao, self._mol.nao))
        for block, (energy, halves) in zip(
            self.blocks, self._team.map(integrate, range(len(self.blocks))), strict=True
        ):
            total += energy
            flat = (block.functions[:, None] * result.shape[1] + block.functions).ravel()
            for matrix, half in zip(result, halves, strict=True):
                np.add.at(matrix.reshape(-1), flat, half.ravel())
        return float(self._team.sum(total)[0]), self._team.sum(result + result.transpose(0, 2, 1))


def _becke_weights(points: Array, owners: Array, near: Array, atoms: Array, radii: Array) -> Array:
    """The share of each point's own atom, by Becke's cells with Treutler's size adjustment."""
    ratio = radii[near, None] / radii[near]
    arrays = cells, *_ = (
        np.empty((len(near), len(points))),
        np.asfortranarray(points),
        np.ascontiguousarray(atoms[near]),
        np.clip((ratio.T - ratio) / 4, -0.5, 0.5),
    )
    gen_grid.libdft.VXCgen_grid(*(ctypes.c_void_p(a.ctypes.data) for a in arrays), len(near), len(points))
    return (cells * (near[:, None] == owners)).sum(axis=0) / cells.sum(axis=0)
