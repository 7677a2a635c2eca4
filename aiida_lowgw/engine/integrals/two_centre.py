"""M and V of the RI basis, and the factor U in which later stages use them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from ..basis.shells import Shells
from ..linalg.triangles import pivoted_cholesky
from ..runtime.arrays import Array
from .kernel import Kernel, Metric
from .tiling import Tiling

DEPENDENT = 1e-10  # an RI function is dropped if the others span it to this share of its norm


def two_centre_rows(aux: Tiling, metric: Metric, tile: int) -> Array:
    """(P|Q) for P in one tile and Q from that tile on: its rows of the upper triangle."""
    shells, kernel = aux.shell_range(tile), Kernel(aux.shells, Shells.unit(), aux.shells, metric)
    return kernel.block(shells, range(1), np.arange(shells.start, len(aux.shells)))[:, :, 0].T


def screening_factor(metric: Array, coulomb: Array) -> tuple[Array, int]:
    """The upper triangular U with UᵀU = Ṽ = M⁻¹ V M⁻¹, and how many RI functions were dropped.

    U is the paper's Lᵀ M⁻¹, with V = L Lᵀ, up to a rotation that makes it triangular and so halves
    the cost of using it. Dropped functions get zero rows and columns. M and V are destroyed.
    """
    size = len(metric)
    kept, factor = pivoted_cholesky(metric, DEPENDENT)
    work = np.empty((len(kept),) * 2, order="F")
    for column, function in zip(work.T, kept, strict=True):
        column[:] = coulomb[np.minimum(function, kept), np.maximum(function, kept)]
    work, info = lapack.dpotrf(work, overwrite_a=1)
    if info:
        raise np.linalg.LinAlgError("the Coulomb matrix of the RI basis is not positive definite")
    for transposed in (1, 0):
        work = blas.dtrsm(1.0, factor, work, side=1, lower=1, trans_a=transposed, overwrite_b=1)
    ordered = np.take(work.T, np.argsort(kept), axis=0, out=factor.T, mode="clip").T
    triangle = lapack.dgeqrf(ordered, lwork=128 * size, overwrite_a=1)[0]
    kept, coulomb[:] = np.sort(kept), 0.0
    for row, function in enumerate(kept):
        coulomb[function, kept[row:]] = triangle[row, row:]
    return coulomb, size - len(kept)
