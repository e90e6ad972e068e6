"""Draws a QNode's cost and gradient on the tree device, from circuits that are made only once.

For a small circuit, making the tapes of a gradient takes far longer than simulating them. If the
gates' angles are provably affine in the weights, and the method is not random, the tapes of all
steps differ only in those angles. So the device keeps its plan of them, and each step gives it new
angles.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.devices import ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, Batch, Tensor
from pqc_embed.analysis.affine import is_affine, is_identity
from pqc_embed.analysis.methods import Method
from pqc_embed.analysis.sampled_cost import SampledCost
from pqc_embed.frontend.resource_counter import count_circuits, count_jobs, counting
from pqc_embed.frontend.steps import STEPS_FOR_ANY_QNODE, run_steps
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.lowering.evolution import evolution
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS
from pqc_embed.lowering.parameters import is_traced, rebind
from pqc_embed.lowering.tapes import single_tape
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.lowering.walker import decompose
from pqc_embed.training.batch_evaluation import recording_of
from pqc_embed.training.optimizers import trainable

# A longer circuit takes longer to simulate than to make.
_MOST_GATES = 300
_TOLERANCE = 1e-9


class _CannotReplayError(Exception):
    """The circuits of different steps differ in more than angles that are affine in the weights."""


def _require(condition: object) -> None:
    if not condition:
        raise _CannotReplayError


def _with_parameters(tape: QuantumScript, values: Array) -> QuantumScript:
    """Return the tape with other numbers as its trainable parameters."""
    data: dict[int, list[Tensor]] = {}
    for index, value in zip(tape.trainable_params, values.tolist(), strict=True):
        owner = tape.par_info[index]
        data.setdefault(owner["op_idx"], list(owner["op"].data))[owner["p_idx"]] = value
    ops = [rebind(op, data[k]) if k in data else op for k, op in enumerate(tape.operations)]
    return QuantumScript(ops, tape.measurements, tape.shots, tape.trainable_params)


def _as_rotations(op: Operator) -> list[Operator]:
    """Decompose a traced gate into Pauli rotations, as the tree device does."""
    if not is_traced(op) or op.name in (*PAULI_ROTATIONS, "PauliRot", "GlobalPhase"):
        return [op]
    return [gate for part in evolution(op) or decompose(op) for gate in _as_rotations(part)]


def _expanded(qnode: qml.QNode, config: ExecutionConfig, weights: Tensor) -> Batch:
    tape = copy(qnode).construct((weights,), {})
    return config.gradient_method.expand_transform(tape, **config.gradient_keyword_arguments)


def _trace(
    qnode: qml.QNode, config: ExecutionConfig, weights: Array
) -> tuple[QuantumScript, Array, Callable[[Array], Array]]:
    """Return the tape that the gradient method gets, its trainable parameters, and their vjp."""
    found = []

    def parameters(traced: Tensor) -> Tensor:
        tapes, postprocess = _expanded(qnode, config, traced)
        _require(len(tapes) == 1 and len(tapes[0].operations) <= _MOST_GATES)
        (tape,), (result,) = tapes, qml.device("null.qubit").execute(tapes)
        _require(np.shape(result) == () and is_identity(lambda x: postprocess([x])))
        tape.trainable_params = [k for k, value in enumerate(tape.data) if isbox(value)]
        owners = [tape.par_info[k] for k in tape.trainable_params]
        _require(owners and all(each["op_idx"] < len(tape.operations) for each in owners))
        _require(not any(map(qml.math.ndim, tape.get_parameters())))
        found.append(tape)
        return qml.math.stack(tape.get_parameters())

    vjp, values = autograd.make_vjp(parameters)(trainable(weights))
    _require(np.isrealobj(values) and np.isfinite(values).all())
    return _with_parameters(found[0], to_numpy(values)), to_numpy(values), vjp


@dataclass
class _Circuits:
    """A batch on the device, its postprocessing and its price."""

    prepared: Any
    postprocess: PostprocessingFn
    circuits: int
    shots: int


def _prepare(device: WrapperDevice, batch: Batch) -> _Circuits:
    tapes, postprocess = batch
    steps = qml.transform(lambda tape: run_steps(STEPS_FOR_ANY_QNODE, tape, device.plan))
    pipeline = qml.CompilePipeline(steps) + device.target.preprocess_transforms()
    with counting(limit=np.inf) as spent:
        tapes, finish = pipeline(tapes)
    _require(tapes and (prepared := device.target.prepare(tapes)))
    return _Circuits(
        prepared, lambda results: postprocess(finish(results)), spent.circuits, spent.shots
    )


class _Bound:
    """The circuits that `make` gives for a tape, as a function of the tape's trainable parameters.

    The angles on the device must be known to be affine in them. Most are a constant plus a multiple
    of one parameter. Moving all parameters by the same amount shows the multiple, and moving each
    by its own shows which one it is.
    """

    def __init__(
        self, device: WrapperDevice, tape: QuantumScript, make: Callable[[QuantumScript], Batch]
    ) -> None:
        self._device, self._make = device, make
        self._start = np.array(tape.get_parameters())
        self._circuits = _prepare(device, make(tape))
        self._constants, n = self._circuits.prepared.angles, len(self._start)
        self._slopes, by_position = (
            self._angles_of(_with_parameters(tape, self._start + moves)) - self._constants
            for moves in (np.ones(n), np.arange(n) / n)
        )
        slopes = np.where(np.abs(self._slopes) > _TOLERANCE, self._slopes, np.inf)
        self._sources = np.rint(n * by_position / slopes).astype(int).clip(0, n - 1)

    def _angles_of(self, tape: QuantumScript) -> Array:
        prepared = _prepare(self._device, self._make(tape)).prepared
        _require(prepared.key == self._circuits.prepared.key)
        return prepared.angles

    def _angles(self, parameters: Array) -> Array:
        return self._constants + self._slopes * (parameters - self._start)[self._sources]

    def check(self, tape: QuantumScript, parameters: Array) -> None:
        _require(np.allclose(self._angles_of(tape), self._angles(parameters), 0, _TOLERANCE))

    @locked
    def __call__(self, parameters: Array) -> Tensor:
        count_circuits([], self._circuits.circuits, self._circuits.shots)
        count_jobs(lambda: 1)
        return self._circuits.postprocess(self._circuits.prepared(self._angles(parameters)))


class Replay(SampledCost):
    """Gives the same distribution and the same counts as the QNode that it is made from."""

    def __init__(self, qnode: qml.QNode, weights: Array) -> None:
        config = qml.workflow.construct_execution_config(qnode)(trainable(weights))

        def gradient_circuits(tape: QuantumScript) -> Batch:
            return config.gradient_method.tape_transform(tape, **config.gradient_keyword_arguments)

        def rotations(traced: Tensor) -> list[list[Operator]]:
            tapes, _ = _expanded(qnode, config, traced)
            return [_as_rotations(op) for tape in tapes for op in tape.operations]

        _require(is_affine(rotations, weights))
        tape, self._parameters, vjp = _trace(qnode, config, weights)
        self._start = weights
        self._jacobian = np.array([np.ravel(vjp(unit)) for unit in np.eye(len(self._parameters))])
        # The angles are affine, but autograd may miss a slope, and `_Bound` may not fit. Two affine
        # maps that agree at a random point are the same.
        elsewhere = weights + np.random.default_rng(0).uniform(1, 3, weights.shape)
        other, parameters, _ = _trace(qnode, config, elsewhere)
        _require(len(parameters) == len(self._parameters))
        _require(np.allclose(parameters, self._parameters_at(elsewhere), 0, _TOLERANCE))
        self._value = _Bound(qnode.device, tape, single_tape)
        self._gradient = _Bound(qnode.device, tape, gradient_circuits)
        for bound in self._value, self._gradient:
            bound.check(other, parameters)

    def _parameters_at(self, weights: Array) -> Array:
        return self._parameters + self._jacobian @ np.ravel(weights - self._start)

    def value(self, weights: Array) -> float:
        return float(self._value(self._parameters_at(weights)))

    def gradient(self, weights: Array) -> Array:
        by_gate = np.ravel(self._gradient(self._parameters_at(weights)))
        return (by_gate @ self._jacobian).reshape(weights.shape)


@locked
def replayed(qnode: qml.QNode, weights: Array, method: Method) -> Replay | qml.QNode:
    """Return a `Replay` of the QNode if there can be one, and otherwise the QNode."""
    is_fixed = method.is_built_in and method.diff_method != "spsa"
    if not is_fixed or qnode.device.tracker.active or recording_of(qnode, weights) is None:
        return qnode
    try:
        return Replay(qnode, weights)
    except _CannotReplayError:
        return qnode
