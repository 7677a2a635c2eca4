"""What the operations of the point group do to orbitals."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np
from pyscf.symm.sph import real_sph_vec

from ..runtime.arrays import Array
from ..system import System
from .point_group import PointGroup, point_group

DIRECTIONS = 40  # on which the harmonics are compared before and after an operation


def group_of(system: System) -> PointGroup:
    """Atoms of one element with other basis sets are not alike. Point charges do not count."""
    from pyscf import gto

    return point_group([(gto.charge(kind), system.basis[kind]) for kind in system.kinds], system.positions)


@cache
def _directions() -> Array:
    directions = np.random.default_rng(0).standard_normal((DIRECTIONS, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _on_harmonics(operation: Array, highest: int) -> list[Array]:
    """For each l, the matrix that takes the coefficients of f(r) to those of f(R⁻¹r)."""
    before, after = (
        real_sph_vec(points, highest, reorder_p=True) for points in (_directions(), _directions() @ operation)
    )
    return [np.linalg.lstsq(one.T, other.T)[0] for one, other in zip(before, after, strict=True)]


def transformed(system: System, group: PointGroup, orbitals: Array) -> Iterator[Array]:
    """R ψ of some columns of AO coefficients, for each operation."""
    starts, kinds = system.starts(system.basis), np.array(system.kinds)
    highest = max(shell.l for shells in system.basis.values() for shell in shells)
    for operation, images in zip(group.operations, group.images, strict=True):
        result, harmonics = np.empty_like(orbitals), _on_harmonics(operation, highest)
        for kind, shells in system.basis.items():
            atoms, offset = np.flatnonzero(kinds == kind), 0
            for l in (shell.l for shell in shells for _ in shell.coefficients):
                own = offset + np.arange(2 * l + 1)
                result[starts[images[atoms], None] + own] = harmonics[l] @ orbitals[starts[atoms, None] + own]
                offset += 2 * l + 1
        yield result
