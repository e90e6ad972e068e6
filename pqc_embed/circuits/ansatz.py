"""Defines the ansatz, which is the trainable part of the circuit.

`Hierarchical` is the built-in ansatz, and `CustomAnsatz` wraps a user's quantum function.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle
from math import log
from typing import TYPE_CHECKING, ClassVar, Literal, Self, TypeAlias, cast

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires, WiresLike

from pqc_embed import _checks
from pqc_embed._compat.call_stack import is_being_drawn
from pqc_embed._compat.queue_lock import locked
from pqc_embed._display import Summarised, WithInternals
from pqc_embed._types import Array, Seed, Tensor, Weights, Wire
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.circuits.ansatz_operations import DrawnBlock, HierarchicalCircuit
from pqc_embed.circuits.blocks import (
    BLOCK,
    BLOCKS,
    BUILT_IN,
    CLOSING,
    POOL,
    Site,
    Size,
    Structure,
    partial_swap_angles,
    structure_of,
)
from pqc_embed.circuits.layouts import LayoutLike, PlainLayout, plain_layout
from pqc_embed.circuits.placement import Placement
from pqc_embed.circuits.tree_plot import plot_layout
from pqc_embed.circuits.users_blocks import block_gates, listed_block
from pqc_embed.lowering.own_operations import GateList
from pqc_embed.lowering.parameters import on_other_wires
from pqc_embed.lowering.tapes import apply_all
from pqc_embed.lowering.tensors import concrete
from pqc_embed.tracing.listing import ListedAnsatz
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


class Ansatz(WithInternals):
    """The base class of ansatzes: circuits on `n_qubits` wires that predict on `output_wire`."""

    _internal: ClassVar[str] = (
        "block_gates copies gates groups has_users_gates levels listed one_class placement "
        "structure users_blocks with_recordings"
    )
    n_qubits: int
    n_weights: int
    output_wire: int
    reupload = False
    votes = classes = 1

    @property
    def n_wires(self) -> int:
        """The number of wires: first `n_qubits` that take the row, and then any ancillas."""
        return self.n_qubits

    @property
    def has_users_gates(self) -> bool:
        return True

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
        wires = Wires(range(self.n_wires) if wires is None else wires)
        if len(wires) != self.n_wires:
            ancillas = ", and then one per ancilla" * (self.n_wires > self.n_qubits)
            raise ValueError(
                f"`wires` must hold {self.n_wires} wires, got {len(wires)}. Pass one per qubit"
                f"{ancillas}."
            )
        apply_all(self._as_called(check_weights(self, weights), wires))
        self.placement(wires)

    def _as_called(self, weights: Weights, wires: Wires) -> list[Operator]:
        return self.copies(weights, wires, "gates")

    def placement(self, wires: Wires) -> Placement | None:
        """Return the marker that puts the first of `wires` on a chip's qubits, if there are any."""
        return None

    def with_recordings(self) -> Self:
        """Return the ansatz to use for one QNode or one fit.

        If it has functions of the user's, that is a copy which caches their recordings.
        """
        raise NotImplementedError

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

    def listed(self, wires: Wires, form: Form) -> ListedAnsatz | None:
        """Return the list of the gates, or None if this form must call a user's function."""
        raise NotImplementedError

    def _gates(self, weights: Weights, wires: Wires) -> list[Operator]:
        """Return the gates on `n_wires` wires, by calling the user's functions."""
        raise NotImplementedError

    @qml.QueuingManager.stop_recording()
    def copies(self, weights: Weights, wires: Wires, form: Form) -> list[Operator]:
        """Return a copy of the circuit for each `n_wires` wires. The classes take them in turn."""
        n, size = self.n_wires, self.n_weights // self.classes
        if (listed := self.listed(wires[:n], form)) and listed.has_rotations:
            return [HierarchicalCircuit(listed.angles(weights), wires, listed)]
        by_class = [weights[k : k + size] for k in range(0, self.n_weights, size)]
        pairs = zip(cycle(by_class if by_class[1:] else [weights]), range(0, len(wires), n))
        return [gate for own, k in pairs for gate in self._gates(own, wires[k : k + n])]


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
        layout: "tree", "chain" (a matrix product state), "mera" (a tree with disentanglers) or
            "qcnn" (at each level, blocks on all neighbours in a ring, and then pooling).
            A list of (dropped, kept) pairs of qubits, in order, is any other tree. With any
            vendor's chip, the tree grows along the couplers of its best qubits.
        block: "euler" (rotations and a CNOT), "real" (RY and a CNOT), "general" (any two-qubit
            unitary) or a `CustomAnsatz`. That gets the wires [dropped, kept], or the pair in order
            where none is dropped, and then a fresh ancilla for each further qubit that it has.
            It may measure the dropped qubit or an ancilla, and condition gates on the outcome.
        votes: 1, 3, 9, 27, ... copies of the circuit, with the same row and weights, whose
            majority is the prediction. Voting sharpens the output, and turns the cost into a
            margin loss.
        classes: The number of classes. From 2 up, each class has a circuit of its own, which tells
            that class from the rest. The circuits' weights are concatenated, labels are one-hot,
            and the model returns one column per class.
        pool: The block that drops a qubit, if it is not `block`, which then serves the rest.
        shared: Whether each level has one set of weights for its blocks that drop no qubit, and
            then one for those that do.

    Attributes:
        n_wires: The number of wires: first `n_qubits` that take the row, and then any ancillas.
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
    >>> Hierarchical(8, "qcnn", "real", shared=True).n_weights
    13
    """

    n_qubits: int
    layout: LayoutLike = "tree"
    block: "str | CustomAnsatz" = "euler"
    votes: int = field(default=1, kw_only=True)
    classes: int = field(default=1, kw_only=True)
    pool: "str | CustomAnsatz | None" = field(default=None, kw_only=True)
    shared: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for name in "n_qubits", "votes", "classes":
            object.__setattr__(self, name, _checks.integer(name, getattr(self, name)))
        if 3**self.levels != self.votes:
            raise ValueError(
                f"`votes` must be a power of 3, got {self.votes}. Use 1, 3, 9, 27 or 81."
            )
        for name in "block", self._name_of(POOL):
            _check_block(name, getattr(self, name))
        _checks.instance("shared", self.shared, bool | np.bool_, "Pass True or False.")
        object.__setattr__(self, "shared", bool(self.shared))
        _checks.fits_in_memory(
            f"A circuit on {self.n_qubits} qubits",
            2000 * self.n_qubits * self.classes,
            "Use fewer qubits.",
        )
        object.__setattr__(self, "layout", plain_layout(self.n_qubits, self.layout))
        structure = self.structure
        object.__setattr__(self, "n_weights", self.classes * structure.n_weights)
        object.__setattr__(self, "output_wire", structure.output)
        self._check_users_blocks()

    @locked
    def _check_users_blocks(self) -> None:
        if not self.n_weights:
            raise ValueError(
                "`n_qubits` must be at least 2 for a block of your own, got 1. Use more qubits."
            )
        for role, block in self.users_blocks.items():
            if block.n_qubits > 2 and isinstance(self.layout, ChipLayout):
                raise ValueError(
                    f"`{self._name_of(role)}` must have no ancillas with a chip as `layout`, whose "
                    f"tree leaves them no qubits, got n_qubits={block.n_qubits}. Use a named "
                    "layout, which the chip's device routes."
                )
            with np.errstate(all="ignore"):
                weights = np.linspace(0.1, 0.9, block.n_weights)
                self.block_gates(role, weights, Wires(range(block.n_qubits)))

    def __repr__(self) -> str:
        names = ["n_qubits", "layout", "block", "votes", "classes"]
        names += [name for name in ("pool", "shared") if getattr(self, name)]
        return f"Hierarchical({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # It cannot change, and PennyLane would copy a chip's tree in every call.

    @property
    def _layout(self) -> PlainLayout:
        return cast(PlainLayout, self.layout)  # `__post_init__` has made it so.

    def _name_of(self, role: int) -> str:
        return "block" if role == BLOCK or self.pool is None else "pool"

    def _kind_of(self, role: int) -> "str | CustomAnsatz":
        return getattr(self, self._name_of(role))

    @property
    def structure(self) -> Structure:
        block, pool = (
            kind if isinstance(kind, str) else Size(kind.n_qubits, kind.n_weights)
            for kind in map(self._kind_of, (BLOCK, POOL))
        )
        return structure_of(self.n_qubits, self._layout, block, pool, self.shared)

    @property
    def users_blocks(self) -> "dict[int, CustomAnsatz]":
        """The blocks of the user's that the circuit holds, by their role."""
        kinds = {role: self._kind_of(role) for role in self.structure.roles}
        return {role: kind for role, kind in kinds.items() if not isinstance(kind, str)}

    @property
    def has_users_gates(self) -> bool:
        return any(isinstance(kind, CustomAnsatz) for kind in (self.block, self.pool))

    @property
    def n_wires(self) -> int:
        return self.structure.n_wires

    @property
    def gates(self) -> GateList:
        """The gates of one class, if all blocks are built in."""
        return cast(ListedAnsatz, self._listed("whole", 1)).gates

    @property
    def physical_qubits(self) -> tuple[int, ...] | None:
        return self.layout.physical_qubits if isinstance(self.layout, ChipLayout) else None

    def _draw(self, rng: np.random.Generator) -> Array:
        if self._kind_of(POOL) != "general":
            return super()._draw(rng)
        # Random blocks lose the signal, and with it the gradient, within a few layers. So each
        # block that drops a qubit starts close to a partial SWAP, through which every input qubit
        # reaches the output.
        is_named = isinstance(self.layout, str)
        scatter = _START_SCATTER if is_named else _START_SCATTER_OF_ANY_TREE
        weights = rng.normal(0, scatter, self.n_weights)
        swaps = [k for site in self.structure.sites if site.role == POOL for k in site.weights[-3:]]
        angles = partial_swap_angles(self.n_qubits, self._layout)
        weights.reshape(self.classes, -1)[:, np.array(swaps, int)] = angles.repeat(3)
        return weights

    def with_recordings(self) -> Self:
        recorded = copy.copy(self) if self.has_users_gates else self
        for name in "block", "pool":
            if isinstance(kind := getattr(self, name), CustomAnsatz):
                object.__setattr__(recorded, name, kind.with_recordings())
        return recorded

    def one_class(self) -> Self:
        return self if self.classes == 1 else replace(self, classes=1)

    def placement(self, wires: Wires) -> Placement | None:
        if not isinstance(self.layout, ChipLayout):
            return None
        return Placement(self.layout, wires[: self.n_qubits])

    def _title(self, role: int) -> str:
        kind = self._kind_of(role)
        name = kind if isinstance(kind, str) else str(getattr(kind.circuit, "__name__", ""))
        return name if name.isidentifier() else self._name_of(role)

    def _table(self) -> tuple[str, list[list[str]]]:
        is_pairs = isinstance(self.layout, tuple)
        rows = [
            ["qubits", f"{self.n_qubits:,}"],
            ["layout", "a tree of your own" if is_pairs else str(self.layout).strip("<>")],
            ["block", self._title(BLOCK)],
            *([["pool", self._title(POOL)]] if self.pool else []),
            *([["ancillas", f"{n:,}"]] if (n := self.n_wires - self.n_qubits) else []),
            ["weights", f"{self.n_weights:,}{', shared in each level' * self.shared}"],
            ["output wire", str(self.output_wire)],
        ]
        copies = {"votes": self.votes, "classes": self.classes}
        return "Hierarchical", rows + [[name, str(n)] for name, n in copies.items() if n > 1]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the tree, on the map of its chip if it has one, and return the axes."""
        return plot_layout(self.n_qubits, self._layout, ax)

    def listed(self, wires: Wires, form: Form) -> ListedAnsatz | None:
        return self._listed(form, self.classes)

    def _listed(self, form: Form, classes: int) -> ListedAnsatz | None:
        structure = self.structure
        parts = [self._listed_block(role, form) for role in structure.roles]
        return structure.listed(tuple(parts), classes) if all(parts) else None

    def _listed_block(self, role: int, form: Form) -> ListedAnsatz | None:
        if isinstance(kind := self._kind_of(role), str):
            return BUILT_IN[kind][role]
        if kind._recorder is None or form in ("shown", "gates"):
            return None
        size = Size(kind.n_qubits, kind.n_weights)
        return listed_block(kind._recorder, size, role, as_rotations=form == "rotations")

    @qml.QueuingManager.stop_recording()
    def block_gates(self, role: int, weights: Weights, wires: Wires) -> list[Operator]:
        """Return the gates of one block, given its own weights and wires."""
        if isinstance(kind := self._kind_of(role), str):
            return HierarchicalCircuit.compute_decomposition(weights, wires, BUILT_IN[kind][role])
        return block_gates(self._name_of(role), kind.circuit, weights, wires, role)

    @qml.QueuingManager.stop_recording()
    def _site_gates(self, site: Site, weights: Weights, wires: Wires) -> list[Operator]:
        """A block gets the positions of its wires, so that it is the same in every copy."""
        gates = self.block_gates(site.role, weights, Wires(site.qubits))
        moved = dict[Wire, Wire](zip(site.qubits, wires, strict=True))
        return gates if wires.labels == site.qubits else [on_other_wires(g, moved) for g in gates]

    def _by_site(self, weights: Weights, wires: Wires) -> Iterator[tuple[Site, Weights, Wires]]:
        for site in self.structure.sites:
            yield site, weights[np.array(site.weights)], wires.subset(site.qubits)

    def _gates(self, weights: Weights, wires: Wires) -> list[Operator]:
        return [gate for each in self._by_site(weights, wires) for gate in self._site_gates(*each)]

    @qml.QueuingManager.stop_recording()
    def _as_called(self, weights: Weights, wires: Wires) -> list[Operator]:
        if not is_being_drawn():
            return super()._as_called(weights, wires)
        ops: list[Operator] = []
        for site, own, on in self._by_site(weights, wires):
            gates = partial(self._site_gates, site)
            box = DrawnBlock(own, on, self._title(site.role), gates)
            ops += gates(own, on) if site.role == CLOSING else [box]
        return ops


def _check_block(name: str, block: object) -> None:
    if not isinstance(block, CustomAnsatz):
        if not isinstance(block, str) or block not in BLOCKS:
            raise ValueError(
                f"`{name}` must be a known option, got {block!r}. Use one of "
                f"{', '.join(map(repr, BLOCKS))}, or pe.CustomAnsatz(function, 2, n_weights)."
            )
    elif block.n_qubits < 2 or block.reupload:
        raise ValueError(
            f"`{name}` must have at least 2 qubits and take no row, got n_qubits={block.n_qubits} "
            f"and reupload={block.reupload}. To re-upload, write the whole circuit as one "
            "CustomAnsatz."
        )


@dataclass(frozen=True)
class CustomAnsatz(Ansatz):
    """Your own circuit, in place of `Hierarchical` or as one of its blocks.

    Args:
        circuit: A function `circuit(weights, wires)` that applies gates and measures nothing.
        n_qubits: How many wires it is given.
        n_weights: The length of its flat vector of weights.
        output_wire: The position in `wires` of the qubit that holds the prediction. A block
            has no use for it, and keeps wires[1].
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

    def listed(self, wires: Wires, form: Form) -> ListedAnsatz | None:
        if self._recorder is None or self.reupload or form in ("shown", "gates"):
            return None
        shapes, as_rotations = (("weights", (self.n_weights,)),), form == "rotations"
        recording = self._recorder.recording(shapes, wires, allow_uncached=False)
        kept = (wires[self.output_wire],) if as_rotations else ()
        return recording.listed(kept, as_rotations) if recording else None

    def _gates(self, weights: Weights, wires: Wires) -> list[Operator]:
        if self.reupload:
            raise ValueError(
                "An ansatz with reupload=True needs a row. Use it in cost_qnode or model_qnode, or "
                "call its `circuit` yourself."
            )
        return UserCircuit("circuit", self.circuit).call([weights], wires)

    def groups(self, weights: Weights, rows: Tensor, wires: Wires) -> list[Group]:
        circuit = self._recorder or UserCircuit("circuit", self.circuit)
        return circuit.groups(rows, wires, weights)
