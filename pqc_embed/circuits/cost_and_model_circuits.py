"""Defines the quantum functions of the two QNodes.

`CostCircuit` measures the cost over a whole dataset, and `ModelCircuit` measures the model's
prediction for the rows that it is called with.
"""

import inspect
import warnings
from functools import partial
from itertools import islice

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.call_stack import is_being_drawn
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, FeatureMap, Tensor, Weights, Wire
from pqc_embed.circuits.ansatz import (
    Ansatz,
    CustomAnsatz,
    Form,
    check_ansatz,
    check_weights,
)
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.circuits.apply_feature_map import copied, map_rows, select
from pqc_embed.circuits.costs import COSTS, pick_one
from pqc_embed.circuits.dataset import (
    Dataset,
    check_angles,
    check_binary,
    check_dataset,
    check_rows,
)
from pqc_embed.circuits.dataset_encodings import ENCODINGS
from pqc_embed.circuits.one_copy import FromOneCopy, OneCopy, models_by_class
from pqc_embed.circuits.reuploading import PerRow, multiplexed, one_after_another
from pqc_embed.circuits.row_preparation import MixedDataset, ProductState, product_rows, shown
from pqc_embed.circuits.votes import Vote, with_all_copies
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.tapes import apply_all
from pqc_embed.lowering.tensors import concrete, mixable
from pqc_embed.tracing.recording import Group, UserCircuit


def cost_width(ansatz: Ansatz, data: Dataset, cost: str, encoding: str) -> int:
    """Check that the arguments are compatible, and return the cost circuit's number of wires."""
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
    # Each class has its data qubits, a label qubit, and a readout qubit if the cost needs one. Each
    # class but the first also has a coin qubit for `pick_one`, hence the - 1 below.
    per_class = kind.copies * ansatz.votes * ansatz.n_wires + 2 + kind.fresh_qubit
    return ansatz.classes * per_class - 1 + index_qubits


def check_multiplexed(ansatz: Ansatz, data: Dataset) -> None:
    """Raise if a re-uploading circuit cannot be used with both the indexed encoding and noise.

    Noise needs the same gates in every call. If the circuit cannot be recorded symbolically, rows
    share a gate whenever its parameter values agree, so the gates can change from call to call.
    """
    if not (isinstance(ansatz, CustomAnsatz) and ansatz.reupload):
        return
    shapes = ("weights", (ansatz.n_weights,)), ("row", data.angles.shape[1:])
    circuit = UserCircuit("circuit", ansatz.circuit)
    if circuit.recording(shapes, Wires(range(ansatz.n_qubits)), allow_uncached=True) is None:
        raise ValueError(
            "`encoding` cannot be 'indexed' with `noise` for this re-uploading `circuit`, whose "
            "gates depend on the values of its weights or its row. Use 'mixed', or write it with "
            "rotations by arithmetic on the two."
        )


def _check_copies(ansatz: Ansatz, mapped: bool) -> None:
    if mapped and (ansatz.votes > 1 or ansatz.classes > 1):
        raise ValueError(
            f"`votes` and `classes` must be 1 with a `feature_map`, got {ansatz.votes} and "
            f"{ansatz.classes}. Leave them out, or give the rows as angles."
        )


_MOST_GATES_DRAWN = 5000


def _sample_of(copy: OneCopy) -> QuantumScript:
    gates = [*copy.groups(np.arange(1))[0].gates, *copy.models[0]]
    return QuantumScript(gates, [qml.expval(qml.Projector([1], copy.output))])


def _n_gates(op: Operator) -> int:
    if not isinstance(op, HierarchicalCircuit):
        return 1
    listed = op.hyperparameters["ansatz"]
    return len(listed.gates) * len(op.wires) // listed.n_qubits


def _is_too_large_to_draw(ansatz: Ansatz, ops: list[Operator]) -> bool:
    """Return whether a drawing of a huge circuit is being made, and if so, warn."""
    if ansatz.has_users_gates and ansatz.votes == 1:  # Nothing in it could be drawn as a box.
        return False
    n_gates = ansatz.votes * sum(map(_n_gates, ops))
    if n_gates <= _MOST_GATES_DRAWN or not is_being_drawn():
        return False
    warnings.warn(
        f"This circuit has {n_gates:,} gates, which is too many to draw, so the ansatz and its "
        "votes are drawn as boxes, except at level='device'. To see the tree, use model.plot() or "
        "ansatz.plot().",
        stacklevel=2,
    )
    return True


def _with_model(
    preparation: Operator,
    ansatz: Ansatz,
    weights: Weights,
    wires: Wires,
    after: list[Operator],
    form: Form,
) -> list[Operator]:
    """Return the preparation, then the ansatz, then the votes and other gates in `after`."""
    gates = ansatz.copies(weights, wires, form)
    if form == "shown":
        preparation = shown(preparation)
    if form in ("whole", "rotations") or (form == "shown" and _is_too_large_to_draw(ansatz, gates)):
        return [preparation, *gates, *after]
    with qml.QueuingManager.stop_recording():
        return with_all_copies([preparation, *plain_gates(gates, spare_traced=True), *after])


def _row_wires(ansatz: Ansatz, wires: Wires) -> Wires:
    """Return those wires of some copies of the ansatz that take the row, and are no ancillas."""
    if (n := ansatz.n_wires) == ansatz.n_qubits:
        return wires
    return Wires([wire for k, wire in enumerate(wires) if k % n < ansatz.n_qubits])


def _votes(ansatz: Ansatz, outputs: Wires, available: Wires) -> list[Operator]:
    return [Vote(wire, ansatz.levels, available) for wire in outputs if ansatz.levels]


class CostCircuit:
    """The quantum function of a cost QNode, from weights to the cost over the whole dataset.

    The wires are assigned in this order: each copy's qubits and ancillas, the label qubits, the
    readout qubits, the coins that pick a class, the index register, and the copies for voting.
    """

    __name__ = "cost"
    __signature__ = inspect.signature(lambda weights: None)

    @locked
    def __init__(self, ansatz: Ansatz, data: Dataset, cost: str, encoding: str, wires: Wires):
        n, classes, kind = ansatz.n_qubits, ansatz.classes, COSTS[cost]
        self.ansatz, self.degree = ansatz.with_recordings(), kind.copies * ansatz.votes
        self.width = cost_width(ansatz, data, cost, encoding)
        self.data, self._options = data, (cost, encoding, wires)
        self.data_wires = wires[: kind.copies * classes * ansatz.n_wires]
        outputs = self.data_wires[ansatz.output_wire :: ansatz.n_wires]
        remaining = iter(wires[len(self.data_wires) :])
        labels = [*islice(remaining, classes)]
        readouts = [*islice(remaining, classes)] if kind.fresh_qubit else outputs[:classes]
        coins = [*islice(remaining, classes - 1)]
        index_wires = [
            *islice(remaining, (len(data) - 1).bit_length() if encoding == "indexed" else 0)
        ]

        mapped = data.mapped or (map_rows(None, data.angles, n) if ansatz.reupload else None)
        angles = np.empty((len(data), 1 if mapped else n + classes))
        angles[:, -classes:] = np.pi * data.labels.reshape(len(data), -1)
        if not mapped:
            np.multiply(data.angles, 2, out=angles[:, :n])
        columns = (*range(n),) * (kind.copies * classes) + (*range(n, n + classes),)
        prepared = [*_row_wires(ansatz, self.data_wires), *labels, *index_wires]
        self.preparation = ENCODINGS[encoding](
            angles, data.sample_weight, columns, prepared, mapped
        )
        self.rows, self.index = data.angles, Wires(index_wires)
        self.per_row = ansatz.reupload and encoding == "mixed"
        self.user_gates = ansatz.has_users_gates or bool(mapped)
        self.cost_gates = _votes(ansatz, outputs, wires)
        for k in range(classes):
            self.cost_gates += kind.gates(outputs[k::classes], labels[k], readouts[k])
        self.cost_gates += pick_one(readouts, coins)
        self.observable = qml.Projector([1], readouts[0])
        self.model_wires, self._polynomial = wires[: ansatz.n_wires], kind.polynomial
        # A gate that joins one of these wires to another belongs to the cost, and to no copy.
        self.cost_wires = frozenset([*labels, *coins, *(readouts if kind.fresh_qubit else ())])
        self.has_copies = self.degree * classes > 1

    def on_rows(self, rows: Array) -> "CostCircuit":
        """Return the cost of these rows, each with the same weight."""
        return CostCircuit(self.ansatz, self.data.with_equal_weights(rows), *self._options)

    def __call__(self, weights: Weights, *, form: Form = "shown") -> ExpectationMP:
        weights = check_weights(self.ansatz, weights)
        preparation = self.preparation
        if form == "one copy":
            FromOneCopy(partial(self.one_copy, weights), self.model_wires)
        elif self.per_row:
            groups = partial(self._groups, weights)
            PerRow(groups, (len(self.rows),), preparation.wires, preparation.probabilities)
            apply_all(self.cost_gates)
        elif self.ansatz.reupload:
            with qml.QueuingManager.stop_recording():
                gates = [
                    *multiplexed(
                        self._reuploading_groups(weights, np.arange(len(self.rows))), self.index
                    )
                ]
            preparation = shown(preparation) if form == "shown" else preparation
            apply_all([preparation, *gates, *self.cost_gates])
        else:
            wires, after = self.data_wires, self.cost_gates
            apply_all(_with_model(preparation, self.ansatz, weights, wires, after, form))
        return qml.expval(self.observable)

    def _reuploading_groups(self, weights: Weights, chosen: Array) -> list[Group]:
        """Return the re-uploading ansatz's gates for the chosen rows, on each model copy."""
        first_copy = self.data_wires[: self.ansatz.n_qubits]
        groups = self.ansatz.groups(weights, mixable(self.rows[chosen], weights), first_copy)
        return [Group(rows, copied(gates, first_copy, self.data_wires)) for rows, gates in groups]

    def _groups(self, weights: Weights, chosen: Array) -> list[Group]:
        return one_after_another(
            self.preparation.groups(chosen), self._reuploading_groups(weights, chosen)
        )

    @qml.QueuingManager.stop_recording()
    def one_copy(self, weights: Weights) -> OneCopy:
        assert self._polynomial is not None
        data, ansatz, wires = self.preparation, self.ansatz, self.model_wires
        own = wires[: ansatz.n_qubits]

        def prepare(chosen: Array) -> list[Group]:
            if data.mapped is None:
                return product_rows(data.angles[:, : len(own)], own, chosen)
            groups = select(data.mapped.groups, chosen)
            return [Group(rows, copied(gates, data.mapped.wires, own)) for rows, gates in groups]

        def groups(chosen: Array) -> list[Group]:
            if not ansatz.reupload:
                return prepare(chosen)
            rows = mixable(self.rows[chosen], weights)
            return one_after_another(prepare(chosen), ansatz.groups(weights, rows, wires))

        return OneCopy(
            groups,
            (len(self.rows),),
            models_by_class(ansatz, weights, wires),
            wires[ansatz.output_wire],
            ansatz.levels,
            self._polynomial(data.angles[:, -ansatz.classes :]),
            data.probabilities,
        )

    def sample(self, form: Form) -> QuantumScript:
        """Return an example tape with the structure that a device receives."""
        if form == "one copy":
            return _sample_of(self.one_copy(np.array(self.ansatz.initial_weights(0))))
        tape = qml.tape.make_qscript(self)(np.array(self.ansatz.initial_weights(0)), form=form)
        first, *gates = tape.operations
        if isinstance(first, MixedDataset | PerRow):
            return tape.copy(operations=[*first.groups(np.arange(1))[0].gates, *gates])
        return tape


class ModelCircuit:
    """The quantum function of a model QNode, from weights and rows to predictions."""

    __name__ = "model"
    # `qml.qnn.TorchLayer` requires the data argument to be called `inputs`. A call accepts the rows
    # as either `angles` or `inputs`.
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
        self.wires = wires[: ansatz.classes * ansatz.n_wires]
        self.model_wires, self._row_wires = wires[: ansatz.n_wires], _row_wires(ansatz, self.wires)
        self.one_voter = len(wires) == len(self.wires)
        self.per_row = ansatz.reupload or feature_map is not None
        self.has_copies, self.cost_wires = len(wires) > ansatz.n_wires, frozenset[Wire]()
        self.user_gates = ansatz.has_users_gates or self.per_row
        outputs = self.wires[ansatz.output_wire :: ansatz.n_wires]
        self.votes = _votes(ansatz, outputs, wires)
        self.observables = [
            getattr(qml, pauli)(w) if pauli else qml.Projector([1], w) for w in outputs
        ]

    def __call__(
        self,
        weights: Weights,
        angles: Tensor | None = None,
        *,
        inputs: Tensor | None = None,
        form: Form = "shown",
    ) -> ExpectationMP | tuple[ExpectationMP, ...]:
        weights, rows = check_weights(self.ansatz, weights), self._checked_rows(angles, inputs)
        # A single row is not broadcast, because OpenQASM has no batches. The QNode restores the
        # row's batch axis in the result.
        shape = () if len(rows.shape) == 1 or len(rows) == 1 else (len(rows),)
        rows = rows[None] if len(rows.shape) == 1 else rows
        with qml.QueuingManager.stop_recording():
            if self.per_row:
                groups = partial(self._groups, mixable(weights, rows), mixable(rows, weights))
                preparation = PerRow(groups, shape, self.wires)
            else:
                columns = (*range(self.ansatz.n_qubits),) * self.ansatz.classes
                preparation = ProductState(
                    2 * (rows if shape else rows[0]), self._row_wires, columns
                )
        if form == "one copy":
            FromOneCopy(partial(self.one_copy, weights, rows, shape), self.model_wires)
        elif self.ansatz.reupload:
            apply_all([preparation])
        else:
            apply_all(_with_model(preparation, self.ansatz, weights, self.wires, self.votes, form))
        measurements = tuple(map(qml.expval, self.observables))
        return measurements if self.ansatz.classes > 1 else measurements[0]

    def _checked_rows(self, angles: Tensor | None, inputs: Tensor | None) -> Tensor:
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
        rows, no_gates = rows[chosen], [Group(np.arange(len(chosen)), [])]
        return one_after_another(
            self.feature_map.groups(rows, self._row_wires) if self.feature_map else no_gates,
            self.ansatz.groups(weights, rows, self.wires) if self.ansatz.reupload else no_gates,
        )

    @qml.QueuingManager.stop_recording()
    def one_copy(self, weights: Weights, rows: Tensor, shape: tuple[int, ...]) -> OneCopy:
        """Only a `Hierarchical` on rows of angles has votes or classes, and so comes here."""
        ansatz, wires = self.ansatz, self.model_wires
        groups, models = (
            partial(product_rows, 2 * rows, wires[: ansatz.n_qubits]),
            models_by_class(ansatz, weights, wires),
        )
        return OneCopy(groups, shape, models, wires[ansatz.output_wire], ansatz.levels)

    def sample(self, form: Form) -> QuantumScript:
        """Return an example tape with the structure that a device receives.

        The example uses a row of ones. With a feature map, real rows may need a wider circuit.
        """
        n, weights = self.ansatz.n_qubits, np.array(self.ansatz.initial_weights(0))
        if form == "one copy":
            return _sample_of(self.one_copy(weights, np.ones((1, n)), ()))
        form = "whole" if self.one_voter else "gates"
        tape = qml.tape.make_qscript(self)(weights, np.ones(n), form=form)
        if not self.per_row:
            return QuantumScript(tape.operations, tape.measurements[:1])
        try:
            return tape.copy(
                operations=[*tape[0].groups(np.arange(1))[0].gates, *tape.operations[1:]]
            )
        except ValueError:
            # The user's function takes rows of another shape. `PerRow` stays on the tape, where it
            # counts as a gate that entangles every qubit.
            return tape
