"""Builds states and matrices from rotations, where PennyLane's decompositions will not do."""

from collections.abc import Iterator

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires
from scipy.sparse import issparse

from pqc_embed._compat.traced_tensor_errors import unless_untraceable
from pqc_embed._types import Tensor
from pqc_embed.lowering.multiplexers import along_gray_code, multiplexed_rotation
from pqc_embed.lowering.observables import pauli_basis, pauli_terms
from pqc_embed.lowering.parameters import parameters, rebind
from pqc_embed.lowering.rotations import generator_terms, is_rotation, pauli_rotation
from pqc_embed.lowering.tensors import detached, real_part, to_numpy
from pqc_embed.lowering.wrappers import core_of, has_whole_power, is_wrapper, with_base

# For a matrix of norm 1/4, the Taylor series of its exponential is then off by 2e-18.
_TAYLOR_TERMS = 12


def differentiable_state(state: Tensor, wires: Wires) -> Iterator[Operator]:
    """Prepare a state with angles that have a derivative even where an amplitude vanishes.

    A fixed reflection takes the state to |+...+>, where no amplitude vanishes. The rotations
    prepare that image, and the reflection then takes it back.
    """
    state = qml.math.cast(state, "complex128")
    here, size = detached(state), 2 ** len(wires)
    phase = qml.math.exp(1j * qml.math.angle(qml.math.sum(here)))
    normal = here + phase / np.sqrt(size)
    outer = qml.math.outer(normal, qml.math.conj(normal)) / qml.math.sum(qml.math.abs(normal) ** 2)
    mirror = qml.math.convert_like(np.eye(size), outer) - 2 * outer
    image = -qml.math.dot(mirror, state) / phase
    for axis, values in ("Y", qml.math.abs(image) ** 2), ("Z", qml.math.angle(image)):
        for level in range(len(wires)):
            halves = qml.math.sum(qml.math.reshape(values, (2**level, 2, -1)), axis=2)
            zero, one = halves[:, 0], halves[:, 1]
            if axis == "Y":
                angles = 2 * qml.math.arctan(qml.math.sqrt(one / zero))
            else:
                angles = (one - zero) / 2 ** (len(wires) - level - 1)
            yield from multiplexed_rotation(angles, axis, wires[:level], wires[level : level + 1])
    yield qml.QubitUnitary(mirror, wires)


def state_with_fixed_gates(op: qml.StatePrep) -> Iterator[Operator]:
    """Prepare a state, or a batch of them, with the same gates whatever the amplitudes.

    PennyLane's decomposition leaves out the rotations by zero.
    """
    (state,) = op.data
    state = state.toarray().squeeze() if issparse(state) else to_numpy(state)
    is_real = not np.iscomplexobj(state) or not state.imag.any()
    for level in range(len(op.wires)):
        halves = state.reshape(*state.shape[:-1], 2**level, 2, -1)
        is_signed = is_real and halves.shape[-1] == 1  # The last RY can then set the signs.
        sizes = halves[..., 0].real if is_signed else np.linalg.norm(halves, axis=-1)
        wires = op.wires[: level + 1]
        yield from along_gray_code(qml.RY, 2 * np.arctan2(sizes[..., 1], sizes[..., 0]), wires)
        if not is_real:
            phases = np.angle(halves).mean(axis=-1)
            yield from along_gray_code(qml.RZ, phases[..., 1] - phases[..., 0], wires)


def _special_unitary_matrix(theta: Tensor, n_wires: int) -> Tensor:
    """Return exp(i sum_k theta_k P_k) by scaling and squaring, which takes only products."""
    _, paulis = pauli_basis(n_wires)
    n_squarings = max(0, np.frexp(4 * np.abs(to_numpy(theta)).sum())[1])
    small = qml.math.tensordot(theta, 1j * paulis[1:] / 2.0**n_squarings, axes=1)
    matrix = paulis[0]
    for k in range(_TAYLOR_TERMS, 0, -1):
        matrix = paulis[0] + small @ matrix / k
    for _ in range(n_squarings):
        matrix = matrix @ matrix
    return matrix


def with_traceable_matrix(op: Operator, power: int = 1) -> Operator:
    """Return the gate, with a `SpecialUnitary` in it given by a matrix that autograd can trace."""
    is_special = isinstance(core_of(op), qml.SpecialUnitary)
    if not is_special or qml.math.get_interface(*op.data) != "autograd":
        return op
    if has_whole_power(op):
        return with_traceable_matrix(op.base, power * op.z)
    if is_wrapper(op):
        return with_base(op, with_traceable_matrix(op.base, power), {})
    return qml.QubitUnitary(_special_unitary_matrix(power * op.data[0], len(op.wires)), op.wires)


def has_differentiable_matrix(op: Operator) -> bool:
    # Autograd cannot differentiate a matrix exponential, and BlockEncode takes a square root.
    is_exponential = isinstance(core_of(op), qml.SpecialUnitary | qml.ops.Exp | qml.IQP)
    is_untraceable = is_exponential and qml.math.get_interface(*parameters(op)) == "autograd"
    return op.has_matrix and not is_untraceable and not isinstance(core_of(op), qml.BlockEncode)


def to_first_order(op: Operator) -> list[Operator] | None:
    """Return the gate with its parameters fixed, after rotations that carry its first derivative.

    The angles of those rotations are zero here, so they change no value.
    """
    if is_rotation(op):
        step = op.data[0] - detached(op.data[0])
        rotations = [pauli_rotation(-2 * c * step, word) for word, c in generator_terms(op)]
        return [*rotations, rebind(op, [detached(value) for value in op.data])]
    matrix = unless_untraceable(op.matrix) if has_differentiable_matrix(op) else None
    if matrix is None:
        return None
    matrix = qml.math.cast(matrix, "complex128")
    here = detached(matrix)
    _, *terms = pauli_terms(qml.math.conj(qml.math.T(here)) @ matrix, op.wires)
    rotations = [
        pauli_rotation(2 * real_part(1j * c), dict(zip(op.wires, word, strict=True)))
        for word, c in terms
    ]
    return [*rotations, qml.QubitUnitary(here, op.wires)]


def is_exponential_under_autograd(op: Operator) -> bool:
    """Whether PennyLane may give the gate a matrix that is not unitary.

    Under autograd, it does so for an exponential of terms that do not commute.
    """
    return isinstance(core_of(op), qml.ops.Exp) and qml.math.get_interface(*op.data) == "autograd"
