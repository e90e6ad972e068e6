"""The two quantum functions: the cost over a dataset, and the model's prediction."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import islice

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, FeatureMap, Tensor, Weights
from pqc_embed.circuits.ansatz import Ansatz, CustomAnsatz, check_ansatz, check_weights
from pqc_embed.circuits.costs import COSTS, pick_one
from pqc_embed.circuits.dataset import (
    Dataset,
    check_angles,
    check_binary,
    check_dataset,
    check_rows,
)
from pqc_embed.circuits.encodings import ENCODINGS
from pqc_embed.circuits.feature_maps import copied, map_rows
from pqc_embed.circuits.reuploading import PerRow, multiplexed, one_after_another
from pqc_embed.circuits.row_preparation import MixedDataset, ProductState
from pqc_embed.circuits.votes import Vote, with_all_copies
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.tapes import apply_all
from pqc_embed.lowering.tensors import concrete
from pqc_embed.tracing.recording import Group, UserCircuit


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
    _check_copies(ansatz, data.mapped is not None)
    if data.labels.size != len(data) * ansatz.classes:
        raise ValueError(
            f"`labels` must have one column per class of the ansatz, which has classes="
            f"{ansatz.classes}, got shape {data.labels.shape}. Make the two agree."
        )
    if kind.binary:
        check_binary(data, f"cost={cost!r}", or_one_hot=True)
    index_qubits = (len(data) - 1).bit_length() if encoding == "indexed" else 0
    # Each class has its data, label and readout, and each but the first a coin.
    per_class = kind.copies * ansatz.votes * ansatz.n_qubits + 2 + kind.fresh_qubit
    return ansatz.classes * per_class - 1 + index_qubits


def check_multiplexed(ansatz: Ansatz, data: Dataset) -> None:
    """Noise needs the same gates in every call, but rows share theirs if their values agree."""
    if not (isinstance(ansatz, CustomAnsatz) and ansatz.reupload):
        return
    shapes = ("weights", (ansatz.n_weights,)), ("row", data.angles.shape[1:])
    circuit = UserCircuit("circuit", ansatz.circuit)
    if circuit.recording(shapes, Wires(range(ansatz.n_qubits)), or_anew=True) is None:
        raise ValueError(
            "`encoding` cannot be 'indexed' with `noise` for this re-uploading `circuit`, whose "
            "gates depend on the values of its weights or its row. Use 'mixed', or write it with "
            "rotations by arithmetic on the two."
        )


def voters(ansatz: Ansatz, copies: int = 1) -> int:
    """Return how many of a circuit's wires are for the further copies of a vote."""
    return copies * ansatz.classes * ansatz.n_qubits * (ansatz.votes - 1)


def _check_copies(ansatz: Ansatz, mapped: bool) -> None:
    if mapped and (ansatz.votes > 1 or ansatz.classes > 1):
        raise ValueError(
            f"`votes` and `classes` must be 1 with a `feature_map`, got {ansatz.votes} and "
            f"{ansatz.classes}. Leave them out, or give the rows as angles."
        )


_WHOLE: ContextVar[bool] = ContextVar("whole templates", default=False)


@contextmanager
def whole_templates(whole: bool = True) -> Iterator[None]:
    """Record the ansatz as one operation, for a device. A drawing gets its gates."""
    token = _WHOLE.set(whole)
    try:
        yield
    finally:
        _WHOLE.reset(token)


def _apply_model(
    first: Operator, ansatz: Ansatz, weights: Weights, wires: Wires, after: list[Operator]
) -> None:
    """Queue the preparation, the ansatz, and the votes and other gates that come `after`."""
    if _WHOLE.get():
        apply_all([first])
        ansatz.apply_copies(weights, wires)
        apply_all(after)
        return
    with qml.QueuingManager.stop_recording():
        tape = qml.tape.make_qscript(ansatz.apply_copies)(weights, wires)
        gates = with_all_copies([first, *plain_gates(tape.operations, spare_traced=True), *after])
    apply_all(gates)


def _votes(ansatz: Ansatz, outputs: Wires, available: Wires) -> list[Operator]:
    return [Vote(wire, ansatz.levels, available) for wire in outputs if ansatz.levels]


class CostCircuit:
    """Wires go to the data, the labels, the readouts, the coins, the index and further voters."""

    __name__ = "cost"

    @locked
    def __init__(self, ansatz: Ansatz, data: Dataset, cost: str, encoding: str, wires: Wires):
        n, classes, kind = ansatz.n_qubits, ansatz.classes, COSTS[cost]
        self.ansatz, self.degree = ansatz.with_recordings(), kind.copies * ansatz.votes
        self.width = cost_width(ansatz, data, cost, encoding)
        self.data_wires = wires[: kind.copies * classes * n]
        outputs = self.data_wires[ansatz.output_wire :: n]
        others = iter(wires[len(self.data_wires) :])
        labels = [*islice(others, classes)]
        readouts = [*islice(others, classes)] if kind.fresh_qubit else outputs[:classes]
        coins = [*islice(others, classes - 1)]
        rest = [*islice(others, (len(data) - 1).bit_length() if encoding == "indexed" else 0)]

        mapped = data.mapped or (map_rows(None, data.angles, n) if ansatz.reupload else None)
        angles = np.empty((len(data), 1 if mapped else n + classes))
        angles[:, -classes:] = np.pi * data.labels.reshape(len(data), -1)
        if not mapped:
            np.multiply(data.angles, 2, out=angles[:, :n])
        columns = (*range(n),) * (kind.copies * classes) + (*range(n, n + classes),)
        self.preparation = ENCODINGS[encoding](
            angles, data.sample_weight, columns, [*self.data_wires, *labels, *rest], mapped
        )
        self.rows, self.index = data.angles, Wires(rest)
        self.per_row = ansatz.reupload and encoding == "mixed"
        self.user_gates = isinstance(ansatz, CustomAnsatz) or bool(mapped)
        self.cost_gates = _votes(ansatz, outputs, wires)
        for k in range(classes):
            self.cost_gates += kind.gates(outputs[k::classes], labels[k], readouts[k])
        self.cost_gates += pick_one(readouts, coins)
        self.observable = qml.Projector([1], readouts[0])

    def __call__(self, weights: Weights) -> ExpectationMP:
        weights = check_weights(self.ansatz, weights)
        first = self.preparation
        if self.per_row:
            groups = partial(self._groups, weights)
            PerRow(groups, (len(self.rows),), first.wires, first.probabilities)
            apply_all(self.cost_gates)
        elif self.ansatz.reupload:
            with qml.QueuingManager.stop_recording():
                gates = [
                    *multiplexed(self._uploads(weights, np.arange(len(self.rows))), self.index)
                ]
            apply_all([first, *gates, *self.cost_gates])
        else:
            _apply_model(first, self.ansatz, weights, self.data_wires, self.cost_gates)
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


class ModelCircuit:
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
        _check_copies(ansatz, feature_map is not None)
        self.ansatz = ansatz.with_recordings()
        self.feature_map = None if feature_map is None else UserCircuit("feature_map", feature_map)
        self.wires = wires[: ansatz.classes * ansatz.n_qubits]
        self.one_voter = len(wires) == len(self.wires)
        self.per_row = ansatz.reupload or feature_map is not None
        self.user_gates = isinstance(ansatz, CustomAnsatz) or self.per_row
        outputs = self.wires[ansatz.output_wire :: ansatz.n_qubits]
        self.votes = _votes(ansatz, outputs, wires)
        self.observables = [
            getattr(qml, pauli)(w) if pauli else qml.Projector([1], w) for w in outputs
        ]

    def __call__(
        self, weights: Weights, angles: Tensor | None = None, *, inputs: Tensor | None = None
    ) -> ExpectationMP | tuple[ExpectationMP, ...]:
        weights, rows = check_weights(self.ansatz, weights), self._checked(angles, inputs)
        # OpenQASM has no batches. The QNode gives a lone row its axis back.
        shape = () if len(rows.shape) == 1 or len(rows) == 1 else (len(rows),)
        rows = rows[None] if len(rows.shape) == 1 else rows
        with qml.QueuingManager.stop_recording():
            if self.per_row:
                groups = partial(self._groups, _like(weights, rows), _like(rows, weights))
                first = PerRow(groups, shape, self.wires)
            else:
                columns = (*range(self.ansatz.n_qubits),) * self.ansatz.classes
                first = ProductState(2 * (rows if shape else rows[0]), self.wires, columns)
        if self.ansatz.reupload:
            apply_all([first])
        else:
            _apply_model(first, self.ansatz, weights, self.wires, self.votes)
        measurements = tuple(map(qml.expval, self.observables))
        return measurements if self.ansatz.classes > 1 else measurements[0]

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
        return one_after_another(
            self.feature_map.groups(rows, self.wires) if self.feature_map else nothing,
            self.ansatz.groups(weights, rows, self.wires) if self.ansatz.reupload else nothing,
        )

    def sample(self) -> QuantumScript:
        """Return a circuit of the shape that a device gets. A feature map may widen it."""
        n, weights = self.ansatz.n_qubits, np.array(self.ansatz.initial_weights(0))
        with whole_templates(self.one_voter):
            tape = qml.tape.make_qscript(self)(weights, np.ones(n))
        if not self.per_row:
            return QuantumScript(tape.operations, tape.measurements[:1])
        try:
            return tape.copy(
                operations=[*tape[0].groups(np.arange(1))[0].gates, *tape.operations[1:]]
            )
        except ValueError:  # Its rows have another shape. Assume that it entangles every qubit.
            return tape
