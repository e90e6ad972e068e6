"""The two quantum functions: the cost over a dataset, and the model's prediction."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._threads import locked
from pqc_embed._types import Tensor, Weights
from pqc_embed.circuits.ansatz import Ansatz, check_ansatz, check_weights, concrete
from pqc_embed.circuits.costs import COSTS
from pqc_embed.circuits.dataset import Dataset, check_angles, check_binary, check_dataset
from pqc_embed.circuits.encodings import ENCODINGS
from pqc_embed.circuits.gates import apply_all, plain_gates
from pqc_embed.circuits.rows import MixedDataset, ProductState


def cost_width(ansatz: Ansatz, data: Dataset, cost: str, encoding: str) -> int:
    """Check that the four fit together, and return how many wires the cost circuit takes."""
    check_ansatz(ansatz)
    check_dataset(data)
    kind = COSTS[_checks.choice("cost", cost, COSTS)]
    _checks.choice("encoding", encoding, ENCODINGS)
    if data.n_features != ansatz.n_qubits:
        raise ValueError(
            f"`data` must have one feature per qubit, got {data.n_features} features for "
            f"{ansatz.n_qubits} qubits. Build the ansatz with n_qubits={data.n_features}."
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

        turns = np.empty((len(data), n + 1))
        np.multiply(data.angles, 2, out=turns[:, :n])
        turns[:, n] = np.pi * data.labels
        columns = (*range(n),) * kind.copies + (n,)
        self.preparation = ENCODINGS[encoding](
            turns, data.sample_weight, columns, [*self.data_wires, label, *rest]
        )
        self.cost_gates = kind.gates(outputs, label, readout)
        self.observable = qml.Projector([1], readout)

    def __call__(self, weights: Weights) -> qml.measurements.ExpectationMP:
        weights = check_weights(self.ansatz, weights)
        apply_all([self.preparation])
        _apply_ansatz(self.ansatz, weights, self.data_wires)
        apply_all(self.cost_gates)
        return qml.expval(self.observable)

    def sample(self) -> QuantumScript:
        """Return a circuit of the shape that a device gets."""
        tape = qml.tape.make_qscript(self)(np.array(self.ansatz.initial_weights(0)))
        first, *gates = tape.operations
        return tape.copy(
            operations=[first.rows(0) if isinstance(first, MixedDataset) else first, *gates]
        )


class ModelProgram:
    __name__ = "model"

    @locked
    def __init__(self, ansatz: Ansatz, wires: Wires, pauli: str | None = None):
        self.ansatz, self.wires = ansatz, wires
        output = wires[ansatz.output_wire]
        self.observable = getattr(qml, pauli)(output) if pauli else qml.Projector([1], output)

    def __call__(self, weights: Weights, angles: Tensor) -> qml.measurements.ExpectationMP:
        weights = check_weights(self.ansatz, weights)
        if qml.math.get_interface(angles) not in ("autograd", "jax", "torch"):
            angles = check_angles(angles)
        elif (values := concrete(angles)) is not None:
            check_angles(values)
        n, shape = self.ansatz.n_qubits, tuple(angles.shape)
        if len(shape) not in (1, 2) or shape[-1] != n:
            raise ValueError(
                f"`angles` must have shape (rows, {n}) or ({n},), got {shape}. "
                "Pass one feature per qubit."
            )
        # OpenQASM has no batches. The QNode gives a lone row its axis back.
        turns = 2 * (angles[0] if shape == (1, n) else angles)
        ProductState(turns, self.wires, tuple(range(n)))
        _apply_ansatz(self.ansatz, weights, self.wires)
        return qml.expval(self.observable)

    def sample(self) -> QuantumScript:
        weights = np.array(self.ansatz.initial_weights(0))
        return qml.tape.make_qscript(self)(weights, np.ones(self.ansatz.n_qubits))
