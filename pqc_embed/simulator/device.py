"""The PennyLane device."""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig, preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError
from pennylane.math import Interface
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed import _checks
from pqc_embed._checks import Array, Seed
from pqc_embed.simulator import execution
from pqc_embed.simulator.gates import is_native
from pqc_embed.simulator.measurements import LINEAR, OF_STATE

_NAME = "pqc_embed.tree"
_OWN_METHODS = ("best", "device", "adjoint")


def _trainable(op: Operator) -> bool:
    return any(map(qml.math.requires_grad, op.data))


def _ready(op: Operator) -> bool:
    return is_native(op) or not _trainable(op)


@qml.transform
def _prepare(tape: QuantumScript, wires: Any, differentiate: bool) -> tuple[Any, Any]:
    """Apply only the steps that a tape needs: each costs as much as a small simulation."""
    steps = []
    if qml.ops.MidMeasure in map(type, tape.operations):
        steps.append(qml.defer_measurements(allow_postselect=False))
    if wires is not None:
        steps.append(preprocess.validate_device_wires(wires=wires, name=_NAME))
    if tape.shots and (
        len(tape.measurements) > 1
        or any(
            isinstance(m, ExpectationMP) and m.obs is not None and m.obs.arithmetic_depth
            for m in tape.measurements
        )
    ):
        steps.append(qml.transforms.split_non_commuting)
    if differentiate and not all(map(_ready, tape.operations)):
        steps.append(
            preprocess.decompose(
                stopping_condition=lambda op: _ready(op) or not op.has_decomposition,
                skip_initial_state_prep=False,
                name=_NAME,
            )
        )
    if not steps:
        return [tape], itemgetter(0)
    tapes, join = qml.CompilePipeline(*steps)([tape])
    return tapes, lambda results: join(results)[0]


class _Ragged(tuple[Array, ...]):
    """PennyLane's Torch interface makes an array of the gradients, just to see if it is empty."""

    def __array__(self, *args: Any, **kwargs: Any) -> Array:
        return np.zeros(len(self))


@simulator_tracking
@single_tape_support
class TreeDevice(Device):
    """An exact simulator for circuits whose qubits stay in small clusters, however many they are.

    Args:
        wires: A number or labels. By default, whatever a circuit uses.
        shots: Deprecated by PennyLane. Set them on the QNode.
        seed: Seeds the shots.

    >>> @qml.qnode(qml.device("pqc_embed.tree"))
    ... def chain(t):
    ...     qml.RY(t, 0)
    ...     for k in range(499):
    ...         qml.CNOT([k, k + 1])
    ...     return qml.expval(qml.Z(499))
    >>> print(f"{chain(0.5):.6f}")  # cos 0.5
    0.877583
    """

    name = _NAME

    def __init__(self, wires: Any = None, shots: Any = None, seed: Seed = None) -> None:
        super().__init__(wires=wires, shots=shots)
        self._rng = _checks.generator(seed)

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        config = execution_config
        if config and (config.gradient_method not in _OWN_METHODS or config.derivative_order > 1):
            return False
        if circuit is None or any(isinstance(m, OF_STATE) for m in circuit.measurements):
            # Parameter-shift would get a purity silently wrong. Our own gradient refuses it.
            return True
        return (
            not circuit.shots
            and all(
                isinstance(m, LINEAR) and (m.obs is None or not _trainable(m.obs))
                for m in circuit.measurements
            )
            and all(op.has_decomposition or _ready(op) for op in circuit.operations)
        )

    supports_vjp = supports_derivatives

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        if config.mcm_config.mcm_method not in (None, "deferred"):
            raise DeviceError(
                f"mcm_method={config.mcm_config.mcm_method!r} is not supported on {_NAME}. "
                "Use 'deferred'."
            )
        if config.gradient_method in _OWN_METHODS:
            return replace(
                config,
                gradient_method="device",
                use_device_gradient=True,
                use_device_jacobian_product=True,
                grad_on_execution=False,
                convert_to_numpy=False,  # Or JAX would ask for the whole Jacobian.
            )
        # PennyLane's conversion copies each gate of each circuit, which hides what they share.
        return replace(config, convert_to_numpy=config.interface == Interface.JAX_JIT)

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        differentiate = bool(execution_config and execution_config.use_device_gradient)
        return qml.CompilePipeline(_prepare(wires=self.wires, differentiate=differentiate))

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        for_vjp = bool(execution_config and execution_config.use_device_gradient)
        return execution.execute(circuits, self._rng, for_vjp)

    def compute_vjp(
        self, circuits: Any, cotangents: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        results = tuple(map(execution.vjp, circuits, cotangents))
        if execution_config and execution_config.interface == Interface.TORCH:
            return tuple(map(_Ragged, results))
        return results
