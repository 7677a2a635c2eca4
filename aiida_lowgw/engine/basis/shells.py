"""A basis set placed on atoms, as the flat arrays that the kernel reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import gamma, sqrt

import numpy as np
import scipy

from ..runtime.arrays import Array
from ..system import Shell

MAX_L = 6  # of the integral kernel
POINT_EXPONENT = 1e18
OUT_OF_REACH = 25.0  # a shell counts as zero where its effective Gaussian is below exp(−25)


def normalised_coefficients(shell: Shell) -> Array:
    """[contraction, primitive] coefficients of r^l exp(−a r²) that give functions of norm 1."""
    exponents = np.array(shell.exponents)
    overlap = gamma(shell.l + 1.5) / 2 / np.add.outer(exponents, exponents) ** (shell.l + 1.5)
    coefficients = np.array(shell.coefficients) / np.sqrt(overlap.diagonal())
    norms = np.einsum("cp,pq,cq->c", coefficients, overlap, coefficients)
    return coefficients / np.sqrt(norms)[:, None]


def effective_exponent(shell: Shell) -> float:
    """The exponent of the s Gaussian that leaves 1e-8 of its norm outside the same radius."""
    r = np.geomspace(100, 1e-4, 600)
    radial = normalised_coefficients(shell) @ np.exp(-np.outer(shell.exponents, r * r)) * r**shell.l
    outside = np.cumsum((radial**2).max(axis=0) * r**3) * np.log(r[0] / r[1])
    return float(10.07 / r[np.searchsorted(outside, 1e-8)] ** 2)


def concatenated_ranges(starts: Array, sizes: Array) -> Array:
    """The integers of all ranges [start, start + size), one range after the other."""
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


@dataclass(frozen=True, eq=False)
class Shells:
    table: Array
    """Per shell: l, primitives, contractions, where exponents and coefficients start in `data`,
    and its first function."""
    centers: Array
    data: Array
    atoms: Array
    decay: Array
    """The effective exponent of each shell."""
    order: Array
    """For each function, its index in PySCF's order."""

    @classmethod
    def place(cls, basis: Mapping[str, Sequence[Shell]], kinds: Sequence[str], positions: Array) -> Shells:
        data: list[float] = []
        rows: dict[str, list[list[float]]] = {}
        for kind in dict.fromkeys(kinds):
            rows[kind] = []
            for shell in basis[kind]:
                count, start = len(shell.exponents), len(data)
                sizes = [shell.l, count, len(shell.coefficients)]
                rows[kind].append([*sizes, start, start + count, 0, effective_exponent(shell)])
                data += [*shell.exponents, *normalised_coefficients(shell).ravel()]
        placed = np.array([row for kind in kinds for row in rows[kind]])
        atoms = np.repeat(np.arange(len(kinds)), [len(rows[kind]) for kind in kinds])
        table = _numbered(placed[:, :6].astype(np.int32))
        order = np.arange(_sizes(table).sum())
        return cls(table, np.asarray(positions)[atoms], np.array(data), atoms, placed[:, 6], order)

    @classmethod
    def unit(cls) -> Shells:
        """The constant 1, which turns a three-centre integral into a two-centre one."""
        table, zero = np.array([[0, 1, 1, 0, 1, 0]], dtype=np.int32), np.zeros(1, dtype=int)
        return cls(table, np.zeros((1, 3)), np.array([0.0, sqrt(4 * np.pi)]), zero, zero, zero)

    @classmethod
    def point_charges(cls, positions: Array, exponents: Array | float = POINT_EXPONENT) -> Shells:
        """s functions, each with a charge of 1; by default so tight that they are points."""
        places = np.arange(len(positions))
        table, exponents = _numbered(cls.unit().table.repeat(len(places), axis=0)), exponents * np.ones(len(places))
        table[:, 3:5] += 2 * places[:, None].astype(np.int32)
        data = np.column_stack([exponents, sqrt(4 * np.pi) * (exponents / np.pi) ** 1.5]).ravel()
        return cls(table, np.array(positions), data, places, exponents, places)

    def take(self, shells: Array) -> Shells:
        return Shells(
            _numbered(self.table[shells]),
            self.centers[shells],
            self.data,
            self.atoms[shells],
            self.decay[shells],
            self.order[self.functions_of(shells)],
        )

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def sizes(self) -> Array:
        return _sizes(self.table)

    @cached_property
    def offsets(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def exponents(self) -> Array:
        """Of each shell's first primitive, which in a generated fit is its only one."""
        return self.data[self.table[:, 3]]

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def atom_positions(self) -> Array:
        return self.centers[np.unique(self.atoms, return_index=True)[1]]

    def functions(self, shells: range) -> range:
        return range(self.offsets[shells.start], self.offsets[shells.stop])

    def reaching(self, points: Array, reach: float = OUT_OF_REACH) -> Array:
        """The shells that are above exp(−reach) at any of the points."""
        return np.flatnonzero(self.decay * scipy.spatial.KDTree(points).query(self.centers)[0] ** 2 < reach)

    def functions_of(self, shells: Array) -> Array:
        return concatenated_ranges(self.offsets[shells], self.sizes[shells])


def _sizes(table: Array) -> Array:
    return (2 * table[:, 0].astype(int) + 1) * table[:, 2]


def _numbered(table: Array) -> Array:
    table[:, 5] = np.cumsum(_sizes(table)) - _sizes(table)
    return table
