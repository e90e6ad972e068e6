"""Runs a transpiled circuit under its noise, exactly, on the engine of the tree device."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pennylane.exceptions import DeviceError
from qiskit import QuantumCircuit

from pqc_embed._types import Array
from pqc_embed.frontend.tree.conversion import MAX_WIDTH, Gate
from pqc_embed.simulator import pauli_transfer
from pqc_embed.simulator.contraction_plan import ContractionPlan
from pqc_embed.simulator.engine import Run
from pqc_embed.simulator.gate_fusion import schedule, too_wide
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.noisy_gates import noisy_gates, on_wires
from pqc_embed.vendors.qiskit.reading import read_target

# A word names some classical bits, and for each the Pauli components to read: I, Z or both.
Word = tuple[tuple[int, tuple[int, ...]], ...]
_PLANS_KEPT = 4
# The cached circuits have this many gates in all, which take about 2 kB each.
_GATES_KEPT = 100_000


class Values(NamedTuple):
    """A circuit's parameters. Those in `columns` take their values from `rows` instead."""

    shared: Array
    columns: Array
    rows: Array

    @classmethod
    def of_table(cls, table: Array) -> "Values":
        columns = np.flatnonzero((table != table[0]).any(axis=0))
        return cls(table[0], columns, table[:, columns])

    def at(self, sources: Array, rows: slice) -> Array:
        """Return these parameters, for each of these rows."""
        column_of = np.full(len(self.shared), -1)
        column_of[self.columns] = np.arange(len(self.columns))
        columns = column_of[sources]
        if len(columns) and columns.min() >= 0:
            return self.rows[rows].take(columns, axis=1)
        found = np.tile(self.shared[sources], (len(self.rows[rows]), 1))
        found[:, columns >= 0] = self.rows[rows][:, columns[columns >= 0]]
        return found


def marked(positions: Array, size: int) -> Array:
    """Return a mask that is True at `positions`. `np.isin` would take longer than the gates do."""
    mask = np.zeros(size, bool)
    mask[positions] = True
    return mask


class Contraction:
    """A transpiled circuit under its noise, for any values of its parameters."""

    def __init__(self, circuit: QuantumCircuit, noise: NoiseMatrices) -> None:
        self.circuit = circuit  # The cache knows a circuit by its id, so it must stay alive.
        self.gates, self._shared, self._per_row, self._bits = noisy_gates(circuit, noise)
        self._plan = lru_cache(maxsize=_PLANS_KEPT)(self._plan_anew)

    def _plan_anew(self, words: tuple[Word, ...]) -> ContractionPlan:
        ends = [tuple((self._bits[bit], keep) for bit, keep in word) for word in words]
        circuits = [(schedule(self.gates, each), each) for each in ends]
        if too_wide(largest := max(found.largest for found, _ in circuits)):
            raise DeviceError(
                f"This circuit needs a cluster of {largest.bit_length() // 2} qubits, which this "
                "computer's memory cannot hold. On a chip, each SWAP joins the clusters of its "
                "qubits. Use a tree with layout=backend, and a feature map, if any, that couples "
                "no qubits."
            )
        return ContractionPlan(circuits)

    def _runs(
        self, words: tuple[Word, ...], values: Values, one_by_one: bool = False
    ) -> Iterator[tuple[slice, Run]]:
        """Yield a run for each stretch of rows that differ only in the qubits' first rotations."""
        plan, n_rows = self._plan(words), len(values.rows)
        later = values.rows[:, marked(self._shared.sources, len(values.shared))[values.columns]]
        changes = (later[1:] != later[:-1]).any(axis=1) | one_by_one
        for start, stop in pairwise([0, *(1 + np.flatnonzero(changes)), n_rows]):
            shared = values.at(self._shared.sources, slice(start, start + 1))[0]
            rows = values.at(self._per_row.sources, slice(start, stop))
            rows *= self._per_row.factors
            yield slice(start, stop), Run(plan, [shared * self._shared.factors], [rows], None)

    def expectations(self, words: tuple[Word, ...], values: Values) -> Array:
        """Return the expectation values of the words' components, for each row."""
        return np.concatenate([run.values() for _, run in self._runs(words, values)])

    def probabilities(self, values: Values) -> Array:
        """Return each row's chance of each outcome, with bit 0 as the most significant."""
        every_bit = tuple((bit, (0, 3)) for bit in sorted(self._bits))
        found = pauli_transfer.walsh(self.expectations((every_bit,), values)).clip(0)
        return found / found.sum(axis=1, keepdims=True)

    def gradients(
        self, words: tuple[Word, ...], values: Values, cotangents: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """Return the gradient of sum(cotangents * expectations) by the `wanted` parameters.

        The first array is summed over the rows. The second has a row for each of `values.rows`, and
        is right only in the columns that `values` and `wanted` share.
        """
        total, by_row = np.zeros(len(values.shared)), np.zeros((0, len(values.shared)))
        is_wanted = marked(wanted, len(total))
        is_batched = is_wanted & marked(values.columns, len(total))
        if has_batched := is_batched.any():
            by_row = np.zeros((len(values.rows), len(values.shared)))
        needs_rows = bool(is_wanted[self._per_row.sources].any())
        one_by_one = bool(is_batched[self._shared.sources].any())
        for rows, run in self._runs(words, values, one_by_one):
            d_shared, d_rows, _ = run.gradients(cotangents[rows], needs_rows)
            parts = [(self._shared, d_shared[None, :-1]), (self._per_row, d_rows)]
            for (sources, factors), slopes in parts[: 1 + needs_rows]:
                np.add.at(total, sources, factors * slopes.sum(axis=0))
                if has_batched:
                    np.add.at(by_row[rows].T, sources, (factors * slopes).T)
        return total, by_row


_CONTRACTIONS: OrderedDict[Hashable, Contraction] = OrderedDict()


def contraction_of(
    circuit: QuantumCircuit, noise: NoiseMatrices, calibration: Hashable
) -> Contraction:
    """Return the contraction from the cache, where `calibration` stands for the noise's target."""
    key = id(circuit), noise.model_key, calibration
    if (found := _CONTRACTIONS.pop(key, None)) is None:
        found = Contraction(circuit, noise)
        while sum(len(each.gates) + 10 for each in _CONTRACTIONS.values()) > _GATES_KEPT:
            _CONTRACTIONS.popitem(last=False)
    _CONTRACTIONS[key] = found
    return found


def fits(circuit: QuantumCircuit, spare_qubits: int = 0) -> bool:
    """Whether the circuit's clusters stay small enough to be quick, with some qubits to spare."""
    steps, any_gate = list(on_wires(circuit)), pauli_transfer.rotation("ZZ")
    gates = [Gate(any_gate, wires) for _, wires in steps if len(wires) > 1]
    ends = tuple((wires[0], (0, 3)) for gate, wires in steps if gate.clbits)
    return schedule(gates, ends).largest <= 4 ** (MAX_WIDTH - spare_qubits)


def sample(
    circuit: QuantumCircuit,
    noise: NoiseMatrices,
    table: Array,
    shots: int,
    rng: np.random.Generator,
) -> list[list[str]]:
    """Return the shots for each row of parameters in `table`, in hexadecimal as Aer does."""
    calibration = None if noise.target is None else read_target(noise.target)
    contraction, n_bits = contraction_of(circuit, noise, calibration), circuit.num_clbits
    found, size = [], max(1, 2**22 >> n_bits)
    for start in range(0, len(table), size):
        for chances in contraction.probabilities(Values.of_table(table[start : start + size])):
            outcomes, places = np.unique(
                rng.choice(len(chances), shots, p=chances), return_inverse=True
            )
            # Qiskit's bit 0 is the least significant.
            names = [hex(int(f"{outcome:0{n_bits}b}"[::-1], 2)) for outcome in outcomes]
            found.append(np.array(names, object)[places].tolist())
    return found
