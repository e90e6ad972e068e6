"""Defines the operations that stand for a whole ansatz, or in a drawing for one of its blocks."""

from collections.abc import Callable

import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires, WiresLike

from pqc_embed._types import Weights
from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.tapes import apply_all
from pqc_embed.tracing.listing import ListedAnsatz


class HierarchicalCircuit(Template):
    """Copies of a listed ansatz side by side, sharing their angles."""

    def __init__(self, weights: Weights, wires: WiresLike, ansatz: ListedAnsatz) -> None:
        self.hyperparameters["ansatz"] = ansatz
        super().__init__(weights, wires=wires)

    @staticmethod
    def compute_decomposition(
        weights: Weights, wires: Wires, ansatz: ListedAnsatz
    ) -> list[Operator]:
        batched = qml.math.ndim(weights) > 1
        angles = [weights[:, k] if batched else weights[k] for k in range(ansatz.n_weights)]
        ops = []
        for start in range(0, len(wires), ansatz.n_qubits):
            for kind, qubits, weight in ansatz.gates:
                gate_wires = [wires[start + qubit] for qubit in qubits]
                ops.append(kind(gate_wires) if weight is None else kind(angles[weight], gate_wires))
        return ops


class DrawnBlock(qml.operation.Operation):
    """A box with a title, which decomposes into `gates(weights, wires)`."""

    num_params, ndim_params, grad_method = 1, (1,), None

    def __init__(
        self, weights: Weights, wires: Wires, title: str, gates: Callable[..., list[Operator]]
    ) -> None:
        self.title, self.gates = title, gates
        super().__init__(weights, wires=wires)

    def decomposition(self) -> list[Operator]:
        return apply_all(self.gates(self.data[0], self.wires))

    def label(self, *_: object, **__: object) -> str:
        return self.title
