"""Runs a plan over rows, in tiles and threads."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TypeVar

import numba
import numpy as np

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.devices.tree import kernels
from pqc_embed.devices.tree.contraction_plan import ContractionPlan, Layout
from pqc_embed.devices.tree.kernels import STAGE, TILE, Tables

_TILE_BYTES = 2**28  # Past this workspace, rows go one at a time.
_CHUNK_WORK = 2**23  # Multiplications that are worth a thread.
_MAX_CHUNKS = 16

T = TypeVar("T")


def _aligned(n_vectors: int, width: int) -> Array:
    """Return zeros that start on a cache line."""
    raw = np.zeros(n_vectors * width + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + n_vectors * width].reshape(n_vectors, width)


class Run:
    """A plan with its numbers. With a `mixture`, the rows' results are averaged by its weights."""

    def __init__(
        self,
        contraction: ContractionPlan,
        shared: list[Array],
        per_row: list[Array],
        mixture: MixedDataset | None,
    ) -> None:
        self.contraction, self.mixture = contraction, mixture
        self.angles = np.concatenate([*shared, [0.0]], dtype=float)  # Fixed gates take the last.
        rows = per_row[0] if len(per_row) == 1 else np.hstack(per_row or [np.zeros((1, 0))])
        self.rows = np.ascontiguousarray(rows, float).view()
        self.rows.flags.writeable = False  # Numba would compile once more for the other case.

    @cached_property
    def _trig(self) -> Array:
        trig = np.ones((len(self.angles), 3))
        np.cos(self.angles, out=trig[:, 1])
        np.sin(self.angles, out=trig[:, 2])
        return trig

    def _block_matrices(self, matrices: Array, d_angles: Array) -> Array:
        contraction, work = self.contraction, np.empty(4 * self.contraction.strip_size)
        tables = (
            contraction.strips,
            contraction.steps,
            contraction.entries,
            contraction.coefficients,
        )
        kernels.block_matrices(tables, self._trig, work, matrices, d_angles)
        return matrices

    def _map(self, job: Callable[..., T], *layouts: Layout) -> list[T]:
        """Call `job` on chunks of tiles. The chunks, and so the sums, ignore the thread count."""
        layout, size = layouts[0], sum(each.size for each in layouts)
        n_rows, n_bytes = len(self.rows), 8 * size
        width = TILE if n_bytes * TILE <= (_TILE_BYTES if n_rows > 2 else 2**20) else 1
        starts = range(0, n_rows, width)
        worthwhile = n_rows * self.contraction.work_per_row // _CHUNK_WORK
        n_chunks = min(_MAX_CHUNKS, len(starts) // 4, worthwhile)
        n_threads = min(n_chunks, numba.config.NUMBA_NUM_THREADS)
        _checks.fits_in_memory(
            "This circuit on pqc_embed.tree",
            n_bytes * width * max(1, n_threads),
            "Use fewer gates on wide clusters, or lightning.qubit.",
        )
        matrices = self._block_matrices(np.empty(4 * self.contraction.matrix_size), np.zeros(0))
        graph = self.contraction.program, self.contraction.tables, layout.address, matrices

        def tiles(chunk: range, work: Array) -> Iterator[slice]:
            work[[0, 1, 4]] = 1
            stage = np.zeros(STAGE * width)
            for start in chunk:
                tile = slice(start, min(start + width, n_rows))
                for node, (per_row, place) in self.contraction.given.items():
                    values = self.rows[tile, place].T if per_row else self.angles[place, None]
                    lanes = slice(values.shape[1] if per_row else None)
                    work[layout.address[node] :][: len(values), lanes] = values
                kernels.forward(graph, self.rows[tile], stage, work.ravel(), (0,) * width)
                yield tile

        own = threading.local()

        def run(chunk: range) -> T:
            if not hasattr(own, "spaces"):
                # The allocator keeps one large block for the next call, but returns two halves.
                block = _aligned(size, width)
                own.spaces = [block[: layout.size], block[layout.size :]][: len(layouts)]
            return job(tiles(chunk, own.spaces[0]), graph, *own.spaces)

        if n_chunks <= 1:
            return [run(starts)]
        # A pool of our own, for this call alone, is safe under threads and after a fork.
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(run, [starts[k::n_chunks] for k in range(n_chunks)]))

    def values(self) -> Array:
        """Return the outputs of all requests: one row of them per row, or their mean."""
        layout, mixture = self.contraction.reusing, self.mixture
        shape = len(self.rows) if mixture is None else 0, len(layout.outputs)
        _checks.fits_in_memory("The result", 32 * shape[0] * shape[1], "Use a smaller batch.")
        values = np.empty(shape)

        def job(tiles: Iterator[slice], graph: Tables, work: Array) -> Array | float:
            mean = 0.0
            for tile in tiles:
                found = work[layout.outputs, : tile.stop - tile.start]
                if mixture is None:
                    values[tile] = found.T
                else:
                    mean += found @ mixture.probabilities[tile]
            return mean

        means = self._map(job, layout)
        return values if mixture is None else np.array(means).sum(axis=0)[None]

    def gradients(self, cotangents: Array, by_rows: bool) -> tuple[Array, Array, float]:
        """Return the gradients of sum(cotangents * values) by the angles and, if asked, the rows.

        The sum itself comes third.
        """
        # A node's gradient is needed between the node and its last use, as its value is.
        layout, d_layout, mixture = self.contraction.keeping, self.contraction.reusing, self.mixture
        d_rows = np.zeros(self.rows.shape if by_rows else (0, 0))

        def job(tiles: Iterator[slice], graph: Tables, work: Array, d_work: Array) -> tuple:
            value, d_matrices, lanes = 0.0, np.zeros_like(graph[-1]), (0,) * work.shape[1]
            for tile in tiles:
                shares = None if mixture is None else mixture.probabilities[tile]
                seeds = cotangents[tile].T if shares is None else cotangents.T * shares
                value += np.vdot(seeds, work[layout.outputs, : seeds.shape[1]])
                np.add.at(d_work[:, : seeds.shape[1]], d_layout.outputs, seeds)
                spaces = work.ravel(), d_layout.address, d_work.ravel()
                kernels.backward(graph, *spaces, d_matrices, d_rows[tile], lanes)
            return value, d_matrices

        values, (first, *others) = zip(*self._map(job, layout, d_layout), strict=True)
        d_angles = np.zeros(len(self.angles))
        self._block_matrices(sum(others, first), d_angles)
        return d_angles, d_rows, sum(values)
