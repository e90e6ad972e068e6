"""Finding a device, and checking that the work fits on it."""

from itertools import groupby
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.exceptions import DecompositionUndefinedError, DeviceError
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed.circuits.wrapper import Wrapper

TREE = "pqc_embed.tree"

# These take any wires, and draw their shots from a generator that we can hand them.
_FLEXIBLE = {"default.qubit", "default.mixed", "lightning.qubit", TREE}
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


class _SeededAer(Wrapper):
    """Aer starts each job from its one seed, which would repeat the shot noise at every step."""

    def __init__(self, target: Device, rng: np.random.Generator) -> None:
        super().__init__(target)
        self.rng = rng

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        results: list[Any] = []
        for _, job in groupby(circuits, lambda circuit: circuit.shots):
            self.target.run_args["seed_simulator"] = int(self.rng.integers(2**31))
            results += self.target.execute(tuple(job), execution_config)
        return tuple(results)


def _by_name(name: str, n_wires: int, shots: int | None, rng: np.random.Generator) -> Device:
    if name == "qiskit.remote":
        raise ValueError(
            "`device` cannot be the bare name 'qiskit.remote', which needs a backend. "
            "Pass qml.device('qiskit.remote', wires=n, backend=backend)."
        )
    options: dict[str, Any] = {"seed": rng} if name in _FLEXIBLE else {"wires": n_wires}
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
    return _SeededAer(device, rng) if name == "qiskit.aer" else device


def resolve_device(
    device: Any, n_wires: int, shots: int | None, rng: np.random.Generator
) -> tuple[Device, Wires]:
    """Return the device for a name or an object, and the `n_wires` wires to use on it."""
    if isinstance(device, str):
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
