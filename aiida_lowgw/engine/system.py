"""What is calculated: atoms and their basis sets, as plain numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from .runtime.arrays import Array
from .runtime.models import Frozen

HARTREE = 27.211386245988  # eV
BOHR = 0.52917721092  # Å, PySCF's value
GHOST = "ghost-"  # starts the kind of an atom that has basis functions, but no nucleus and no electrons


class Shell(Frozen):
    """Contractions of normalised spherical Gaussians that share l and exponents."""

    l: int = Field(ge=0)
    exponents: tuple[Annotated[float, Field(gt=0, allow_inf_nan=False)], ...]
    coefficients: tuple[tuple[Annotated[float, Field(allow_inf_nan=False)], ...], ...]

    @property
    def size(self) -> int:
        return (2 * self.l + 1) * len(self.coefficients)


class Ecp(Frozen):
    """An effective core potential. A term (l, n, a, c) is c r^(n−2) exp(−a r²); l = −1 is local."""

    electrons: int
    terms: tuple[tuple[int, int, float, float], ...]


def element_of(kind: str) -> str:
    return kind[len(GHOST) :] if kind.lower().startswith(GHOST) else kind


Basis = dict[str, tuple[Shell, ...]]


def hill_formula(elements: Iterable[str]) -> str:
    counts = Counter(elements)
    order = sorted(counts, key=lambda e: ("C" in counts and e != "C", "C" in counts and e != "H", e))
    return "".join(element + (str(counts[element]) if counts[element] > 1 else "") for element in order)


class Solvent(Frozen):
    """A dielectric continuum around spheres on the atoms."""

    static: float = Field(ge=1)
    optical: float = Field(ge=1)
    """ε∞ = n², of its electrons alone."""
    radii: dict[str, float]
    """In bohr, by kind."""
    points: int
    """On each sphere."""


class System(Frozen):
    """Atoms in bohr. The basis sets are keyed by kind, with shells in order of l."""

    kinds: tuple[str, ...]
    coordinates: tuple[tuple[float, float, float], ...]
    electrons: tuple[int, int]
    """Of each spin, without those that an ECP stands for."""
    charge: int
    basis: Basis
    ri_basis: Basis
    ecp: dict[str, Ecp] = {}
    solvent: Solvent | None = None
    point_charges: tuple[tuple[float, float, float, float], ...] = ()
    """Each is a charge and its place."""

    @cached_property
    def positions(self) -> Array:
        return np.array(self.coordinates)

    def at(self, positions: Array) -> System:
        moved = self.model_copy(update={"coordinates": tuple(map(tuple, positions.tolist()))})
        moved.__dict__.pop("positions", None)
        return moved

    def _sizes(self, basis: Basis) -> list[int]:
        sizes = {kind: sum(shell.size for shell in shells) for kind, shells in basis.items()}
        return [sizes[kind] for kind in self.kinds]

    def size(self, basis: Basis) -> int:
        return sum(self._sizes(basis))

    def starts(self, basis: Basis) -> Array:
        """The first function of each atom."""
        return np.cumsum([0, *self._sizes(basis)[:-1]])

    def core_of(self, kind: str) -> int:
        """The electrons that its ECP stands for."""
        return self.ecp[kind].electrons if kind in self.ecp else 0


class Lattice(Frozen):
    """What makes a `System` the cell of a sheet: two vectors in bohr, and the Γ-centred mesh of k-points."""

    vectors: tuple[tuple[float, float, float], tuple[float, float, float]]
    kpoints: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1)]]
