"""Groups of atoms and of points, and the sums over a sparse Y, against dense formulas."""

import numpy as np
import pytest

from aiida_lowgw.engine.basis.shells import Shells
from aiida_lowgw.engine.errors import InputError
from aiida_lowgw.engine.integrals.tiling import even_blocks
from aiida_lowgw.engine.linalg.algebra import Algebra
from aiida_lowgw.engine.linalg.stored import Spool
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.screening.bubbles import GreenBlocks, polarizability
from aiida_lowgw.engine.screening.contraction import Propagator
from aiida_lowgw.engine.screening.dielectric import screen_with_lower
from aiida_lowgw.engine.screening.far_orbitals import FarOrbitals
from aiida_lowgw.engine.screening.subspace import regression
from aiida_lowgw.engine.separable.clusters import clusters
from aiida_lowgw.engine.separable.sparse_y import SparseY

CUBE = np.indices((3, 3, 3)).reshape(3, -1).T.astype(float)
BLOCKS, HEIGHT, SIZE, TIME = 11, 7, 30, 0.7


def test_clusters_cut_no_molecule_of_a_symmetric_lattice():
    atoms = (30 * CUBE[:, None] + np.eye(3)).reshape(-1, 3)
    groups = clusters(Shells.point_charges(atoms), 8)
    assert sorted(np.concatenate(groups)) == list(range(len(atoms)))
    assert all(set(np.unique(group // 3, return_counts=True)[1]) == {3} for group in groups)
    assert 6 <= len(groups) <= 12


def test_blocks_are_even_although_points_tie():
    blocks = list(even_blocks(points := np.repeat(CUBE, 5, axis=0), 20))
    assert sorted(np.concatenate(blocks)) == list(range(len(points)))
    assert {len(block) for block in blocks} <= {19, 20}


@pytest.fixture(params=[(1, []), (2, [10, 20])], ids=["one thread", "two, and regions"])
def form(request, tmp_path):
    """A banded Y, whose blocks wait on disk; two G; and both as dense matrices."""
    threads, starts = request.param
    algebra, random = Algebra(Team(Resources(threads=threads)), 1), np.random.default_rng(0)
    algebra.team.limit_threads()
    y, dense = SparseY(algebra, SIZE, starts, Spool(algebra.team, tmp_path, np.inf)), np.zeros((BLOCKS, HEIGHT, SIZE))
    for block in range(BLOCKS):
        columns = 2 * block + np.array([0, 1, 2, 6, 7])
        dense[block][:, columns] = random.standard_normal((HEIGHT, len(columns)))
        dense[block][::2, 10:20] = 0
        y.append(columns, dense[block][:, columns].T.copy())
    greens = [Propagator(None, np.linspace(0.1, 2, count)) for count in (4, 9)]
    values = [random.standard_normal((BLOCKS, HEIGHT, len(green.distances))) for green in greens]
    whole = [own.reshape(BLOCKS * HEIGHT, -1) for own in values]
    between = [own * np.exp(-green.distances * TIME) @ own.T for own, green in zip(whole, greens, strict=True)]
    blocks = GreenBlocks(algebra, greens, [list(own) for own in zip(*values, strict=True)], 0.0, [], [])
    return blocks, y, dense.reshape(-1, SIZE), between


def test_the_polarizability(form):
    blocks, y, dense, (occupied, empty) = form
    chi = polarizability(blocks, y, [(TIME, 1.0)], range(BLOCKS), -2.0)
    assert np.allclose(chi, -2 * dense.T @ (occupied * empty) @ dense)


def test_both_orders_of_the_far_sum(form, tmp_path):
    (blocks, y, dense, greens), random = form, np.random.default_rng(1)
    levels, w = random.standard_normal((BLOCKS * HEIGHT, 3)), random.standard_normal((SIZE, SIZE))
    w += w.T
    expected = [-np.einsum("rn,rs,sn->n", levels, green * (dense @ w @ dense.T), levels) for green in greens]
    far = FarOrbitals(blocks, np.split(levels, BLOCKS), y)
    assert np.allclose(far.in_space(TIME, w), expected)
    assert np.allclose(far.by_pairs(lambda rows: rows, Spool(blocks.algebra.team, tmp_path, 0))(TIME, w), expected)


def test_the_inverse_dielectric_matrix_in_a_space_that_is_not_orthonormal():
    random, size = np.random.default_rng(2), 600  # several panels
    factor = np.eye(size) + np.triu(random.standard_normal((size, size))) / size**0.5 / 4
    screen = screen_with_lower(factor.copy())
    for rows in random.standard_normal((2, 50, size)):
        expected = np.linalg.inv(np.eye(size) + factor.T @ rows.T @ rows @ factor) - np.eye(size)
        assert np.allclose(np.triu(screen(-np.triu(rows.T @ rows))), np.triu(expected))


def test_the_regression_outlasts_a_response_that_is_a_little_negative():
    algebra, regions, kept = Algebra(Team(Resources(threads=1)), 1), np.split(np.arange(4), 2), [np.eye(2)[:1]] * 2
    chi = np.kron([[1, 1.001], [1.001, 1]], [[1, 0.5], [0.5, 0.25]])
    rows = regression(algebra, chi.copy(), regions, kept, np.float64)
    assert rows[:, ::2] == pytest.approx(np.eye(2))
    assert rows.sum(axis=0) == pytest.approx([1, 0.5, 1, 0.5], abs=0.01)
    with pytest.raises(InputError, match="Lower --filter"):
        regression(algebra, -chi, regions, kept, np.float64)
