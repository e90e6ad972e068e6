"""Rebuilds any scalar QNode with another gradient method, other shots and fresh shot noise."""

import copy
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Self, TypeVar

import autograd
import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane import exceptions
from pennylane.devices import Device
from pennylane.operation import Channel
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.device_seeds import reseeded
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import (
    Array,
    Batch,
    CostFunction,
    DeviceLike,
    GradientMethod,
    Reuse,
    Seed,
    Weights,
    Wire,
)
from pqc_embed.analysis.affine import is_identity
from pqc_embed.analysis.arguments import as_array, with_one_argument
from pqc_embed.analysis.methods import Method
from pqc_embed.analysis.replay import replayed
from pqc_embed.analysis.weight_shifts import WeightShifts
from pqc_embed.circuits.cost_and_model_circuits import (
    CostCircuit,
    ModelCircuit,
    voters,
    whole_templates,
)
from pqc_embed.circuits.noise import Noise
from pqc_embed.frontend.builders import build_qnode, gradient_method
from pqc_embed.frontend.capabilities import TREE, capabilities_of, is_ideal_simulator, lookup
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.qnode import GuardedQNode, LockedQNode, is_own
from pqc_embed.frontend.wrapper_device import WrapperDevice, plan_of
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.training.optimizers import trainable

T = TypeVar("T")

# Beyond this many qubits, or half as many under channels, exact values are sought on the tree
# device first, since it does not need the whole state.
_DENSE_QUBITS = 16
# A gradient method, an optimizer or a device raises one of these to refuse a circuit.
_REFUSALS = (
    ValueError,
    NotImplementedError,
    MemoryError,
    exceptions.DeviceError,
    exceptions.OperatorPropertyUndefined,
    exceptions.QuantumFunctionError,
    exceptions.TransformError,
    exceptions.WireError,
)


def reason(error: Exception) -> str:
    """Return a caught error on one line. Unless it is our refusal, add its type and origin."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module, message = str(frame.f_globals.get("__name__")), " ".join(str(error).split())
    if message and isinstance(error, _REFUSALS) and module.startswith("pqc_embed."):
        return message
    return f"{type(error).__name__} in {module}: {message}".removesuffix(": ")


def _free_wire(device: Device, used: Wires) -> Wire:
    for wire in device.wires or count():
        if wire not in used:
            return wire
    raise ValueError(
        f"It needs a free wire for its ancilla, but the circuit takes all {len(used)} of the "
        "device's. Give the device one more wire."
    )


def may_be_replaced(device: DeviceLike) -> bool:
    """Whether the tree device may draw this device's shots. A tracker must see its own circuits."""
    return is_ideal_simulator(device) and (isinstance(device, str) or not device.tracker.active)


def stand_in_note(name: str) -> str:
    return f"The shots are drawn on {TREE}, which has the same distribution as {name}."


def _is_identity(batch: Batch) -> bool:
    tapes, postprocess = batch
    is_one_number = len(tapes) == 1 and len(tapes[0].measurements) == 1 and not tapes[0].batch_size
    return is_one_number and is_identity(lambda x: postprocess([x])[0])


@dataclass(frozen=True, eq=False)
class Variants:
    """Builds variants of a QNode, without changing the QNode or its device.

    `weights` are the weights at which a comparison starts. If the tree device `stands_in`, it draws
    the shots in place of the QNode's own device.
    """

    qnode: qml.QNode
    weights: Array
    stands_in: bool = False

    @classmethod
    def checked(cls, qnode: qml.QNode, weights: object, seed: Seed) -> Self:
        _checks.instance("qnode", qnode, qml.QNode, "Pass a QNode from weights to one number.")
        if weights is None or callable(weights):
            raise TypeError(
                f"`weights` must be numbers, got {weights!r}. Pass an array, or a tuple of them."
            )
        if isinstance(qnode.func, ModelCircuit):
            raise TypeError("`qnode` must be a cost, got a model's QNode. Pass pe.cost_qnode(...).")
        qnode = with_one_argument(qnode, weights)
        variants = cls(qnode, as_array(qnode, weights))
        found = [m for tape in variants.tapes()[:1] for m in tape.measurements]
        kinds = qml.measurements.ExpectationMP | qml.measurements.VarianceMP
        if not all(isinstance(m, kinds) for m in found) or np.shape(
            variants.exact()(variants.weights)
        ):
            raise ValueError(
                f"`qnode` must return one number, got the results of {found}. "
                "Return a single `qml.expval`, of a sum if need be, with no batch."
            )
        if seed is not None and not capabilities_of(variants.device).seeding:
            warnings.warn(
                f"`seed` cannot reach the shots of {variants.device.name!r}, so they will differ "
                "from call to call. Use 'default.qubit' for a comparison that repeats.",
                stacklevel=3,
            )
        return replace(variants, stands_in=variants._tree_can_stand_in())

    def same_shape(self, weights: Array) -> Array:
        if weights.shape != self.weights.shape:
            raise ValueError(
                f"`weights` must give the shape {self.weights.shape} each time, got "
                f"{weights.shape}. Return the same shape for every generator."
            )
        return weights

    def _tree_can_stand_in(self) -> bool:
        if not may_be_replaced(self.device):
            return False
        if self._is_cost_qnode:
            return lookup(self.exact().device).name == TREE
        tapes, tree = self.tapes(), qml.device(TREE)
        ops = [op for tape in tapes for op in tape.operations]
        # The QNode's own device must refuse a channel if it cannot run it, and has its own ways
        # with a measurement in mid-circuit.
        kinds = qml.ops.MidMeasure | (None if lookup(self.device).channels else Channel)
        return not any(isinstance(op, kinds) for op in ops) and all(map(tree.holds, tapes))

    def candidates(self) -> list["Variants"]:
        """Return these variants, and after them those on the QNode's own device if they differ."""
        return [self, replace(self, stands_in=False)] if self.stands_in else [self]

    @staticmethod
    def standing_in(qnode: qml.QNode) -> qml.QNode:
        """Make a new QNode on the tree device take the gradient circuits of any other simulator."""
        # Our own ansatz is made of Pauli rotations, which every device differentiates alike.
        if qnode.device.plan.user_gates or not qnode.device.ours:
            qnode.device.plan = replace(qnode.device.plan, stands_in=True)
        return qnode

    @property
    def device(self) -> Device:
        device = self.qnode.device
        return device.target if isinstance(device, WrapperDevice) else device

    @property
    def _is_cost_qnode(self) -> bool:
        return isinstance(self.qnode.func, CostCircuit) and isinstance(
            self.qnode.device, WrapperDevice
        )

    @property
    def _users_transforms(self) -> qml.CompilePipeline:
        pipeline = self.qnode.compile_pipeline
        return pipeline[sum(map(is_own, pipeline)) :]

    @locked
    def tapes(self) -> list[QuantumScript]:
        """Return the circuits of one call of the QNode, after its own transforms."""
        return list(qml.workflow.construct_batch(copy.copy(self.qnode), "user")(self.weights)[0])

    def _inspect_traced(self, look: Callable[[QuantumScript], T]) -> T:
        """Return what `look` finds in the QNode's tape while autograd traces the weights."""
        found = []

        def record(weights: Weights) -> Weights:
            found.append(look(copy.copy(self.qnode).construct((weights,), {})))
            return weights

        locked(autograd.make_vjp(record))(trainable(self.weights))
        return found[0]

    @cached_property
    def needs_value(self) -> bool:
        """Whether the chain rule may need the results of the circuits at the weights themselves."""

        def is_linear(tape: QuantumScript) -> bool:
            if self._users_transforms:
                if not _is_identity(batch := self.qnode.compile_pipeline([tape])):
                    return False
                tape = batch[0][0]
            return all(
                isinstance(m, qml.measurements.ExpectationMP)
                and not any(map(isbox, getattr(m.obs, "data", ())))
                for m in tape.measurements
            )

        return bool(plan_of(self.qnode.device).one_copy) or not self._inspect_traced(is_linear)

    def n_gate_parameters(self) -> int:
        """Return how many parameters of gates depend on the weights."""

        def count_traced(tape: QuantumScript) -> int:
            traced = [op for op in tape.operations if any(map(isbox, op.data))]
            gates = plain_gates(traced, spare_traced=True)
            return sum(qml.math.size(x) for gate in gates for x in gate.data if isbox(x))

        return self._inspect_traced(count_traced)

    def sampled(self, method: Method | None, shots: int, rng: np.random.Generator) -> qml.QNode:
        """Return the QNode with shots, and with every draw taken from `rng`."""
        noise = self.qnode.device.plan.noise if self._is_cost_qnode else None
        if self.stands_in:
            # A cost's builder has found room on the user's device, if only for one copy at a time.
            wires = None if self._is_cost_qnode else self.device.wires
            tree = qml.device(TREE, wires=wires, seed=rng)
            return self.standing_in(self._rebuilt(tree, method, shots, noise, rng))
        device = reseeded(self.device, lookup(self.device).seeding, rng)
        qnode = self._rebuilt(device, method, shots, noise, rng)
        if qnode.device.plan.capabilities.seeding == "qiskit":
            qnode.device.stream = rng
        return qnode

    def cost(
        self, method: Method | None, shots: int, rng: np.random.Generator, may_replay: bool
    ) -> CostFunction:
        """Return a cost like `sampled`. It is a QNode unless it shifts weights or is replayed."""
        if method and method.shifts_weights:
            return WeightShifts(self.sampled(None, shots, rng), self.weights, method, rng)
        if self.stands_in and self._is_cost_qnode and self.device.wires is not None:
            # This raises an error if the user's device has no wire for the method's ancilla.
            replace(self, stands_in=False).sampled(method, shots, np.random.default_rng(0))
        qnode = self.sampled(method, shots, rng)
        return replayed(qnode, self.weights, method) if method and may_replay else qnode

    def on_null_device(self, method: Method) -> CostFunction:
        """Return the cost on "null.qubit", which accepts any width and simulates nothing."""
        rng, own = np.random.default_rng(0), None if method.shifts_weights else method
        qnode = self._rebuilt(qml.device("null.qubit"), own, method.dry_run_shots, None, rng)
        return qnode if own else WeightShifts(qnode, self.weights, method, rng)

    def exact(self) -> qml.QNode:
        """Return the QNode on an exact simulator, with no noise but the circuit's own channels."""
        tapes, rng, best = self.tapes(), np.random.default_rng(0), Method("best", "best")
        mixed = any(isinstance(op, Channel) for t in tapes for op in t.operations)
        width = max((len(tape.wires) for tape in tapes), default=0)
        is_wide = width * (1 + mixed) > _DENSE_QUBITS
        if self._is_cost_qnode or is_wide or lookup(self.device).name == TREE:
            try:
                qnode = self._rebuilt(qml.device(TREE), best, None, None, rng)
                qnode(self.weights)
            except (exceptions.DeviceError, MemoryError):
                pass
            else:
                return qnode
        name = "default.mixed" if mixed else "default.qubit"
        if not self._is_cost_qnode:
            remedy = "A comparison needs the exact cost. Use fewer qubits, or less entanglement."
            lookup(name).check_memory(width, remedy=remedy)
        return self._rebuilt(qml.device(name), best, None, None, rng)

    def exact_gradient(self) -> Array:
        return np.array(qml.grad(self.exact())(trainable(self.weights)))

    @locked
    def _rebuilt(
        self,
        device: Device,
        method: Method | None,
        shots: int | None,
        noise: Noise,
        rng: np.random.Generator,
    ) -> qml.QNode:
        diff_method, options = (method.diff_method, dict(method.options)) if method else (None, {})
        if self._is_cost_qnode:
            return self._rebuilt_cost(device, diff_method, shots, noise, rng, options)
        if diff_method == "hadamard-joint":
            options.setdefault("readout", "joint")
        if method and method.needs_free_wire:
            used = Wires.all_wires([tape.wires for tape in self.tapes()])
            options["aux_wire"] = _free_wire(device, used)
        elif diff_method == "spsa":
            options.setdefault("sampler_rng", rng)
        given, is_own_device = self.qnode.execute_kwargs, shots and not self.stands_in
        qnode = LockedQNode(
            self.qnode.func,
            WrapperDevice(device, Plan(capabilities_of(device), rng, wires=device.wires)),
            diff_method=gradient_method(diff_method),
            shots=shots,
            cache=False,
            gradient_kwargs=options,
            **{key: given[key] for key in ("mcm_method", "postselect_mode") if is_own_device},
        )
        return self._transformed(qnode)

    def _rebuilt_cost(
        self,
        device: DeviceLike,
        method: GradientMethod,
        shots: int | None,
        noise: Noise,
        rng: np.random.Generator,
        options: dict[str, object],
    ) -> qml.QNode:
        """Rebuild a QNode that came from `cost_qnode`, around the same quantum function."""
        quantum_function: CostCircuit = self.qnode.func
        with whole_templates():
            width = len(quantum_function.sample().wires | quantum_function.preparation.wires)
        n_voters = voters(
            quantum_function.ansatz, quantum_function.degree // quantum_function.ansatz.votes
        )
        reuse: Reuse = True if self.qnode.device.plan.reuse and shots else "auto"
        settings = device, method, shots, noise, rng, options, 1, reuse
        model = quantum_function.ansatz, quantum_function.is_polynomial
        qnode = build_qnode(
            GuardedQNode, lambda _: quantum_function, width + n_voters, n_voters, *settings, *model
        )
        return self._transformed(qnode)

    def _transformed(self, qnode: qml.QNode) -> qml.QNode:
        """Append the user's transforms to the rebuilt `qnode`, which has our own already."""
        qnode.compile_pipeline.extend(self._users_transforms)
        return qnode
