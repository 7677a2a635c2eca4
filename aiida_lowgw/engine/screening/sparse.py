"""`sparse`: the paper's block-sparse contraction in the AO basis. O(N²)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ..integrals.half_transform import half_transform, half_transform_size
from ..integrals.panels import Panel, contract, panels
from ..integrals.tensor import Tensor
from ..integrals.tiling import Pattern
from ..linalg.algebra import BUFFERS, FILLED
from ..linalg.matrix import Matrix, mirror, multiply, outer_square
from ..linalg.stored import MatrixStack
from ..runtime.arrays import Array
from ..runtime.units import CHUNK
from ..runtime.windows import Readable, in_memory, spread_size
from .contraction import InTime, Propagator, SpaceTimeContraction

ROWS = 192  # AOs μ per product with the integrals
TASKS_PER_WORKER = 6
LEVELS_PER_PASS = 32
TENSOR_SHARE = 0.7  # of a rank's room, which integrals may take


def _flops(pattern: Pattern, tile: int, pairs: Array) -> float:
    """Of the three products that give an RI tile's rows of χ⁰ from some AO pairs, at one time."""
    ends = pattern.pairs[pairs]
    rows = pattern.ao.sizes[np.unique(ends)].sum()
    both = pattern.areas[pairs] @ (1 + (ends[:, 0] != ends[:, 1]))
    per_function = pattern.near_sizes[tile] * float(both) + float(
        pattern.areas[pairs] @ pattern.counts_from[pairs, tile]
    )
    return 2.0 * (rows * pattern.panel_volume(tile) + pattern.aux.sizes[tile] * per_function)


@lru_cache(maxsize=1)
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


def _reached_pairs(pattern: Pattern, tile: int, occupied: Array, empty: Array, threshold: float) -> tuple[Array, float]:
    """The AO pairs that have integrals with some Q ≥ P and that both G reach from P, and the weight of the others."""
    first, second = (np.maximum.reduceat(np.abs(g).max(axis=0), pattern.ao.offsets[:-1]) for g in (occupied, empty))
    i, j = pattern.pairs.T
    reach = np.maximum(first[i] * second[j], first[j] * second[i])
    exists, is_reached = pattern.counts_from[:, tile] > 0, reach > threshold * reach.max()
    skipped = np.linalg.norm(reach[exists & ~is_reached]) / max(reach.max(), np.finfo(float).tiny)
    return np.flatnonzero(exists & is_reached), float(skipped)


def task_size(pattern: Pattern) -> float:
    """The least doubles that a thread needs for rows of χ⁰."""
    side, near, width = pattern.ao.sizes.max(), float(pattern.near_sizes.max()), pattern.aux.sizes.max()
    buffers = width * (near * (4 * side + ROWS) + 2 * pattern.aux.shells.size)
    return buffers + 3 * near * pattern.ao.shells.size + 2 * CHUNK


class Sparse(SpaceTimeContraction):
    def _green(self, green: Propagator, time: float) -> Matrix:
        """G(iτ) between the AOs in tile order."""
        factor = self.algebra.select(green.factor(time), self.tensor.ao.shells.order)
        return outer_square(factor)

    def polarizability(self, times: Array, out: MatrixStack, pending: list[tuple[int, int]]) -> None:
        """For as many times at once as there is room for their G, so that the tiles are rearranged seldom."""
        team, pattern, size = self.team, self.tensor.pattern, self.tensor.ao.shells.size
        greens = [green for channel in self.channels if channel.has_transitions for green in Propagator.both(channel)]
        fetched = 3 * team.threads * pattern.near_sizes.max() * size * (self.algebra.group.size > 1)
        per_time, own = len(greens) * (self.algebra.share(size**2) + fetched), sorted({j for j, _ in pending})
        room = FILLED * team.common_room() - team.threads * task_size(pattern) - per_time
        with self.tensor.held(team, TENSOR_SHARE * room) as tensor:
            step = 1 + int(max(0, min(room, team.common_room()) * (1 - TENSOR_SHARE)) // per_time)
            for batch in (own[start : start + step] for start in range(0, len(own), step)):
                matrices = {j: [self._green(green, times[j]) for green in greens] for j in batch}
                self._write_rows(tensor, matrices, [row for row in pending if row[0] in matrices], out)
                del matrices

    def _write_rows(
        self, tensor: Tensor, greens: dict[int, list[Matrix]], pending: list[tuple[int, int]], out: MatrixStack
    ) -> None:
        """A task is one RI tile at some times. It needs only the rows of G near the tile, and writes its own rows."""
        algebra, team, pattern, size = self.algebra, self.team, tensor.pattern, self.integrals.size
        workers, room = team.workers(task_size(pattern), "χ⁰ with the sparse algorithm")
        tasks = team.share(*tasks_of(pending, tile_flops(pattern), sum(team.gather(workers))))
        threshold, everything = self.task.numerics.green_filter, slice(pattern.ao.shells.size)

        def run(task: tuple[int, dict[int, list[Callable[[], Array]]]]) -> None:
            tile, volume = task[0], pattern.panel_volume(task[0])
            kept = list(panels(tensor, tile)) if task_size(pattern) + volume < room else None
            spare = room - task_size(pattern) - (volume if kept else 0)
            for j, near_rows in task[1].items():
                rows = np.zeros((size - pattern.aux.offsets[tile], pattern.aux.sizes[tile]))
                for occupied, empty in zip(near_rows[::2], near_rows[1::2], strict=True):
                    g = occupied(), empty()
                    pairs, skipped = _reached_pairs(pattern, tile, *g, threshold)
                    self.skipped.append(skipped)
                    _add_rows(rows, tensor, tile, pairs, lambda: kept or panels(tensor, tile), *g, spare)
                    self.flops.append(_flops(pattern, tile, pairs))
                out.write_rows(j, tile, -self.channels[0].occupation * rows.T)

        for turn in team.rounds(tasks, 1, workers if algebra.group.size > 1 else np.inf):
            rows_of: list[dict[int, list[Callable[[], Array]]]] = [{} for _ in turn]
            for j, matrices in greens.items():
                users = [k for k, (_, own) in enumerate(turn) if j in own]
                wanted = [(tensor.near_functions(turn[k][0]), everything) for k in users]
                fetched = [algebra.fetch(matrix, wanted) for matrix in matrices]
                for number, k in enumerate(users):
                    rows_of[k][j] = [partial(fetch, number) for fetch in fetched]
            team.run(run, zip((tile for tile, _ in turn), rows_of, strict=True), workers)

    def self_energy(self, levels: Matrix, greens: Sequence[Propagator], screened: InTime) -> Array:
        """(nμ|P) is as sparse as the integrals, so each level costs O(N²) at each time."""
        team, tensor, pattern = self.team, self.tensor, self.tensor.pattern
        factor, coefficients = self.integrals.factor(self.algebra), self.algebra.whole(levels)[tensor.ao.shells.order]
        reserve = self.algebra.share(2 * self.integrals.size**2 + 4 * len(levels) ** 2) + BUFFERS
        per_level, room = pattern.aux.sizes * pattern.near_sizes, TENSOR_SHARE * (team.common_room() - reserve)
        workers, _ = team.workers(half_transform_size(pattern, LEVELS_PER_PASS), "Σ with the sparse algorithm")
        step, parts = max(1, int(room // spread_size(team, per_level))), []

        def transform(orbitals: Array, tile: int, out: Array) -> None:
            near = orbitals[tensor.near_functions(tile)]
            halves = out.reshape(near.shape[1], len(near), -1)
            for start in range(0, len(halves), LEVELS_PER_PASS):
                own = slice(start, start + LEVELS_PER_PASS)
                halves[own] = half_transform(tensor, tile, near[:, own]).transpose(2, 0, 1)

        def point(halves: Readable, count: int, time: float, w: Matrix) -> Array:
            w = multiply(multiply(mirror(w), factor), factor, on_left=True, transposed=True)
            return self._contract(halves, count, w, [self._green(green, time) for green in greens])

        for start in range(0, levels.shape[1], step):
            own = coefficients[:, start : start + step]
            count, named = own.shape[1], replace(screened, name=f"{screened.name}_{start}")
            with in_memory(team, count * per_level, partial(transform, own), room, workers) as halves:
                parts.append(self._at_each_time(named, (len(greens), count), partial(point, halves, count), reserve))
        return np.concatenate(parts, axis=1)

    def _contract(self, halves: Readable, count: int, w: Matrix, greens: list[Matrix]) -> Array:
        """−Σ (nμ|P) G_μν W̃_PQ (Q|νn) as [green, n]. A task is the Q of one tile, with P ≤ Q."""
        algebra, aux, size = self.algebra, self.tensor.aux, self.tensor.ao.shells.size
        near, total = [self.tensor.near_functions(tile) for tile in range(len(aux))], np.zeros((len(greens), count))

        def half(n: int, tile: int) -> Array:
            out = np.empty((len(near[tile]), aux.sizes[tile]))
            return halves.read(tile, out, n * out.size)

        def part(tiles: Sequence[int], sources: list[Callable[[int], Array]], k: int) -> Array:
            s, (columns, *rows), result = tiles[k], (source(k) for source in sources), np.zeros(total.shape)
            for n in range(count):
                dressed = np.zeros((size, aux.sizes[s]))
                for t in range(s + 1):  # twice what is off the diagonal
                    dressed[near[t]] += half(n, t) @ (columns[aux.slices[t]] * (1 + (t < s)))
                result[:, n] = [-np.vdot(half(n, s), green @ dressed) for green in rows]
            return result

        own = algebra.group.share(range(len(aux)), aux.offsets[1:])
        for turn in algebra.group.rounds(own, 1, self.team.threads if algebra.group.size > 1 else np.inf):
            sources = [algebra.fetch(w, [(slice(aux.slices[s].stop), aux.slices[s]) for s in turn])]
            sources += [algebra.fetch(green, [(near[s], slice(size)) for s in turn]) for green in greens]
            total += sum(self.team.map(partial(part, turn, sources), range(len(turn))))
        return algebra.group.sum(total)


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
        contract(left, parts(), x[: len(left)])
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
