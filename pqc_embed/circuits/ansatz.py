"""The trainable part of the circuit."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from math import log
from typing import ClassVar, Self

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires, WiresLike

from pqc_embed import _checks
from pqc_embed._types import Array, Seed, Tensor, Weights
from pqc_embed.circuits.blocks import BLOCKS, LAYOUTS, hierarchical_gates
from pqc_embed.lowering.tapes import apply_all
from pqc_embed.lowering.templates import Gate, Template
from pqc_embed.lowering.tensors import concrete
from pqc_embed.tracing.recording import Group, Recording, UserCircuit


class Ansatz:
    """A circuit on `n_qubits` wires whose prediction is the qubit `output_wire`."""

    n_qubits: int
    n_weights: int
    output_wire: int
    reupload = False
    votes = classes = 1

    @property
    def levels(self) -> int:
        """How often the majority of three is nested."""
        return round(log(self.votes, 3))

    def initial_weights(self, seed: Seed = None) -> Weights:
        """Return a trainable vector of starting weights."""
        return qml.numpy.array(self._draw(_checks.generator(seed)), requires_grad=True)

    def __call__(self, weights: Weights, wires: WiresLike | None = None) -> None:
        """Apply the circuit inside a QNode, on wires 0, 1, ... by default."""
        if self.votes > 1 or self.classes > 1:
            raise ValueError(
                "An ansatz with `votes` or `classes` needs copies of the row. Use it in cost_qnode "
                "or model_qnode, or call one without them."
            )
        wires = Wires(range(self.n_qubits) if wires is None else wires)
        if len(wires) != self.n_qubits:
            raise ValueError(
                f"`wires` must hold {self.n_qubits} wires, got {len(wires)}. Pass one per qubit."
            )
        self.apply_copies(check_weights(self, weights), wires)

    def with_recordings(self) -> Self:
        """Return the ansatz for one QNode or one fit, which may keep what it records."""
        return self

    def _draw(self, rng: np.random.Generator) -> Array:
        return rng.uniform(-np.pi, np.pi, self.n_weights)

    def groups(self, weights: Weights, rows: Tensor, wires: Wires) -> list[Group]:
        """Return the gates of each row, if the ansatz re-uploads it."""
        raise NotImplementedError

    def apply_copies(self, weights: Weights, wires: Wires) -> None:
        """Apply one copy of the circuit to each run of `n_qubits` wires."""
        raise NotImplementedError


def check_ansatz(ansatz: Ansatz) -> None:
    remedy = "Pass pe.Hierarchical(n_qubits), or wrap your own circuit in pe.CustomAnsatz."
    _checks.instance("ansatz", ansatz, Ansatz, remedy)


def check_weights(ansatz: Ansatz, weights: Weights) -> Weights:
    if isinstance(weights, list | tuple) and qml.math.get_interface(*weights) != "numpy":
        weights = qml.math.stack(weights)
    if qml.math.get_interface(weights) in ("numpy", "builtins", "pandas"):
        weights = _checks.finite_array("weights", weights)
    elif (values := concrete(weights)) is not None:
        _checks.finite_array("weights", values)
    if tuple(weights.shape) != (ansatz.n_weights,):
        raise ValueError(
            f"`weights` must have shape ({ansatz.n_weights},), got {tuple(weights.shape)}. "
            "Start from ansatz.initial_weights(seed)."
        )
    return weights


@dataclass(frozen=True)
class Hierarchical(Ansatz):
    """A circuit of two-qubit blocks that each drop a qubit, until one is left.

    Args:
        n_qubits: One per feature. Any number from 1 up.
        layout: "tree", "chain" (a matrix product state) or "mera" (a tree with disentanglers).
        block: "euler" (rotations and a CNOT) or "general" (any two-qubit unitary).
        votes: 1, 3, 9, 27, ... copies of the circuit, with the same row and weights, whose
            majority is the prediction. It sharpens the output, and training becomes a margin loss.
        classes: From 2 up, one circuit for each class, which tells it from the rest. The weights
            follow one another, labels are one-hot, and the model gives a column per class.

    Attributes:
        n_weights: The length of the flat vector of weights.
        output_wire: The position among the wires of the qubit that holds the prediction.

    The arguments are attributes too. With `votes` or `classes`, it runs only in `cost_qnode` and
    `model_qnode`.

    >>> ansatz = Hierarchical(4)
    >>> ansatz.n_weights, ansatz.output_wire
    (21, 2)
    """

    n_qubits: int
    layout: str = "tree"
    block: str = "euler"
    votes: int = field(default=1, kw_only=True)
    classes: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        for name in "n_qubits", "votes", "classes":
            object.__setattr__(self, name, _checks.integer(name, getattr(self, name)))
        if 3**self.levels != self.votes:
            raise ValueError(
                f"`votes` must be a power of 3, got {self.votes}. Use 1, 3, 9, 27 or 81."
            )
        _checks.choice("layout", self.layout, LAYOUTS)
        _checks.choice("block", self.block, BLOCKS)
        _checks.fits_in_memory(
            f"A circuit on {self.n_qubits} qubits",
            2000 * self.n_qubits * self.classes,
            "Use fewer qubits.",
        )
        last = self.gates[-1]
        object.__setattr__(self, "n_weights", self.classes * ((last.weight or 0) + 1))
        object.__setattr__(self, "output_wire", last.qubits[0])

    @property
    def gates(self) -> tuple[Gate, ...]:
        return hierarchical_gates(self.n_qubits, self.layout, self.block)

    def _draw(self, rng: np.random.Generator) -> Array:
        if self.block == "euler":
            return super()._draw(rng)
        # Half a swap passes on the mean of two Bloch vectors, so every qubit reaches the output.
        # Random blocks lose the signal, and with it the gradient, within a few layers.
        weights = rng.normal(0, 0.1, self.n_weights)
        joins = np.array([gate.weight for gate in self.gates if gate.joins], int)
        weights.reshape(self.classes, -1)[:, joins] = np.pi / 4
        return weights

    def apply_copies(self, weights: Weights, wires: Wires) -> None:
        HierarchicalCircuit(weights, wires, self if self.classes == 1 else SideBySide(self))


@dataclass(frozen=True)
class SideBySide:
    """The circuits of all classes, as one."""

    one: Hierarchical

    n_qubits = property(lambda self: self.one.classes * self.one.n_qubits)
    n_weights = property(lambda self: self.one.n_weights)

    @property
    def gates(self) -> tuple[Gate, ...]:
        return _side_by_side(self.one)


@lru_cache(maxsize=8)
def _side_by_side(one: Hierarchical) -> tuple[Gate, ...]:
    n, size = one.n_qubits, one.n_weights // one.classes
    return tuple(
        Gate(kind, tuple(k * n + q for q in qubits), None if weight is None else k * size + weight)
        for k in range(one.classes)
        for kind, qubits, weight, _ in one.gates
    )


# These list their gates, and each of their weights is the angle of a Pauli rotation.
Layout = Hierarchical | Recording | SideBySide


class HierarchicalCircuit(Template):
    """Copies of a `Hierarchical` or recorded ansatz side by side, sharing their weights."""

    def __init__(self, weights: Weights, wires: WiresLike, ansatz: Layout) -> None:
        self.hyperparameters["ansatz"] = ansatz
        super().__init__(weights, wires=wires)

    @staticmethod
    def compute_decomposition(
        weights: Weights, wires: Wires, ansatz: Hierarchical
    ) -> list[Operator]:
        batched = qml.math.ndim(weights) > 1
        angles = [weights[:, k] if batched else weights[k] for k in range(ansatz.n_weights)]
        ops = []
        for start in range(0, len(wires), ansatz.n_qubits):
            for kind, qubits, weight, _ in ansatz.gates:
                on = [wires[start + qubit] for qubit in qubits]
                ops.append(kind(on) if weight is None else kind(angles[weight], on))
        return ops


@dataclass(frozen=True)
class CustomAnsatz(Ansatz):
    """Your own circuit, in place of `Hierarchical`.

    Args:
        circuit: A function `circuit(weights, wires)` that applies gates and measures nothing.
        n_qubits: How many wires it is given.
        n_weights: The length of its flat vector of weights.
        output_wire: The position in `wires` of the qubit that holds the prediction.
        reupload: Whether to call `circuit(weights, row, wires)`. The circuit then brings the row
            in itself, on qubits that start as `|0>`, or as the dataset's feature map leaves them.
            It runs only in `cost_qnode` and `model_qnode`.

    The arguments are attributes too. Each QNode records the function anew if that is safe, and
    otherwise runs it on every call.

    >>> def circuit(weights, wires):
    ...     qml.StronglyEntanglingLayers(weights.reshape(1, 2, 3), wires)
    >>> CustomAnsatz(circuit, n_qubits=2, n_weights=6).initial_weights(seed=0).shape
    (6,)
    """

    circuit: Callable[..., object]
    n_qubits: int
    n_weights: int
    output_wire: int = 0
    reupload: bool = field(default=False, kw_only=True)
    _recorder: ClassVar[UserCircuit | None] = None  # Only the copy of `with_recordings` has one.

    def __post_init__(self) -> None:
        _checks.instance("circuit", self.circuit, Callable, "Pass a function of (weights, wires).")
        for name, minimum in ("n_qubits", 1), ("n_weights", 1), ("output_wire", 0):
            object.__setattr__(self, name, _checks.integer(name, getattr(self, name), minimum))
        _checks.instance("reupload", self.reupload, bool, "Pass True or False.")
        if self.output_wire >= self.n_qubits:
            raise ValueError(
                f"`output_wire` must be below n_qubits = {self.n_qubits}, got {self.output_wire}. "
                "Give the output qubit's position among the wires."
            )

    def with_recordings(self) -> Self:
        if self._recorder is not None:
            return self
        twin = copy.copy(self)
        object.__setattr__(twin, "_recorder", UserCircuit("circuit", self.circuit))
        return twin

    def apply_copies(self, weights: Weights, wires: Wires) -> None:
        if self.reupload:
            raise ValueError(
                "An ansatz with reupload=True needs a row. Use it in cost_qnode or model_qnode, or "
                "call its `circuit` yourself."
            )
        own, shapes = wires[: self.n_qubits], (("weights", (self.n_weights,)),)
        circuit = self._recorder or UserCircuit("circuit", self.circuit)
        with qml.QueuingManager.stop_recording():
            recording = self._recorder and circuit.recording(shapes, own, or_anew=False)
            if recording and recording.gates:
                gates = [HierarchicalCircuit(weights, wires, recording)]
            else:
                runs = (wires[k : k + self.n_qubits] for k in range(0, len(wires), self.n_qubits))
                gates = [gate for run in runs for gate in circuit.call([weights], run)]
        apply_all(gates)

    def groups(self, weights: Weights, rows: Tensor, wires: Wires) -> list[Group]:
        circuit = self._recorder or UserCircuit("circuit", self.circuit)
        return circuit.groups(rows, wires, weights)
