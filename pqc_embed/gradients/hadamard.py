"""The single-ancilla Hadamard-test gradient.

Take a gate exp(i t G) with G = sum_k c_k P_k, the state |s> just after it, and the observable O
carried back to that point. Then d<O>/dt = -2 sum_k c_k Im <s|O P_k|s>. An ancilla in |+> that
controls P_k and then O ends with <Y> = Im <s|O P_k|s>. H negates Y and RX(pi/2) turns it into Z,
so d<O>/dt = 2 sum_k c_k <Z>_k.
"""

import warnings

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, ResultBatch
from pennylane.wires import Wires, WiresLike

from pqc_embed import _checks
from pqc_embed._compat.call_stack import running_execution
from pqc_embed._compat.default_qubit import keeping_rows_apart
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Batch, Tensor, Wire
from pqc_embed.circuits.hadamard_batch import controlled_generator
from pqc_embed.gradients.ancilla import choose_ancilla
from pqc_embed.gradients.hadamard_expansion import expand, is_linear
from pqc_embed.gradients.hadamard_readout import check_tape, plan_readout
from pqc_embed.lowering.no_derivative import gate_name
from pqc_embed.lowering.observables import by_coefficient, symmetric_product
from pqc_embed.lowering.rotations import generator_terms, is_rotation
from pqc_embed.lowering.tensors import mixable
from pqc_embed.simulator.light_cones import light_cone


def _check_rotation(op: Operator, parameter: int) -> None:
    if parameter or not is_rotation(op):
        raise ValueError(
            f"hadamard_test cannot differentiate {gate_name(op)} on wires {op.wires.tolist()}: "
            "it is not a rotation and could not be decomposed into rotations. Mark its parameters "
            "with requires_grad=False, or write it with rotations."
        )


def _coefficient_derivative(measurement: MeasurementProcess, parameter: int) -> Operator:
    """Return dO/dc for a coefficient c of a sum of Pauli words."""
    observable = measurement.obs
    if isinstance(measurement, ProbabilityMP) or not is_linear(observable):
        raise ValueError(
            f"hadamard_test cannot differentiate the observable of {measurement}, only that of "
            "an expval or var. Mark its parameters with requires_grad=False."
        )
    return by_coefficient(observable, parameter)


def _array(value: Tensor | float) -> Tensor:
    return np.asarray(value) if isinstance(value, float) else value


def _runs_on_default_qubit() -> bool:
    running = running_execution()
    return bool(running and isinstance(running.device, qml.devices.DefaultQubit))


@locked
def _transform(
    tape: QuantumScript,
    aux_wire: Wire = None,
    device_wires: WiresLike | None = None,
    *,
    readout: str = "ancilla",
) -> Batch:
    """Differentiate a QNode or tape with one ancilla and one circuit per Pauli rotation.

    Use it as `diff_method=hadamard_test`, or apply it: `hadamard_test(qnode)(*args)` is the
    Jacobian. What it cannot differentiate it refuses by name.

    Args:
        tape: A QNode or tape that returns `expval`, `var` or `probs`.
        aux_wire: The ancilla. By default, the device's first free wire, or the lowest integer
            that the circuit does not use.
        device_wires: The device's wires, if they are fixed and you transform a tape yourself.
        readout: "ancilla" is the paper's circuit, which copies the result onto the ancilla. "joint"
            measures the ancilla beside the readout, which has parameter-shift's variance.
            On a QNode, all three go in `gradient_kwargs`.

    >>> import pennylane as qml, pqc_embed as pe
    >>> @qml.qnode(qml.device("default.qubit"), diff_method=pe.hadamard_test)
    ... def circuit(t):
    ...     qml.RX(t, 0)
    ...     return qml.expval(qml.Z(0))
    >>> print(f"{qml.grad(circuit)(qml.numpy.array(0.5)):.6f}")  # -sin 0.5
    -0.479426
    """
    check_tape(tape)
    ops = tape.operations
    _checks.fits_in_memory(
        f"The Hadamard test of {len(tape.trainable_params)} parameters",
        32 * len(tape.trainable_params) * len(ops),
        "Use diff_method='best' on a simulator.",
    )
    if not tape.trainable_params:
        warnings.warn(
            "Attempted to compute the gradient of a tape with no trainable parameters. Mark some "
            "as trainable in your framework, or in `tape.trainable_params`.",
            stacklevel=2,
        )
    ancilla = choose_ancilla(tape, aux_wire, device_wires)
    # var O = <O^2> - <O>^2. The square takes the variance's place, and the mean comes last.
    variances = [m for m, each in enumerate(tape.measurements) if isinstance(each, VarianceMP)]
    means = [qml.expval(tape.measurements[m].obs) for m in variances]
    linear = [
        qml.expval(symmetric_product(each.obs, each.obs)) if m in variances else each
        for m, each in enumerate(tape.measurements)
    ] + means
    ending = plan_readout(linear, ancilla, readout == "joint", bool(tape.shots))
    gates = [op for op in ops if not isinstance(op, qml.Barrier)]
    matter = set(map(id, light_cone(gates, Wires.all_wires([m.wires for m in linear]))))
    inserted: dict[tuple[tuple[Wire, str], ...], list[Operator]] = {}
    circuits = [QuantumScript(ops, [mean], tape.shots) for mean in means]
    # sums[m][p] lists the terms (circuit, factor) of the derivative of measurement m by
    # parameter p. A factor of None marks a circuit that measures the derivative itself.
    sums: list[list[list[tuple[int, float | None]]]] = [[] for _ in linear]

    for index in tape.trainable_params:
        op, position, parameter = (tape.par_info[index][key] for key in ("op", "op_idx", "p_idx"))
        for row in sums:
            row.append([])
        if (m := position - len(ops)) >= 0:
            slopes = {m: (slope := _coefficient_derivative(tape.measurements[m], parameter))}
            if m in variances:
                mean = len(tape.measurements) + variances.index(m)
                slopes = {m: symmetric_product(2 * slope, op), mean: slope}
            for m, slope in slopes.items():
                sums[m][-1].append((len(circuits), None))
                circuits.append(QuantumScript(ops, [qml.expval(slope)], tape.shots))
            continue
        if id(op) not in matter:
            continue
        _check_rotation(op, parameter)
        for word, coefficient in generator_terms(op):
            for row in sums:
                row[-1].append((len(circuits), 2 * coefficient))
            key = tuple(word.items())
            if key not in inserted:
                inserted[key] = controlled_generator(word, ancilla)
            gates = ops[: position + 1] + inserted[key] + ops[position + 1 :] + ending.gates
            circuits.append(QuantumScript(gates, ending.measurements, tape.shots))

    def derivative(
        results: ResultBatch, m: int, terms: list[tuple[int, float | None]], shots: int | None
    ) -> Tensor:
        if not terms:
            shape = linear[m].shape()
            return np.zeros((tape.batch_size, *shape) if tape.batch_size else shape)
        parts = [
            results[c]
            if factor is None
            else factor
            * ending.decoders[m](
                results[c] if len(ending.measurements) > 1 else [results[c]], shots
            )
            for c, factor in terms
        ]
        return _array(sum(parts[1:], parts[0]))

    def jacobian(results: ResultBatch, shots: int | None) -> Result:
        rows = [
            tuple(derivative(results, m, terms, shots) for terms in row)
            for m, row in enumerate(sums)
        ]
        for k, m in enumerate(variances):
            slopes = zip(rows[m], rows.pop(len(tape.measurements)), strict=True)
            mean = results[k]
            rows[m] = tuple(
                _array(mixable(a, mean) - 2 * mean * mixable(b, mean)) for a, b in slopes
            )
        squeezed = [(row if len(row) > 1 else row[0]) if row else np.zeros(0) for row in rows]
        return tuple(squeezed) if len(rows) > 1 else squeezed[0]

    def process(results: ResultBatch) -> Result:
        if not tape.shots.has_partitioned_shots:
            return jacobian(results, tape.shots.total_shots)
        return tuple(jacobian([r[copy] for r in results], n) for copy, n in enumerate(tape.shots))

    if tape.batch_size and _runs_on_default_qubit():
        circuits = list(map(keeping_rows_apart, circuits))
    return circuits, process


def _chain_rule(qjac: Result, cjac: Tensor, tape: QuantumScript) -> Result:
    """Contract the circuit's Jacobian with that of its parameters, for an applied transform."""
    first = cjac[0] if isinstance(cjac, tuple) and cjac else cjac
    if isinstance(first, np.ndarray) and first.shape[:1] != (len(tape.trainable_params),):
        raise ValueError(
            "hadamard_test cannot differentiate this QNode as a transform under autograd: a gate "
            "such as AmplitudeEmbedding or BlockEncode has lost the mark of a trainable parameter. "
            "Use diff_method=hadamard_test with qml.jacobian."
        )
    return qml.gradients.param_shift.classical_cotransform(qjac, cjac, tape)


class _HadamardTest(Transform):
    def __repr__(self) -> str:
        # PennyLane takes any diff_method whose name holds "hadamard" for one of its own.
        return "<transform: HadamardTest>"

    def __reduce__(self) -> str:
        return "hadamard_test"


hadamard_test = _HadamardTest(
    _transform,
    expand_transform=expand,
    classical_cotransform=_chain_rule,
    final_transform=True,
    use_argnum_in_expand=True,
)
hadamard_test.__name__ = hadamard_test.__qualname__ = "hadamard_test"
