"""Series of structures of growing size, in Å."""

from __future__ import annotations

from itertools import product

import numpy as np

from aiida_lowgw.systems.molecule import Molecule

SILICON_CELL, SILICON_BOND, SILANE_BOND = 5.431, 2.5, 1.48  # the second is an upper limit
ICE_CELL, WATER_BOND = 6.36, 0.97
FAR = 14.0


def alkane(carbons: int) -> Molecule:
    """The all-trans chain."""
    side = np.where(np.arange(carbons) % 2, 1.0, -1.0)
    chain = np.column_stack([1.2739 * np.arange(carbons), 0.4244 * side, 0 * side])
    hydrogens = [chain + np.column_stack([0 * side, 0.64 * side, z + 0 * side]) for z in (0.88, -0.88)]
    ends = chain[[0, -1]] + [[-0.89, -0.634 * side[0], 0], [0.89, -0.634 * side[-1], 0]]
    return Molecule(["C"] * carbons + ["H"] * (2 * carbons + 2), np.vstack([chain, *hydrogens, ends])).check()


def acene(rings: int) -> Molecule:
    """Of regular hexagons, with bonds of 1.40 and 1.09 Å."""
    carbons, hydrogens, step = [], [], np.sqrt(3) / 2
    for column, side in product(range(2 * rings + 1), (1, -1)):
        carbons.append(carbon := 1.40 * np.array([column * step, side * (1 if column % 2 else 0.5), 0]))
        if column % 2:
            hydrogens.append(carbon + 1.09 * np.array([0, side, 0]))
        elif column in (0, 2 * rings):
            hydrogens.append(carbon + 1.09 * np.array([step if column else -step, side / 2, 0]))
    return Molecule(["C"] * len(carbons) + ["H"] * len(hydrogens), np.array(carbons + hydrogens)).check()


def diamond_sites(cells: int) -> np.ndarray:
    """In quarters of the cubic cell, so many cells to each side."""
    corners = np.array([(0, 0, 0), (0, 2, 2), (2, 0, 2), (2, 2, 0)])
    origins = 4 * np.array(list(product(range(-cells, cells + 1), repeat=3)))
    return (origins[:, None] + np.vstack([corners, corners + 1])).reshape(-1, 3)


def silicon(radius: float) -> Molecule:
    """A ball around an atom, capped with hydrogen: Si35H36 at 5.5, and Si87H76 at 7.2."""
    sites = diamond_sites(5) * SILICON_CELL / 4
    is_inside = np.linalg.norm(sites, axis=1) < radius
    inside, outside = sites[is_inside], sites[~is_inside]
    caps = [
        site + SILANE_BOND * bond / np.linalg.norm(bond)
        for site in inside
        for bond in (outside - site)[np.linalg.norm(outside - site, axis=1) < SILICON_BOND]
    ]
    return Molecule(["Si"] * len(inside) + ["H"] * len(caps), np.vstack([inside, caps])).check()


def ice(molecules: int) -> Molecule:
    """A ball of cubic ice that keeps the ice rule. Its chains of hydrogen bonds alternate, so it has little dipole."""
    sites, positions = diamond_sites(4), []
    for site in sites[np.argsort(np.linalg.norm(sites - (0.5, 0.4, 0.3), axis=1), kind="stable")[:molecules]]:
        up, along, across = (-1) ** (np.array([site[0], site[2] // 2, (site[2] + 1) // 2]) % 2)
        bonds = np.array([(0, 0, 0), (along, along, up), (across, -across, -up)]) * WATER_BOND / np.sqrt(3)
        positions.append(site * ICE_CELL / 4 + bonds)
    return Molecule(["O", "H", "H"] * molecules, np.vstack(positions)).check()


def far_copies(one: Molecule, count: int) -> Molecule:
    """On a cubic grid, too far apart to feel each other."""
    side = next(side for side in range(count + 1) if side**3 >= count)
    shifts = FAR * np.array(list(product(range(side), repeat=3))[:count])
    return Molecule(list(one.symbols) * count, (shifts[:, None] + one.positions).reshape(-1, 3)).check()
