"""How the kernel's contractions deal the primitives of a fit out to vector lanes."""

from __future__ import annotations

import numpy as np

from ..basis.shells import Shells, concatenated_ranges
from ..runtime.arrays import Array
from .tiling import bisect

LEAST_GROUPS = 4  # of each l; in a small molecule chains are cut short, so that few lanes stay empty


def chained_slots(aux: Shells, lanes: int) -> Array:
    """The `Slots` of kernel.c. A chain is the primitives of one centre and l, ever tighter.

    Chains of equal length and nearby centres run side by side, since a lane must wait for the others.
    """
    shells = np.repeat(np.arange(len(aux)), aux.table[:, 1])
    primitives = concatenated_ranges(np.zeros(len(aux), int), aux.table[:, 1])
    momenta, exponents = aux.table[shells, 0], aux.data[aux.table[shells, 3] + primitives]
    centers, which = np.unique(aux.centers, axis=0, return_inverse=True)
    places = np.argsort(np.concatenate(list(bisect(centers, np.ones(len(centers)), 1))))[which.ravel()[shells]]
    rows = []
    for l in np.unique(momenta):
        own = np.flatnonzero(momenta == l)
        own, longest = own[np.lexsort((exponents[own], places[own]))], -(-len(own) // (LEAST_GROUPS * lanes))
        whole = np.split(own, np.flatnonzero(np.diff(places[own])) + 1)
        chains = [part for chain in whole for part in np.array_split(chain, -(-len(chain) // longest))]
        chains.sort(key=len, reverse=True)
        for start in range(0, len(chains), lanes):
            depth = len(chains[start])
            slots, used = np.tile(chains[start][:, None], lanes), np.zeros((depth, lanes), bool)
            for lane, chain in enumerate(chains[start : start + lanes]):
                slots[:, lane] = chain[np.minimum(np.arange(depth), len(chain) - 1)]
                used[: len(chain), lane] = True
            first = np.where(used, aux.offsets[shells[slots]], -1)
            rows.append(np.column_stack([shells[slots], primitives[slots], first, np.arange(depth)[::-1]]))
    return np.ascontiguousarray(np.vstack(rows), dtype=np.int32)
