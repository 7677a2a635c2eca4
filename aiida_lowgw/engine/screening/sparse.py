"""`sparse`: the paper's block-sparse contraction in the AO basis. O(N²)."""

from __future__ import annotations

import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..integrals.matrix_stack import MatrixStack
from ..integrals.panels import Panel, multiply, panels
from ..integrals.tensor import Tensor
from ..integrals.tiling import Pattern
from ..linalg.triangles import transposed_congruence
from ..runtime.arrays import Array
from ..runtime.storage import WorkFile
from .contraction import GREEN_FILTER, Propagator, SpaceTimeContraction

ROWS = 192  # AOs μ per product with the integrals
TASKS_PER_WORKER = 6


def _flops(pattern: Pattern, tile: int, pairs: Array) -> float:
    """Of the three products that give an RI tile's rows of χ⁰ from some AO pairs, at one time."""
    ends = pattern.pairs[pairs]
    rows = pattern.ao.sizes[np.unique(ends)].sum()
    both = pattern.areas[pairs] @ (1 + (ends[:, 0] != ends[:, 1]))
    per_function = pattern.near_sizes[tile] * float(both) + float(
        pattern.areas[pairs] @ pattern.counts_from[pairs, tile]
    )
    return 2.0 * (rows * pattern.panel_volume(tile) + pattern.aux.sizes[tile] * per_function)


def tile_flops(pattern: Pattern) -> Array:
    """For each RI tile, at one time, if G does not decay."""
    return np.array(
        [_flops(pattern, tile, np.flatnonzero(pattern.counts_from[:, tile])) for tile in range(len(pattern.aux))]
    )


def tasks_of(rows: Iterable[tuple[int, int]], flops: Array, workers: int) -> tuple[list[tuple[int, list[int]]], Array]:
    """Rows (time, RI tile) as tasks (tile, times), and their costs. A tile is split only to give all work."""
    by_tile = defaultdict(list)
    for j, tile in rows:
        by_tile[tile].append(j)
    splits = -(-TASKS_PER_WORKER * workers // len(by_tile))
    tasks = [(tile, own[k::splits]) for tile, own in by_tile.items() for k in range(min(splits, len(own)))]
    return tasks, np.array([flops[tile] * (len(own) + 0.3) for tile, own in tasks])


def _reached_pairs(pattern: Pattern, tile: int, occupied: Array, empty: Array, threshold: float) -> Array:
    """The AO pairs that have integrals with some Q ≥ P, and that both G reach from P."""
    first, second = (np.maximum.reduceat(np.abs(g).max(axis=0), pattern.ao.offsets[:-1]) for g in (occupied, empty))
    i, j = pattern.pairs.T
    reach = np.maximum(first[i] * second[j], first[j] * second[i])
    return np.flatnonzero((pattern.counts_from[:, tile] > 0) & (reach > threshold * reach.max()))


class Sparse(SpaceTimeContraction):
    def polarizability(self, times: Array, out: MatrixStack) -> None:
        """A task is one RI tile at some times, and needs no other rank: it writes its own rows."""
        team, pattern, pending = self.team, self.tensor.pattern, out.pending_rows(self.team)
        if not pending:
            return
        channels = [channel for channel in self.channels if channel.has_transitions]
        file, tensor, greens = self._prepare(times, [green for c in channels for green in Propagator.both(c)])
        size, near, width = pattern.ao.shells.size, pattern.near_sizes.max(), pattern.aux.sizes.max()
        fixed = width * (near * (pattern.ao.sizes.max() * 2 + ROWS) + 2 * out.size) + 3 * near * size + 2**22
        panel = pattern.ao.sizes.max() * width * near
        workers, room = team.workers(fixed + 2 * panel, "χ⁰ with the sparse algorithm")

        def run(task: tuple[int, list[int]]) -> None:
            tile, near = task[0], tensor.near_functions(task[0])
            volume = pattern.panel_volume(tile)
            kept = list(panels(tensor, tile)) if fixed + volume < room else None
            spare = room - fixed - (volume if kept else 2 * panel)
            for j in task[1]:
                rows = np.zeros((out.size - pattern.aux.offsets[tile], pattern.aux.sizes[tile]))
                for k in range(len(channels)):
                    g = greens(j, 2 * k, near), greens(j, 2 * k + 1, near)
                    pairs = _reached_pairs(pattern, tile, *g, GREEN_FILTER * self.job.settings.filter)
                    _add_rows(rows, tensor, tile, pairs, lambda: kept or panels(tensor, tile), *g, spare)
                    self.flops.append(_flops(pattern, tile, pairs))
                out.write_rows(j, tile, -channels[0].occupation * rows.T)

        team.run(run, team.share(*tasks_of(pending, tile_flops(pattern), sum(team.gather(workers)))), workers)
        file.discard()

    def _prepare(
        self, times: Array, greens: Sequence[Propagator]
    ) -> tuple[WorkFile, Tensor, Callable[[int, int, Array], Array]]:
        """Put G(iτ) on disk for all ranks; also the integrals, if they are not there and fit."""
        team, tensor, order = self.team, self.tensor, self.tensor.ao.shells.order
        size, blocks = len(order), tensor.pattern.block_sizes
        units = {"greens": np.full(len(times) * len(greens), size**2)}
        if not tensor.stored and team.broadcast(16 * blocks.sum() < shutil.disk_usage(self.folder).free):
            units["blocks"] = blocks
        file = WorkFile(team, self.folder / "sparse.h5", self.fingerprint, units)
        stack = file.units("greens")

        def write(unit: int) -> None:
            factor = greens[unit % len(greens)].factor(times[unit // len(greens)])[order]
            stack.write(unit, factor @ factor.T)

        def rows(j: int, green: int, functions: Array) -> Array:
            return stack.view(j * len(greens) + green, (size, size))[functions]

        team.room(3 * size**2, "G(iτ)")
        team.run(write, team.share(stack.pending(team)), workers=1)
        if "blocks" in units:
            spilled = file.units("blocks")
            pending = spilled.pending(team)
            tensor.store(team, spilled, team.share(pending, blocks[pending]))
            tensor = Tensor(tensor.pattern, tensor.metric, spilled)
        return file, tensor, rows

    def self_energy(
        self, levels: Array, greens: Sequence[Propagator], times: Array, w: Callable[[int], Array]
    ) -> Array:
        """(nμ|P) is as sparse as the integrals, so each level costs O(N²) at each time."""
        team, tensor, aux, order = self.team, self.tensor, self.tensor.aux, self.tensor.ao.shells.order
        near = [tensor.near_functions(tile) for tile in range(len(aux))]
        size, count = len(order), levels.shape[1]
        file = WorkFile(
            team,
            self.folder / "levels.h5",
            self.fingerprint,
            {"half": aux.sizes * tensor.pattern.near_sizes * count, "sigma": np.full(len(times), len(greens) * count)},
        )
        half, sigma = file.units("half"), file.units("sigma")
        workers, _ = team.workers(tensor.half_transform_size(min(count, 32)), "Σ with the sparse algorithm")

        def transform(tile: int) -> None:
            for start in range(0, count, 32):
                for n, values in enumerate(tensor.half_transform(tile, levels[order, start : start + 32].T), start):
                    half.write(tile, values.T, at=n * values.size)

        def point(j: int) -> None:
            screened, result = transposed_congruence(w(j), self.integrals.factor()), np.zeros((len(greens), count))
            matrices = [factor @ factor.T for factor in (green.factor(times[j])[order] for green in greens)]
            for n in range(count):
                shapes = [(len(functions), width) for functions, width in zip(near, aux.sizes, strict=True)]
                h = [half.read(t, np.empty(shape), n * shape[0] * shape[1]) for t, shape in enumerate(shapes)]
                for s, rows in enumerate(aux.slices):  # Q ≤ P, and twice what is off the diagonal
                    dressed = np.zeros((size, aux.sizes[s]))
                    for t in range(s + 1):
                        dressed[near[t]] += h[t] @ (screened[aux.slices[t], rows] * (1 + (t < s)))
                    for k, matrix in enumerate(matrices):
                        result[k, n] -= np.vdot(h[s], matrix[near[s]] @ dressed)
            sigma.write(j, result)

        team.run(transform, team.share(half.pending(team)), workers)
        team.room(2 * aux.shells.size**2 + 4 * size**2, "Σ with the sparse algorithm")
        team.run(point, team.share(sigma.pending(team)), workers=1)
        result = sigma.read_all((len(times), len(greens), count))
        file.discard()
        return result.transpose(1, 2, 0)


def _add_rows(
    out: Array,
    tensor: Tensor,
    tile: int,
    pairs: Array,
    parts: Callable[[], Iterable[Panel]],
    occupied: Array,
    empty: Array,
    room: float,
) -> None:
    """out[Q, P] += Σ_μν (μν|Q) Z_μνP, with Z = G (σλ|P) G, for P in `tile` and Q from it on.

    `occupied` and `empty` are the rows of the two G for the AOs near the tile. Z_μν is needed only
    where (μν|Q) exists. It waits for Z_νμ if there is `room`, so that one product serves both.
    """
    pattern, ao, first = tensor.pattern, tensor.ao, tensor.aux.offsets[tile]
    ends, waiting = pattern.pairs[pairs], {}  # type: ignore[var-annotated]
    needed = np.unique(ends)
    groups = np.cumsum(ao.sizes[needed]) // ROWS
    x = np.empty((ROWS + ao.sizes.max(), len(occupied), out.shape[1]))
    for group in (needed[groups == k] for k in np.unique(groups)):
        left = occupied[:, ao.functions(group)].T
        multiply(left, parts(), x[: len(left)])
        for i, stop in zip(group, np.cumsum(ao.sizes[group]), strict=True):
            own = (ends == i).any(axis=1)
            partners = ends[own].sum(axis=1) - i
            z = np.ascontiguousarray(empty[:, ao.functions(partners)].T) @ x[stop - ao.sizes[i] : stop]
            for pair, j, end in zip(pairs[own], partners, np.cumsum(ao.sizes[partners]), strict=True):
                part = z[:, end - ao.sizes[j] : end]
                block = waiting.pop(pair, None)
                if block is None:
                    block = (part if j <= i else part.transpose(1, 0, 2)).copy()
                else:
                    block += part
                    room += block.size
                if j > i and block.size < room:
                    waiting[pair] = block
                    room -= block.size
                    continue
                for span in tensor.spans(pair, tile):
                    functions, integrals = tensor.block(pair, *span)
                    out[functions - first] += integrals.reshape(len(functions), -1) @ block.reshape(-1, out.shape[1])
