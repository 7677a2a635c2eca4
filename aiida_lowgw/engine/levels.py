"""A quasiparticle level, its error, and what may be doubtful about it. Energies are in eV."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from .numerics import ALLOWANCE

UNRELIABLE = 0.1  # eV
AMBIGUOUS = 1 / 3  # of the first root's weight, that a second one has
NEAR_GAP = 0.5  # eV; in the default window, only levels so near to the HOMO or the LUMO warn for the whole run
BROADENED, FRAGMENT, HEAVY, COARSE, UNMATCHED = "broadened", "fragment", "past neon", "coarse", "unmatched"
"""The flags that are set by a loop; the core levels (two); an audit beyond its allowance; and a basis-set limit."""
SPLIT = "split"
"""The flag of a level whose heaviest root was an artefact of the continuation."""
DOUBTS = {
    "ambiguous": "ambiguous, with several solutions of similar weight. All are listed; the first is reported.",
    "no root": "no root has Z ≥ 0.1, so the peak of the spectral function is reported.",
    "unreliable": f"the continuation is unreliable (error above {UNRELIABLE} eV). "
    "Raise --points, with --continuation w.",
    SPLIT: "split into light fragments; a heavier root far from them is an artefact of the continuation, and is left "
    "out. A hybrid --xc gives a wider gap, and fewer fragments.",
    BROADENED: "split into fragments, so the loop took their middle; its error says how far they may lie.",
    UNMATCHED: "no such level in the smaller basis, so it moved by the mean of the others. Use a larger --basis.",
}
NAMES_SHOWN = 6


class Solution(BaseModel):
    energy: float
    z: float


class Level(BaseModel):
    label: str
    index: int
    spin: int
    occupied: bool
    ks: float
    sigma_x: float
    vxc: float
    polarisation: float = 0.0
    """The static part of a solvent's Σ."""
    g0w0: float
    z: float
    solutions: list[Solution]
    evgw0: float | None = None
    evgw: float | None = None
    error: float
    """Numerical: of the grids, the continuation and every approximation; not of the method or of a finite basis."""
    basis_error: float = 0.0
    """The part of `error` that comes from extrapolating to the basis-set limit."""
    loop_error: float = 0.0
    """The part of `error` that comes from a loop's broadening and residual."""
    warning: str | None = None
    """Its `doubts`, separated by commas."""
    element: str | None = None
    atoms: list[int] | None = None
    """Of a level that `core` asked for: those on which it lies, counted from 1."""
    symmetry: str | None = None
    elements: dict[str, float] = {}
    molecules: dict[str, float] = {}
    """The weights of its orbital on each element, and on each of the result's `molecules`, counted from 1."""

    @property
    def energy(self) -> float:
        return next(value for value in (self.evgw, self.evgw0, self.g0w0) if value is not None)

    @property
    def ambiguous(self) -> bool:
        return len(self.solutions) > 1 and self.solutions[1].z >= AMBIGUOUS * self.solutions[0].z

    @property
    def _flags(self) -> list[str]:
        return self.warning.split(", ") if self.warning else []

    @property
    def doubts(self) -> list[str]:
        """Keys of DOUBTS, and the flags that a stage has set."""
        flags = self._flags
        is_unreliable = self.error - self.loop_error - self.basis_error > UNRELIABLE and not {FRAGMENT, COARSE} & set(
            flags
        )
        found = self.ambiguous, not self.solutions, bool(self.solutions) and is_unreliable
        return list(dict.fromkeys([*(doubt for doubt, applies in zip(DOUBTS, found, strict=False) if applies), *flags]))

    def name(self, spins: int) -> str:
        return self.label + (f" {'αβ'[self.spin]}" if spins > 1 else "")

    def audited(self, errors: Mapping[str, float]) -> Level:
        """With the shares of some approximations added to its error.

        Large shares hide how much of that is the continuation's, so its doubt is then kept as a flag.
        """
        total, flags = float(sum(errors.values())), self._flags
        if total > ALLOWANCE:
            flags = list(dict.fromkeys([*flags, *["unreliable"] * ("unreliable" in self.doubts), COARSE]))
        return self.model_copy(update={"error": self.error + total, "warning": ", ".join(flags) or None})


def label(index: int, occupied: int) -> str:
    name, offset = ("HOMO", index - occupied + 1) if index < occupied else ("LUMO", index - occupied)
    return f"{name}{offset:+d}" if offset else name


def method_name(settings: Mapping[str, Any]) -> str:
    return "evGW" if settings.get("evgw") else "evGW0" if settings.get("evgw0") else "G0W0"


def frontier_levels(levels: Sequence[Level]) -> tuple[Level, Level]:
    """The Kohn-Sham HOMO and LUMO, over both spins."""
    return (
        max((level for level in levels if level.label == "HOMO"), key=lambda level: level.ks),
        min((level for level in levels if level.label == "LUMO"), key=lambda level: level.ks),
    )


def extreme_levels(levels: Sequence[Level]) -> tuple[Level, Level]:
    """Those that give the ionization potential and the electron affinity."""
    return (
        max((level for level in levels if level.occupied), key=lambda level: level.energy),
        min((level for level in levels if not level.occupied), key=lambda level: level.energy),
    )


def levels_at_the_gap(levels: Sequence[Level]) -> list[Level]:
    """Those on which HOMO, LUMO, ionization potential and electron affinity depend."""
    (highest, lowest), frontier = extreme_levels(levels), frontier_levels(levels)
    low, high = highest.energy - NEAR_GAP, lowest.energy + NEAR_GAP
    return [level for level in levels if low < level.energy < high or level in frontier]


def level_warnings(levels: Sequence[Level], spins: int, texts: Mapping[str, str] = DOUBTS) -> list[str]:
    """For each doubt that some levels have: their names, and its text."""

    def names(doubt: str) -> str:
        chosen = sorted((one for one in levels if doubt in one.doubts), key=lambda one: (len(one.label), one.label))
        shown = [level.name(spins) for level in chosen[:NAMES_SHOWN]]
        return ", ".join(shown) + (f" and {len(chosen) - len(shown)} more" if len(chosen) > len(shown) else "")

    return [f"{names(doubt)}: {text}" for doubt, text in texts.items() if names(doubt)]
