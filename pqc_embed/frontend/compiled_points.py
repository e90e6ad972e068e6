"""Measures a QNode on the tree device at many points, each with any number of shots.

The device gives the exact chance of each outcome in each basis, and the shots are drawn from those.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess
from pennylane.tape import QuantumScript

from pqc_embed._types import Array, Tensor
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.frontend.compiled_call import (
    ROTATIONS,
    CannotCompileError,
    CompiledCall,
    OwnCall,
    compile_symbols,
    require,
    takes_symbols,
    trials,
)
from pqc_embed.frontend.qnode import users_transforms
from pqc_embed.frontend.resource_counter import count_circuits, count_jobs, is_dry_run
from pqc_embed.frontend.wrapper_device import WrapperDevice, plan_of
from pqc_embed.gradients.hadamard_batch import batched_test, can_be_batched
from pqc_embed.lowering.bases import has_several_terms, sampled_sum
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.walker import lower
from pqc_embed.tracing.affine import on_symbols
from pqc_embed.tracing.listing import is_symbolic
from pqc_embed.tracing.symbolic_tapes import stands_for
from pqc_embed.tracing.symbols import evaluate

_MOST_WIRES = 20
# So many points take as long, one by one, as one pass for all shifts.
_FEW_POINTS = 32


class CompiledPoints:
    """A sampled cost is `constant` plus the mean of `values[k]` at the outcomes of each basis k."""

    constant: float
    values: Sequence[Array]
    device: WrapperDevice

    def is_current(self, point: Array) -> bool:
        """Whether the QNode still does what it did when it was compiled."""
        raise NotImplementedError

    def _exact(self, points: Array) -> Array:
        raise NotImplementedError

    def _chances(self, points: Array) -> Sequence[Array]:
        """Return, for each basis, the chance of each outcome at each point."""
        raise NotImplementedError

    def __call__(self, points: Array, shots: Array | None) -> Array:
        """Return a value for each entry of `shots`, whose last axis has one for each point."""
        n_bases = 1 if shots is None else len(self.values)
        count_circuits(
            [], n_bases * len(points), 0 if shots is None else n_bases * int(shots.sum())
        )
        count_jobs()
        if is_dry_run():
            return np.zeros(len(points) if shots is None else shots.shape)
        if shots is None:
            return self._exact(points)
        total = np.zeros(shots.shape)
        for chances, values in zip(self._chances(points), self.values, strict=True):
            chances = np.maximum(chances, 0)
            counts = self.device.target.rng.multinomial(shots, chances / chances.sum(1)[:, None])
            total += counts @ values / shots
        return self.constant + total


class _OwnPoints(CompiledPoints):
    """One of our costs, which is the chance that a shot of a random row reads 1."""

    constant, values = 0, (np.array([0.0, 1.0]),)

    def __init__(self, qnode: qml.QNode, weights: Array) -> None:
        self.device, self._qnode = qnode.device, qml.set_shots(qnode, None)
        self._listed = self._qnode._listed()
        require(self._listed)
        self._call = OwnCall(self._qnode, weights)

    def is_current(self, point: Array) -> bool:
        return self._qnode._listed() == self._listed

    def _along_each_weight(self, weights: Array) -> tuple[Array, Array] | None:
        """Return the cost's mean and its slope along each weight, if one pass can find them all.

        In a Hadamard test with the joint readout, the ancilla tells which way a gate was shifted.
        """
        if not (self.device.plan.noiseless and self._qnode.func.degree == 1):
            return None
        tape = self._qnode.construct((weights,), {}).copy(shots=1)
        if tape[0].mapped or self._listed.steps or not can_be_batched(tape):
            return None
        (test,), _ = batched_test(tape, readout="joint")
        order = test[1].weight_of[test[1].has_circuit]
        if not np.array_equal(np.sort(order), np.arange(len(weights))):
            return None
        call = CompiledCall(self.device, [test.copy(shots=None)])
        (found,) = call.postprocess(self.device.target.execute(call.tapes))
        down, up = found[np.argsort(order), 2:].T
        return up + down, up - down

    def _exact(self, points: Array) -> Array:
        # The points of a shift rule each differ in one weight from a centre.
        centre = np.median(points[[0, len(points) // 2, -1]], axis=0)
        rows, moved = np.nonzero(points != centre)
        is_shifts = len(points) > _FEW_POINTS and len(rows) and np.diff(rows).all()
        if is_shifts and (found := self._along_each_weight(centre)):
            values = np.full(len(points), self._call.value(centre))
            (mean, slope), shifts = np.array(found)[:, moved], points[rows, moved] - centre[moved]
            values[rows] = mean + (values[rows] - mean) * np.cos(shifts) + slope * np.sin(shifts)
            return values
        return np.array([self._call.value(self._listed.angles(point)) for point in points])

    def _chances(self, points: Array) -> Sequence[Array]:
        ones = self._exact(points)
        return [np.column_stack([1 - ones, ones])]


class _UsersPoints(CompiledPoints):
    """A user's QNode, whose points are the rows of one circuit."""

    def __init__(self, qnode: qml.QNode, weights: Tensor) -> None:
        self.device, self._function = qnode.device, qnode.func
        self._tape = qml.tape.make_qscript(qnode.func)(weights)
        (measurement,) = self._tape.measurements
        require(measurement.obs is None or not is_symbolic(measurement.obs))
        require(all(map(self.is_current, trials(np.shape(weights)))))
        measurements = self._outcomes(measurement) if qnode.shots else [measurement]
        gates = (
            lower(self._tape.operations, ROTATIONS)
            if self.device.plan.noiseless
            else self._tape.operations
        )
        self._call = CompiledCall(self.device, [QuantumScript(gates, measurements)])
        self._angles = compile_symbols(self._call)

    def _outcomes(self, measurement: MeasurementProcess) -> list[MeasurementProcess]:
        """Return a measurement of the outcomes of each basis, and note their values."""
        tape = QuantumScript([], [measurement], 1)
        if (found := sampled_sum(tape)) is None:
            is_word = measurement.obs is not None and len(measurement.obs.pauli_rep or ()) == 1
            require(isinstance(measurement, ExpectationMP))
            require(is_word or not has_several_terms(tape))
            observables = [without_tensors(measurement.obs)]
        else:
            words = ([getattr(qml, p)(w) for w, p in each.names.items()] for each in found.bases)
            observables = [qml.prod(*word) for word in words]
        require(observables and max(len(each.wires) for each in observables) <= _MOST_WIRES)
        self.constant = found.constant if found else 0
        self.values = found.values if found else [np.real(observables[0].eigvals())]
        return [qml.probs(op=each) for each in observables]

    def is_current(self, point: Array) -> bool:
        return stands_for(self._tape, qml.tape.make_qscript(self._function)(point), point)

    def _exact(self, points: Array) -> Array:
        rows, known = points.reshape(len(points), -1), dict[int, Tensor]()
        angles = [evaluate(angle, {"weights": rows}, known) for angle in self._angles]
        return self._call.results(np.column_stack(angles))[0]

    def _chances(self, points: Array) -> Sequence[Array]:
        found = self._exact(points)
        return list(found) if len(self.values) > 1 else [found]


def compiled_points(qnode: qml.QNode, weights: Array) -> CompiledPoints | None:
    """Return the QNode compiled, for exact values or for shots as it has them, if it can be."""
    if takes_symbols(qnode):
        return on_symbols(partial(_UsersPoints, qnode), weights.shape, False)
    is_own = isinstance(getattr(qnode.func, "preparation", None), MixedDataset)
    if is_own and plan_of(qnode.device).batched_hadamard and not users_transforms(qnode):
        with suppress(CannotCompileError):
            return _OwnPoints(qnode, weights)
    return None
