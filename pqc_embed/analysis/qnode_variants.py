"""Rebuilds any scalar QNode with another gradient method, other shots and fresh shot noise."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Self

import numpy as np
import pennylane as qml
from pennylane import exceptions
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.device_seeds import reseeded
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, DeviceLike, GradientMethod, Reuse, Seed, Wire
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit, voters, whole_templates
from pqc_embed.circuits.noise import Noise
from pqc_embed.execution.capabilities import TREE, capabilities_of, lookup
from pqc_embed.execution.plan import Plan
from pqc_embed.execution.qnode import GuardedQNode, LockedQNode, is_own
from pqc_embed.execution.wrapper_device import WrapperDevice
from pqc_embed.qnodes import build_qnode, gradient_method, needs_ancilla
from pqc_embed.training.optimizers import trainable

QNODE_METHODS = (
    "hadamard-test",
    "parameter-shift",
    "hadamard",
    "finite-diff",
    "spsa",
    "hadamard-joint",
)
# These methods get large steps. At PennyLane's defaults of 1e-7 and 1e-5, shot noise would swamp
# any finite difference.
OPTIONS: dict[str, dict[str, float | str]] = {
    "finite-diff": {"h": 0.5, "approx_order": 2, "strategy": "center"},
    "spsa": {"h": 0.1},
}
# A gradient method, an optimizer or a device raises one of these to refuse a circuit.
REFUSALS = (
    ValueError,
    NotImplementedError,
    MemoryError,
    exceptions.DeviceError,
    exceptions.OperatorPropertyUndefined,
    exceptions.QuantumFunctionError,
    exceptions.TransformError,
    exceptions.WireError,
)


def chosen(name: str, given: Sequence[str] | None, options: Sequence[str]) -> list[str]:
    """Check the names in `given` and return each once. None stands for all the `options`."""
    if given is None:
        return list(options)
    several = isinstance(given, Iterable) and not isinstance(given, str)
    listed: Sequence[object] = (list(given) if several else []) or (given,)
    return list(dict.fromkeys(_checks.choice(name, each, options) for each in listed))


def reason(error: Exception) -> str:
    """Return the error's message on one line, or the name of its type if it has no message."""
    return " ".join(str(error).split()) or type(error).__name__


def _free_wire(device: Device, used: Wires) -> Wire:
    for wire in device.wires or count():
        if wire not in used:
            return wire
    raise ValueError(
        f"It needs a free wire for its ancilla, but the circuit takes all {len(used)} of the "
        "device's. Give the device one more wire."
    )


@dataclass(frozen=True, eq=False)
class Variants:
    """Builds variants of a QNode, without changing the QNode or its device.

    `weights` are the weights at which a comparison starts.
    """

    qnode: qml.QNode
    weights: Array

    @classmethod
    def checked(cls, qnode: qml.QNode, weights: object, seed: Seed) -> Self:
        _checks.instance("qnode", qnode, qml.QNode, "Pass a QNode from weights to one number.")
        if weights is None:
            raise TypeError("`weights` must be given with a QNode, got None. Pass an array.")
        variants = cls(qnode, np.array(_checks.finite_array("weights", weights)))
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
        return variants

    @property
    def device(self) -> Device:
        device = self.qnode.device
        return device.target if isinstance(device, WrapperDevice) else device

    @property
    def _is_cost_qnode(self) -> bool:
        return isinstance(self.qnode.func, CostCircuit) and isinstance(
            self.qnode.device, WrapperDevice
        )

    @locked
    def tapes(self) -> list[QuantumScript]:
        """Return the circuits of one call of the QNode, after its own transforms."""
        return list(qml.workflow.construct_batch(copy.copy(self.qnode), "user")(self.weights)[0])

    def sampled(self, method: str | None, shots: int, rng: np.random.Generator) -> qml.QNode:
        """Return the QNode on its own device, with every draw taken from `rng`."""
        noise = self.qnode.device.plan.noise if self._is_cost_qnode else None
        device = reseeded(self.device, lookup(self.device).seeding, rng)
        qnode = self._rebuilt(device, method, shots, noise, rng)
        if qnode.device.plan.capabilities.seeding == "qiskit":
            qnode.device.stream = rng
        return qnode

    def on_null_device(self, method: str) -> qml.QNode:
        """Return the QNode on "null.qubit", which accepts any width and simulates nothing."""
        return self._rebuilt(qml.device("null.qubit"), method, 1, None, np.random.default_rng(0))

    def exact(self) -> qml.QNode:
        """Return the QNode on an exact simulator, with no noise but the circuit's own channels."""
        tapes, rng = self.tapes(), np.random.default_rng(0)
        mixed = any(isinstance(op, qml.operation.Channel) for t in tapes for op in t.operations)
        if self._is_cost_qnode or lookup(self.device).name == TREE:
            try:
                qnode = self._rebuilt(qml.device(TREE), "best", None, None, rng)
                qnode(self.weights)
            except (exceptions.DeviceError, MemoryError):
                pass
            else:
                return qnode
        name = "default.mixed" if mixed else "default.qubit"
        return self._rebuilt(qml.device(name), "best", None, None, rng)

    def exact_gradient(self) -> Array:
        return np.array(qml.grad(self.exact())(trainable(self.weights)))

    @locked
    def _rebuilt(
        self,
        device: Device,
        method: str | None,
        shots: int | None,
        noise: Noise,
        rng: np.random.Generator,
    ) -> qml.QNode:
        options: dict[str, object] = dict(OPTIONS.get(method or "", {}))
        if self._is_cost_qnode:
            return self._rebuilt_cost(device, method, shots, noise, rng, options)
        if method == "hadamard-joint":
            options["readout"] = "joint"
        if needs_ancilla(method):
            used = Wires.all_wires([tape.wires for tape in self.tapes()])
            options["aux_wire"] = _free_wire(device, used)
        elif method == "spsa":
            options["sampler_rng"] = rng
        given = self.qnode.execute_kwargs
        qnode = LockedQNode(
            self.qnode.func,
            WrapperDevice(device, Plan(capabilities_of(device), rng, wires=device.wires)),
            diff_method=gradient_method(method),
            shots=shots,
            cache=False,
            gradient_kwargs=options,
            **{key: given[key] for key in ("mcm_method", "postselect_mode") if shots},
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
        pipeline = self.qnode.compile_pipeline
        qnode.compile_pipeline.extend(pipeline[sum(map(is_own, pipeline)) :])
        return qnode
