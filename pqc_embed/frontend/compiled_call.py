"""Calls a QNode on the tree device again and again, without PennyLane's workflow around it.

For a small circuit, making and preprocessing the tapes takes far longer than simulating them. If
the tapes of all calls differ only in their angles, the device compiles them once, as a
`CompiledCall`. The angles follow from the weights in one of two ways:

- In our own cost, they are the angles of the listed ansatz. See `repeated_call`.
- In any other QNode, they are symbols, which the QNode has computed once from symbols for its
  weights. `compiled_points` evaluates them at many points. `compiled_cost` also sends them through
  a gradient transform, and needs them to be affine.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from math import inf

import numpy as np
import pennylane as qml
from autograd.extend import Box
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, Tensor
from pqc_embed.circuits.ansatz import check_weights
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.circuits.noise import NoisyCircuit
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.frontend.resource_counter import count_circuits, count_jobs, counting, only_counts
from pqc_embed.frontend.result_checks import check_result
from pqc_embed.frontend.sampled_cost import with_gradient
from pqc_embed.frontend.steps import STEPS, STEPS_FOR_ANY_QNODE, run_steps
from pqc_embed.frontend.tree.conversion import is_native
from pqc_embed.frontend.tree.device import TreeDevice
from pqc_embed.frontend.wrapper_device import WrapperDevice, plan_of
from pqc_embed.lowering.evolution import evolution
from pqc_embed.lowering.parameters import rebind
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.lowering.walker import Target, decompose, lower
from pqc_embed.tracing.listing import is_symbolic
from pqc_embed.tracing.symbols import TRIAL_RANGES, Symbol, unpacked

_DEVICE_GRADIENT = ExecutionConfig(
    gradient_method="device", use_device_gradient=True, use_device_jacobian_product=True
)


class CannotCompileError(Exception):
    """The circuits of different calls may differ in more than their angles."""


def require(condition: object) -> None:
    if not condition:
        raise CannotCompileError


def is_watched(device: Device) -> bool:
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
        count_jobs()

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


class OwnCall:
    """One of our exact costs as a function of its ansatz's angles, if that is one circuit."""

    @locked
    def __init__(self, qnode: qml.QNode, weights: Array) -> None:
        tape = qnode.construct((qml.numpy.array(weights),), {})
        tapes, self._finish = qnode.compile_pipeline([tape])
        self._call = CompiledCall(qnode.device, tapes, _DEVICE_GRADIENT)
        tape, *others = self._call.tapes
        ops, whole = tape.operations, HierarchicalCircuit | NoisyCircuit
        places = [k for k, op in enumerate(ops) if isinstance(op, whole)]
        require(len(places) == 1 and not others)
        trainable = [sum(len(op.data) for op in ops[: places[0]])]
        self._call.compile([QuantumScript(ops, tape.measurements, trainable_params=trainable)])

    def value(self, angles: Array) -> float:
        return self._finish(self._call.results(angles))[0]

    def differentiable(self, angles: Tensor) -> Tensor:
        return self._finish(self._call.differentiable(angles))[0]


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
        and not (qnode.shots or is_watched(device))
    )


def repeated_call(qnode: qml.QNode, weights: object) -> Callable[[], Tensor] | None:
    """Return a function that makes this call of a QNode without users' transforms, if it can."""
    if not _is_own_exact_call(qnode, weights):
        return None
    # The list of a user's gates is a new one if their function has changed.
    if (listed := qnode._listed()) is None:
        return None
    weights, settings = (
        check_weights(qnode.func.ansatz, weights),
        (qnode.device, qnode.func, listed),
    )
    kept = getattr(qnode, "_compiled", None)
    if kept is None or kept.settings != settings:
        qnode._compiled = _OwnCost(settings)  # A QNode that is called once is not worth compiling.
        return None
    if not kept.is_compiled:
        with suppress(CannotCompileError):
            kept.call = OwnCall(qnode, to_numpy(weights)).differentiable
        kept.is_compiled = True
    return partial(kept.call, listed.angles(weights)) if kept.call else None


# A gate with symbols becomes Pauli rotations, as it would on the tree device.
ROTATIONS = Target(
    is_native=lambda op: not is_symbolic(op) or is_native(op),
    decompose=lambda op: evolution(op) or decompose(op),
)


def compile_symbols(call: CompiledCall) -> list[Tensor]:
    """Compile a call whose tapes hold symbols, and return the symbol of each of its angles."""
    # The circuits of a gradient share most of their gates, and so their work. That must stay so.
    lowered: dict[int, list[tuple[Operator, Tensor]]] = {}
    for key, op in {id(op): op for tape in call.tapes for op in tape.operations}.items():
        lowered[key] = [
            (rebind(gate, [0.0]), unpacked(gate.data[0])) if is_symbolic(gate) else (gate, None)
            for gate in lower([op], ROTATIONS)
        ]
    tapes, angles = [], []
    for tape in call.tapes:
        require(not tape.batch_size)
        pairs = [pair for op in tape.operations for pair in lowered[id(op)]]
        data = [angle for gate, angle in pairs for _ in gate.data]
        trainable = [k for k, angle in enumerate(data) if angle is not None]
        gates = [gate for gate, _ in pairs]
        tapes.append(QuantumScript(gates, tape.measurements, tape.shots, trainable))
        angles += [data[k] for k in trainable]
    require(angles and all(isinstance(angle, Symbol) for angle in angles))
    call.compile(tapes)
    by_place = dict(zip(chain(*call.compiled.places), angles, strict=True))
    return [by_place[place] for place in range(len(by_place))]


def takes_symbols(qnode: qml.QNode) -> bool:
    """Whether this is a user's plain QNode, on the tree device without a chip."""
    is_plain = not isinstance(qnode.func, CostCircuit) and not qnode.compile_pipeline
    return is_plain and plan_of(qnode.device).whole_dataset


def trials(shape: tuple[int, ...]) -> list[Array]:
    rng = np.random.default_rng(0)
    return [rng.uniform(*ends, shape) for ends in TRIAL_RANGES]
