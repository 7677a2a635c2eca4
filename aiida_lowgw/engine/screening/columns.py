"""Between the columns of Y and the space of W, where Z = Y F. An object keeps F from its first use on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg.algebra import Algebra
from ..linalg.matrix import Matrix, congruence, mirror, multiply
from ..linalg.stored import MatrixStack
from ..runtime.arrays import Array
from .dielectric import Screen, screen_with_lower, screen_with_upper


class Columns:
    """Of a fit in one region, whose F is 1."""

    def to_store(self, chi: Matrix) -> Matrix:
        """χ⁰ between the columns, as `screen` takes it."""
        return chi

    def screen(self) -> Screen:
        return screen_with_upper(None)

    def rows_from(self, rows: Matrix) -> Matrix:
        """rows F. They are destroyed."""
        return rows

    def rows_to(self, rows: Matrix) -> Matrix:
        """rows Fᵀ. They are destroyed."""
        return rows

    def between(self, w: Matrix) -> Matrix:
        """Both triangles of F w Fᵀ. The upper one of w is destroyed."""
        return mirror(w)


@dataclass
class _OfRegions(Columns):
    algebra: Algebra
    stack: MatrixStack
    precision: type

    @cached_property
    def _factor(self) -> Matrix:
        return self.stack.read(self.algebra, dtype=self.precision)


@dataclass
class AllOfRegions(_OfRegions):
    """F is Bᵀ, and the `stack` has B. That is triangular in the order of the RI functions, which χ⁰ and W take."""

    functions: Array
    """The RI function of each column."""

    def to_store(self, chi: Matrix) -> Matrix:
        return self.algebra.select(chi, *[np.argsort(self.functions)] * 2)

    def screen(self) -> Screen:
        return screen_with_upper(self._factor)

    def rows_from(self, rows: Matrix) -> Matrix:
        ordered = self.algebra.select(rows.astype(self.precision, copy=False), None, np.argsort(self.functions))
        return multiply(ordered, self._factor, transposed=True)

    def rows_to(self, rows: Matrix) -> Matrix:
        ordered = multiply(rows.astype(self.precision, copy=False), self._factor)
        return self.algebra.select(ordered, None, self.functions)

    def between(self, w: Matrix) -> Matrix:
        w = multiply(multiply(mirror(w), self._factor), self._factor, on_left=True, transposed=True)
        return self.algebra.select(w, self.functions, self.functions)


class SubspaceOfRegions(_OfRegions):
    """The `stack` has the upper triangular F of the static subspace."""

    def screen(self) -> Screen:
        return screen_with_lower(self.stack.read(self.algebra, dtype=self.precision))

    def rows_from(self, rows: Matrix) -> Matrix:
        return multiply(rows.astype(self.precision, copy=False), self._factor)

    def rows_to(self, rows: Matrix) -> Matrix:
        return multiply(rows.astype(self.precision, copy=False), self._factor, transposed=True)

    def between(self, w: Matrix) -> Matrix:
        return mirror(congruence(w, self._factor))
