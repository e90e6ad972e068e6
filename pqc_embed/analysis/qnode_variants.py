"""Rebuilds any scalar QNode with another gradient method, other shots and fresh shot noise."""

import copy
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count, islice
from typing import Any, Self, TypeVar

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
from pqc_embed._types import Array, Batch, CostFunction, DeviceLike, Seed, Weights, Wire
from pqc_embed.analysis.methods import Method
from pqc_embed.analysis.noise import NoiseLike, noise_notes, target_of, under_noise
from pqc_embed.analysis.per_row import PerRowCost, model_request
from pqc_embed.analysis.weight_shifts import ShiftRule, WeightShifts
from pqc_embed.circuits.cost_and_model_circuits import ModelCircuit
from pqc_embed.circuits.noise import Noise
from pqc_embed.frontend.builders import build
from pqc_embed.frontend.capabilities import TREE, capabilities_of, is_ideal_simulator, lookup
from pqc_embed.frontend.compiled_cost import CompiledCost
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.qnode import LockedQNode, users_transforms
from pqc_embed.frontend.request import Request
from pqc_embed.frontend.tree.device import TreeDevice
from pqc_embed.frontend.wrapper_device import WrapperDevice, plan_of
from pqc_embed.gradients.ancilla import free_wire
from pqc_embed.gradients.methods import default_options, gradient_method
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.tracing.affine import is_identity
from pqc_embed.training.arguments import as_array, with_one_argument
from pqc_embed.training.batch_evaluation import BatchEvaluator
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
    if (wire := free_wire(used, device.wires)) is None:
        raise ValueError(
            f"It needs a free wire for its ancilla, but the circuit takes all {len(used)} of the "
            "device's. Give the device one more wire."
        )
    return wire


def _may_be_replaced(device: DeviceLike) -> bool:
    """Whether the tree device may draw this device's shots. A tracker must see its own circuits."""
    return is_ideal_simulator(device) and (isinstance(device, str) or not device.tracker.active)


def stand_in_note(name: str) -> str:
    return f"The shots are drawn on {TREE}, which has the same distribution as {name}."


def _is_identity(batch: Batch) -> bool:
    tapes, postprocess = batch
    is_one_number = len(tapes) == 1 and len(tapes[0].measurements) == 1 and not tapes[0].batch_size
    return is_one_number and is_identity(lambda x: postprocess([x])[0])


def _with_method(request: Request, method: Method | None) -> Request:
    diff_method, options = (method.diff_method, method.options) if method else (None, {})
    request = replace(request, diff_method=diff_method, gradient_kwargs=dict(options), max_diff=1)
    return model_request(request) if method and method.is_per_row else request


@dataclass(frozen=True, eq=False)
class Variants:
    """Builds variants of a QNode, without changing the QNode or its device.

    Attributes:
        weights: The weights at which a comparison starts.
        request: What to build the variants from, if the QNode is one of our costs.
        asked_device: The `device` that came with an ansatz, which each variant is built on. Without
            one, each gets a reseeded copy of the QNode's.
        stands_in: Whether the tree device draws the shots in place of that device.
        noise: What to add to each sampled circuit of a user's QNode.
        known: What the variants have found out about their function, and share.
    """

    qnode: qml.QNode
    weights: Array
    request: Request | None = None
    asked_device: DeviceLike | None = None
    stands_in: bool = False
    noise: Noise = None
    known: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def checked(
        cls, qnode: qml.QNode, weights: object, seed: Seed, noise: NoiseLike = None
    ) -> Self:
        _checks.instance("qnode", qnode, qml.QNode, "Pass a QNode from weights to one number.")
        if weights is None or callable(weights):
            raise TypeError(
                f"`weights` must be numbers, got {weights!r}. Pass an array, or a tuple of them."
            )
        if isinstance(qnode.func, ModelCircuit):
            raise TypeError("`qnode` must be a cost, got a model's QNode. Pass pe.cost_qnode(...).")
        qnode, added = under_noise(with_one_argument(qnode, weights), noise)
        request = getattr(qnode, "request", None)
        if request is not None:
            request = replace(request, reuse=True if plan_of(qnode.device).reuse else "auto")
        variants = cls(qnode, as_array(qnode, weights), request, noise=added)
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
        return variants.with_stand_in()

    def same_shape(self, weights: Array) -> Array:
        if weights.shape != self.weights.shape:
            raise ValueError(
                f"`weights` must give the shape {self.weights.shape} each time, got "
                f"{weights.shape}. Return the same shape for every generator."
            )
        return weights

    def with_stand_in(self) -> Self:
        """Return these variants, drawn on the tree device if that has the same distribution."""
        return replace(self, stands_in=self._tree_can_stand_in())

    def on_own_device(self) -> Self:
        return replace(self, stands_in=False) if self.stands_in else self

    def _tree_can_stand_in(self) -> bool:
        if not _may_be_replaced(self.device):
            return False
        if self.request:
            return self._exact_on_tree() is not None
        tapes, tree = self.tapes(), qml.device(TREE)
        ops = [op for tape in tapes for op in tape.operations]
        # The QNode's own device must refuse a channel if it cannot run it, and has its own ways
        # with a measurement in mid-circuit.
        kinds = qml.ops.MidMeasure | (None if lookup(self.device).channels else Channel)
        return not any(isinstance(op, kinds) for op in ops) and all(map(tree.holds, tapes))

    def candidates(self) -> list["Variants"]:
        """Return these variants, and after them those on the QNode's own device if they differ."""
        return [self, self.on_own_device()] if self.stands_in else [self]

    @property
    def device(self) -> Device:
        return target_of(self.qnode)

    def noise_notes(self) -> list[str]:
        has_channels = any(isinstance(op, Channel) for tape in self.tapes() for op in tape)
        return noise_notes(self.qnode, self.noise, has_channels)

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
            if users_transforms(self.qnode):
                if not _is_identity(batch := self.qnode.compile_pipeline([tape])):
                    return False
                tape = batch[0][0]
            return all(
                isinstance(m, qml.measurements.ExpectationMP)
                and not any(map(isbox, getattr(m.obs, "data", ())))
                for m in tape.measurements
            )

        return bool(plan_of(self.qnode.device).one_copy) or not self._inspect_traced(is_linear)

    @cached_property
    def n_gate_parameters(self) -> int:
        """How many parameters of gates depend on the weights."""

        def count_traced(tape: QuantumScript) -> int:
            traced = [op for op in tape.operations if any(map(isbox, op.data))]
            gates = plain_gates(traced, spare_traced=True)
            return sum(qml.math.size(x) for gate in gates for x in gate.data if isbox(x))

        return self._inspect_traced(count_traced)

    def sampled(self, method: Method | None, shots: int, rng: np.random.Generator) -> qml.QNode:
        """Return the QNode with shots, and with every draw taken from `rng`."""
        if self.stands_in:
            # A cost's builder has found room on the user's device, if only for one copy at a time.
            wires = self._labels() if self.request else self.device.wires
            qnode = self._rebuilt(TreeDevice(wires, seed=rng), method, shots, rng)
            # Our own ansatz is made of Pauli rotations, which every device differentiates alike.
            if qnode.device.plan.user_gates or not self.request:
                qnode.device.plan = replace(qnode.device.plan, stands_in=True)
            return qnode
        if self.asked_device is not None:
            return self._rebuilt(self.asked_device, method, shots, rng)
        seeding = lookup(self.device).seeding
        qnode = self._rebuilt(reseeded(self.device, seeding, rng), method, shots, rng)
        if seeding == "qiskit":
            qnode.device.stream = rng
        return qnode

    def cost(
        self, method: Method | None, shots: int, rng: np.random.Generator, may_compile: bool
    ) -> CostFunction:
        """Return a cost like `sampled`, with the method's gradient. It need not be a QNode."""
        if method and method.shifts_weights:
            return WeightShifts(self.sampled(None, shots, rng), self.weights, method, rng)
        if self.stands_in and self.request and self.device.wires is not None:
            # This raises an error if the user's device has no wire for the method's ancilla.
            self.on_own_device().sampled(method, shots, np.random.default_rng(0))
        qnode = self.sampled(method, shots, rng)
        if method and method.is_per_row:
            assert self.request and self.request.data is not None
            return PerRowCost(qnode, self.request.data, self.request.cost, shots)
        if may_compile and method and method.has_fixed_circuits:
            compiled = CompiledCost.of(qnode, self.weights)
            return compiled or ShiftRule.of(qnode, self.weights, method) or qnode
        return qnode

    def on_null_device(self, method: Method) -> CostFunction:
        """Return the cost on "null.qubit", which accepts any width and simulates nothing."""
        null = qml.device("null.qubit", wires=self._labels())
        request = self.request and replace(self.request, noise=None)
        if request and request.data and request.encoding == "mixed":
            # Any row has these circuits.
            request = replace(request, data=request.data.with_equal_weights([0]))
        variants = Variants(self.qnode, self.weights, request, null)
        return variants.cost(method, method.dry_run_shots, np.random.default_rng(0), False)

    def exact(self) -> qml.QNode:
        """Return the QNode on an exact simulator, with no noise but the circuit's own channels."""
        tapes = self.tapes()
        mixed = any(isinstance(op, Channel) for t in tapes for op in t.operations)
        width = max((len(tape.wires) for tape in tapes), default=0)
        is_wide = width * (1 + mixed) > _DENSE_QUBITS
        prefers_tree = self.request or is_wide or isinstance(self.device, TreeDevice)
        if prefers_tree and (qnode := self._exact_on_tree()) is not None:
            return qnode
        name = "default.mixed" if mixed else "default.qubit"
        if not self.request:
            remedy = "A comparison needs the exact cost. Use fewer qubits, or less entanglement."
            lookup(name).check_memory(width, remedy=remedy)
        return self._exact_on(name)

    def _exact_on(self, name: str) -> qml.QNode:
        request = self.request and replace(self.request, noise=None, reuse="auto")
        device, rng = qml.device(name, wires=self._labels()), np.random.default_rng(0)
        return replace(self, request=request)._rebuilt(device, Method("best", "best"), None, rng)

    def _exact_on_tree(self) -> qml.QNode | None:
        try:
            qnode = self._exact_on(TREE)
            qnode(self.weights)
        except (exceptions.DeviceError, MemoryError):
            return None
        return qnode

    def exact_costs(self, points: Array) -> Array:
        qnode = self._exact_on(TREE) if self.stands_in else self.exact()
        return BatchEvaluator(qnode, self.weights)(points, None)

    def exact_gradient(self) -> Array:
        return np.array(qml.grad(self.exact())(trainable(self.weights)))

    def _labels(self) -> list[Wire] | None:
        """Return wires on which a cost keeps its labels, which transforms and noise may name."""
        plan, own = plan_of(self.qnode.device), list(self.device.wires or ())
        if not self.request or plan.reuse or plan.cut or own == list(range(len(own))):
            return None
        spare = (wire for wire in count() if wire not in own)
        return [*own, *islice(spare, self.qnode.func.width + 1)]

    @locked
    def _rebuilt(
        self, device: DeviceLike, method: Method | None, shots: int | None, rng: np.random.Generator
    ) -> qml.QNode:
        if self.request:
            qnode = build(
                _with_method(replace(self.request, shots=shots, seed=rng), method), device
            )
        else:
            qnode = self._users_qnode_on(device, method, shots, rng)
        qnode.compile_pipeline.extend(users_transforms(self.qnode))
        qnode._known = self.known
        return qnode

    def _users_qnode_on(
        self, device: Device, method: Method | None, shots: int | None, rng: np.random.Generator
    ) -> qml.QNode:
        diff_method, options = (method.diff_method, dict(method.options)) if method else (None, {})
        options = default_options(diff_method, rng) | options
        if method and method.needs_free_wire:
            used = Wires.all_wires([tape.wires for tape in self.tapes()])
            options["aux_wire"] = _free_wire(device, used)
        given, is_own_device = self.qnode.execute_kwargs, shots and not self.stands_in
        plan = Plan(capabilities_of(device), rng, self.noise if shots else None, wires=device.wires)
        return LockedQNode(
            self.qnode.func,
            WrapperDevice(device, plan),
            diff_method=gradient_method(diff_method),
            shots=shots,
            cache=False,
            gradient_kwargs=options,
            **{key: given[key] for key in ("mcm_method", "postselect_mode") if is_own_device},
        )
