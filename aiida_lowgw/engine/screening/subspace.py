"""The static subspace: the eigenvectors of Π = −U χ⁰(0) Uᵀ above a threshold carry the screening at all frequencies.

With them as the rows of Q, every later step takes Q U (μν|P) in the place of U (μν|P).
"""

from __future__ import annotations

from ..integrals.tiling import Tiling
from ..linalg.algebra import BUFFERS, Algebra, Demand
from ..linalg.matrix import Matrix, congruence, leading_vectors
from ..linalg.stored import MatrixStack, Panels
from ..runtime.storage import StageFile, WorkFile
from .contraction import Contraction

NAME = "subspace"
EIGENPROBLEM = 2  # N_RI × N_RI matrices of doubles that it takes, in single precision


def stored_subspace(file: StageFile, aux: Tiling) -> MatrixStack | None:
    """Q, if the screening has one."""
    if NAME not in file:
        return None
    units, size = file.units(NAME), aux.shells.size
    return MatrixStack(units, Panels.even((int(units.sizes.sum()) // size, size)))


def _upper_triangle(size: int) -> Panels:
    return Panels.even((size, size), is_upper=True)


def w_panels(subspace: MatrixStack | None, aux: Tiling) -> Panels:
    """How χ⁰ and W are stored."""
    return _upper_triangle(subspace.panels.shape[0]) if subspace else aux.panels


def _static_response(contraction: Contraction) -> MatrixStack:
    """Π, in a file, from which all ranks can take it as one group."""
    team, panels = contraction.team, contraction.tensor.aux.panels
    file = WorkFile(team, contraction.folder / "static.h5", contraction.task.fingerprint, {"static": panels.sizes()})
    stack = MatrixStack(file.units("static"), panels)

    def compute(_: None) -> None:
        static, factor = contraction.static(roughly=True), contraction.factor()
        stack.write(contraction.algebra, 0, static if factor is None else congruence(static, factor))

    team.run_together(compute, [None] * len(stack.pending(team)))
    return stack


def find_subspace(contraction: Contraction, file: WorkFile, threshold: float) -> MatrixStack:
    """Save Q in the stage's file and make room for W there, unless an earlier attempt did."""
    team, aux = contraction.team, contraction.tensor.aux
    if (stack := stored_subspace(file, aux)) and not stack.pending(team):
        return stack
    static, square = _static_response(contraction), aux.shells.size**2
    contraction.make_room(EIGENPROBLEM * square / team.size + BUFFERS)
    algebra = Algebra.fitting(team, Demand(EIGENPROBLEM * square, tasks=1), "The static subspace")
    matrix = static.read(algebra, dtype="float32")
    rows: Matrix = leading_vectors(matrix, threshold) if algebra.across.rank == 0 else ()
    panels = Panels.even((team.broadcast(len(rows)), aux.shells.size))
    file.extend({NAME: panels.sizes(), "w": _upper_triangle(panels.shape[0]).sizes(contraction.grid.points)})
    stack = MatrixStack(file.units(NAME), panels)
    if algebra.across.rank == 0:
        stack.write(algebra.alone, 0, rows)
    team.gather(None)
    return stack
