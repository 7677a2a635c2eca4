"""What Σᶜ of a spin channel's levels is made of. It is all that evGW0 needs."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

from ..basis.orbitals import frontier_energies
from ..runtime.arrays import Array
from ..runtime.storage import StageFile


@dataclass(frozen=True)
class Elements:
    """Orbitals m near the levels n are kept one by one, the far ones as a sum in imaginary time."""

    levels: Array
    """The orbital index of each level."""
    energies: Array
    """The Kohn-Sham energies of all orbitals."""
    occupied: Array
    """Whether each orbital is."""
    sigma_x: Array
    vxc: Array
    near: Array
    """The orbital indices m of `w`."""
    w: Array
    """W_nm(iω_k) = (nm|Wᶜ|mn), as [n, m, k]."""
    poles: Array
    """The lowest poles Ω_s of W."""
    residues: Array
    """a_nms, with W_nm(iω) = −Σ_s a_nms 2Ω_s / (Ω_s² + ω²) + the rest."""
    far: Array
    """−Σ_m W_nm(iτ_j) exp(−|ε_m − edge| τ_j) below and above the near orbitals, as [side, n, j]."""
    edges: Array
    """The energy of the first far orbital on each side; infinite if there is none."""
    polarisation: Array
    """The static part of a solvent's Σ."""
    errors: dict[str, Array] = field(default_factory=dict)
    """What the audit found for each approximation and level, in eV. It is not stored."""

    def errors_of(self, index: int) -> dict[str, float]:
        return {name: float(errors[index - self.levels[0]]) for name, errors in self.errors.items()}

    @property
    def static(self) -> Array:
        """ε_n + Σx_n − v_xc,n, and the solvent's part."""
        return self.energies[self.levels] + self.sigma_x - self.vxc + self.polarisation

    @property
    def frontier(self) -> Array:
        return frontier_energies(self.energies, int(self.occupied.sum()))

    def arrays(self, spin: int) -> dict[str, Array]:
        return {f"spin{spin}/{one.name}": getattr(self, one.name) for one in fields(self)[:-1]}

    @classmethod
    def read(cls, file: StageFile, spin: int) -> Elements:
        """A file of an earlier release has no solvent."""
        stored: dict[str, Any] = {
            one.name: file[name] for one in fields(cls) if (name := f"spin{spin}/{one.name}") in file
        }
        return cls(**{"polarisation": 0 * stored["vxc"]} | stored)
