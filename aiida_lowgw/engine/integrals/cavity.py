"""The surface of a solvent's cavity, on which Gaussian charges make its reaction potential (C-PCM).

With B the potentials at those charges and S their Coulomb matrix, a dielectric constant ε adds
v_reac = −(1 − 1/ε) Bᵀ S⁻¹ B to the Coulomb interaction.
"""

from __future__ import annotations

import numpy as np

from ..basis.shells import Shells
from ..linalg.algebra import Algebra, Piece
from ..linalg.matrix import Matrix, add_to_diagonal, cholesky, divide
from ..runtime.arrays import Array
from ..system import System
from .kernel import Kernel, Metric
from .tiling import COMPACT_AUX_TILE, Tiling
from .two_centre import two_centre_matrix

EXPOSED, BULK = 0.4, 25  # the share of an atom's points that is not buried; from so many atoms on, it falls as N^(−1/3)
BURIED = 1e-7  # a point whose switching function is lower can take only that share of its charge


def expected_points(system: System) -> float:
    """For the plan."""
    atoms = len(system.kinds)
    return system.solvent.points * atoms * EXPOSED * min(1.0, BULK / atoms) ** (1 / 3) if system.solvent else 0.0


def strength(permittivity: float) -> float:
    return 1 - 1 / permittivity


class Cavity:
    def __init__(self, algebra: Algebra, system: System, points: int | None = None) -> None:
        """PySCF's surface, with the solvent's own number of `points` on each atom unless another is given."""
        from pyscf import gto  # PySCF is slow to import
        from pyscf.solvent.pcm import gen_surface

        solvent = system.solvent
        assert solvent is not None
        atoms = [
            (kind, place) for kind, place in zip(system.kinds, system.coordinates, strict=True) if gto.charge(kind)
        ]
        spheres = gto.M(atom=atoms, unit="bohr", basis=[[0, [1.0, 1.0]]], spin=None, verbose=0)
        radii = {gto.charge(kind): solvent.radii[kind] for kind, _ in atoms}
        surface = gen_surface(spheres, points or solvent.points, radii)
        kept = surface["switch_fun"] > BURIED
        places, sharpness, switching = (surface[key][kept] for key in ("grid_coords", "charge_exp", "switch_fun"))
        self._algebra, self.tiling = (
            algebra,
            Tiling.build(Shells.point_charges(places, sharpness**2), COMPACT_AUX_TILE, 0),
        )
        algebra.team.room(algebra.share(len(places) ** 2), "The solvent's cavity")
        # A point that is partly buried has a higher energy of its own, and so takes less charge.
        own_energy = (sharpness * np.sqrt(2 / np.pi) * (1 / switching - 1))[self.shells.order]
        self.factor = cholesky(add_to_diagonal(two_centre_matrix(algebra, self.tiling, Metric()), own_energy))
        """The upper triangular F with FᵀF = S."""

    @property
    def shells(self) -> Shells:
        return self.tiling.shells

    def of_nuclei(self, positions: Array, charges: Array) -> Array:
        """Their potential at each point."""
        kernel = Kernel(self.shells, Shells.unit(), Shells.point_charges(positions), Metric())
        return kernel.potential(range(len(self.shells)), range(1), charges.astype(float)).ravel()

    def response(self, aux: Tiling) -> Matrix:
        """F⁻ᵀ B of some functions, as [point, function]: its square is Bᵀ S⁻¹ B."""
        algebra, tiling, kernel = self._algebra, self.tiling, Kernel(self.shells, Shells.unit(), aux.shells, Metric())
        algebra.team.room(algebra.share(self.shells.size * aux.shells.size), "The solvent's response")

        def rows(tile: int) -> Piece:
            values = kernel.block(tiling.shell_range(tile), range(1), np.arange(len(aux.shells)))[:, :, 0].T
            return Piece(tiling.slices[tile], slice(aux.shells.size), values)

        tiles, shape = algebra.team.share(range(len(tiling))), (self.shells.size, aux.shells.size)
        potentials = algebra.assemble(shape, rows, tiles, tiling.sizes[tiles] * shape[1])
        return divide(potentials, self.factor, on_left=True, transposed=True)
