"""Rewrites trainable gates as rotations, with angles that are smooth in the parameters.

PennyLane's decompositions of states and matrices are not. They divide by zero where an amplitude
vanishes, and leave out gates whose angle happens to be zero.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NoReturn

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike
from pennylane.wires import Wires
from scipy.linalg import hadamard

from pqc_embed.circuits.gates import (
    NUMERICAL,
    PAULI_ROTATIONS,
    STATES,
    UNTRACEABLE,
    core_of,
    has_whole_power,
    hidden_parameters,
    is_traced,
    may_train,
    parameters,
    real_part,
    repeated,
)
from pqc_embed.rewriting.batches import (
    detached,
    open_batches,
    rebind,
    split_rows,
    without_tensors,
)
from pqc_embed.rewriting.evolution import Evolve, evolution
from pqc_embed.rewriting.observables import pauli_terms

Keep = Callable[[Operator], bool]


class NoDerivative(qml.operation.Operation):
    """Does nothing. It depends on the parameters of the gate `of`, which has no derivative."""

    num_params = 1
    grad_method = None

    def __init__(self, total: TensorLike, wires: Wires, of: str) -> None:
        self.hyperparameters["of"] = of
        super().__init__(total, wires=wires)

    @staticmethod
    def compute_decomposition(*_: object, **__: object) -> list[Operator]:
        return []


_WHOLE = (Channel, NoDerivative, qml.ops.Conditional)


def gate_name(op: Operator) -> str:
    """Return the name under which the user knows a gate that has no derivative."""
    return op.hyperparameters["of"] if isinstance(op, NoDerivative) else op.name


def is_rotation(op: Operator) -> bool:
    """Whether `op` is exp(i t G), with t its only trainable parameter."""
    if op.name in PAULI_ROTATIONS:
        return True
    if isinstance(op, qml.ops.Evolution):
        return not any(map(may_train, op.base.data))
    if isinstance(op, qml.ops.Pow) and op.z < 0:  # Devices may lack its matrix.
        return False
    # Exp reports a generator too, but its parameter is i t.
    return len(op.data) == 1 and not isinstance(core_of(op), qml.ops.Exp) and op.has_generator


def _lacks_frequencies(op: Operator) -> bool:
    """PennyLane fails to find those of a controlled gate that takes any number of wires."""
    if isinstance(op, qml.ops.Controlled) and op.base.num_wires is None:
        return True
    return isinstance(op, qml.ops.SymbolicOp) and _lacks_frequencies(op.base)


def has_shift_rule(op: Operator) -> bool:
    analytic = is_rotation(op) and op.grad_method == "A"
    return analytic and not isinstance(op, qml.GlobalPhase) and not _lacks_frequencies(op)


def generator_terms(op: Operator) -> list[tuple[dict[object, str], float]]:
    """Return the Pauli words of the generator, less the identity, which is a global phase."""
    if op.name in PAULI_ROTATIONS:
        return [(dict(zip(op.wires, PAULI_ROTATIONS[op.name], strict=True)), -0.5)]
    generator = op.generator()
    sentence = generator.pauli_rep
    if sentence is None:
        matrix = qml.matrix(generator, wire_order=generator.wires)
        sentence = qml.pauli_decompose(matrix, wire_order=generator.wires, pauli=True)
    return [(dict(word), float(np.real(c))) for word, c in sentence.items() if word and c != 0]


def _turn(angle: TensorLike, word: dict[object, str]) -> Operator:
    letters = {wire: letter for wire, letter in word.items() if letter != "I"}
    return qml.PauliRot(angle, "".join(letters.values()), list(letters))


def _multiplexed(angles: TensorLike, axis: str, wires: Wires) -> Iterator[Operator]:
    """Turn the last wire by angles[i] when the others hold i. The words Z..Z P commute."""
    n = len(wires) - 1
    walsh = hadamard(2**n) / 2**n
    mixed = qml.math.dot(qml.math.cast_like(qml.math.convert_like(walsh, angles), angles), angles)
    for k, bits in enumerate(np.ndindex(*[2] * n)):
        yield _turn(mixed[k], dict(zip(wires, [*("IZ"[b] for b in bits), axis], strict=True)))


def _state(state: TensorLike, wires: Wires) -> Iterator[Operator]:
    """Prepare a state close to |+...+>, where no amplitude vanishes, and reflect it into place."""
    state = qml.math.cast(state, "complex128")
    here, size = detached(state), 2 ** len(wires)
    phase = qml.math.exp(1j * qml.math.angle(qml.math.sum(here)))
    axis = here + phase / np.sqrt(size)
    outer = qml.math.outer(axis, qml.math.conj(axis)) / qml.math.sum(qml.math.abs(axis) ** 2)
    mirror = qml.math.convert_like(np.eye(size), outer) - 2 * outer
    near = -qml.math.dot(mirror, state) / phase
    weights, phases = qml.math.abs(near) ** 2, qml.math.angle(near)
    for axis, values in ("Y", weights), ("Z", phases):
        for level in range(len(wires)):
            halves = qml.math.sum(qml.math.reshape(values, (2**level, 2, -1)), axis=2)
            zero, one = halves[:, 0], halves[:, 1]
            if axis == "Y":
                angles = 2 * qml.math.arctan(qml.math.sqrt(one / zero))
            else:
                angles = (one - zero) / 2 ** (len(wires) - level - 1)
            yield from _multiplexed(angles, axis, wires[: level + 1])
    yield qml.QubitUnitary(mirror, wires)


def _tangent(op: Operator) -> list[Operator] | None:
    """Return the gate as it is here, after rotations by zero that have its first derivative."""
    if is_rotation(op):
        step = op.data[0] - detached(op.data[0])
        turns = [_turn(-2 * c * step, word) for word, c in generator_terms(op)]
        return [*turns, rebind(op, [detached(value) for value in op.data])]
    if not has_smooth_matrix(op):
        return None
    try:
        matrix = qml.math.cast(op.matrix(), "complex128")
    except UNTRACEABLE:
        return None
    here = detached(matrix)
    _, *terms = pauli_terms(qml.math.conj(qml.math.T(here)) @ matrix, op.wires)
    turns = [_turn(2 * real_part(1j * c), dict(zip(op.wires, w, strict=True))) for w, c in terms]
    return [*turns, qml.QubitUnitary(here, op.wires)]


def _regular(state: TensorLike) -> bool:
    values = detached(state)
    return not qml.math.is_abstract(values) and bool(qml.math.min(qml.math.abs(values)) > 1e-6)


def smooth_decomposition(op: Operator) -> list[Operator] | None:
    """Return gates whose parameters are smooth in those of `op`, or None."""
    core = core_of(op)
    if isinstance(core, (*NUMERICAL, Evolve)):
        return None
    if isinstance(core, STATES) and not _regular(core.data[0]):
        return None
    if op.batch_size and isinstance(core, (*STATES, qml.SelectPauliRot, qml.GlobalPhase)):
        return None  # Each row comes back alone.
    if isinstance(op, qml.SelectPauliRot):
        return list(_multiplexed(op.data[0], op.hyperparameters["rot_axis"], op.wires))
    if isinstance(op, qml.FABLE):  # It leaves out the rotations that are within `tol` of zero.
        return op.compute_decomposition(op.data[0], op.wires, op.hyperparameters["tol"] or -1)
    if type(op) is qml.ops.ControlledOp:  # PennyLane would go by the matrix of its base.
        if is_rotation(op) and (turns := commuting_turns(op)) is not None:
            return turns
        parts = smooth_decomposition(op.base)
        return parts and [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    if isinstance(op, qml.ops.Adjoint) and not op.base.has_adjoint:
        parts = smooth_decomposition(op.base)
        return parts and [qml.adjoint(part, lazy=False) for part in reversed(parts)]
    if has_whole_power(op):
        return repeated(op)
    try:
        return op.decomposition()
    except UNTRACEABLE:
        return None


def commuting_turns(op: Operator) -> list[Operator] | None:
    """Return a turn about each Pauli word of a rotation's generator, if they all commute."""
    terms = generator_terms(op)
    words = [qml.pauli.PauliWord(word) for word, _ in terms]
    if not all(a.commutes_with(b) for a, b in combinations(words, 2)):
        return None
    return [_turn(-2 * c * op.data[0], word) for word, c in terms]


def rewrite(op: Operator, keep: Keep, first_order: bool, used: set[object]) -> Iterator[Operator]:
    """Yield one gate's part of `as_rotations`, and add its wires to those `used` so far."""
    if (inner := evolution(op)) is None:
        fresh_state = isinstance(op, STATES) and used.isdisjoint(op.wires)
        if not is_traced(op) or isinstance(op, _WHOLE) or keep(op):
            parts = list(open_batches([op]))
        elif fresh_state:
            parts = [op] if op.batch_size else list(_state(op.data[0], op.wires))
        elif (inner := smooth_decomposition(op)) is not None:
            pass
        elif op.batch_size:
            parts = [op]
        else:
            parts = (_tangent(op) if first_order else None) or _without_derivative(op)
    if inner is not None:
        for part in inner:
            yield from rewrite(part, keep, first_order, used)
        return
    used.update(op.wires)
    yield from (gate for part in parts for gate in _small(part, keep))


def _without_derivative(op: Operator) -> list[Operator]:
    """Return gates that give the right value, and an error if the derivative is ever wanted."""
    total = sum(qml.math.sum(qml.math.real(v)) for v in parameters(op) if may_train(v))
    fixed = without_tensors(rebind(op, [detached(value) for value in op.data]))
    # These hide tensors outside their data.
    if isinstance(core_of(op), qml.BlockEncode | qml.ops.Exp):
        fixed = qml.QubitUnitary(fixed.matrix(), op.wires)
    return [*open_batches([fixed]), NoDerivative(total, op.wires, op.name)]


def has_smooth_matrix(op: Operator) -> bool:
    # Autograd cannot differentiate a matrix exponential, and BlockEncode takes a square root.
    exponential = isinstance(core_of(op), qml.SpecialUnitary | qml.ops.Exp | qml.IQP)
    untraceable = exponential and qml.math.get_interface(*parameters(op)) == "autograd"
    return op.has_matrix and not untraceable and not isinstance(core_of(op), qml.BlockEncode)


def _small(op: Operator, keep: Keep) -> list[Operator]:
    if not isinstance(op, qml.PauliRot | qml.MultiRZ) or keep(op):
        return [op]
    return [gate for part in op.decomposition() for gate in _small(part, keep)]


def is_reset(op: Operator) -> bool:
    if isinstance(op, qml.ops.MidMeasure):
        return op.reset and op.postselect is None
    plain = isinstance(op, qml.ResetError) and all(isinstance(p, float | int) for p in op.data)
    return plain and op.data == (1, 0)


def trainable_operations(tape: QuantumScript) -> list[Operator]:
    positions = {tape.par_info[index]["op_idx"] for index in tape.trainable_params}
    return [op for position, op in enumerate(tape.operations) if position in positions]


def remade(tape: QuantumScript, **changes: object) -> QuantumScript:
    """Return a changed copy, with its trainable parameters found anew."""
    new = tape.copy(**changes)
    new.trainable_params = qml.math.get_trainable_indices(new.get_parameters(trainable_only=False))
    return new


def _check_traceable(tape: QuantumScript) -> None:
    """Refuse now the derivatives that PennyLane would lose, or fail on, before it asks us."""
    if qml.math.get_interface(*tape.data) == "numpy":
        for op in tape.operations:
            hidden = hidden_parameters(op)
            if any(may_train(v) and not isinstance(v, np.ndarray) for v in hidden):
                raise ValueError(
                    f"PennyLane sets up no gradient for the parameters of {op.name} alone. "
                    "Apply its decomposition, or write it with rotations."
                )
    elif any(isinstance(m, qml.measurements.StateMP) for m in tape.measurements):
        for value in filter(qml.math.is_abstract, tape.data):
            import jax

            identity = jax.custom_jvp(lambda x: x)
            identity.defjvp(_refuse_states)
            identity(value)


def _refuse_states(*_: object) -> NoReturn:
    raise ValueError("A state has no gradient here. Differentiate expval, var or probs.")


def as_rotations(
    tape: QuantumScript, keep: Keep, *, first_order: bool = False, batches: bool = False
) -> list[QuantumScript] | QuantumScript:
    """Rewrite the trainable gates that are not to `keep`. A split batch comes back as a list.

    Args:
        first_order: Whether the result need only be right in its value and first derivative.
        batches: Whether a gate to `keep` may have a trainable batch. PennyLane contracts a
            transform's Jacobian as if each parameter were one number.
    """
    _check_traceable(tape)
    marked = set(map(id, trainable_operations(tape)))
    used: set[object] = set()
    ops: list[Operator] = []
    for op in tape.operations:
        if id(op) in marked or isinstance(core_of(op), qml.ops.Evolution | qml.IQP):
            ops += rewrite(op, keep, first_order, used)
        else:
            ops += open_batches([op])
            used.update(op.wires)
        if is_reset(op):
            used.difference_update(op.wires)
    if list(map(id, ops)) != list(map(id, tape.operations)):
        tape = remade(tape, operations=ops)
    # default.qubit drops the axis of a batch of one when it measures a sum.
    lone = tape.batch_size == 1 and not batches
    split = (op.batch_size and not (batches and keep(op)) for op in trainable_operations(tape))
    if not lone and not (tape.batch_size and any(split)):
        return tape
    return [as_rotations(row, keep, first_order=first_order) for row in split_rows(tape)]
