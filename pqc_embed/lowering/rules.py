"""The table of what we know about single gates, beyond what PennyLane says of them.

Most gates need no rule. A rule also covers the gate's subclasses, and the gate inside a control, an
adjoint or a whole power. To teach the package a gate, add a row to `RULES`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Tensor
from pqc_embed.lowering.evolution import Evolve
from pqc_embed.lowering.multiplexers import multiplexed_rotation
from pqc_embed.lowering.state_operations import StatePrep
from pqc_embed.lowering.tensors import detached, to_numpy
from pqc_embed.lowering.wrappers import core_of

Decomposition = Callable[[Operator], list[Operator]]


@dataclass(frozen=True)
class Rule:
    """How to treat one kind of gate. Every field is optional.

    Attributes:
        decompose: Returns the gates that always replace it, on every device. Their parameters must
            be differentiable functions of its own, computed with `qml.math`.
        decompose_trainable: Returns the gates that replace it while it is being differentiated,
            where PennyLane's decomposition would depend on the parameters' values.
        rebind: Returns the gate with other data, where PennyLane's `bind_new_parameters` fails.
        hidden_parameters: Returns the parameters that it keeps outside its `data`.
        inner_gates: Names the hyperparameters that list other gates, and from which alone the gate
            is built. It is rebuilt from them to move it, since it has no `map_wires`.
        prepares_state: Its data is a state vector, which it prepares from |0...0>.
        by_value: PennyLane's decomposition leaves out rotations by zero, or divides by amplitudes.
        numerical: PennyLane's decomposition comes from linear algebra, or holds for only some
            values, so that no derivative can pass through it.
        needs_numpy: PennyLane's decomposition fails on the tensors of other frameworks.
        row_by_row: PennyLane's decomposition fails on a batch.
        hides_parameters: A tape cannot rebind or list its parameters, so it is decomposed early.
        hides_wires: It names wires that would not move with its own.
    """

    decompose: Decomposition | None = None
    decompose_trainable: Decomposition | None = None
    rebind: Callable[[Operator, Sequence[Tensor]], Operator] | None = None
    hidden_parameters: Callable[[Operator], tuple[Tensor, ...]] | None = None
    inner_gates: tuple[str, ...] = ()
    prepares_state: bool = False
    by_value: bool = False
    numerical: bool = False
    needs_numpy: bool = False
    row_by_row: bool = False
    hides_parameters: bool = False
    hides_wires: bool = False


def _fixed(value: Tensor) -> Tensor:
    return detached(value) if qml.math.is_abstract(value) else to_numpy(value)


def _rebind_by_constructor(op: Operator, data: Sequence[Tensor]) -> Operator:
    """PennyLane would copy the gate, and keep what it had worked out from the old data."""
    return type(op)(data[0], op.wires)


def _rebind_as_pytree(op: Operator, data: Sequence[Tensor]) -> Operator:
    """PennyLane would copy the gate, and keep the old data or its batch size inside."""
    return qml.pytrees.unflatten(data, qml.pytrees.flatten(op)[1])


def _rebind_state(op: Operator, data: Sequence[Tensor]) -> Operator:
    # Skip the norm check: the state was checked when it was built, and a finite difference moves it
    # off the unit sphere.
    kind = StatePrep if isinstance(op, StatePrep) else qml.StatePrep
    return kind(data[0], op.wires, validate_norm=False)


def _rebind_controlled_matrix(op: Operator, data: Sequence[Tensor]) -> Operator:
    """PennyLane would set every control value to 1."""
    options = {"work_wires": op.work_wires, "work_wire_type": op.work_wire_type}
    return type(op)(data[0], op.wires, op.control_values, **options)


def _rebind_evolution(op: Operator, data: Sequence[Tensor]) -> Operator:
    """PennyLane fails if the Hamiltonian has coefficients. Here they become fixed numbers."""
    coefficients = list(map(_fixed, op.base.data))
    rebound = coefficients and qml.ops.functions.bind_new_parameters(op.base, coefficients)
    return qml.evolve(rebound if coefficients else op.base, data[0])


def _iqp_weights(op: Operator) -> tuple[Tensor, ...]:
    weights = op.hyperparameters["weights"]
    return tuple(weights) if isinstance(weights, list | tuple) else (weights,)


def _rebind_iqp(op: Operator, _: Sequence[Tensor]) -> Operator:
    """The gate has no data. Its weights become fixed numbers."""
    weights = [detached(weight) for weight in op.hyperparameters["weights"]]
    return qml.IQP(**op.hyperparameters | {"weights": weights})


def _select_pauli_rot(op: Operator) -> list[Operator]:
    axis = op.hyperparameters["rot_axis"]
    return list(multiplexed_rotation(op.data[0], axis, op.wires[:-1], op.wires[-1:]))


def _fable(op: Operator) -> list[Operator]:
    """A negative tolerance keeps the rotations by zero, which still have a derivative."""
    return op.compute_decomposition(op.data[0], op.wires, op.hyperparameters["tol"] or -1)


_BY_VALUE = Rule(by_value=True, needs_numpy=True)
_NUMERICAL = replace(_BY_VALUE, numerical=True)
_STATE = replace(_BY_VALUE, prepares_state=True, row_by_row=True)

RULES: dict[type[Operator], Rule] = {
    # These prepare states.
    qml.StatePrep: replace(_STATE, rebind=_rebind_state),
    qml.MottonenStatePreparation: _STATE,
    qml.MultiplexerStatePreparation: _STATE,
    qml.Superposition: _BY_VALUE,
    qml.MPSPrep: _NUMERICAL,
    qml.QROMStatePreparation: _NUMERICAL,
    qml.SumOfSlatersPrep: _NUMERICAL,
    # These take a matrix.
    qml.QubitUnitary: _NUMERICAL,
    qml.ControlledQubitUnitary: replace(_NUMERICAL, rebind=_rebind_controlled_matrix),
    qml.SpecialUnitary: replace(_NUMERICAL, rebind=_rebind_by_constructor),
    qml.BasisRotation: _NUMERICAL,
    qml.DiagonalQubitUnitary: _BY_VALUE,
    qml.BlockEncode: Rule(rebind=_rebind_by_constructor),
    qml.FABLE: replace(_BY_VALUE, decompose_trainable=_fable),
    # These are exponentials of Hamiltonians, or hold some.
    qml.ops.Exp: _NUMERICAL,
    qml.ops.Evolution: replace(
        _NUMERICAL, rebind=_rebind_evolution, hidden_parameters=lambda op: tuple(op.base.data)
    ),
    Evolve: Rule(numerical=True),
    qml.TrotterProduct: Rule(hides_parameters=True),
    qml.QDrift: Rule(hides_parameters=True),
    # These are rotations.
    qml.GlobalPhase: Rule(row_by_row=True),
    qml.MultiRZ: Rule(rebind=_rebind_by_constructor),
    qml.PCPhase: Rule(rebind=_rebind_as_pytree),
    qml.SelectPauliRot: replace(_BY_VALUE, decompose_trainable=_select_pauli_rot, row_by_row=True),
    # A tape that rebinds this gate swaps its first and last parts.
    qml.ops.ChangeOpBasis: Rule(decompose=qml.ops.ChangeOpBasis.decomposition),
    # These are templates.
    qml.IQP: Rule(
        rebind=_rebind_iqp, hidden_parameters=_iqp_weights, hides_parameters=True, hides_wires=True
    ),
    qml.HilbertSchmidt: Rule(rebind=_rebind_as_pytree, inner_gates=("V", "U"), needs_numpy=True),
    qml.MPS: Rule(rebind=_rebind_as_pytree),
    qml.TwoLocalSwapNetwork: Rule(rebind=_rebind_as_pytree),
}
_NO_RULE = Rule()


def rule_for(op: Operator) -> Rule:
    """Return the rule of the gate's own class, or of its nearest base class that has one."""
    for kind in type(op).__mro__:
        if kind in RULES:
            return RULES[kind]
    return _NO_RULE


def core_rule(op: Operator) -> Rule:
    """Return the rule of the gate inside any controls, adjoints and powers."""
    return rule_for(core_of(op))
