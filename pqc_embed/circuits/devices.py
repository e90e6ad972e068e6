"""Finding a device, and checking that the work fits on it."""

import copy
import warnings
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.devices import Device, ExecutionConfig
from pennylane.exceptions import DecompositionUndefinedError, DeviceError
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed.circuits.wrapper import Wrapper

TREE = "pqc_embed.tree"

# These take any wires, and draw their shots from a generator that we can hand them.
_FLEXIBLE = {"default.qubit", "default.mixed", "lightning.qubit", TREE}
# These need their wires, and take such a generator too.
_TAKE_SEEDS = {"reference.qubit", "default.clifford"}
_QISKIT_SIMULATORS = {"qiskit.aer", "qiskit.basicsim"}
# Seeded with a JAX key, these draw the same shots at every call.
_TAKE_KEYS = {"default.qubit", "default.mixed"}
_STREAMS: WeakKeyDictionary[object, np.random.Generator] = WeakKeyDictionary()
# The state of n qubits has base^n complex entries.
_STATE_BASE = {
    "default.qubit": 2,
    "lightning.qubit": 2,
    "reference.qubit": 2,
    "qiskit.aer": 2,
    "cirq.simulator": 2,
    "default.mixed": 4,
    "cirq.mixedsimulator": 4,
}
_WORKING_COPIES = 4
USE_TREE = f"Use device={TREE!r}, which keeps no full state, or fewer qubits"


def state_bytes(name: str, n_wires: int) -> int:
    """Return the size of one state, or 0 if the device is not known to hold one."""
    return 16 * _STATE_BASE.get(name, 0) ** n_wires


def check_memory(name: str, n_wires: int, n_states: int = 1, remedy: str = f"{USE_TREE}.") -> None:
    _checks.fits_in_memory(
        f"Simulating {n_wires} qubits on {name}",
        (n_states + _WORKING_COPIES) * state_bytes(name, n_wires),
        remedy,
    )


def _short_name(device: Device) -> str:
    return getattr(device, "short_name", device.name)


def _sampler_options(device: Device) -> dict[str, dict[str, int]]:
    """Return what `qiskit.remote` hands to its sampler. The plugin has no accessor for it."""
    return vars(device).get("_kwargs", {})


def _fixed_seed(device: Device) -> int | NDArray[np.uint32] | None:
    """Return the seed from which `device` starts every job anew, if it has one."""
    if device.name in _TAKE_KEYS:
        key = device.setup_execution_config().device_options.get("prng_key")
        if key is None:
            return None
        import jax

        return np.ravel(jax.random.key_data(key))
    if not _short_name(device).startswith("qiskit."):
        return None
    options = getattr(device, "run_args", None) or _sampler_options(device).get("simulator", {})
    seed = options.get("seed_simulator")
    return device.backend.options.get("seed_simulator") if seed is None else seed


def _seeded_copy(device: Device, rng: np.random.Generator) -> Device:
    """Return a device like `device`, with the same tracker, whose next job draws from `rng`."""
    if device.name in _TAKE_KEYS:
        readout = getattr(device, "readout_err", None)
        options = {} if readout is None else {"readout_prob": readout}
        twin = qml.device(device.name, wires=device.wires, seed=rng, **options)
        twin.tracker = device.tracker
        return twin
    twin, seed = copy.copy(device), {"seed_simulator": int(rng.integers(1, 2**31))}
    if isinstance(twin, qml.devices.LegacyDeviceFacade):
        twin.target_device.run_args = device.run_args | seed
        # On a state-vector backend, the plugin would draw from NumPy's global generator.
        twin.target_device.sample_basis_states = lambda n, p: rng.choice(
            n, twin.shots.total_shots, p=p
        )
    else:
        given = _sampler_options(device)
        vars(twin)["_kwargs"] = given | {"simulator": given.get("simulator", {}) | seed}
    return twin


def _always_samples(device: Device) -> bool:
    if not _short_name(device).startswith("qiskit."):
        return False
    if not isinstance(device, qml.devices.LegacyDeviceFacade):
        return True
    options = device.backend.options
    method = f"{device.backend_name} {options.get('method')}"
    noise = options.get("noise_model") or device.run_args.get("noise_model")
    # Under noise, a state vector is one random trajectory.
    return not ("statevector" in method or "unitary" in method) or bool(
        noise and not noise.is_ideal()
    )


@qml.transform
def _require_shots(tape: QuantumScript, name: str) -> tuple[list[QuantumScript], object]:
    if not tape.shots:
        raise ValueError(
            f"`shots` must be a number on this {name} device, whose backend always samples, got "
            "None. Pass shots=1000, say, or use device='default.qubit' for exact results."
        )
    return [tape], itemgetter(0)


class _Sampler(Wrapper):
    """Gives each job a new seed from `rng`, if there is one, and never passes samples as exact."""

    def __init__(self, target: Device, rng: np.random.Generator | None) -> None:
        super().__init__(target)
        self.rng = rng

    # These tell whether the device is noisy.
    backend = property(lambda self: self.target.backend)
    readout_err = property(lambda self: self.target.readout_err)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        steps = self.target.preprocess_transforms(execution_config)
        if _always_samples(self.target):
            return qml.CompilePipeline(_require_shots(name=_short_name(self.target))) + steps
        return steps

    def execute(
        self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None
    ) -> ResultBatch:
        if self.rng is None or not any(circuit.shots for circuit in circuits):
            return self.target.execute(circuits, execution_config)
        # The older Qiskit devices run circuits of equal shots as a job, and `qiskit.remote` each.
        batches = isinstance(self.target, qml.devices.LegacyDeviceFacade)
        jobs = (
            [tuple(job) for _, job in groupby(circuits, lambda circuit: circuit.shots)]
            if batches
            else [(circuit,) for circuit in circuits]
        )
        return tuple(
            result
            for job in jobs
            for result in _seeded_copy(self.target, self.rng).execute(job, execution_config)
        )


def _guarded(device: Device) -> Device:
    """Return a user's device, made to draw fresh shots at each call."""
    if (seed := _fixed_seed(device)) is not None:
        # All QNodes on one device share a stream, or each minibatch would repeat the last's noise.
        owner = getattr(device, "target_device", device)
        return _Sampler(device, _STREAMS.setdefault(owner, np.random.default_rng(seed)))
    return _Sampler(device, None) if _always_samples(device) else device


def _by_name(name: str, n_wires: int, shots: int | None, rng: np.random.Generator) -> Device:
    if name == "qiskit.remote":
        raise ValueError(
            "`device` cannot be the bare name 'qiskit.remote', which needs a backend. "
            "Pass qml.device('qiskit.remote', wires=n, backend=backend)."
        )
    options: dict[str, Any] = {"seed": rng} if name in _FLEXIBLE else {"wires": n_wires}
    if name in _TAKE_SEEDS:
        options["seed"] = rng
    if name == "qiskit.aer" and not shots:
        options["backend"] = "aer_simulator_statevector"  # The default one always samples.
    try:
        if name == "cirq.simulator":
            import cirq

            options["simulator"] = cirq.Simulator(
                dtype=np.complex128, seed=np.random.RandomState(rng.bit_generator)
            )
        device = qml.device(name, **options)
    except (DeviceError, ImportError) as error:
        raise ValueError(
            f"`device` must name an installed PennyLane device, got {name!r}. Use one of "
            f"{sorted(_FLEXIBLE)}, or install the plugin. ({error})"
        ) from None
    if name in _QISKIT_SIMULATORS:
        return _Sampler(device, rng)
    seeded = "seed" in options or "simulator" in options
    wanted = not isinstance(rng.bit_generator.seed_seq, _checks.Unseeded)
    if (shots or device.shots) and wanted and not seeded:
        warnings.warn(
            f"`seed` cannot reach the shots of {name!r}, so they will differ from run to run. Pass "
            "a device object that you have seeded, if its plugin allows, or use 'default.qubit'.",
            stacklevel=2,
        )
    return device


def resolve_device(
    device: Any, n_wires: int, shots: int | None, rng: np.random.Generator
) -> tuple[Device, Wires]:
    """Return the device for a name or an object, and the `n_wires` wires to use on it."""
    if named := isinstance(device, str):
        check_memory(device, n_wires)
        device = _by_name(device, n_wires, shots, rng)
    elif not isinstance(device, Device) and isinstance(device, qml.devices.LegacyDevice):
        # A facade also passes for the LegacyDevice inside it, and cannot be wrapped twice.
        device = qml.devices.LegacyDeviceFacade(device)
    _checks.instance("device", device, Device, "Pass a name or the result of qml.device(...).")
    if device.wires is not None and len(device.wires) < n_wires:
        raise ValueError(
            f"`device` must have at least {n_wires} wires for this circuit, any ancilla "
            f"included, got {len(device.wires)}. Create it with wires={n_wires}."
        )
    check_memory(device.name, n_wires)
    device = device if named else _guarded(device)
    return device, Wires(range(n_wires) if device.wires is None else device.wires[:n_wires])


def check_channel(device: Device, channel: Any) -> None:
    wires = (device.wires or channel.wires)[: len(channel.wires)]
    op = channel.map_wires(dict(zip(channel.wires, wires, strict=False)))
    device = device.target if isinstance(device, Wrapper) else device
    try:
        if isinstance(device, qml.devices.LegacyDeviceFacade):
            device.check_validity([op], [])
        device.preprocess_transforms()([qml.tape.QuantumScript([op], [qml.probs(wires=wires)], 1)])
    except (DeviceError, DecompositionUndefinedError):
        raise ValueError(
            f"`noise` needs a device that runs {op.name}, got {device.name}. Use "
            f"device='default.mixed' or {TREE!r}, or Depolarizing(lam, scope='register')."
        ) from None
