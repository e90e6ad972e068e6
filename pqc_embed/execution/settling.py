"""Settles which gates a user's circuit runs, before a gradient method can have a say.

Noise follows the plain gates of the circuit with its parameters as mere numbers. A traced circuit
must run the same gates, with angles that are smooth in its parameters, or refuse the derivative.
"""

from collections.abc import Iterator

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._calls import execute_arguments
from pqc_embed._threads import lock_copies, locked
from pqc_embed._types import Batch
from pqc_embed.circuits.gates import (
    NUMERICAL,
    STATES,
    UNTRACEABLE,
    core_of,
    is_plain,
    is_traced,
    plain_gates,
)
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.circuits.rows import split_preparation
from pqc_embed.execution.qnode import OwnTransform
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.execution.smoothing import (
    conditioned,
    is_delicate,
    is_steady,
    refusing,
    smoothed,
)
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.rewriting.batches import (
    detached,
    numbers,
    rebind,
    split_rows,
    stack_rows,
)
from pqc_embed.rewriting.rotations import remade, smooth_decomposition
from pqc_embed.rewriting.standins import stand_in

_MARGIN = 1e-4  # An angle that comes from a smaller amplitude has a derivative above 1 / this.


def _fixed(op: Operator) -> Operator:
    values = [detached(value) for value in op.data]
    if any(map(qml.math.is_abstract, values)):
        raise ValueError(
            f"Under `jax.jit` or `jax.vmap`, `noise` needs gates that do not depend on the "
            f"parameters' values, got {op.name}. Write it with rotations, or call it without them."
        )
    return rebind(op, list(map(numbers, values)))


def _is_regular(fixed: Operator) -> bool:
    """Whether PennyLane's decomposition is smooth around this value of the parameters."""
    core = core_of(fixed)
    if isinstance(core, STATES):
        return bool(np.abs(core.data[0]).min() > _MARGIN)
    if core is not fixed and isinstance(core, qml.SpecialUnitary | qml.DiagonalQubitUnitary):
        return False  # A wrapper cannot decompose these while they are traced.
    by_matrix = isinstance(core, qml.QubitUnitary) or (core is not fixed and core.has_matrix)
    if by_matrix and len(core.wires) == 1:
        return bool(np.abs(core.matrix()).min() > _MARGIN)
    return isinstance(core, qml.ops.Exp) or not isinstance(core, NUMERICAL)


def _traced_gates(op: Operator) -> list[Operator] | None:
    """Return plain gates that are smooth in the parameters, or None."""
    if is_plain(op) or not is_traced(op):
        return list(plain_gates([op]))
    if not _is_regular(_fixed(op)):
        return None
    try:
        parts = smooth_decomposition(op) if isinstance(op, qml.FABLE) else op.decomposition()
    except UNTRACEABLE:
        return None
    found: list[Operator] = []
    for gates in map(_traced_gates, parts or ()):
        if gates is None:
            return None
        found += gates
    return found


def _alike(gate: Operator, fixed: Operator) -> bool:
    same = (gate.name, gate.wires) == (fixed.name, fixed.wires)
    pairs = zip(gate.data, fixed.data, strict=False)
    return same and all(np.allclose(numbers(detached(a)), b, 0, 1e-9) for a, b in pairs)


def _counted(op: Operator, whole: bool) -> Iterator[Operator]:
    """Yield the gates that noise follows. If `whole`, no gradient transform will see them."""
    if not is_delicate(op):
        yield op
    elif isinstance(op, qml.ops.Conditional):
        yield from conditioned(op, _counted(op.base, whole))
    elif is_plain(op) and whole:
        yield op
    elif is_plain(op) and (substitute := stand_in(op)) is not None:
        yield substitute
    elif is_plain(op) and not is_traced(op):
        yield op
    else:
        fixed = list(plain_gates([_fixed(op)]))
        gates = None if is_plain(op) else _traced_gates(op)
        if gates is None or len(gates) != len(fixed) or not all(map(_alike, gates, fixed)):
            yield refusing(op, f"{op.name} under `noise`, whose gates change with its parameters")
            gates = fixed
        for gate in gates:
            yield from _counted(gate, whole)


@locked
def _settle(tape: QuantumScript, setup: Setup) -> Batch:
    delicate, running = list(filter(is_delicate, tape.operations)), execute_arguments()
    if not delicate or (running is None and not any(map(is_traced, delicate))):
        return alone(tape)
    running = running or {}
    applied = not running or running["transform_program"].has_final_transform
    method, order = (None, 2) if applied else (running["diff_method"], running["max_diff"])
    by_device = not applied and (
        method is None
        or running["device"].supports_derivatives(
            ExecutionConfig(gradient_method=method, derivative_order=order), tape
        )
    )
    # The step `smooth`, the tree device and the Hadamard test do their own rewriting.
    by_tree = setup.can.takes_dataset and not applied and not setup.keeps_gates
    rewritten = by_device or by_tree or method is hadamard_test
    quiet = setup.noise is None or (isinstance(setup.noise, Depolarizing) and setup.noise.lam == 1)
    if quiet and rewritten:
        return alone(tape)
    if any(op.batch_size for op in delicate):
        tapes, join = settle(split_rows(tape), setup)
        return tapes, lambda results: stack_rows(join(results))
    first, gates = (tape.operations, []) if quiet else split_preparation(tape.operations)
    with qml.QueuingManager.stop_recording():
        first = first if rewritten else list(smoothed(first, is_steady, order == 1))
        gates = [gate for op in gates for gate in _counted(op, by_device)]
    return alone(lock_copies(remade(tape, operations=first + gates)))


settle = OwnTransform(_settle).named("settle")
