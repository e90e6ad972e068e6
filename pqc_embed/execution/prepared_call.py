"""Repeats a cost's call on the tree device without PennyLane's workflow around it.

For a small tree, that workflow takes longer than the simulation. The circuit of a `Hierarchical`
ansatz differs between calls only in its weights, so it is preprocessed once and then reused.
"""

from collections.abc import Callable, Hashable
from copy import copy
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from autograd.extend import Box, defvjp, primitive
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, Tensor
from pqc_embed.circuits.ansatz import Hierarchical, check_weights
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.execution.resource_counter import count_circuits, count_jobs, only_counts
from pqc_embed.execution.result_checks import check_result
from pqc_embed.execution.steps import STEPS, count_resources, run_steps
from pqc_embed.execution.wrapper_device import WrapperDevice
from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.tensors import to_numpy

_UNCOUNTED_STEPS = [step for step in STEPS if step is not count_resources.count]
_DEVICE_GRADIENT = ExecutionConfig(
    gradient_method="device", use_device_gradient=True, use_device_jacobian_product=True
)


class PreparedCall:
    """The circuit that the device gets for a cost, and the postprocessing of its result."""

    def __init__(self, device: WrapperDevice, tape: QuantumScript) -> None:
        self.device = device
        (self._tape,), self._postprocess = run_steps(_UNCOUNTED_STEPS, tape, device.plan)
        assert isinstance(self._tape.operations[1], Template)
        self._cost = device.target.prepare_cost(self._tape)

    def tape(self, weights: Tensor) -> QuantumScript:
        first, ansatz, *others = self._tape.operations
        ansatz = copy(ansatz)
        ansatz.data = (weights,)
        return QuantumScript(
            [first, ansatz, *others], self._tape.measurements, trainable_params=[0]
        )

    @locked
    def __call__(self, weights: Tensor) -> Tensor:
        count_circuits([], 1, 0)
        count_jobs(lambda: 1)
        tape, numbers = self.tape(weights), to_numpy(weights)
        if self._cost and numbers.dtype == float:
            value, vjp = self._cost(numbers)
        else:
            # The traced weights tell the device that a gradient follows, so it finds both at once.
            (value,) = self.device.target.execute([tape], _DEVICE_GRADIENT)
            vjp = partial(self._vjp, numbers)
        check_result(tape, value, self.device.name)
        return self._postprocess([_with_gradient(weights, np.asarray(value), vjp)])

    @locked
    def _vjp(self, weights: Array, cotangent: Array) -> Array:
        return self.device.target.compute_vjp([self.tape(weights)], [cotangent])[0][0]


@primitive
def _with_gradient(weights: Array, value: Array, vjp: Callable[[Array], Array]) -> Array:
    return value


defvjp(_with_gradient, lambda _, weights, value, vjp: vjp)

# Each QNode has the settings of its latest call, and from its second call on the prepared call.
_PREPARED: WeakKeyDictionary[qml.QNode, tuple[Hashable, PreparedCall | None]] = WeakKeyDictionary()


def _applies(qnode: qml.QNode, weights: object) -> bool:
    """Whether this is an exact call of our own tree, under one derivative of autograd's."""
    device, cost = qnode.device, qnode.func
    return (
        isinstance(weights, Box)
        and isinstance(device, WrapperDevice)
        and device.plan.batched_hadamard
        and isinstance(cost, CostCircuit)
        and isinstance(cost.ansatz, Hierarchical)
        and cost.is_mixed_rows
        and qnode.diff_method in ("best", "device", "adjoint")
        and qnode.interface in ("auto", "autograd")
        and qnode.execute_kwargs["max_diff"] == 1
        and not (qnode.shots or len(qnode.compile_pipeline) or device.tracker.active)
        and only_counts()
    )


def prepared_call(qnode: qml.QNode, weights: object) -> Callable[[], Tensor] | None:
    """Return a function that makes this call the short way, if there is one."""
    if not _applies(qnode, weights):
        return None
    settings = qnode.device, qnode.func
    weights = check_weights(qnode.func.ansatz, weights)
    known, call = _PREPARED.get(qnode, (None, None))
    if known != settings:  # A QNode that is called only once is not worth preparing.
        _PREPARED[qnode] = settings, None
        return None
    if call is None:
        tape = qnode.construct((np.zeros(qnode.func.ansatz.n_weights),), {})
        _PREPARED[qnode] = settings, (call := locked(PreparedCall)(qnode.device, tape))
    return lambda: call(weights)
