"""The two quantum functions: the cost over a dataset, and the model's prediction."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._threads import locked
from pqc_embed._types import Array, FeatureMap, Tensor, Weights
from pqc_embed.circuits.ansatz import Ansatz, check_ansatz, check_weights
from pqc_embed.circuits.costs import COSTS
from pqc_embed.circuits.dataset import (
    Dataset,
    check_angles,
    check_binary,
    check_dataset,
    check_rows,
)
from pqc_embed.circuits.encodings import ENCODINGS
from pqc_embed.circuits.gates import apply_all, concrete, plain_gates
from pqc_embed.circuits.maps import copied, map_rows
from pqc_embed.circuits.recording import Group, UserCircuit
from pqc_embed.circuits.reuploading import PerRow, multiplexed, one_after_another
from pqc_embed.circuits.rows import MixedDataset, ProductState


def cost_width(ansatz: Ansatz, data: Dataset, cost: str, encoding: str) -> int:
    """Check that the four fit together, and return how many wires the cost circuit takes."""
    check_ansatz(ansatz)
    check_dataset(data)
    kind = COSTS[_checks.choice("cost", cost, COSTS)]
    _checks.choice("encoding", encoding, ENCODINGS)
    if data.mapped and data.feature_map is None and not ansatz.reupload:
        raise ValueError(
            "`data` must say how its rows are prepared, but has `n_qubits` and no `feature_map`. "
            "Give it one, leave `n_qubits` out, or use CustomAnsatz(..., reupload=True)."
        )
    if data.n_qubits != ansatz.n_qubits and (data.mapped or not ansatz.reupload):
        unit = "qubits" if data.mapped else "features"
        raise ValueError(
            f"`data` must be as wide as the ansatz, got {data.n_qubits} {unit} for "
            f"{ansatz.n_qubits} qubits. Build the ansatz with n_qubits={data.n_qubits}."
        )
    if ansatz.reupload and encoding == "unindexed":
        raise ValueError(
            "`encoding` cannot be 'unindexed' for an ansatz with reupload=True, whose gates must "
            "know their row. Use 'mixed' or 'indexed'."
        )
    if kind.binary:
        check_binary(data, f"cost={cost!r}")
    index_qubits = (len(data) - 1).bit_length() if encoding == "indexed" else 0
    return kind.copies * ansatz.n_qubits + 1 + kind.fresh_qubit + index_qubits


_WHOLE: ContextVar[bool] = ContextVar("whole templates", default=False)


@contextmanager
def whole_templates() -> Iterator[None]:
    """Record the ansatz as one operation, for a device. A drawing gets its gates."""
    token = _WHOLE.set(True)
    try:
        yield
    finally:
        _WHOLE.reset(token)


def _apply_ansatz(ansatz: Ansatz, weights: Weights, wires: Wires) -> None:
    if _WHOLE.get():
        return ansatz.apply_copies(weights, wires)
    with qml.QueuingManager.stop_recording():
        tape = qml.tape.make_qscript(ansatz.apply_copies)(weights, wires)
        gates = list(plain_gates(tape.operations))
    apply_all(gates)


class CostProgram:
    """Wires go to the data qubits, the label qubit, the readout qubit and the index register."""

    __name__ = "cost"

    @locked
    def __init__(self, ansatz: Ansatz, data: Dataset, cost: str, encoding: str, wires: Wires):
        n, kind = ansatz.n_qubits, COSTS[cost]
        self.ansatz, self.degree = ansatz, kind.copies
        self.data_wires = wires[: kind.copies * n]
        outputs = self.data_wires[ansatz.output_wire :: n]
        label, *rest = wires[kind.copies * n :]
        readout = rest.pop(0) if kind.fresh_qubit else outputs[0]

        mapped = data.mapped or (map_rows(None, data.angles, n) if ansatz.reupload else None)
        turns = np.empty((len(data), 1 if mapped else n + 1))
        turns[:, -1] = np.pi * data.labels
        if not mapped:
            np.multiply(data.angles, 2, out=turns[:, :n])
        columns = (*range(n),) * kind.copies + (n,)
        self.preparation = ENCODINGS[encoding](
            turns, data.sample_weight, columns, [*self.data_wires, label, *rest], mapped
        )
        self.rows, self.index = data.angles, Wires(rest)
        self.per_row = ansatz.reupload and encoding == "mixed"
        self.cost_gates = kind.gates(outputs, label, readout)
        self.observable = qml.Projector([1], readout)

    def __call__(self, weights: Weights) -> qml.measurements.ExpectationMP:
        weights = check_weights(self.ansatz, weights)
        first = self.preparation
        if self.per_row:
            groups = partial(self._groups, weights)
            PerRow(groups, (len(self.rows),), first.wires, first.probabilities)
        elif self.ansatz.reupload:
            with qml.QueuingManager.stop_recording():
                gates = [
                    *multiplexed(self._uploads(weights, np.arange(len(self.rows))), self.index)
                ]
            apply_all([first, *gates])
        else:
            apply_all([first])
            _apply_ansatz(self.ansatz, weights, self.data_wires)
        apply_all(self.cost_gates)
        return qml.expval(self.observable)

    def _uploads(self, weights: Weights, chosen: Array) -> list[Group]:
        own = self.data_wires[: self.ansatz.n_qubits]
        groups = self.ansatz.groups(weights, _like(self.rows[chosen], weights), own)
        return [Group(rows, copied(gates, own, self.data_wires)) for rows, gates in groups]

    def _groups(self, weights: Weights, chosen: Array) -> list[Group]:
        return one_after_another(self.preparation.groups(chosen), self._uploads(weights, chosen))

    def sample(self) -> QuantumScript:
        """Return a circuit of the shape that a device gets."""
        tape = qml.tape.make_qscript(self)(np.array(self.ansatz.initial_weights(0)))
        first, *gates = tape.operations
        if isinstance(first, MixedDataset | PerRow):
            return tape.copy(operations=[*first.groups(np.arange(1))[0].gates, *gates])
        return tape


def _like(value: Tensor, other: Tensor) -> Tensor:
    """NumPy arrays and PyTorch tensors do not mix in arithmetic."""
    return (
        qml.math.convert_like(value, other) if qml.math.get_interface(other) == "torch" else value
    )


class ModelProgram:
    __name__ = "model"
    # `qml.qnn.TorchLayer` wants the data to be called `inputs`. A call takes either name.
    __signature__ = inspect.signature(lambda weights, inputs: None)

    @locked
    def __init__(
        self,
        ansatz: Ansatz,
        wires: Wires,
        pauli: str | None = None,
        feature_map: FeatureMap | None = None,
    ):
        self.ansatz, self.wires, self.feature_map = ansatz, wires, feature_map
        self.per_row = ansatz.reupload or feature_map is not None
        output = wires[ansatz.output_wire]
        self.observable = getattr(qml, pauli)(output) if pauli else qml.Projector([1], output)

    def __call__(
        self, weights: Weights, angles: Tensor | None = None, *, inputs: Tensor | None = None
    ) -> qml.measurements.ExpectationMP:
        weights, rows = check_weights(self.ansatz, weights), self._checked(angles, inputs)
        # OpenQASM has no batches. The QNode gives a lone row its axis back.
        shape = () if len(rows.shape) == 1 or len(rows) == 1 else (len(rows),)
        rows = rows[None] if len(rows.shape) == 1 else rows
        if self.per_row:
            groups = partial(self._groups, _like(weights, rows), _like(rows, weights))
            PerRow(groups, shape, self.wires)
        else:
            ProductState(
                2 * (rows if shape else rows[0]), self.wires, tuple(range(len(self.wires)))
            )
        if not self.ansatz.reupload:
            _apply_ansatz(self.ansatz, weights, self.wires)
        return qml.expval(self.observable)

    def _checked(self, angles: Tensor | None, inputs: Tensor | None) -> Tensor:
        rows = angles if inputs is None else inputs
        if rows is None:
            raise TypeError(
                "The model needs rows as well as weights. Call it as model(weights, rows)."
            )
        check = check_rows if self.per_row else check_angles
        if qml.math.get_interface(rows) not in ("autograd", "jax", "torch"):
            rows = check(rows)
        elif (values := concrete(rows)) is not None:
            check(values)
        n, shape = self.ansatz.n_qubits, tuple(rows.shape)
        if not shape or (not self.per_row and (len(shape) > 2 or shape[-1] != n)):
            raise ValueError(
                f"`angles` must have shape (rows, {n}) or ({n},), got {shape}. "
                "Pass one feature per qubit."
            )
        return rows

    def _groups(self, weights: Weights, rows: Tensor, chosen: Array) -> list[Group]:
        rows, nothing = rows[chosen], [Group(np.arange(len(chosen)), [])]
        circuit = self.feature_map and UserCircuit("feature_map", self.feature_map)
        return one_after_another(
            circuit.groups(rows, self.wires) if circuit else nothing,
            self.ansatz.groups(weights, rows, self.wires) if self.ansatz.reupload else nothing,
        )

    def sample(self) -> QuantumScript:
        """Return a circuit of the shape that a device gets. A feature map may widen it."""
        n, weights = len(self.wires), np.array(self.ansatz.initial_weights(0))
        tape = qml.tape.make_qscript(self)(weights, np.ones(n))
        if not self.per_row:
            return tape
        try:
            return tape.copy(
                operations=[*tape[0].groups(np.arange(1))[0].gates, *tape.operations[1:]]
            )
        except ValueError:  # Its rows have another shape. Assume that it entangles every qubit.
            return tape
