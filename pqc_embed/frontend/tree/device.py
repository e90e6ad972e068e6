"""Defines `TreeDevice`, the simulator's PennyLane interface, and how it preprocesses tapes."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.devices import Device, ExecutionConfig, preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError
from pennylane.math import Interface
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import Result, ResultBatch
from pennylane.wires import WiresLike

from pqc_embed import _checks
from pqc_embed._compat.credentials import is_simulated
from pqc_embed._compat.queue_lock import locked
from pqc_embed._compat.torch_interface import RaggedGradients
from pqc_embed._compat.wire_labels import device_wires
from pqc_embed._types import Batch, Seed
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.circuits.hadamard_batch import HadamardBatch, n_circuits
from pqc_embed.frontend.tree import hadamard_batch
from pqc_embed.frontend.tree.conversion import NAME, WIDE_STATE, is_native
from pqc_embed.frontend.tree.execution import CompiledTapes, Lowering
from pqc_embed.frontend.tree.jobs import Slopes
from pqc_embed.frontend.tree.measurements import LINEAR, OF_STATE, check_sampled, exact, sampled
from pqc_embed.frontend.tree.plain_lowering import PlainLowering
from pqc_embed.gradients.guard import GuardedGradient, OurDevice, guarded_on
from pqc_embed.gradients.linear_measurements import linear_in_rotations
from pqc_embed.lowering.bases import by_basis, has_several_terms, sampled_sum
from pqc_embed.lowering.batches import split_rows
from pqc_embed.lowering.differentiable import Keep
from pqc_embed.lowering.measured_wires import with_measured_wires
from pqc_embed.lowering.mid_circuit import deferred
from pqc_embed.lowering.own_operations import USUAL_GATES
from pqc_embed.lowering.parameters import is_traced, parameters
from pqc_embed.lowering.plain_labels import with_plain_labels
from pqc_embed.lowering.state_operations import StatePrep
from pqc_embed.lowering.tapes import single_tape
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.lowering.visible_parameters import with_visible_parameters
from pqc_embed.vendors.readers import chip_of

if TYPE_CHECKING:
    from qiskit.providers import BackendV2

    from pqc_embed.vendors.qiskit.chosen_backend import BackendLike
    from pqc_embed.vendors.qiskit.exact_chip import ExactChip

_DEVICE_GRADIENT_METHODS = ("best", "device", "adjoint")
_GRADIENT_TRANSFORMS = (
    qml.gradients.param_shift,
    qml.gradients.hadamard_grad,
    qml.gradients.finite_diff,
    qml.gradients.spsa_grad,
)


def _trainable(op: Operator) -> bool:
    return any(map(qml.math.requires_grad, op.data))


@qml.transform
def _for_device_gradient(tape: QuantumScript, keep: Keep = is_native) -> Batch:
    """Rewrite a tape so that its measurements are linear and only native gates are trainable."""
    return linear_in_rotations(tape, keep, NAME, first_order=True, batches=True)


@qml.transform
def _with_visible_parameters(tape: QuantumScript) -> Batch:
    return single_tape(tape.copy(operations=list(with_visible_parameters(tape.operations))))


@qml.transform
def _through_jax(
    tape: QuantumScript, device: Device, config: ExecutionConfig, keep: Keep = is_native
) -> Batch:
    """Leave PennyLane no tape to execute, and run the tape in the postprocessing instead."""
    from pqc_embed.frontend.tree import jax_boundary

    return [], lambda _: jax_boundary.execute(tape, device, config, keep)


def _with_given_state(tape: QuantumScript) -> QuantumScript:
    """Load a wide, fixed first state as it is. It would take a gate for each amplitude."""
    first = tape.operations[0] if tape.operations else None
    if not isinstance(first, qml.StatePrep) or isinstance(first, StatePrep):
        return tape
    if len(first.wires) < WIDE_STATE or is_traced(first) or first.is_sparse:
        return tape
    state = to_numpy(first.data[0])
    given = StatePrep(state / np.linalg.norm(state, axis=-1, keepdims=True), first.wires)
    return tape.copy(
        operations=[given, *tape.operations[1:]], trainable_params=tape.trainable_params
    )


@qml.transform
@locked
def _prepare(tape: QuantumScript, device: Device, config: ExecutionConfig) -> Batch:
    """Preprocess a tape, with only the transforms that this tape needs.

    The others are skipped because each transform costs as much as a small simulation.
    """
    steps, method = [], config.gradient_method
    # The guard has made the labels plain before any shift, and a shift adds no wire.
    if not (
        isinstance(method, GuardedGradient) and method.guard.method is qml.gradients.param_shift
    ):
        tape = with_plain_labels(tape)
    if tape.shots:
        # Refuse an unsupported measurement first. Otherwise the tape would be split, and its other
        # measurements would go on to a gradient.
        check_sampled(tape)
    tape = _with_given_state(deferred(with_measured_wires(tape, device.wires)))
    if device.wires is not None:
        steps.append(preprocess.validate_device_wires(wires=device.wires, name=NAME))
    # A sum's bases are sampled together, unless a tracker must see a circuit for each.
    if (device.tracker.active or sampled_sum(tape) is None) and has_several_terms(tape):
        steps.append(by_basis)
    unusual = (op for op in tape.operations if type(op) not in USUAL_GATES)
    to_lower = [op for op in unusual if not is_native(op) and parameters(op)]
    if config.use_device_gradient:
        if to_lower or not all(map(_is_fixed_and_linear, tape.measurements)):
            steps.append(_for_device_gradient)
        if config.interface in (Interface.JAX, Interface.JAX_JIT) and not tape.shots:
            steps.append(_through_jax(device=device, config=config))
    elif not all(isinstance(op, Channel) for op in to_lower):  # A channel hides no parameters.
        steps.insert(0, _with_visible_parameters)
    if not steps:
        return single_tape(tape)
    tapes, postprocess = qml.CompilePipeline(*steps)([tape])
    return tapes, lambda results: postprocess(results)[0]


@qml.transform
@locked
def _prepare_for_chip(tape: QuantumScript, device: Device, config: ExecutionConfig) -> Batch:
    """Preprocess a tape so that it keeps the gates that "pqc_embed.qiskit" would send."""
    from pqc_embed.vendors.qiskit.gates import is_native as keep

    tape = with_plain_labels(tape)
    if device.wires is not None:
        preprocess.validate_device_wires(tape, wires=device.wires, name=NAME)
    tape = with_measured_wires(tape, device.wires)
    if not config.use_device_gradient:
        return single_tape(tape)
    steps = [_for_device_gradient(keep=keep)]
    if config.interface in (Interface.JAX, Interface.JAX_JIT) and not tape.shots:
        steps.append(_through_jax(device=device, config=config, keep=keep))
    tapes, postprocess = qml.CompilePipeline(*steps)([tape])
    return tapes, lambda results: postprocess(results)[0]


def _is_fixed_and_linear(measurement: MeasurementProcess) -> bool:
    fixed = measurement.obs is None or not _trainable(measurement.obs)
    return isinstance(measurement, LINEAR) and fixed


def _gradient_follows(circuits: QuantumScriptBatch, config: ExecutionConfig | None) -> bool:
    """Whether `compute_vjp` is sure to be called next. PyTorch does not tell."""
    if not (config and config.use_device_gradient):
        return False
    return config.grad_on_execution or any(isbox(v) for tape in circuits for v in tape.data)


class _Latest(NamedTuple):
    """What an execution leaves for its gradient, which must have the same calibration."""

    lowering: Lowering
    slopes: Slopes | None


@simulator_tracking
@single_tape_support
class TreeDevice(Device):
    """An exact simulator for circuits whose qubits stay in small clusters, however many they are.

    Args:
        wires: The number of wires, or their labels. By default, a circuit may use any wires.
        shots: PennyLane has deprecated shots on a device. Set them on the QNode instead.
        seed: The seed of the random generator that samples the shots.
        backend: Any vendor's chip, real or fake. The device then runs the circuit that
            "pqc_embed.qiskit" would send to that chip, under the vendor's model of its noise. It
            sends no job, and reads only the calibration.

    >>> @qml.qnode(qml.device("pqc_embed.tree"))
    ... def chain(t):
    ...     qml.RY(t, 0)
    ...     for k in range(499):
    ...         qml.CNOT([k, k + 1])
    ...     return qml.expval(qml.Z(499))
    >>> print(f"{chain(0.5):.6f}")  # cos 0.5
    0.877583
    """

    name = NAME
    _chip: "ExactChip | None" = None
    _latest: _Latest | None = None

    def __init__(
        self,
        wires: WiresLike | None = None,
        shots: int | None = None,
        seed: Seed = None,
        *,
        backend: "BackendLike" = None,
    ) -> None:
        super().__init__(wires=device_wires(wires), shots=shots)
        self._rng = _checks.generator(seed)
        if backend is not None:
            from pqc_embed.vendors.qiskit.exact_chip import ExactChip

            self._chip = ExactChip(backend, self.wires)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}

    def __dir__(self) -> list[str]:
        return sorted(
            {*super().__dir__()}
            - {
                "chip_qubits",
                "chip_resets",
                "compile",
                "has_noise",
                "holds",
                "rng",
                "room_for",
                "sampling_device",
            }
        )

    @property
    def backend(self) -> "BackendV2 | None":
        """The backend whose noise is simulated, if there is one."""
        return self._chip.backend if self._chip else None

    @property
    def rng(self) -> np.random.Generator:
        return self._rng

    @property
    def chip_qubits(self) -> int | None:
        transpiler = self._chip.transpiler() if self._chip else None
        return transpiler.n_qubits if transpiler and transpiler.is_chip else None

    def sampling_device(self) -> Device:
        """Return the device that draws the shots of this one's backend, if that is simulated."""
        assert self._chip is not None
        chip = self._chip
        backend = chip.given if is_simulated(chip.source) else chip_of(chip.source)
        found = qml.device("pqc_embed.qiskit", self.wires, backend=backend, seed=self._rng)
        found.tracker = self.tracker
        return found

    def room_for(self, layout: ChipLayout) -> int:
        assert self._chip is not None
        return self._chip.transpiler().room_for(layout)

    @property
    def chip_resets(self) -> bool:
        return self._chip is None or self._chip.transpiler().resets

    @property
    def has_noise(self) -> bool:
        return self._chip is not None and self._chip.is_noisy

    @locked
    def holds(self, tape: QuantumScript) -> bool:
        """Whether memory can hold one row of this tape. Errors ask before they advise it."""
        lowering = PlainLowering(self._rng)
        try:
            tape = _with_given_state(deferred(with_plain_labels(tape))).copy(shots=None)
            CompiledTapes(split_rows(tape)[:1] if lowering.needs_loop(tape) else [tape], lowering)
        except (DeviceError, MemoryError, ValueError):  # A postselection cannot be deferred.
            return False
        return True

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        config = execution_config
        if config and (
            config.gradient_method not in _DEVICE_GRADIENT_METHODS or config.derivative_order > 1
        ):
            return False
        if circuit is None or any(isinstance(m, OF_STATE) for m in circuit.measurements):
            # Claim support for a measurement such as a purity, so that the device gradient can
            # refuse it. PennyLane would fall back on parameter-shift, which is silently wrong.
            return True
        channels = [op for op in circuit.operations if isinstance(op, Channel)]
        return not circuit.shots and not any(map(_trainable, channels))

    supports_vjp = supports_derivatives

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        if config.mcm_config.mcm_method not in (None, "deferred"):
            raise DeviceError(
                f"mcm_method={config.mcm_config.mcm_method!r} is not supported on {NAME}. "
                "Use 'deferred'."
            )
        if config.gradient_method in _DEVICE_GRADIENT_METHODS:
            return replace(
                config,
                gradient_method="device",
                use_device_gradient=True,
                use_device_jacobian_product=True,
                grad_on_execution=False,
                # With the conversion to NumPy, JAX would ask for the whole Jacobian.
                convert_to_numpy=False,
            )
        device = OurDevice(NAME, self.wires, simulates=self._chip is None)
        return guarded_on(device, config, _GRADIENT_TRANSFORMS)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        config = execution_config or ExecutionConfig()
        prepare = _prepare_for_chip if self._chip else _prepare
        return qml.CompilePipeline(prepare(device=self, config=config))

    def _lowering(self, circuits: QuantumScriptBatch) -> Lowering:
        if self._chip is None:
            return PlainLowering(self._rng)
        from pqc_embed.frontend.tree.chip_lowering import ChipLowering

        lowering = ChipLowering(self._chip.as_it_is_now(), self._rng)
        lowering.warn(circuits)
        return lowering

    @locked
    def compile(self, circuits: QuantumScriptBatch) -> CompiledTapes:
        """Compile preprocessed tapes, so that they can run again with other parameters.

        With `found = device.compile(tapes)`:

        - `found.parameters` is one vector of the tapes' trainable parameters, and
          `found.places[k]` holds the indices in it of those of tape k.
        - `found.results(parameters)` gives each tape's result, for one vector or for a matrix of
          them. Shots come from the device's generator.
        - `found.value_and_vjp(parameters)` gives the results of tapes without shots, and a function
          from their cotangents to the gradient by the vector.

        A chip is taken with its calibration of this moment. The tracker sees none of these runs.
        This method is internal.
        """
        return CompiledTapes(circuits, self._lowering(circuits))

    @locked
    def execute(
        self, circuits: QuantumScriptBatch, execution_config: ExecutionConfig | None = None
    ) -> ResultBatch:
        if any(isinstance(op, HadamardBatch) for tape in circuits for op in tape.operations[1:2]):
            return tuple(map(self._read_hadamard_batch, circuits))
        compiled = self.compile(circuits)
        follows = _gradient_follows(circuits, execution_config)
        results, slopes = compiled.forward() if follows else (compiled.results(), None)
        self._latest = _Latest(compiled.lowering, slopes)
        return results

    @locked
    def _read_hadamard_batch(self, tape: QuantumScript) -> Result:
        """Return the results of all the Hadamard-test circuits that one tape stands for."""
        # PennyLane's tracking counts the tape as one circuit, so add the remaining ones.
        if self.tracker.active:
            others, shots = n_circuits(tape) - 1, tape.shots.total_shots
            self.tracker.update(executions=others, shots=shots and others * shots)
        reading = sampled(tape, self._rng) if tape.shots else exact(tape.measurements[0], tape)
        return hadamard_batch.read(tape, reading)

    def compute_vjp(
        self,
        circuits: QuantumScriptBatch,
        cotangents: ResultBatch,
        execution_config: ExecutionConfig | None = None,
    ) -> ResultBatch:
        lowering, slopes = self._latest or (self._lowering([]), None)
        pairs = zip(circuits, cotangents, strict=True)
        results = tuple(CompiledTapes.vjp_of(*pair, lowering, slopes) for pair in pairs)
        if execution_config and execution_config.interface == Interface.TORCH:
            return tuple(map(RaggedGradients, results))
        return results
