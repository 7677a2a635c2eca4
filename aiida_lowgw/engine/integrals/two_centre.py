"""M and V of the RI basis, and the factor U in which later stages use them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..basis.shells import Shells
from ..linalg.algebra import Algebra, Piece
from ..linalg.matrix import Matrix, cholesky, congruence, damped_cholesky, invert_triangular
from ..linalg.triangles import multiply_upper, reversed_cholesky
from .kernel import Kernel, Metric
from .tiling import Tiling


def two_centre_matrix(algebra: Algebra, aux: Tiling, metric: Metric) -> Matrix:
    """The upper triangle of (P|Q)."""
    kernel, sizes = Kernel(aux.shells, Shells.unit(), aux.shells, metric), aux.panels.sizes()

    def rows(tile: int) -> Piece:
        shells = aux.shell_range(tile)
        values = kernel.block(shells, range(1), np.arange(shells.start, len(aux.shells)))[:, :, 0].T
        return Piece(aux.slices[tile], aux.panels.columns(tile), values)

    tiles = algebra.team.share(range(len(aux)), sizes)
    return algebra.assemble(aux.panels.shape, rows, tiles, sizes[tiles])


def metric_factor(algebra: Algebra, aux: Tiling, metric: Metric) -> tuple[Matrix, int]:
    """The upper triangular F with FᵀF = (P|Q), and how many functions depend on the others."""
    return damped_cholesky(lambda: two_centre_matrix(algebra, aux, metric))


def screening_factor(
    algebra: Algebra, aux: Tiling, metric: Metric, screened: Callable[[Matrix], Matrix] = lambda bare: bare
) -> tuple[Matrix, int]:
    """The upper triangular U with UᵀU = Ṽ = M⁻¹ V M⁻¹, and how many RI functions depend on the others.

    U is the paper's Lᵀ M⁻¹, with V = L Lᵀ, up to a rotation that makes it triangular and so halves the cost of
    using it. In a solvent, V is `screened` first.

    With M⁻¹ = GᵀG and G V Gᵀ = CᵀC, it is C G. No matrix on the way has the squared condition of M.
    """
    factor, dependent = damped_cholesky(
        lambda: two_centre_matrix(algebra, aux, metric), factorise=partial(reversed_cholesky, algebra)
    )
    inverse = invert_triangular(factor)
    coulomb, _ = damped_cholesky(
        lambda: screened(two_centre_matrix(algebra, aux, Metric())),
        factorise=lambda bare: cholesky(congruence(bare, inverse)),
    )
    return multiply_upper(coulomb, inverse), dependent
