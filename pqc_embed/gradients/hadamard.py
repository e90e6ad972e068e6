"""The single-ancilla Hadamard-test gradient.

Take a gate exp(i t G) with G = sum_k c_k P_k, the state |s> just after it, and the observable O
carried back to that point. Then d<O>/dt = -2 sum_k c_k Im <s|O P_k|s>. An ancilla in |+> that
controls P_k and then O ends with <Y> = Im <s|O P_k|s>. H negates Y and RX(pi/2) turns it into Z,
so d<O>/dt = 2 sum_k c_k <Z>_k.
"""

from itertools import count
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from pqc_embed import _checks
from pqc_embed._templates import PAULI_ROTATIONS, wire_order
from pqc_embed.gradients.expansion import expand, is_rotation
from pqc_embed.gradients.readout import Word, check_measurements, controlled, plan_readout


def _generator_terms(op: Operator, parameter: int) -> list[tuple[Word, float]]:
    """Return the Pauli words of the generator, less the identity, which is a global phase."""
    if op.name in PAULI_ROTATIONS:
        return [(dict(zip(op.wires, PAULI_ROTATIONS[op.name], strict=True)), -0.5)]
    if parameter or not is_rotation(op):
        raise ValueError(
            f"hadamard_test cannot differentiate {op.name} on wires {op.wires.tolist()}: it is "
            "not a rotation and could not be decomposed into rotations. Mark its parameters "
            "with requires_grad=False, or write it with rotations."
        )
    generator = op.generator()
    sentence = generator.pauli_rep
    if sentence is None:
        matrix = qml.matrix(generator, wire_order=generator.wires)
        sentence = qml.pauli_decompose(matrix, wire_order=generator.wires, pauli=True)
    return [(dict(word), float(np.real(c))) for word, c in sentence.items() if word and c != 0]


def _coefficient_derivative(observable: Operator, parameter: int) -> Operator:
    """Return dO/dc for a coefficient c of a sum of Pauli words."""

    def linear(op: Operator) -> bool:
        if isinstance(op, qml.ops.SProd):
            return linear(op.base)
        return all(map(linear, op)) if isinstance(op, qml.ops.Sum | qml.ops.Prod) else not op.data

    if not linear(observable):
        raise ValueError(
            f"hadamard_test cannot differentiate the parameters of the observable {observable}, "
            "only coefficients of Pauli words. Mark them with requires_grad=False."
        )
    before, after = observable.data[:parameter], observable.data[parameter + 1 :]
    on, off = (
        qml.ops.functions.bind_new_parameters(observable, [*before, value, *after])
        for value in (1.0, 0.0)
    )
    return qml.simplify(on - off)


def _check_operations(tape: QuantumScript) -> None:
    for op in tape.operations:
        if isinstance(op, qml.ops.MidMeasure | qml.Projector):
            raise ValueError(
                f"hadamard_test cannot differentiate through {op.name}, a measurement in "
                "mid-circuit. Apply qml.defer_measurements first, without postselection."
            )


def _choose_ancilla(tape: QuantumScript, aux_wire: Any, device_wires: Any) -> Any:
    used = set(tape.wires)
    if aux_wire is None and device_wires is None:
        candidates: Any = count()
    else:
        candidates = qml.wires.Wires(device_wires if aux_wire is None else aux_wire)
    for wire in candidates:
        if wire not in used:
            return wire
    raise ValueError(
        f"hadamard_test needs a free wire for its ancilla, but the circuit uses all of "
        f"{candidates.tolist()}. Name an unused wire in `aux_wire` or `device_wires`; "
        "a second derivative needs two."
    )


def _wires(tape: QuantumScript, aux_wire: Any, device_wires: Any) -> tuple[Any, list[Any]]:
    """Return the ancilla, and the wires that `qml.probs()` stands for."""
    if device_wires is not None or all(
        m.wires for m in tape.measurements if isinstance(m, ProbabilityMP)
    ):
        all_wires = [] if device_wires is None else list(device_wires)
        return _choose_ancilla(tape, aux_wire, device_wires), all_wires
    if aux_wire is not None:
        raise ValueError(
            "hadamard_test cannot tell which wires qml.probs() covers on this device. "
            "Name them, as in qml.probs(wires=[0, 1]), or pass `device_wires`."
        )
    # Only a device without fixed wires takes this label, and there the tape fixes the order.
    return "hadamard_test ancilla", list(wire_order(tape))


@qml.QueuingManager.stop_recording()
def _transform(
    tape: QuantumScript, aux_wire: Any = None, device_wires: Any = None
) -> tuple[Any, Any]:
    """Differentiate a QNode or tape with one ancilla and one circuit per Pauli rotation.

    Use it as `diff_method=hadamard_test`, or apply it: `hadamard_test(qnode)(*args)` is the
    Jacobian. What it cannot differentiate it refuses by name.

    Args:
        tape: A QNode or tape that returns `expval` or `probs`.
        aux_wire: The ancilla. By default, the lowest integer that the circuit does not use.
        device_wires: The device's wires, if they are fixed. The first free one is the ancilla.
            On a QNode, both go in `gradient_kwargs`.

    >>> import pennylane as qml, pqc_embed as pe
    >>> @qml.qnode(qml.device("default.qubit"), diff_method=pe.hadamard_test)
    ... def circuit(t):
    ...     qml.RX(t, 0)
    ...     return qml.expval(qml.Z(0))
    >>> print(f"{qml.grad(circuit)(qml.numpy.array(0.5)):.6f}")  # -sin 0.5
    -0.479426
    """
    check_measurements(tape)
    _check_operations(tape)
    ops = tape.operations
    _checks.fits_in_memory(
        f"The Hadamard test of {len(tape.trainable_params)} parameters",
        32 * len(tape.trainable_params) * len(ops),
        "Use diff_method='best' on a simulator.",
    )
    ancilla, all_wires = _wires(tape, aux_wire, device_wires)
    readout = plan_readout(tape, ancilla, all_wires)
    opening = qml.H(ancilla)
    probes: dict[Any, list[Operator]] = {}
    n_measurements = len(tape.measurements)
    circuits: list[QuantumScript] = []
    # sums[m][p] lists the terms (circuit, factor) of the derivative of measurement m by
    # parameter p. A factor of None marks a circuit that measures the derivative itself.
    sums: list[list[list[tuple[int, float | None]]]] = [[] for _ in tape.measurements]

    for index in tape.trainable_params:
        op, position, parameter = (tape.par_info[index][key] for key in ("op", "op_idx", "p_idx"))
        for row in sums:
            row.append([])
        if position >= len(ops):
            sums[position - len(ops)][-1].append((len(circuits), None))
            measurement = qml.expval(_coefficient_derivative(op, parameter))
            circuits.append(QuantumScript(ops, [measurement], tape.shots))
            continue
        for word, coefficient in _generator_terms(op, parameter):
            for row in sums:
                row[-1].append((len(circuits), 2 * coefficient))
            key = tuple(word.items())
            if key not in probes:
                probes[key] = [opening, *controlled(word, ancilla)]
            gates = ops[: position + 1] + probes[key] + ops[position + 1 :] + readout.gates
            circuits.append(QuantumScript(gates, readout.measurements, tape.shots))

    def derivative(results: Any, m: int, terms: list[tuple[int, float | None]]) -> Any:
        if not terms:
            measurement = tape.measurements[m]
            shape = measurement.shape(num_device_wires=len(all_wires))
            return np.zeros((tape.batch_size, *shape) if tape.batch_size else shape)
        parts = [
            results[c]
            if factor is None
            else factor * readout.decoders[m](results[c][m] if n_measurements > 1 else results[c])
            for c, factor in terms
        ]
        total = sum(parts[1:], parts[0])
        return np.asarray(total) if isinstance(total, float) else total

    def jacobian(results: Any) -> Any:
        rows = [tuple(derivative(results, m, terms) for terms in row) for m, row in enumerate(sums)]
        squeezed = [(row if len(row) > 1 else row[0]) if row else np.zeros(0) for row in rows]
        return tuple(squeezed) if n_measurements > 1 else squeezed[0]

    def process(results: Any) -> Any:
        if not tape.shots.has_partitioned_shots:
            return jacobian(results)
        return tuple(jacobian([r[copy] for r in results]) for copy in range(tape.shots.num_copies))

    return circuits, process


class _HadamardTest(Transform):
    def __repr__(self) -> str:
        # PennyLane takes any diff_method whose name holds "hadamard" for one of its own.
        return "<transform: HadamardTest>"

    def __reduce__(self) -> str:
        return "hadamard_test"


hadamard_test = _HadamardTest(
    _transform,
    expand_transform=expand,
    classical_cotransform=qml.gradients.param_shift.classical_cotransform,
    final_transform=True,
    use_argnum_in_expand=True,
)
hadamard_test.__name__ = hadamard_test.__qualname__ = "hadamard_test"
