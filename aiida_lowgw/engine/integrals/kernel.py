"""The compiled integral kernel: choice of its build, and its calls. Calls release the GIL."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from math import comb, factorial, inf, pi, sqrt

import numpy as np

from ..basis.shells import MAX_L, Shells
from ..runtime.arrays import Array
from .chains import chained_slots

BUILDS = ("_kernel_generic", "_kernel_avx2", "_kernel_avx512")


@dataclass(frozen=True)
class Metric:
    """1/r up to `cutoff`, where 0 means the overlap; with `omega`, [plain + attenuated × erf(ωr)] / r.

    Primitive integrals estimated to be below `tolerance` are skipped.
    """

    cutoff: float = inf
    omega: float = 0.0
    tolerance: float = 1e-14
    plain: float = 0.0
    attenuated: float = 1.0

    def packed(self) -> ctypes.Array:
        return (ctypes.c_double * 5)(self.cutoff, self.omega, self.tolerance, self.plain, self.attenuated)


def solid_harmonics(l: int) -> Array:
    """r^l Y_lm as [m, Cartesian monomial], both in PySCF's order."""
    table = np.zeros((2 * l + 1, (l + 1) * (l + 2) // 2))
    for m in range(-l, l + 1):
        a = abs(m)
        norm = sqrt((2 * l + 1) / (4 * pi) * (2 if m else 1) * factorial(l + a) * factorial(l - a))
        for t in range((l - a) // 2 + 1):
            for u in range(t + 1):
                for v in range(m < 0, a + 1, 2):
                    y, z = 2 * u + v, l - 2 * t - a
                    count = comb(l, t) * comb(l - t, a + t) * comb(t, u) * comb(a, v)
                    table[l + m, (y + z) * (y + z + 1) // 2 + z] += (-1) ** (t + v // 2) * count / 4**t
        table[l + m] *= norm / (2**a * factorial(l))
    return table[[2, 0, 1]] if l == 1 else table


def compiled_library(module: str) -> ctypes.CDLL:
    spec = find_spec(module)
    if spec is None:
        raise ImportError(f"{module} is not compiled. Install the package: make install")
    return ctypes.CDLL(spec.origin)


@cache
def load(build: str) -> ctypes.CDLL:
    compiled = compiled_library(f"{__package__}.{build}")
    harmonics = np.zeros((MAX_L + 1, *solid_harmonics(MAX_L).shape))
    for l in range(MAX_L + 1):
        table = solid_harmonics(l)
        harmonics[l, : len(table), : table.shape[1]] = table
    compiled.lowgw_init(pointer(harmonics))
    return compiled


@cache
def usable_builds() -> tuple[str, ...]:
    """The builds that this processor can run, slowest first."""
    return BUILDS[: load(BUILDS[0]).lowgw_instruction_level() + 1]


def pointer(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def basis_pointers(shells: Shells) -> ctypes.Array:
    return (ctypes.c_void_p * 3)(*(a.ctypes.data for a in (shells.table, shells.centers, shells.data)))


class Kernel:
    """(ab|c) for a and b in ranges of the shells of `left` and `right`, and c in `aux`."""

    def __init__(self, left: Shells, right: Shells, aux: Shells, metric: Metric, build: str = "") -> None:
        self.left, self.right, self.aux = left, right, aux
        self._library = load(build or usable_builds()[-1])
        self._left, self._aux, self._metric = basis_pointers(left), basis_pointers(aux), metric.packed()
        self._right = self._left if right is left else basis_pointers(right)

    def block(self, rows: range, columns: range, aux_shells: Array) -> Array:
        """The integrals as [c, a, b]. In one basis, the two ranges are equal or disjoint."""
        sizes = self.aux.sizes[aux_shells]
        out = np.zeros((int(sizes.sum()), len(self.left.functions(rows)), len(self.right.functions(columns))))
        self.add_block(rows, columns, aux_shells, np.cumsum(sizes) - sizes, out.transpose(1, 2, 0))
        return out

    def add_block(self, rows: range, columns: range, aux_shells: Array, places: Array, out: Array) -> None:
        """Add the integrals to out[a, b, c], where the functions of each of the `aux_shells` start at its place."""
        shells, places = (np.ascontiguousarray(part, dtype=np.int32) for part in (aux_shells, places))
        target = (ctypes.c_int64 * 4)(out.ctypes.data, *(stride // out.itemsize for stride in out.strides))
        aux = self._aux, pointer(shells), pointer(places), len(shells)
        if not self._library.lowgw_integrals(
            self._left, self._right, _ranges(rows, columns), *aux, self._metric, target
        ):
            raise MemoryError

    def project(self, rows: range, columns: range, density: Array) -> Array:
        """Σ_ab (ab|c) D_ab over a block of a symmetric D and over its mirror image."""
        vector = np.zeros(self.aux.size)
        self._contract(rows, columns, np.ascontiguousarray(density), vector, to_matrix=False)
        return vector

    def potential(self, rows: range, columns: range, vector: Array) -> Array:
        """A block of Σ_c (ab|c) vector_c; in one basis, of a matrix whose symmetric part is that."""
        matrix = np.zeros((len(self.left.functions(rows)), len(self.right.functions(columns))))
        self._contract(rows, columns, matrix, np.ascontiguousarray(vector), to_matrix=True)
        return matrix

    @cached_property
    def _slots(self) -> Array:
        return chained_slots(self.aux, self._library.lowgw_lanes())

    def _contract(self, rows: range, columns: range, matrix: Array, vector: Array, to_matrix: bool) -> None:
        slots = self._slots
        if not self._library.lowgw_contract(
            self._left,
            self._right,
            _ranges(rows, columns),
            self._aux,
            pointer(slots),
            len(slots),
            self._metric,
            matrix.shape[1],
            pointer(matrix),
            pointer(vector),
            int(to_matrix),
        ):
            raise MemoryError


def _ranges(rows: range, columns: range) -> ctypes.Array:
    return (ctypes.c_int32 * 4)(rows.start, rows.stop, columns.start, columns.stop)
