"""Calls a QNode on the tree device again and again, without PennyLane's workflow around it.

For a small circuit, making and preprocessing the tapes takes far longer than simulating them. If
the tapes of all calls differ only in their angles, the device compiles them once, as a
`CompiledCall`. The rest of this module says how the angles follow from the weights:

- In our own cost, they are the angles of the listed ansatz. See `repeated_call`.
- In any other QNode, they are symbols, which the QNode has computed once from symbols for its
  weights. `CompiledPoints` evaluates them at many points. `CompiledCost` also sends them through a
  gradient transform, and needs them to be affine.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import chain
from math import inf
from typing import Self

import autograd
import numpy as np
import pennylane as qml
from autograd.extend import Box
from autograd.tracer import getval, isbox
from pennylane.devices import Device, ExecutionConfig
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator
from pennylane.ops.qubit.attributes import supports_broadcasting
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn, Result, ResultBatch

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, Batch, Tensor
from pqc_embed.circuits.ansatz import check_weights
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.circuits.noise import NoisyCircuit
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.frontend.resource_counter import count_circuits, count_jobs, counting, only_counts
from pqc_embed.frontend.result_checks import check_result
from pqc_embed.frontend.sampled_cost import SampledCost, with_gradient
from pqc_embed.frontend.steps import STEPS, STEPS_FOR_ANY_QNODE, run_steps
from pqc_embed.frontend.tree.conversion import is_native
from pqc_embed.frontend.tree.device import TreeDevice
from pqc_embed.frontend.wrapper_device import WrapperDevice, plan_of
from pqc_embed.lowering.evolution import evolution
from pqc_embed.lowering.parameters import rebind
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.lowering.walker import Target, decompose, lower
from pqc_embed.tracing.affine import affine_map, is_identity, on_symbols
from pqc_embed.tracing.listing import is_symbolic
from pqc_embed.tracing.symbolic_tapes import at, stands_for
from pqc_embed.tracing.symbols import TRIAL_RANGES, Symbol, evaluate, unpacked

_DEVICE_GRADIENT = ExecutionConfig(
    gradient_method="device", use_device_gradient=True, use_device_jacobian_product=True
)
# The gradient of a longer circuit takes longer to simulate than to make.
_MOST_GATES = 300


class _CannotCompileError(Exception):
    """The circuits of different calls may differ in more than their angles."""


def _require(condition: object) -> None:
    if not condition:
        raise _CannotCompileError


def _is_watched(device: Device) -> bool:
    """Whether a tracker or a counter must see the circuits themselves."""
    return device.tracker.active or not only_counts()


class CompiledCall:
    """Tapes as the tree device gets them, with the postprocessing of their results and their price.

    Attributes:
        tapes: The tapes after the steps and the device's preprocessing.
        postprocess: Gives a result for each of the tapes that the call was made from.
    """

    def __init__(
        self,
        device: WrapperDevice,
        tapes: Sequence[QuantumScript],
        config: ExecutionConfig | None = None,
    ) -> None:
        steps = STEPS if device.ours else STEPS_FOR_ANY_QNODE
        pipeline = qml.CompilePipeline(qml.transform(lambda t: run_steps(steps, t, device.plan)))
        pipeline += device.target.preprocess_transforms(config)
        # With a limit, a counter sees each basis of a sum.
        with counting(limit=inf, alone=True) as self._price:
            self.tapes, self.postprocess = pipeline(tapes)
        self._target = device.target

    def compile(self, tapes: Sequence[QuantumScript]) -> None:
        """Compile `self.tapes`, given with numbers, and with their angles marked as trainable."""
        self.tapes, self.compiled = tapes, self._target.compile(tapes)

    def count(self, n_calls: int) -> None:
        """Pay for this many calls, which may raise `OutOfShotsError`."""
        count_circuits([], n_calls * self._price.circuits, n_calls * self._price.shots)
        count_jobs(lambda: 1)

    @locked
    def results(self, angles: Array) -> ResultBatch:
        """Return the results for a vector of angles, or with a leading axis for a matrix."""
        return self.postprocess(self.compiled.results(angles))

    @locked
    def differentiable(self, angles: Tensor) -> ResultBatch:
        """Return the exact results of a single tape, with the device's gradient for autograd."""
        self.count(1)
        if self._target.backend is not None:  # The chip's calibration may have changed.
            self.compile(self.tapes)
        numbers = to_numpy(angles)
        (value,), vjp = self.compiled.value_and_vjp(numbers)
        check_result(self.tapes[0], value, self._target.name)

        def backward(cotangent: Array) -> Array:
            return vjp([cotangent]).astype(np.result_type(numbers.dtype, np.float32))

        return self.postprocess([with_gradient(angles, np.asarray(value), backward)])


@dataclass(eq=False)
class _OwnCost:
    """What one of our costs keeps between its calls, for as long as `settings` are its own."""

    settings: tuple[object, ...] = ()
    is_compiled: bool = False
    call: Callable[[Tensor], Tensor] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return _OwnCost, ()


@locked
def _compile_own_cost(qnode: qml.QNode, weights: Array) -> Callable[[Tensor], Tensor] | None:
    """Return the cost as a function of the ansatz's angles, if the device gets one circuit."""
    tapes, finish = qnode.compile_pipeline([qnode.construct((qml.numpy.array(weights),), {})])
    call = CompiledCall(qnode.device, tapes, _DEVICE_GRADIENT)
    tape, *others = call.tapes
    ops = tape.operations
    places = [k for k, op in enumerate(ops) if isinstance(op, HierarchicalCircuit | NoisyCircuit)]
    if others or len(places) != 1:
        return None
    trainable = [sum(len(op.data) for op in ops[: places[0]])]
    call.compile([QuantumScript(ops, tape.measurements, trainable_params=trainable)])
    return lambda angles: finish(call.differentiable(angles))[0]


def _is_own_exact_call(qnode: qml.QNode, weights: object) -> bool:
    """Whether this is an exact call of our own tree, under one derivative of autograd's."""
    device, cost = qnode.device, qnode.func
    if not (isinstance(weights, Box) and isinstance(getattr(device, "target", None), TreeDevice)):
        return False
    plan = device.plan
    is_placed = plan.placement is not None and plan.noise is None and not plan.reuse
    return (
        (plan.batched_hadamard or is_placed)
        and isinstance(cost, CostCircuit)
        and isinstance(cost.preparation, MixedDataset)
        and qnode.diff_method in ("best", "device", "adjoint")
        and qnode.interface in ("auto", "autograd")
        and qnode.execute_kwargs["max_diff"] == 1
        and not (qnode.shots or _is_watched(device))
    )


def repeated_call(qnode: qml.QNode, weights: object) -> Callable[[], Tensor] | None:
    """Return a function that makes this call of a QNode without users' transforms, if it can."""
    if not _is_own_exact_call(qnode, weights):
        return None
    cost = qnode.func
    # The list of a user's gates is a new one if their function has changed.
    if (listed := cost.ansatz.listed(cost.model_wires, qnode._form())) is None:
        return None
    weights, settings = check_weights(cost.ansatz, weights), (qnode.device, cost, listed)
    kept = getattr(qnode, "_compiled", None)
    if kept is None or kept.settings != settings:
        qnode._compiled = _OwnCost(settings)  # A QNode that is called once is not worth compiling.
        return None
    if not kept.is_compiled:
        kept.call, kept.is_compiled = _compile_own_cost(qnode, to_numpy(weights)), True
    return partial(kept.call, listed.angles(weights)) if kept.call else None


# A gate with symbols becomes Pauli rotations, as it would on the tree device.
_ROTATIONS = Target(
    is_native=lambda op: not is_symbolic(op) or is_native(op),
    decompose=lambda op: evolution(op) or decompose(op),
)


def _compile_symbols(call: CompiledCall) -> list[Tensor]:
    """Compile a call whose tapes hold symbols, and return the symbol of each of its angles."""
    # The circuits of a gradient share most of their gates, and so their work. That must stay so.
    lowered: dict[int, list[tuple[Operator, Tensor]]] = {}
    for key, op in {id(op): op for tape in call.tapes for op in tape.operations}.items():
        lowered[key] = [
            (rebind(gate, [0.0]), unpacked(gate.data[0])) if is_symbolic(gate) else (gate, None)
            for gate in lower([op], _ROTATIONS)
        ]
    tapes, angles = [], []
    for tape in call.tapes:
        _require(not tape.batch_size)
        pairs = [pair for op in tape.operations for pair in lowered[id(op)]]
        data = [angle for gate, angle in pairs for _ in gate.data]
        trainable = [k for k, angle in enumerate(data) if angle is not None]
        gates = [gate for gate, _ in pairs]
        tapes.append(QuantumScript(gates, tape.measurements, tape.shots, trainable))
        angles += [data[k] for k in trainable]
    _require(angles and all(isinstance(angle, Symbol) for angle in angles))
    call.compile(tapes)
    by_place = dict(zip(chain(*call.compiled.places), angles, strict=True))
    return [by_place[place] for place in range(len(by_place))]


def _takes_symbols(qnode: qml.QNode) -> bool:
    """Whether this is a user's plain QNode, on the tree device without a chip."""
    is_plain = not isinstance(qnode.func, CostCircuit) and not qnode.compile_pipeline
    return is_plain and plan_of(qnode.device).whole_dataset


def _trials(shape: tuple[int, ...]) -> list[Array]:
    rng = np.random.default_rng(0)
    return [rng.uniform(*ends, shape) for ends in TRIAL_RANGES]


def _is_drawn_by_rows(gate: Operator) -> bool:
    """Whether a circuit with this plain gate draws the shots of its points as rows.

    Rows draw the bases of a sum in another order than separate circuits do, and a checkpoint must
    resume to the same draws. So this rule must not change, although any gate could run as rows.
    """
    if is_symbolic(gate):
        return gate.name in supports_broadcasting and len(gate.data) == 1
    return qml.math.get_interface(*gate.data) == "numpy"


class CompiledPoints:
    """Measures a user's QNode at many points, which are the rows of one circuit."""

    def __init__(self, qnode: qml.QNode, weights: Tensor) -> None:
        self._device = qnode.device
        self._tape = qml.tape.make_qscript(qnode.func)(weights)
        observables = (each.obs for each in self._tape.measurements if each.obs is not None)
        _require(not any(map(is_symbolic, observables)))
        if qnode.shots:
            _require(all(map(_is_drawn_by_rows, plain_gates(self._tape.operations))))
        for point in _trials(np.shape(weights)):
            _require(self.is_current(qml.tape.make_qscript(qnode.func)(point), point))
        self._gates = list(lower(self._tape.operations, _ROTATIONS))
        self._compile(qnode.shots.total_shots)

    @classmethod
    def of(cls, qnode: qml.QNode, shape: tuple[int, ...]) -> Self | None:
        return on_symbols(partial(cls, qnode), shape, False) if _takes_symbols(qnode) else None

    def is_current(self, tape: QuantumScript, point: Array) -> bool:
        """Whether the QNode, which has just made `tape` at `point`, still does what it did."""
        return stands_for(self._tape, tape, point)

    def _compile(self, shots: int | None) -> None:
        self._circuit = QuantumScript(self._gates, self._tape.measurements, shots)
        self._call = CompiledCall(self._device, [self._circuit])
        self._angles = _compile_symbols(self._call)

    def __call__(self, points: Array, shots: int | None) -> Result:
        if shots != self._circuit.shots.total_shots:
            self._compile(shots)
        rows, known = points.reshape(len(points), -1), dict[int, Tensor]()
        if _is_watched(self._device):
            return qml.execute([at(self._circuit, rows)], self._device, cache=False)[0]
        angles = [evaluate(angle, {"weights": rows}, known) for angle in self._angles]
        self._call.count(len(rows))
        return self._call.results(np.column_stack(angles))[0]


class _AffineCall(CompiledCall):
    """A call whose tapes hold affine functions of some symbols, and which takes their values."""

    def __init__(self, device: WrapperDevice, tapes: Sequence[QuantumScript], size: int) -> None:
        super().__init__(device, tapes)
        self._matrix, self._offset = _affine(_compile_symbols(self), size)

    def results(self, angles: Array) -> ResultBatch:
        return super().results(angles @ self._matrix.T + self._offset)


def _affine(values: Sequence[Tensor], size: int) -> tuple[Array, Array]:
    if (found := affine_map(values, size)) is None:
        raise _CannotCompileError
    return found


def _as_product(batch: Batch) -> PostprocessingFn:
    """Return a gradient's postprocessing, as one product if it is an affine map of numbers."""
    tapes, postprocess = batch

    def as_map(results: Array) -> tuple[Array, Array]:
        _require(all([*map(type, tape.measurements)] == [ExpectationMP] for tape in tapes))
        return _affine(list(np.ravel(postprocess(tuple(results)))), len(tapes))

    if (found := on_symbols(as_map, (len(tapes),), False)) is None:
        return postprocess
    return lambda results: found[0] @ results + found[1]


def _shifts(tape: QuantumScript, circuits: Sequence[QuantumScript]) -> Array | None:
    """Return what each circuit adds to the tape's parameters, if they differ in nothing else."""
    parameters = tape.get_parameters()
    shifts = np.zeros((len(circuits), len(parameters)))
    for row, circuit in zip(shifts, circuits, strict=True):
        if len(circuit) != len(tape) or circuit[-1] is not tape[-1]:
            return None
        pairs = [(a, b) for a, b in zip(tape, circuit, strict=True) if a is not b]
        if not all(is_symbolic(a) and (a.name, a.wires) == (b.name, b.wires) for a, b in pairs):
            return None
        for k, index in enumerate(tape.trainable_params):
            if (shifted := circuit.par_info[index])["op"] is not tape.par_info[index]["op"]:
                change = shifted["op"].data[shifted["p_idx"]] - parameters[k]
                slopes, (row[k],) = _affine([change], len(parameters))
                _require(not slopes.any())
    return shifts


class CompiledCost(SampledCost):
    """A user's QNode with its gradient transform, which must not be random.

    It has the QNode's distribution, and counts the same circuits and shots. The trainable
    parameters of the QNode's tape are an affine function of the weights. The gradient transform
    gets that tape with a symbol for each. If it only shifts them, its circuits are further rows of
    the value's circuit, and otherwise they are compiled as they are.
    """

    def __init__(self, qnode: qml.QNode, config: ExecutionConfig, weights: Tensor) -> None:
        self._qnode, self._method = copy(qnode), config.gradient_method
        self._options, self._shape = config.gradient_keyword_arguments, weights.shape
        traced = self._expanded(weights)
        parameters = [getval(value) for value in traced.data if isbox(value)]
        self._jacobian, self._origin = _affine(parameters, weights.size)
        _require(on_symbols(partial(self._compile, traced), self._origin.shape, False))

    @classmethod
    @locked
    def of(cls, qnode: qml.QNode, weights: Array) -> Self | None:
        if not _takes_symbols(qnode) or _is_watched(qnode.device):
            return None
        config = qml.workflow.construct_execution_config(qnode)(qml.numpy.array(weights))
        return on_symbols(partial(cls, qnode, config), weights.shape, True)

    def _expanded(self, weights: Tensor) -> QuantumScript:
        """Return the one tape that the gradient transform gets, whose result must be the cost."""
        tape = self._qnode.construct((weights,), {})
        (tape,), postprocess = self._method.expand_transform(tape, **self._options)
        _require(len(tape.operations) <= _MOST_GATES and is_identity(lambda x: postprocess([x])))
        _require([*map(type, tape.measurements)] == [ExpectationMP])
        return tape

    def _compile(self, traced: QuantumScript, parameters: Array) -> bool:
        """Compile the value and the gradient, with these symbols in place of the traced ones."""
        # A symbol outside a box is one that autograd would miss.
        _require(all(isbox(x) or to_numpy(x).dtype != object for x in traced.data))
        # PennyLane asks a parameter for its type, which only an array of symbols can tell.
        fresh = (np.asarray(each, object) for each in parameters)
        ops = [
            rebind(op, [next(fresh) if isbox(x) else x for x in op.data])
            if any(map(isbox, op.data))
            else op
            for op in traced.operations
        ]
        _require(next(fresh, None) is None)  # Any other lies in the observable.
        trainable = [k for k, value in enumerate(traced.data) if isbox(value)]
        tape = QuantumScript(ops, traced.measurements, traced.shots, trainable)
        _require(all(self._agrees(tape, point) for point in _trials(self._shape)))

        device, size = self._qnode.device, len(parameters)
        circuits, postprocess = self._method.tape_transform(tape, **self._options)
        _require(circuits)
        self._by_gate = _as_product((circuits, postprocess))
        self._value, self._shifts = _AffineCall(device, [tape], size), _shifts(tape, circuits)
        if self._shifts is None:
            self._gradient = _AffineCall(device, circuits, size)
        return True

    def _agrees(self, tape: QuantumScript, point: Array) -> bool:
        """Whether a traced call on numbers makes this tape, and autograd finds the same slopes."""

        def parameters(traced: Tensor) -> Tensor:
            real = self._expanded(traced)
            _require(stands_for(tape, real, self._parameters(point)))
            return qml.math.stack([real.data[k] for k in tape.trainable_params])

        vjp, values = autograd.make_vjp(parameters)(qml.numpy.array(point))
        cotangent = np.random.default_rng(0).normal(size=len(values))
        return np.allclose(np.ravel(vjp(cotangent)), cotangent @ self._jacobian, 1e-9, 1e-9)

    def _parameters(self, weights: Array) -> Array:
        return self._jacobian @ weights.ravel() + self._origin

    def _slopes(self, results: ResultBatch) -> Array:
        return (np.ravel(self._by_gate(results)) @ self._jacobian).reshape(self._shape)

    def value(self, weights: Array) -> float:
        self._value.count(1)
        return float(self._value.results(self._parameters(weights))[0])

    def gradient(self, weights: Array) -> Array:
        if self._shifts is None:
            self._gradient.count(1)
            return self._slopes(self._gradient.results(self._parameters(weights)))
        self._value.count(len(self._shifts))
        return self._slopes(self._value.results(self._parameters(weights) + self._shifts)[0])

    def value_and_gradient(self, weights: Array) -> tuple[float, Callable[[], Array]]:
        """Shifted circuits run with the value's, and are paid for when their gradient is taken."""
        if (shifts := self._shifts) is None:
            return super().value_and_gradient(weights)
        self._value.count(1)
        parameters = self._parameters(weights)
        (results,) = self._value.results(np.vstack([parameters, parameters + shifts]))

        def gradient() -> Array:
            self._value.count(len(shifts))
            return self._slopes(results[1:])

        return results[0], gradient
