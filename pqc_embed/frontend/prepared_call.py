"""Repeats a cost's call on the tree device without PennyLane's workflow around it.

For a small tree, that workflow takes longer than the simulation. The circuit of a `Hierarchical`
ansatz differs between calls only in its weights, so it is preprocessed once and then reused.
"""

from collections.abc import Callable, Hashable
from copy import copy
from functools import partial
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from autograd.extend import Box, defvjp, primitive
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, Batch, Tensor
from pqc_embed.circuits.ansatz import Hierarchical, HierarchicalCircuit, check_weights
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.circuits.hadamard_batch import n_circuits
from pqc_embed.circuits.noise import NoisyCircuit
from pqc_embed.frontend.capabilities import TREE
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.resource_counter import count_circuits, count_jobs, only_counts
from pqc_embed.frontend.result_checks import check_result
from pqc_embed.frontend.steps import STEPS, count_resources, run_steps
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.lowering.tensors import to_numpy

_ANSATZ = HierarchicalCircuit | NoisyCircuit
_UNCOUNTED_STEPS = [step for step in STEPS if step is not count_resources.count]
_DEVICE_GRADIENT = ExecutionConfig(
    gradient_method="device", use_device_gradient=True, use_device_jacobian_product=True
)


class PreparedCall:
    """The circuit that the device gets for a cost, and the postprocessing of its result."""

    def __init__(self, device: WrapperDevice, batch: Batch, n_circuits: int) -> None:
        self.device, self._n_circuits = device, n_circuits
        (self._tape,), self._postprocess = batch
        ops = self._tape.operations
        (self._place,) = [k for k, op in enumerate(ops) if isinstance(op, _ANSATZ)]
        self._trainable = [sum(len(op.data) for op in ops[: self._place])]
        self._cost = device.target.prepare_cost(self._tape)

    @classmethod
    def of(cls, qnode: qml.QNode) -> Self | None:
        """Return the prepared call, or None if the device gets more than one circuit."""
        device, weights = qnode.device, qml.numpy.zeros(qnode.func.ansatz.n_weights)
        counted, finish = qnode.compile_pipeline([qnode.construct((weights,), {})])
        steps = qml.transform(lambda tape: run_steps(_UNCOUNTED_STEPS, tape, device.plan))
        pipeline = qml.CompilePipeline(steps)
        if not device.plan.whole_dataset:
            pipeline += device.target.preprocess_transforms(_DEVICE_GRADIENT)
        tapes, postprocess = pipeline(counted)
        if len(tapes) != 1 or sum(isinstance(op, _ANSATZ) for op in tapes[0].operations) != 1:
            return None
        batch = tapes, lambda results: finish(postprocess(results))[0]
        return cls(device, batch, n_circuits(counted[0]))

    def tape(self, weights: Tensor) -> QuantumScript:
        ops = list(self._tape.operations)
        ops[self._place] = copy(ops[self._place])
        ops[self._place].data = (weights,)
        return QuantumScript(ops, self._tape.measurements, trainable_params=self._trainable)

    @locked
    def __call__(self, weights: Tensor) -> Tensor:
        count_circuits([], self._n_circuits, 0)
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

# Each QNode has the settings of its latest call, and a list. From its second call on, that list
# holds the prepared call, or None if there can be none.
_Prepared = tuple[Hashable, list[PreparedCall | None]]
_PREPARED: WeakKeyDictionary[qml.QNode, _Prepared] = WeakKeyDictionary()


def _is_exact_chip(plan: Plan) -> bool:
    is_plain = plan.noise is None and not plan.reuse
    return is_plain and plan.placement is not None and plan.capabilities.name == TREE


def _applies(qnode: qml.QNode, weights: object) -> bool:
    """Whether this is an exact call of our own tree, under one derivative of autograd's."""
    device, cost = qnode.device, qnode.func
    return (
        isinstance(weights, Box)
        and isinstance(device, WrapperDevice)
        and (device.plan.batched_hadamard or _is_exact_chip(device.plan))
        and isinstance(cost, CostCircuit)
        and isinstance(cost.ansatz, Hierarchical)
        and cost.is_mixed_rows
        and qnode.diff_method in ("best", "device", "adjoint")
        and qnode.interface in ("auto", "autograd")
        and qnode.execute_kwargs["max_diff"] == 1
        # A cost that runs from one copy has a transform of ours. Any further one is the user's.
        and len(qnode.compile_pipeline) == device.plan.one_copy
        and not (qnode.shots or device.tracker.active)
        and only_counts()
    )


def prepared_call(qnode: qml.QNode, weights: object) -> Callable[[], Tensor] | None:
    """Return a function that makes this call the short way, if there is one."""
    if not _applies(qnode, weights):
        return None
    settings = qnode.device, qnode.func
    weights = check_weights(qnode.func.ansatz, weights)
    known, calls = _PREPARED.get(qnode, (None, []))
    if known != settings:  # A QNode that is called only once is not worth preparing.
        _PREPARED[qnode] = settings, []
        return None
    if not calls:
        calls.append(locked(PreparedCall.of)(qnode))
    return partial(calls[0], weights) if calls[0] else None
