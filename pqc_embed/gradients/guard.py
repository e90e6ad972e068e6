"""The one guard around every gradient transform. It keeps each from what it would get wrong.

Our devices put it around PennyLane's transforms, and our QNodes around any transform. Where both
do, the QNode adds its own settings to the device's guard.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.measurements import ExpectationMP, ProbabilityMP
from pennylane.operation import Channel
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked_transform
from pqc_embed._types import Batch, Tensor
from pqc_embed.circuits.hadamard_batch import opening
from pqc_embed.circuits.votes import Vote
from pqc_embed.gradients.custom_gradients import (
    is_users_own,
    users_gradient,
    with_scalar_parameters,
)
from pqc_embed.gradients.linear_measurements import MARK_FIXED, linear_in_rotations, no_gradient
from pqc_embed.gradients.parameter_shift import param_shift
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.measured_wires import with_measured_wires
from pqc_embed.lowering.mid_circuit import deferred
from pqc_embed.lowering.no_derivative import gate_name
from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.plain_labels import with_plain_labels
from pqc_embed.lowering.rotations import has_shift_rule, is_rotation
from pqc_embed.lowering.tapes import (
    mark_trainable,
    single_tape,
    split_shots,
    trainable_operations,
)
from pqc_embed.lowering.visible_parameters import with_visible_parameters
from pqc_embed.lowering.walker import decompose

_GATE_BYTES = 1400  # This was measured, for a PennyLane operator on wires of its own.
_DIFFERENCES = (qml.gradients.finite_diff, qml.gradients.spsa_grad)
_SMOOTH_FUNCTIONS_OF_STATE = (
    qml.measurements.PurityMP,
    qml.measurements.VnEntropyMP,
    qml.measurements.MutualInfoMP,
)


@dataclass(frozen=True)
class OurDevice:
    """One of our devices, for which the guard lowers every trainable gate to a rotation.

    Attributes:
        name: The name for errors.
        wires: The device's wires, if they are fixed.
        simulates: Whether it runs channels and defers measurements, or is a chip that does neither.
    """

    name: str
    wires: Wires | None
    simulates: bool


@dataclass(frozen=True)
class Guard:
    """A gradient transform, and what must be known to guard it.

    Attributes:
        method: The transform that the user chose.
        first_order: Whether no derivative beyond the first will be taken.
        device: The device, if it is ours and leaves the lowering to the guard.
        open_votes: Writes out the votes of a tape that is being differentiated, if it may have any.
        reuses_qubits: Whether each circuit will get gates of its own, on other wires.
    """

    method: Transform
    first_order: bool
    device: OurDevice | None = None
    open_votes: Callable[[QuantumScript], QuantumScript] | None = None
    reuses_qubits: bool = False

    def expand(self, tape: QuantumScript, **options: object) -> Batch:
        """Prepare a tape in the forward pass, while its parameters are still traced."""
        if self.open_votes and Vote in map(type, tape.operations):
            if not any(map(_is_being_differentiated, tape.get_parameters())):
                return single_tape(tape)
            tape = self.open_votes(tape)
        if self.device is not None:
            return self._lower(tape, self.device)
        # Few users' transforms expect a shot vector, which `qml.ShotAdaptiveOptimizer` sets.
        if is_users_own(self.method) and tape.shots.has_partitioned_shots:
            copies = [
                tape.copy(shots=n, trainable_params=tape.trainable_params) for n in tape.shots
            ]
            return qml.transform(self.expand)(copies, **options)
        own_expand = self.method.expand_transform
        tapes, postprocess = own_expand(tape, **options) if own_expand else single_tape(tape)
        if is_users_own(self.method):
            scalar, stack = qml.transform(with_scalar_parameters)(tapes, self.first_order)
            return scalar, lambda results: postprocess(stack(results))
        # PennyLane's own transforms cannot differentiate by a parameter that is a batch.
        first, *others = tapes
        if others or not (
            first.batch_size and any(op.batch_size for op in trainable_operations(first))
        ):
            return tapes, postprocess
        return split_rows(first), lambda results: postprocess([stack_rows(results)])

    def _lower(self, tape: QuantumScript, device: OurDevice) -> Batch:
        if copies := split_shots(tape):
            return qml.transform(self._lower)(copies, device)
        tape = with_measured_wires(with_plain_labels(tape), device.wires)
        tape = deferred(tape) if device.simulates else tape
        return linear_in_rotations(tape, has_shift_rule, device.name, self.first_order)

    def gradient(self, tape: QuantumScript, **options: object) -> Batch:
        """Return the gradient's circuits, in the backward pass."""
        if self.device is not None:
            tapes, postprocess = self._on_our_device(tape, self.device, options)
        elif self.method is qml.gradients.param_shift:
            tapes, postprocess = param_shift(tape, self.first_order, **options)
        elif is_users_own(self.method):
            tapes, postprocess = users_gradient(tape, self.method, options)
        else:
            tapes, postprocess = self.method.tape_transform(tape, **options)
        if self.reuses_qubits:
            _check_memory(tapes)
        if not self.first_order:
            # Otherwise JAX would go on to differentiate by every parameter, the rows' included.
            tapes = list(map(mark_trainable, tapes))
        return tapes, postprocess

    def _check(self, tape: QuantumScript, device: OurDevice) -> None:
        by_differences = self.method in _DIFFERENCES
        for each in tape.measurements:
            is_smooth = by_differences and isinstance(each, _SMOOTH_FUNCTIONS_OF_STATE)
            if not isinstance(each, ExpectationMP | ProbabilityMP) and not is_smooth:
                raise no_gradient(f"of {each}", device.name, "Differentiate expval, var or probs.")
        for op in trainable_operations(tape):
            # Without a rule, parameter-shift silently takes a difference with a step of 1e-7.
            is_exact = (
                by_differences or op.grad_method == "A" or (self.first_order and not tape.shots)
            )
            is_channel = isinstance(op, Channel) and not any(map(qml.math.ndim, op.data))
            fits = (
                is_rotation(op) or (is_channel and is_exact)
                if device.simulates
                else has_shift_rule(op)
            )
            if not fits:
                raise no_gradient(f"by a parameter of {gate_name(op)}", device.name, MARK_FIXED)

    def _on_our_device(
        self, tape: QuantumScript, device: OurDevice, options: dict[str, object]
    ) -> Batch:
        self._check(tape, device)
        if self.first_order:  # Autograd would otherwise trace every shift of an angle, to no use.
            ops = [without_tensors(o) if any(map(isbox, o.data)) else o for o in tape.operations]
            tape = tape.copy(operations=ops, trainable_params=tape.trainable_params)
        # PennyLane has two shortcuts for a gradient of zero, and both forget the batch.
        if self.method is qml.gradients.finite_diff and tape.batch_size:
            options["validate_params"] = False
        tapes, postprocess = self.method.tape_transform(tape, **options)
        if tape.batch_size and not tapes:
            return tapes, lambda results: stack_rows([postprocess(results)] * tape.batch_size)
        if self.method is qml.gradients.hadamard_grad and not device.simulates:
            tapes = [_with_marked_ancilla(each, tape.wires) for each in tapes]
        elif self.method is qml.gradients.hadamard_grad and not self.first_order:
            # It inserts evolutions. Lowering those inside JAX's rule would lose what is trainable.
            tapes = [t.copy(operations=list(with_visible_parameters(t.operations))) for t in tapes]
        return tapes, postprocess


class GuardedGradient(Transform):
    """Stands in for `guard.method` in an execution's configuration."""

    guard: Guard


def standing_in(
    guard: Guard, gradient: Callable[..., Batch], expand: Callable[..., Batch] | None
) -> GuardedGradient:
    found = GuardedGradient(gradient, expand_transform=expand, final_transform=True)
    found.guard = guard
    return found


@lru_cache(maxsize=64)
def guarded(guard: Guard) -> GuardedGradient:
    """Return the guarded transform. A backward pass runs outside the QNode's call, so it locks."""
    return standing_in(guard, locked_transform(guard.gradient), locked_transform(guard.expand))


def guarded_on(
    device: OurDevice, config: ExecutionConfig, methods: Sequence[Transform]
) -> ExecutionConfig:
    """Return the configuration of one of our devices, which guards these gradient transforms."""
    if config.gradient_method in methods:
        guard = Guard(config.gradient_method, config.derivative_order == 1, device)
        config = replace(config, gradient_method=guarded(guard))
    # Avoid PennyLane's conversion to NumPy where possible. It copies every gate of every circuit,
    # and the tree device recognises shared gates by their identity.
    return replace(config, convert_to_numpy=config.interface == Interface.JAX_JIT)


def unguarded(config: ExecutionConfig | None) -> ExecutionConfig | None:
    """Return the configuration with the transform that the user chose."""
    if config and isinstance(config.gradient_method, GuardedGradient):
        return replace(config, gradient_method=config.gradient_method.guard.method)
    return config


def _is_being_differentiated(value: Tensor) -> bool:
    """PennyLane's arrays are marked as trainable even outside `qml.grad`."""
    return not isinstance(value, np.ndarray) and qml.math.requires_grad(value)


def _check_memory(tapes: Sequence[QuantumScript]) -> None:
    """The circuits of a gradient share their gates, until qubit reuse moves them to other wires."""
    ops = tapes[0].operations if tapes else []
    n_gates = sum(len(decompose(op)) if isinstance(op, Template) else 1 for op in ops)
    _checks.fits_in_memory(
        f"A gradient of {len(tapes):,} circuits with about {n_gates:,} gates each, under `reuse`,",
        len(tapes) * n_gates * _GATE_BYTES,
        "Train it on pqc_embed.tree, or narrow the circuit, as qubits_per_feature=1 does.",
    )


def _with_marked_ancilla(tape: QuantumScript, own: Wires) -> QuantumScript:
    """Mark the ancilla of PennyLane's Hadamard test, so that a chip routes it as it does ours."""
    ops = list(tape.operations)
    for place, op in enumerate(ops):
        if isinstance(op, qml.H) and op.wires[0] not in own:
            ops[place] = opening(op.wires[0])
            return tape.copy(operations=ops)
    return tape
