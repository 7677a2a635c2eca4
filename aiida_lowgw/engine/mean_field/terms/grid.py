"""The exchange-correlation matrix, on blocks of grid points that each see only the AOs near them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.dft import gen_grid, libxc, numint, radi
from scipy.spatial.distance import cdist

from ...basis.shells import Shells
from ...integrals.points import becke_cells
from ...integrals.tiling import even_blocks
from ...integrals.values import ao_values, padded, sum_over_derivatives, sum_over_functions
from ...linalg.algebra import Algebra, Piece
from ...linalg.matrix import Matrix, outer_square
from ...pyscf_internals import with_shells
from ...runtime.arrays import Array
from ...system import element_of
from ..cost import GRID_BLOCK

PATCH = 16  # blocks
FEW_ORBITALS = 1.2  # per AO, with their derivatives, below which the density is cheaper from them
PARTITION_REACH = 8.0  # bohr; atoms so much further away than the nearest have no say in Becke's weights


@dataclass(eq=False)
class Block:
    points: Array
    weights: Array
    shells: Array
    functions: Array
    owners: Array
    """The atom to whose share of space each point belongs."""


class LocalDensity(NamedTuple):
    """One channel's density matrix between some AOs, and their rows of its factor if that has few columns."""

    functions: Array
    matrix: Array
    factor: Array | None

    def on_grid(self, block: Block, ao: Array, with_tau: bool) -> Array:
        """ρ, and ∇ρ if `ao` has derivatives, and τ, as [variable, point]."""
        own = np.searchsorted(self.functions, block.functions)
        if self.factor is not None and len(ao) * self.factor.shape[1] < FEW_ORBITALS * len(own):
            left = right = self.factor[own].T @ ao
        else:
            left, right = ao, self.matrix[np.ix_(own, own)] @ ao[: len(ao) if with_tau else 1]
        parts = sum_over_functions(left, right[0])
        parts[1:] *= 2
        return np.vstack([parts, np.einsum("xup,xup->p", left[1:], right[1:]) / 2]) if with_tau else parts


class XcGrid:
    """PySCF's molecular grid of some `level`, spread over ranks.

    A rank fetches the density, and sends the potential, once for each patch of neighbouring blocks.
    """

    def __init__(self, algebra: Algebra, mol: gto.Mole, shells: Shells, xc: str, level: int, decay: float) -> None:
        """An AO is left out of a block where its effective Gaussian is below exp(−decay)."""
        self._algebra, self._mol, self._xc, self._numint, team = algebra, mol, xc, numint.NumInt(), algebra.team
        self._shells, self.level = shells, level
        self.kind: str = libxc.xc_type(xc)
        atomic = gen_grid.gen_atomic_grids(mol, {}, radi.treutler, level, gen_grid.nwchem_prune)
        grids, atoms = [atomic[mol.atom_symbol(a)] for a in range(mol.natm)], mol.atom_coords()
        points = np.concatenate([grid[0] + atom for grid, atom in zip(grids, atoms, strict=True)])
        volumes = np.concatenate([grid[1] for grid in grids])
        owners = np.repeat(np.arange(mol.natm), [len(grid[1]) for grid in grids])
        radii = np.sqrt(radi.BRAGG_RADII[[gto.charge(element_of(kind)) for kind in mol.elements]])
        reaches = np.sqrt(decay / shells.decay)

        def block(group: Array) -> Block:
            around = _atoms_around(points[group], atoms, reaches.max())
            distances, closest = cdist(atoms[around], points[group]), np.full(len(atoms), np.inf)
            near = around[(distances - distances.min(axis=0)).min(axis=1) < PARTITION_REACH]
            weights = volumes[group] * _becke_weights(points[group], owners[group], near, atoms, radii)
            used = np.abs(weights) > 1e-14
            closest[around] = distances[:, used].min(axis=1, initial=np.inf)
            own = np.flatnonzero(closest[shells.atoms] < reaches)
            kept = padded(points[group][used]) if used.any() else np.zeros((0, 3))
            weights, of_atoms = (np.pad(one[used], (0, len(kept) - used.sum())) for one in (weights, owners[group]))
            return Block(kept, weights, own, shells.functions_of(own), of_atoms)

        groups = list(even_blocks(points, GRID_BLOCK))
        length = 1 if algebra.group.size == 1 else int(np.clip(len(groups) // (PATCH * team.size), 1, PATCH))
        groups = [group for k, group in enumerate(groups) if k // length % team.size == team.rank]
        self.blocks = [block for block in team.map(block, groups) if len(block.shells)]
        self._patches = algebra.group.rounds(self.blocks, 1, length if algebra.group.size > 1 else np.inf)

    def patches(
        self, factors: Sequence[Matrix], matrices: Sequence[Matrix]
    ) -> Iterator[tuple[Sequence[Block], list[LocalDensity]]]:
        """This rank's blocks, with the densities F Fᵀ between the AOs that reach them."""
        for blocks in self._patches:
            own, densities = _functions_of(blocks), []
            for factor, matrix in zip(factors, matrices, strict=True):
                is_thin = factor.shape[1] < FEW_ORBITALS * len(own) / (1 if self.kind == "LDA" else 4)
                (rows,) = self._algebra.take(factor, [(own, slice(factor.shape[1] * is_thin))])
                densities.append(
                    LocalDensity(own, self._algebra.take(matrix, [(own, own)])[0], rows if is_thin else None)
                )
            yield blocks, densities

    def values(self, block: Block) -> Array:
        """The AOs, with the derivatives that the functional needs, as [derivative, AO, point]."""
        return ao_values(self._shells, block.shells, block.points, self.kind != "LDA")

    def second_derivatives(self, block: Block) -> Array:
        """Likewise, up to the second derivatives, in PySCF's order."""
        return with_shells(self._mol, block.shells).eval_gto("GTOval_sph_deriv2", block.points).transpose(0, 2, 1)

    def _variables(self, block: Block, ao: Array, densities: Sequence[LocalDensity]) -> Array:
        return np.array([density.on_grid(block, ao, self.kind == "MGGA") for density in densities])

    def variables(self, factors: Sequence[Matrix], matrices: Sequence[Matrix]) -> list[Array]:
        """For each of the `blocks`: (ρ, ∇ρ, τ) as [spin, variable, point]."""

        def sample(densities: list[LocalDensity], block: Block) -> Array:
            return self._variables(block, self.values(block), densities)

        team, patches = self._algebra.team, self.patches(factors, matrices)
        return [values for blocks, densities in patches for values in team.map(partial(sample, densities), blocks)]

    def weighted_potential(self, block: Block, ao: Array, densities: Sequence[LocalDensity]) -> tuple[float, Array]:
        """E_xc of a block, and its derivatives by (ρ, ∇ρ, τ) as [spin, variable, point]."""
        return self.derivatives(block, self._variables(block, ao, densities))

    def derivatives(self, block: Block, variables: Array) -> tuple[float, Array]:
        """The same, from those variables."""
        argument = variables[:, 0] if self.kind == "LDA" else variables
        argument = argument if len(variables) == 2 else argument[0]
        spin = len(variables) - 1
        energy, potential = self._numint.eval_xc_eff(self._xc, argument, deriv=1, xctype=self.kind, spin=spin)[:2]
        electrons = variables[:, 0].sum(axis=0) * block.weights
        return energy @ electrons, potential.reshape(variables.shape) * block.weights

    def pair_integrals(self, kernel: Callable[[Array], Array], factor: Matrix, left: Array, right: Array) -> Array:
        """∫ φ_i φ_a kernel(ρ) φ_j φ_b as [ia, jb], for a few orbitals i of `left` and a of `right`, and ρ of F Fᵀ."""

        def integrate(density: LocalDensity, block: Block) -> Array:
            ao = ao_values(self._shells, block.shells, block.points)
            first, second = (orbitals[block.functions].T @ ao[0] for orbitals in (left, right))
            pairs = (first[:, None] * second).reshape(-1, ao.shape[2])
            return pairs * (block.weights * kernel(np.abs(density.on_grid(block, ao, False)[0]))) @ pairs.T

        team, total = self._algebra.team, np.zeros((left.shape[1] * right.shape[1],) * 2)
        for blocks, (density,) in self.patches([factor], [outer_square(factor)]):
            total += sum(team.map(partial(integrate, density), blocks))
        return team.sum(total)

    def on_atoms(self, orbitals: Array) -> Array:
        """The share of |φ|² in each atom's cell, as [atom, orbital]."""

        def integrate(block: Block) -> tuple[Array, Array]:
            values = ao_values(self._shells, block.shells, block.points)[0].T @ orbitals[block.functions]
            atoms = np.unique(block.owners)
            return atoms, (atoms[:, None] == block.owners) * block.weights @ values**2

        team, total = self._algebra.team, np.zeros((self._mol.natm, orbitals.shape[1]))
        for atoms, part in team.map(integrate, self.blocks):
            total[atoms] += part
        total = team.sum(total)
        return total / total.sum(axis=0)

    def matrices(self, factors: Sequence[Matrix], matrices: Sequence[Matrix]) -> tuple[float, list[Matrix]]:
        """E_xc and v_xc, for the density `matrices` F Fᵀ of both spins or of each."""
        return self._integrated(self.weighted_potential, len(factors), self.patches(factors, matrices))

    def matrices_of(self, potentials: dict[Block, tuple[float, Array]], spins: int) -> tuple[float, list[Matrix]]:
        """The same, from what `derivatives` gives for each block."""
        return self._integrated(lambda block, *_: potentials[block], spins, self.patches([], []))

    def _integrated(
        self,
        potential_of: Callable[[Block, Array, list[LocalDensity]], tuple[float, Array]],
        spins: int,
        patches: Iterator[tuple[Sequence[Block], list[LocalDensity]]],
    ) -> tuple[float, list[Matrix]]:
        def integrate(densities: list[LocalDensity], block: Block) -> tuple[float, list[Array]]:
            ao = self.values(block)
            energy, potentials = potential_of(block, ao, densities)
            halves = []
            for potential in potentials.copy():
                potential[0] /= 2
                half = ao[0] @ sum_over_derivatives(ao, potential[: len(ao)]).T
                if self.kind == "MGGA":
                    half += sum(slope @ (slope * potential[4]).T for slope in ao[1:]) / 4
                halves.append(half)
            return energy, halves

        algebra, total = self._algebra, np.zeros(1)
        results = [algebra.zeros((self._shells.size,) * 2) for _ in range(spins)]
        for blocks, densities in patches:
            own = _functions_of(blocks)
            sums = np.zeros((len(results), len(own), len(own)))
            for block, (energy, halves) in zip(
                blocks, algebra.team.map(partial(integrate, densities), blocks), strict=True
            ):
                total += energy
                places = np.searchsorted(own, block.functions)
                flat = (places[:, None] * len(own) + places).ravel()
                for part, half in zip(sums, halves, strict=True):
                    np.add.at(part.reshape(-1), flat, half.ravel())
            algebra.add(results, [Piece(own, own, part, spin) for spin, part in enumerate(sums)])
        return float(algebra.team.sum(total)[0]), [half + half.T for half in map(algebra.complete, results)]


def _functions_of(blocks: Sequence[Block]) -> Array:
    return np.unique(np.concatenate([np.zeros(0, int), *(block.functions for block in blocks)]))


def _atoms_around(points: Array, atoms: Array, reach: float) -> Array:
    """All that may be within `reach` of a point, or have a say in its weight; the nearest first."""
    middle = points.mean(axis=0, keepdims=True)
    radius, distances = cdist(middle, points).max(), cdist(middle, atoms)[0]
    around = np.flatnonzero(distances < radius + max(reach, distances.min() + radius + PARTITION_REACH))
    return around[np.argsort(distances[around], kind="stable")]


def _becke_weights(points: Array, owners: Array, near: Array, atoms: Array, radii: Array) -> Array:
    """The share of each point's own atom, by Becke's cells with Treutler's size adjustment."""
    ratio = radii[near, None] / radii[near]
    cells = becke_cells(points, atoms[near], np.clip((ratio.T - ratio) / 4, -0.5, 0.5))
    return (cells * (near[:, None] == owners)).sum(axis=0) / cells.sum(axis=0)
