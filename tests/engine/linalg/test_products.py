"""The products that call BLAS directly, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_lowgw.engine.linalg.matrix import add_transpose, congruence, product

VIEWS = {
    "whole": lambda make, rows, columns: make(rows, columns),
    "part": lambda make, rows, columns: make(rows + 2, columns + 3)[1:-1, 2:-1],
    "transposed part": lambda make, rows, columns: make(columns, rows + 1)[:, 1:].T,
    "every other": lambda make, rows, columns: make(2 * rows, 2 * columns)[::2, ::2],
    "reversed": lambda make, rows, columns: make(rows, columns)[::-1],
    "broadcast": lambda make, rows, columns: np.broadcast_to(make(1, columns), (rows, columns)),
}
SIZES, KINDS = st.integers(0, 4), st.sampled_from(list(VIEWS))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(SIZES, SIZES, SIZES, KINDS, KINDS, st.sampled_from([np.float32, np.float64]))
def test_a_product_of_any_views_is_added_to_a_part_alone(rows, depth, columns, first, second, precision):
    random = np.random.default_rng(0)

    def make(*shape):
        return random.integers(-9, 9, shape).astype(precision)

    left, right = VIEWS[first](make, rows, depth), VIEWS[second](make, depth, columns)
    total = make(rows + 2, columns + 2)
    expected = total + np.pad(left @ right, 1)
    product(left, right, add_to=total[1:-1, 1:-1])
    assert np.array_equal(total, expected)
    assert np.array_equal(product(left, right), left @ right)


@pytest.mark.parametrize("target", [np.zeros((2, 4)), np.zeros((2, 3), np.float32), np.zeros((3, 2)).T])
def test_a_target_that_blas_would_overrun_is_refused(target):
    with pytest.raises(ValueError, match="cannot add"):
        product(np.ones((2, 5)), np.ones((5, 3)), add_to=target)


def test_symmetric_matrices_of_several_panels():
    square = np.random.default_rng(0).standard_normal((600, 600))
    symmetric, triangle = add_transpose(square.copy()), np.triu(square)
    assert np.array_equal(symmetric, square + square.T)
    expected = triangle @ symmetric @ triangle.T
    assert np.allclose(np.triu(congruence(np.triu(symmetric), triangle)), np.triu(expected))
