"""What the filter has dropped of (nm|P), from a sample of the blocks that a far finer filter would keep."""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import Array
from ..runtime.team import Team
from ..task import Task
from .kernel import Metric
from .sizes import Sizes
from .tensor import Tensor
from .tiling import Pattern

FINER = 1e-3  # times the filter
SHARE, FEWEST = 0.06, 12  # of the pairs of AO tiles that have lost something, in the sample


def _lost(task: Task, kept: Pattern) -> Pattern:
    finer, tiles = Sizes(task).pattern_for(FINER * task.numerics.filter), [len(kept.ao), 1]
    _, places, own = np.intersect1d(finer.pairs @ tiles, kept.pairs @ tiles, return_indices=True)
    finer.active[places] &= ~kept.active[own]
    has_lost = finer.active.any(axis=1)
    return Pattern(kept.ao, kept.aux, finer.pairs[has_lost], finer.active[has_lost])


def dropped_rows(task: Task, team: Team, tensor: Tensor, left: Array, right: Array) -> Array:
    """As [n, m, P], for a few orbitals as [AO, orbital]. Blocks add with random signs, so the sample is scaled to the
    norm of their sum."""
    lost, ao = Tensor(_lost(task, tensor.pattern), Metric(tensor.metric.cutoff)), tensor.ao
    count, rows = len(lost.pattern.pairs), np.zeros((tensor.aux.shells.size, left.shape[1], right.shape[1]))
    sample = np.random.default_rng(0).permutation(count)[: max(FEWEST, round(SHARE * count))].tolist()
    left, right = left[ao.shells.order], right[ao.shells.order]
    for pair in team.share(sample):
        i, j = (ao.slices[tile] for tile in lost.pattern.pairs[pair])
        for span in lost.spans(pair):
            functions, block = lost.block(pair, *span)
            rows[functions] += left[i].T @ block @ right[j]
            if i != j:
                rows[functions] += (block @ left[j]).transpose(0, 2, 1) @ right[i]
    return team.sum(rows).transpose(1, 2, 0) * np.sqrt(count / max(1, len(sample)))
