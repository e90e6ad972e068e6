"""Runs a `ContractionPlan` on given angles, for its values or for its gradients.

The rows are processed in tiles. A tile is the rows that one kernel call computes together, one per
SIMD lane. The tiles are grouped into chunks, which can run in separate threads.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np

from pqc_embed import _checks
from pqc_embed._plain_types import Array
from pqc_embed.simulator import kernels
from pqc_embed.simulator.contraction_plan import ContractionPlan, Layout
from pqc_embed.simulator.kernels import STAGE, TILE, Tables
from pqc_embed.simulator.program import Inputs

# If the workspace for a full tile would exceed this many bytes, the rows run one at a time.
_TILE_BYTES = 2**28
# A chunk needs about this many multiplications to be worth the overhead of a thread.
_CHUNK_WORK = 2**23
_MAX_CHUNKS = 16
# One thread does about this many multiplications a second.
_SPEED = 4e9
_ONE_LANE_SLOWDOWN = 4

T = TypeVar("T")


def aligned(n_vectors: int, width: int) -> Array:
    """Return zeros of shape `(n_vectors, width)` that start on a 64-byte cache line."""
    raw = np.zeros(n_vectors * width + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + n_vectors * width].reshape(n_vectors, width)


def warn_if_slow(multiplications: float) -> None:
    remedy = "Use fewer rows or qubits, or for a gradient diff_method='best'."
    _checks.warn_if_slow("This call on pqc_embed.tree", multiplications / _SPEED, lambda: remedy)


def _check_workspace(n_bytes: int) -> None:
    remedy = "Use fewer gates on wide clusters, or for a gradient diff_method='parameter-shift'."
    _checks.fits_in_memory("This circuit on pqc_embed.tree", n_bytes, remedy)


class Gradient(NamedTuple):
    """The gradient of a number by the weights and by the rows, and the number itself."""

    weights: Array
    rows: Array
    value: float


class Evaluation:
    """A plan together with the inputs to evaluate it at."""

    def __init__(self, plan: Any, inputs: Inputs) -> None:
        self.plan, self.probabilities = plan, inputs.probabilities
        # A gate without an angle has the slot -1, so it reads the zero that is appended here.
        self.angles = np.concatenate([inputs.weights, [0.0]], dtype=float)
        self.rows = np.ascontiguousarray(inputs.rows, float).view()
        # Numba compiles a kernel separately for writable and for read-only arrays. Making the rows
        # always read-only saves one compilation.
        self.rows.flags.writeable = False


class Run(Evaluation):
    """Evaluates a contraction."""

    plan: ContractionPlan

    @cached_property
    def _trig(self) -> Array:
        trig = np.ones((len(self.angles), 3))
        np.cos(self.angles, out=trig[:, 1])
        np.sin(self.angles, out=trig[:, 2])
        return trig

    def _block_matrices(self, matrices: Array, d_angles: Array) -> Array:
        """Fill `matrices`, or if `d_angles` is not empty, backpropagate from them into it."""
        contraction, work = self.plan, np.empty(4 * self.plan.strip_size)
        tables = (
            contraction.strips,
            contraction.steps,
            contraction.entries,
            contraction.coefficients,
        )
        kernels.block_matrices(tables, self._trig, work, matrices, d_angles)
        return matrices

    def _map(self, job: Callable[..., T], *layouts: Layout) -> list[T]:
        """Call `job` on each chunk of tiles, and return its results in order.

        `job` receives an iterator over the chunk's tiles, the tables for the kernels, and one
        workspace per layout. The iterator runs the forward pass for a tile before it yields that
        tile's slice of the rows.

        The chunks do not depend on the number of threads, so neither does the rounding of a sum
        over them.
        """
        layout, size = layouts[0], sum(each.size for each in layouts)
        n_rows, n_bytes = len(self.rows), 8 * size
        width = TILE if n_bytes * TILE <= (_TILE_BYTES if n_rows > 2 else 2**20) else 1
        starts = range(0, n_rows, width)
        affordable_chunks = n_rows * self.plan.work_per_row // _CHUNK_WORK
        n_chunks = min(_MAX_CHUNKS, len(starts) // 4, affordable_chunks)
        n_threads = min(n_chunks, numba.config.NUMBA_NUM_THREADS)
        _check_workspace(n_bytes * width * max(1, n_threads))
        lanes = 1 if width > 1 else _ONE_LANE_SLOWDOWN
        passes = 1 if len(layouts) == 1 else 4
        warn_if_slow(n_rows * self.plan.work_per_row * lanes * passes / max(1, n_threads))
        matrices = self._block_matrices(np.empty(4 * self.plan.matrix_size), np.zeros(0))
        graph = self.plan.nodes, self.plan.tables, layout.address, matrices

        def tiles(chunk: range, work: Array) -> Iterator[slice]:
            # Set the constant nodes: the number 1, followed by |0> as (1, 0, 0, 1).
            work[[0, 1, 4]] = 1
            stage = np.zeros(STAGE * width)
            for start in chunk:
                tile = slice(start, min(start + width, n_rows))
                for node, (per_row, place) in self.plan.given.items():
                    values = self.rows[tile, place].T if per_row else self.angles[place, None]
                    lanes = slice(values.shape[1] if per_row else None)
                    work[layout.address[node] :][: len(values), lanes] = values
                kernels.forward(graph, self.rows[tile], stage, work.ravel(), (0,) * width)
                yield tile

        per_thread = threading.local()

        def run(chunk: range) -> T:
            if not hasattr(per_thread, "workspaces"):
                # Allocate the workspaces as one block. The memory allocator keeps one large block
                # for the next call, but would return two halves to the system.
                block = aligned(size, width)
                per_thread.workspaces = [block[: layout.size], block[layout.size :]][: len(layouts)]
            return job(tiles(chunk, per_thread.workspaces[0]), graph, *per_thread.workspaces)

        if n_chunks <= 1:
            return [run(starts)]
        # The pool lasts for this call only, which keeps it safe when the caller uses threads and
        # after a fork.
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(run, [starts[k::n_chunks] for k in range(n_chunks)]))

    def values(self) -> Array:
        """Return the outputs of all requests for each row, or their mean by the probabilities."""
        layout, probabilities = self.plan.reusing, self.probabilities
        shape = len(self.rows) if probabilities is None else 0, len(layout.outputs)
        _checks.fits_in_memory("The result", 32 * shape[0] * shape[1], "Use a smaller batch.")
        values = np.empty(shape)

        def job(tiles: Iterator[slice], graph: Tables, work: Array) -> Array | float:
            mean = 0.0
            for tile in tiles:
                tile_values = work[layout.outputs, : tile.stop - tile.start]
                if probabilities is None:
                    values[tile] = tile_values.T
                else:
                    mean += tile_values @ probabilities[tile]
            return mean

        means = self._map(job, layout)
        return values if probabilities is None else np.array(means).sum(axis=0)[None]

    def check_gradient(self) -> None:
        """Refuse a gradient of which memory cannot hold even one row."""
        _check_workspace(8 * (self.plan.keeping.size + self.plan.reusing.size))

    def gradients(self, cotangents: Array, by_rows: bool) -> Gradient:
        """Differentiate sum(cotangents * values) with one forward and one backward pass."""
        # The backward pass needs the value of every node. A node's gradient, however, is needed
        # only between the node and its last consumer, so the gradients can reuse memory.
        layout, d_layout, probabilities = self.plan.keeping, self.plan.reusing, self.probabilities
        d_rows = np.zeros(self.rows.shape if by_rows else (0, 0))

        def job(tiles: Iterator[slice], graph: Tables, work: Array, d_work: Array) -> tuple:
            value, d_matrices, lanes = 0.0, np.zeros_like(graph[-1]), (0,) * work.shape[1]
            for tile in tiles:
                weights = None if probabilities is None else probabilities[tile]
                d_outputs = cotangents[tile].T if weights is None else cotangents.T * weights
                value += np.vdot(d_outputs, work[layout.outputs, : d_outputs.shape[1]])
                np.add.at(d_work[:, : d_outputs.shape[1]], d_layout.outputs, d_outputs)
                workspaces = work.ravel(), d_layout.address, d_work.ravel()
                kernels.backward(graph, *workspaces, d_matrices, d_rows[tile], lanes)
                for node, (per_row, place) in self.plan.given.items() if by_rows else ():
                    d_given = d_work[d_layout.address[node] :][: place.stop - place.start]
                    if per_row:
                        d_rows[tile, place] = d_given[:, : tile.stop - tile.start].T
                    d_given[:] = 0
            return value, d_matrices

        values, (first, *others) = zip(*self._map(job, layout, d_layout), strict=True)
        d_angles = np.zeros(len(self.angles))
        self._block_matrices(sum(others, first), d_angles)
        return Gradient(d_angles, d_rows, sum(values))
