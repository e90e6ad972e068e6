"""Compiles a user's QNode together with its gradient transform, for a comparison's many steps."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Self

import autograd
import numpy as np
import pennylane as qml
from autograd.tracer import getval, isbox
from pennylane.devices import ExecutionConfig
from pennylane.measurements import ExpectationMP
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn, ResultBatch

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, Batch, Tensor
from pqc_embed.frontend.compiled_call import (
    CannotCompileError,
    CompiledCall,
    compile_symbols,
    is_watched,
    require,
    takes_symbols,
    trials,
)
from pqc_embed.frontend.sampled_cost import SampledCost
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.lowering.parameters import rebind
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.tracing.affine import affine_map, is_identity, on_symbols
from pqc_embed.tracing.listing import is_symbolic
from pqc_embed.tracing.symbolic_tapes import stands_for

# The gradient of a longer circuit takes longer to simulate than to make.
_MOST_GATES = 300


class _AffineCall(CompiledCall):
    """A call whose tapes hold affine functions of some symbols, and which takes their values."""

    def __init__(self, device: WrapperDevice, tapes: Sequence[QuantumScript], size: int) -> None:
        super().__init__(device, tapes)
        self._matrix, self._offset = _affine(compile_symbols(self), size)

    def results(self, angles: Array) -> ResultBatch:
        return super().results(angles @ self._matrix.T + self._offset)


def _affine(values: Sequence[Tensor], size: int) -> tuple[Array, Array]:
    if (found := affine_map(values, size)) is None:
        raise CannotCompileError
    return found


def _as_product(batch: Batch) -> PostprocessingFn:
    """Return a gradient's postprocessing, as one product if it is an affine map of numbers."""
    tapes, postprocess = batch

    def as_map(results: Array) -> tuple[Array, Array]:
        require(all([*map(type, tape.measurements)] == [ExpectationMP] for tape in tapes))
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
                require(not slopes.any())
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
        require(on_symbols(partial(self._compile, traced), self._origin.shape, False))

    @classmethod
    @locked
    def of(cls, qnode: qml.QNode, weights: Array) -> Self | None:
        if not takes_symbols(qnode) or is_watched(qnode.device):
            return None
        config = qml.workflow.construct_execution_config(qnode)(qml.numpy.array(weights))
        return on_symbols(partial(cls, qnode, config), weights.shape, True)

    def _expanded(self, weights: Tensor) -> QuantumScript:
        """Return the one tape that the gradient transform gets, whose result must be the cost."""
        tape = self._qnode.construct((weights,), {})
        (tape,), postprocess = self._method.expand_transform(tape, **self._options)
        require(len(tape.operations) <= _MOST_GATES and is_identity(lambda x: postprocess([x])))
        require([*map(type, tape.measurements)] == [ExpectationMP])
        return tape

    def _compile(self, traced: QuantumScript, parameters: Array) -> bool:
        """Compile the value and the gradient, with these symbols in place of the traced ones."""
        # A symbol outside a box is one that autograd would miss.
        require(all(isbox(x) or to_numpy(x).dtype != object for x in traced.data))
        # PennyLane asks a parameter for its type, which only an array of symbols can tell.
        fresh = (np.asarray(each, object) for each in parameters)
        ops = [
            rebind(op, [next(fresh) if isbox(x) else x for x in op.data])
            if any(map(isbox, op.data))
            else op
            for op in traced.operations
        ]
        require(next(fresh, None) is None)  # Any other lies in the observable.
        trainable = [k for k, value in enumerate(traced.data) if isbox(value)]
        tape = QuantumScript(ops, traced.measurements, traced.shots, trainable)
        require(all(self._agrees(tape, point) for point in trials(self._shape)))

        device, size = self._qnode.device, len(parameters)
        circuits, postprocess = self._method.tape_transform(tape, **self._options)
        require(circuits)
        self._by_gate = _as_product((circuits, postprocess))
        self._value, self._shifts = _AffineCall(device, [tape], size), _shifts(tape, circuits)
        if self._shifts is None:
            self._gradient = _AffineCall(device, circuits, size)
        return True

    def _agrees(self, tape: QuantumScript, point: Array) -> bool:
        """Whether a traced call on numbers makes this tape, and autograd finds the same slopes."""

        def parameters(traced: Tensor) -> Tensor:
            real = self._expanded(traced)
            require(stands_for(tape, real, self._parameters(point)))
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
