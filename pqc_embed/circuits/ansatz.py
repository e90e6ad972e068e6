"""Defines the ansatz, which is the trainable part of the circuit.

`Hierarchical` is the built-in ansatz, and `CustomAnsatz` wraps a user's quantum function.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import log
from typing import TYPE_CHECKING, ClassVar, Literal, Self, TypeAlias, cast

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires, WiresLike

from pqc_embed import _checks
from pqc_embed._display import Summarised
from pqc_embed._types import Array, Seed, Tensor, Weights
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.circuits.blocks import BLOCKS, hierarchical_gates, partial_swap_angles
from pqc_embed.circuits.layouts import LayoutLike, PlainLayout, plain_layout
from pqc_embed.circuits.placement import Placement
from pqc_embed.circuits.tree_plot import plot_layout
from pqc_embed.lowering.own_operations import GateList, Template
from pqc_embed.lowering.tapes import apply_all
from pqc_embed.lowering.tensors import concrete
from pqc_embed.tracing.listing import ListedRecording
from pqc_embed.tracing.recording import Group, UserCircuit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The rotations of general blocks start this far from zero, in standard deviation.
_START_SCATTER = 0.1
# A tree of the user's or a chip's may be deep, and its leaves' weights would then drift apart.
_START_SCATTER_OF_ANY_TREE = 0.02

# A quantum function queues its circuit in one of these forms:
# - "shown" and "gates" have every gate, for a drawing and for a user's transform.
# - "whole" has the ansatz as one operation, if it is made of Pauli rotations and fixed gates.
# - "rotations" may first rewrite other gates and measurements so, which only noise could tell.
# - "one copy" has a placeholder for the whole circuit.
Form: TypeAlias = Literal["shown", "gates", "whole", "rotations", "one copy"]


class Ansatz:
    """The base class of ansatzes: circuits on `n_qubits` wires that predict on `output_wire`."""

    n_qubits: int
    n_weights: int
    output_wire: int
    reupload = False
    votes = classes = 1

    @property
    def levels(self) -> int:
        """The number of nested rounds of majority-of-three voting, so that votes = 3^levels."""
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
        apply_all(self.copies(check_weights(self, weights), wires, "gates"))
        self.placement(wires)

    def placement(self, wires: Wires) -> Placement | None:
        """Return the marker that puts the first of `wires` on a chip's qubits, if there are any."""
        return None

    def with_recordings(self) -> Self:
        """Return the ansatz to use for one QNode or one fit.

        A `CustomAnsatz` returns a copy that caches the recordings of its function. Other ansatzes
        have nothing to cache and return themselves.
        """
        return self

    def one_class(self) -> Self:
        """Return the circuit of a single class."""
        return self

    def _draw(self, rng: np.random.Generator) -> Array:
        return rng.uniform(-np.pi, np.pi, self.n_weights)

    def groups(self, weights: Weights, rows: Tensor, wires: Wires) -> list[Group]:
        """Return the gates of the rows, in groups of rows that share a circuit structure.

        Only an ansatz that re-uploads its row has gates that depend on the row.
        """
        raise NotImplementedError

    def copies(self, weights: Weights, wires: Wires, form: Form) -> list[Operator]:
        """Return one copy of the circuit for each consecutive block of `n_qubits` wires."""
        raise NotImplementedError


def check_ansatz(ansatz: Ansatz) -> None:
    remedy = "Pass pe.Hierarchical(n_qubits), or wrap your own circuit in pe.CustomAnsatz."
    _checks.instance("ansatz", ansatz, Ansatz, remedy)


def check_weights(ansatz: Ansatz, weights: Weights) -> Weights:
    """Return `weights` as an array, after checking its shape and that its values are finite."""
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
class Hierarchical(Ansatz, Summarised):
    """A circuit of two-qubit blocks that each drop a qubit, until one is left.

    Args:
        n_qubits: The number of qubits, one per feature. It can be any number from 1 up.
        layout: "tree", "chain" (a matrix product state) or "mera" (a tree with disentanglers).
            A list of (dropped, kept) pairs of qubits, in order, is any other tree. With a Qiskit
            `BackendV2`, the tree grows along the couplers of that chip's best qubits.
        block: "euler" (rotations and a CNOT) or "general" (any two-qubit unitary).
        votes: 1, 3, 9, 27, ... copies of the circuit, with the same row and weights, whose
            majority is the prediction. Voting sharpens the output, and turns the cost into a
            margin loss.
        classes: The number of classes. From 2 up, each class has a circuit of its own, which tells
            that class from the rest. The circuits' weights are concatenated, labels are one-hot,
            and the model returns one column per class.

    Attributes:
        n_weights: The length of the flat vector of weights.
        output_wire: The position among the wires of the qubit that holds the prediction.
        physical_qubits: The chip's qubit for each wire, or None if `layout` was no chip.

    The arguments are attributes too, but of a chip only its tree's pairs are kept. With `votes` or
    `classes`, the ansatz runs only in `cost_qnode` and `model_qnode`.

    >>> ansatz = Hierarchical(4)
    >>> ansatz.n_weights, ansatz.output_wire
    (21, 2)
    >>> Hierarchical(4, layout=[(1, 0), (3, 2), (2, 0)]).output_wire
    0
    """

    n_qubits: int
    layout: LayoutLike = "tree"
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
        _checks.choice("block", self.block, BLOCKS)
        _checks.fits_in_memory(
            f"A circuit on {self.n_qubits} qubits",
            2000 * self.n_qubits * self.classes,
            "Use fewer qubits.",
        )
        object.__setattr__(self, "layout", plain_layout(self.n_qubits, self.layout))
        last = self.gates[-1]
        object.__setattr__(self, "n_weights", self.classes * ((last.weight or 0) + 1))
        object.__setattr__(self, "output_wire", last.qubits[0])

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # It cannot change, and PennyLane would copy a chip's tree in every call.

    @property
    def _layout(self) -> PlainLayout:
        return cast(PlainLayout, self.layout)  # `__post_init__` has made it so.

    @property
    def gates(self) -> GateList:
        return hierarchical_gates(self.n_qubits, self._layout, self.block)

    @property
    def physical_qubits(self) -> tuple[int, ...] | None:
        return self.layout.physical_qubits if isinstance(self.layout, ChipLayout) else None

    def _draw(self, rng: np.random.Generator) -> Array:
        if self.block == "euler":
            return super()._draw(rng)
        # Random blocks lose the signal, and with it the gradient, within a few layers. So each
        # block that drops a qubit starts close to a partial SWAP, through which every input qubit
        # reaches the output.
        is_named = isinstance(self.layout, str)
        scatter = _START_SCATTER if is_named else _START_SCATTER_OF_ANY_TREE
        weights = rng.normal(0, scatter, self.n_weights)
        swap_indices = np.array([gate.weight for gate in self.gates if gate.joins], int)
        angles = partial_swap_angles(self.n_qubits, self._layout)
        weights.reshape(self.classes, -1)[:, swap_indices] = angles.repeat(len(BLOCKS[self.block]))
        return weights

    def one_class(self) -> Self:
        return self if self.classes == 1 else replace(self, classes=1)

    def placement(self, wires: Wires) -> Placement | None:
        if not isinstance(self.layout, ChipLayout):
            return None
        return Placement(self.layout, wires[: self.n_qubits])

    def _table(self) -> tuple[str, list[list[str]]]:
        is_pairs = isinstance(self.layout, tuple)
        rows = [
            ["qubits", f"{self.n_qubits:,}"],
            ["layout", "a tree of your own" if is_pairs else str(self.layout).strip("<>")],
            ["block", self.block],
            ["weights", f"{self.n_weights:,}"],
            ["output wire", str(self.output_wire)],
        ]
        copies = {"votes": self.votes, "classes": self.classes}
        return "Hierarchical", rows + [[name, str(n)] for name, n in copies.items() if n > 1]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the tree, on the map of its chip if it has one, and return the axes."""
        return plot_layout(self.n_qubits, self._layout, ax)

    @qml.QueuingManager.stop_recording()
    def copies(self, weights: Weights, wires: Wires, form: Form) -> list[Operator]:
        listed = self if self.classes == 1 else SideBySide(self)
        return [HierarchicalCircuit(weights, wires, listed)]


@dataclass(frozen=True)
class SideBySide:
    """The circuits of all classes, listed as one circuit. Each has its own qubits and weights."""

    one: Hierarchical

    n_qubits = property(lambda self: self.one.classes * self.one.n_qubits)
    n_weights = property(lambda self: self.one.n_weights)

    @property
    def gates(self) -> GateList:
        return self.one.gates.side_by_side(self.one.classes)


# A layout is an ansatz that lists its gates, and in which every weight is the angle of a Pauli
# rotation.
Layout = Hierarchical | ListedRecording | SideBySide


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
                gate_wires = [wires[start + qubit] for qubit in qubits]
                ops.append(kind(gate_wires) if weight is None else kind(angles[weight], gate_wires))
        return ops


@dataclass(frozen=True)
class CustomAnsatz(Ansatz):
    """Your own circuit, in place of `Hierarchical`.

    Args:
        circuit: A function `circuit(weights, wires)` that applies gates and measures nothing.
        n_qubits: How many wires it is given.
        n_weights: The length of its flat vector of weights.
        output_wire: The position in `wires` of the qubit that holds the prediction.
        reupload: Whether to call `circuit(weights, row, wires)`. The circuit then encodes the row
            itself, on qubits that start as `|0>`, or as the dataset's feature map leaves them.
            Such an ansatz runs only in `cost_qnode` and `model_qnode`.

    The arguments are attributes too. Each QNode makes its own recording of the function's gates
    and reuses it, if that is safe. Otherwise the QNode runs the function on every call.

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
    # The recorder caches recordings. Only the copy that `with_recordings` returns has one.
    _recorder: ClassVar[UserCircuit | None] = None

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
        with_recorder = copy.copy(self)
        object.__setattr__(with_recorder, "_recorder", UserCircuit("circuit", self.circuit))
        return with_recorder

    @qml.QueuingManager.stop_recording()
    def copies(self, weights: Weights, wires: Wires, form: Form) -> list[Operator]:
        if self.reupload:
            raise ValueError(
                "An ansatz with reupload=True needs a row. Use it in cost_qnode or model_qnode, or "
                "call its `circuit` yourself."
            )
        n, shapes = self.n_qubits, (("weights", (self.n_weights,)),)
        if self._recorder and form in ("whole", "rotations"):
            recording = self._recorder.recording(shapes, wires[:n], allow_uncached=False)
            kept = wires[self.output_wire] if form == "rotations" else None
            if recording and (listed := recording.listed(kept)):
                return [HierarchicalCircuit(listed.angles(weights), wires, listed)]
        circuit = UserCircuit("circuit", self.circuit)
        registers = (wires[k : k + n] for k in range(0, len(wires), n))
        return [gate for register in registers for gate in circuit.call([weights], register)]

    def groups(self, weights: Weights, rows: Tensor, wires: Wires) -> list[Group]:
        circuit = self._recorder or UserCircuit("circuit", self.circuit)
        return circuit.groups(rows, wires, weights)
