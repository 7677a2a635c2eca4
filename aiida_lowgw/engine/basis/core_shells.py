"""Which electrons of an atom are its core."""

from __future__ import annotations

from ..system import GHOST, System

# From which atomic number on so many electrons are frozen. The shell below the valence stays active in groups 1 to 12,
# and so do the d electrons of the p block: they are near the valence, and screen it.
CORES = ((81, 68), (55, 46), (49, 36), (37, 28), (31, 18), (13, 10), (5, 2))


def atomic_number(kind: str) -> int:
    """0 for a ghost."""
    from basis_set_exchange import lut  # it is slow to import, and most stages can do without

    return 0 if kind.lower().startswith(GHOST) else lut.element_Z_from_sym(kind.rstrip("0123456789@^$-_"))


def core_orbitals(system: System) -> int:
    """The doubly occupied orbitals that --frozen-core leaves out, beyond those that ECPs stand for."""

    def electrons(kind: str) -> int:
        core = next((count for first, count in CORES if atomic_number(kind) >= first), 0)
        return max(0, core - (system.ecp[kind].electrons if kind in system.ecp else 0))

    of_kind = {kind: electrons(kind) for kind in set(system.kinds)}
    return sum(of_kind[kind] for kind in system.kinds) // 2
