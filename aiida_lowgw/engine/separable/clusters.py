"""Compact groups of atoms, which follow the gaps between molecules where there are any."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy

from ..basis.shells import Shells
from ..runtime.arrays import Array

SPREAD = 1.45  # times their mean weight, which groups have at most


@lru_cache(maxsize=1)
def _ward_tree(shells: Shells) -> Array:
    """Distances are rounded, so that those which symmetry makes equal stay equal."""
    return scipy.cluster.hierarchy.linkage(scipy.spatial.distance.pdist(shells.atom_positions).round(6), "ward")


def clusters(shells: Shells, count: float) -> list[Array]:
    """About so many groups of atoms, with about equally many functions. Most follow a neighbour."""
    weights = np.bincount(shells.atoms, shells.sizes)
    if len(weights) == 1:
        return [np.zeros(1, int)]
    stack, groups = [scipy.cluster.hierarchy.to_tree(_ward_tree(shells))], list[Array]()
    mean = shells.size / count
    while stack:
        atoms = np.array((node := stack.pop()).pre_order())
        if weights[atoms].sum() > SPREAD * mean and not node.is_leaf():
            stack += [node.right, node.left]
        elif groups and weights[groups[-1]].sum() + weights[atoms].sum() <= mean:
            groups[-1] = np.concatenate([groups[-1], atoms])
        else:
            groups.append(atoms)
    return groups
