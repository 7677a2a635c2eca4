"""From χ⁰(iω) to ε⁻¹(iω) − 1, in the upper triangle."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..linalg.matrix import (
    Matrix,
    add_gram,
    add_to_diagonal,
    cholesky,
    congruence,
    invert_triangular,
    own_part,
    upper_square,
)
from ..linalg.triangles import divide_upper

Screen = Callable[[Matrix], Matrix]
"""It destroys χ⁰, and may use the memory of its last result again."""


def _factor_of(epsilon: Matrix) -> Matrix:
    try:
        return cholesky(epsilon)
    except np.linalg.LinAlgError:
        raise InputError(
            "The dielectric matrix is not positive: the grid or the integral filter is too coarse for "
            "this system. Raise --points or --cutoff, or lower --filter."
        ) from None


def screen_with_upper(factor: Matrix | None) -> Screen:
    """For ε = 1 − U χ⁰ Uᵀ. Without a `factor`, U is 1."""

    def screen(chi: Matrix) -> Matrix:
        epsilon = chi if factor is None else congruence(chi, factor)
        epsilon *= -1.0
        return add_to_diagonal(upper_square(invert_triangular(_factor_of(add_to_diagonal(epsilon, 1.0)))), -1.0)

    return screen


def screen_with_lower(factor: Matrix) -> Screen:
    """For ε = 1 − Fᵀ χ⁰ F, from the upper triangular F, which is destroyed. It takes half the work.

    With K = F⁻¹ and KᵀK − χ⁰ = CᵀC, ε⁻¹ is E Eᵀ for the triangular E = K C⁻¹.
    """
    inverse = invert_triangular(factor)
    metric, result = add_gram(0 * inverse, inverse), inverse.copy()

    def screen(chi: Matrix) -> Matrix:
        own_part(result)[2][:] = own_part(inverse)[2]
        chi *= -1.0
        chi += metric
        return add_to_diagonal(upper_square(divide_upper(result, _factor_of(chi))), -1.0)

    return screen
