"""Every operation of the matrix type against NumPy. test_matrices.py starts it on several ranks."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.testing import assert_allclose

from aiida_lowgw.engine.linalg import matrix as la
from aiida_lowgw.engine.linalg import triangles
from aiida_lowgw.engine.linalg.algebra import Algebra, Piece
from aiida_lowgw.engine.linalg.stored import MatrixStack, Panels, Spool
from aiida_lowgw.engine.runtime.resources import Resources
from aiida_lowgw.engine.runtime.storage import WorkFile
from aiida_lowgw.engine.runtime.team import Team
from aiida_lowgw.engine.runtime.windows import in_memory

SIZE, triangles.PANEL = 29, 6
random = np.random.default_rng(1)
WIDE, TALL = random.standard_normal((11, SIZE)), random.standard_normal((40, SIZE))
POSITIVE = TALL.T @ TALL
UPPER = np.linalg.cholesky(POSITIVE).T


def check_operations(algebra):
    def new(array):
        return algebra.distributed(array.copy())

    def same(matrix, expected, tolerance=1e-9):
        assert_allclose(algebra.whole(matrix), expected, atol=tolerance)

    wide, tall, triangle, half = new(WIDE), new(TALL), new(UPPER), np.triu(POSITIVE)
    same(2 * wide[2:9, 3:] @ tall[5:, 3:].T - 1, 2 * WIDE[2:9, 3:] @ TALL[5:, 3:].T - 1)
    same(WIDE[:, :1] * wide / np.exp(WIDE[0]), WIDE[:, :1] * WIDE / np.exp(WIDE[0]))
    same(wide[:, :0] @ tall[:, :0].T, np.zeros((11, 40)))
    same(wide.astype(np.float32) @ tall.astype(np.float32).T, WIDE @ TALL.T, 1e-4)
    la.product(wide, triangle, add_to=(total := new(TALL))[7:18])
    same(total[7:18], TALL[7:18] + WIDE @ UPPER)
    same(la.mirror(la.add_gram(la.add_gram(new(half), tall[:, :], -2), new(TALL.T).T, 3)), 2 * POSITIVE)
    same(la.outer_square(tall.T), POSITIVE)
    same(la.symmetric_product(wide, new(half)), WIDE @ POSITIVE)
    same(la.cholesky(new(half)), UPPER)
    same(la.row_factor(new(TALL.T)), UPPER)
    same(la.mirror(la.upper_square(new(UPPER))), UPPER @ UPPER.T)
    same(triangles.reversed_cholesky(algebra, new(np.triu(UPPER @ UPPER.T))), UPPER)
    same(triangles.multiply_upper(new(half), triangle), half @ UPPER)
    same(triangles.divide_upper(new(half), triangle), half @ np.linalg.inv(UPPER))
    same(la.invert_triangular(new(UPPER)), np.linalg.inv(UPPER))
    same(la.mirror(la.congruence(new(half), triangle)), UPPER @ POSITIVE @ UPPER.T)
    same(la.multiply(new(WIDE), triangle, transposed=True), WIDE @ UPPER.T)
    same(la.solve_positive(new(WIDE), triangle), WIDE @ np.linalg.inv(POSITIVE))
    same(la.solve_positive(new(WIDE.T), triangle, on_left=True), np.linalg.solve(POSITIVE, WIDE.T))
    same(la.quadratic_forms(wide, new(half)), np.diag(WIDE @ POSITIVE @ WIDE.T))
    same(la.column_dots(tall, tall), POSITIVE.diagonal())
    same(np.array([la.dot(wide, wide), la.largest(wide)]), [np.vdot(WIDE, WIDE), np.abs(WIDE).max()])
    assert la.damped_cholesky(lambda: new(WIDE.T @ WIDE))[1] >= SIZE - len(WIDE) - 4
    values, vectors = algebra.eigh(new(POSITIVE))
    same(values, np.linalg.eigvalsh(POSITIVE))
    same(vectors * values @ vectors.T, POSITIVE)
    rounding = 1e-15 * algebra.across.rank * POSITIVE  # groups must not differ, even where it turns the vectors
    found = algebra.across.gather(algebra.whole(algebra.eigh(new(WIDE.T @ WIDE + rounding))[1]))
    same(found[-1], found[0], 0)
    leading = np.linalg.eigh(POSITIVE)[1][:, -5:]
    kept = la.leading_vectors(new(half).astype(np.float32), values[-6:-4].mean())
    same(kept.T @ kept, leading @ leading.T, 1e-4)
    rows, columns = np.array([30, 2, 17, 3]), np.arange(SIZE)[::-2]
    same(algebra.select(tall, rows, columns), TALL[np.ix_(rows, columns)])
    own = algebra.team.share(range(40))
    same(algebra.assemble(TALL.shape, lambda k: Piece(slice(k, k + 1), slice(0, SIZE), TALL[[k]]), own, 2**20), TALL)


def check_panels():
    """The way of very large arrays."""
    assert_allclose(la.add_gram_in_panels(np.triu(POSITIVE), TALL, 2.0, panel=7), 3 * np.triu(POSITIVE), atol=1e-9)
    assert_allclose(la.cholesky_in_panels(np.triu(POSITIVE), panel=7), UPPER, atol=1e-9)
    assert_allclose(la.upper_square_in_panels(UPPER.copy(), panel=7), np.triu(UPPER @ UPPER.T), atol=1e-9)


def check_small_eigenproblems(algebra):
    """From within one block to a block for every rank."""
    for size in (2, 4, 5, 7, 8, 9):
        values, vectors = np.linalg.eigh(POSITIVE[:size, :size])
        for dtype in (np.float32, float):
            matrix = algebra.distributed(np.triu(POSITIVE[:size, :size])).astype(dtype)
            kept = algebra.whole(la.leading_vectors(matrix, values[:2].mean()))
            assert_allclose(kept.T @ kept, vectors[:, 1:] @ vectors[:, 1:].T, atol=1e-4)


def check_units(team):
    sizes = np.array([5, 0, 3, 9, 1])
    for room in (0, np.inf):  # spread over the ranks, and whole on each machine
        with in_memory(team, sizes, lambda unit, out: np.copyto(out, unit + np.arange(len(out))), room) as units:
            assert units.read(3, np.empty((2, 3)), at=2).tolist() == [[5, 6, 7], [8, 9, 10]]


def check_files(algebra, folder):
    panels = Panels((SIZE, SIZE), [slice(0, 10), slice(10, 12), slice(12, SIZE)], is_upper=True)
    file = WorkFile(algebra.team, folder / "stack.h5", None, {"stack": panels.sizes(2)})
    stack, weights = MatrixStack(file.units("stack"), panels), np.arange(10.0).reshape(5, 2)
    for index, array in enumerate((UPPER, np.triu(POSITIVE))):
        stack.write(algebra, index, algebra.distributed(array))
    algebra.team.gather(None)
    assert not stack.pending(algebra.team)
    assert_allclose(algebra.whole(stack.read(algebra, 0)), UPPER)
    spool, seen = Spool(algebra.team, folder, reserve=np.inf), []
    for k, matrix in (item for batch in stack.combinations(algebra, weights, reserve=1e15) for item in batch):
        spool.append(matrix)
        seen.append(k)
    for position, k in enumerate(seen):
        assert_allclose(algebra.whole(spool[position]), weights[k, 0] * UPPER + weights[k, 1] * np.triu(POSITIVE))
    assert sorted(k for own in algebra.across.gather(seen) for k in own) == list(range(5))
    file.discard()


if __name__ == "__main__":
    team = Team(Resources(threads=1), MPI.COMM_WORLD)
    with team.working():
        for groups in (count for count in range(1, team.size + 1) if team.size % count == 0):
            check_operations(algebra := Algebra(team, groups))
            check_files(algebra, Path(sys.argv[1]))
        check_panels()
        check_small_eigenproblems(Algebra(team, 1))
        check_units(team)
    if team.rank == 0:
        print("checked on", team.size, "ranks of", team.size // team.machine.size, "machines")
