"""Finding a device, and checking that the work fits on it."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.exceptions import DeviceError
from pennylane.wires import Wires

from pqc_embed import _checks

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


def state_bytes(name: str, n_wires: int) -> int:
    """Return the size of one state, or 0 if the device is not known to hold one."""
    return 16 * _STATE_BASE.get(name, 0) ** n_wires


def check_memory(name: str, n_wires: int, n_states: int = 1) -> None:
    _checks.fits_in_memory(
        f"Simulating {n_wires} qubits on {name}",
        (n_states + _WORKING_COPIES) * state_bytes(name, n_wires),
        f"Use device={TREE!r}, which keeps no full state, or fewer qubits"
        + (", or a diff_method other than backprop." if n_states > 1 else "."),
    )


def _by_name(name: str, n_wires: int, rng: np.random.Generator) -> Device:
    if name == "qiskit.remote":
        raise ValueError(
            "`device` cannot be the bare name 'qiskit.remote', which needs a backend. "
            "Pass qml.device('qiskit.remote', wires=n, backend=backend)."
        )
    options: dict[str, Any] = {"seed": rng} if name in _FLEXIBLE else {"wires": n_wires}
    try:
        return qml.device(name, **options)
    except DeviceError as error:
        raise ValueError(
            f"`device` must name an installed PennyLane device, got {name!r}. Use one of "
            f"{sorted(_FLEXIBLE)}, or install the plugin. ({error})"
        ) from None


def resolve_device(device: Any, n_wires: int, rng: np.random.Generator) -> tuple[Device, Wires]:
    """Return the device for a name or an object, and the `n_wires` wires to use on it."""
    if isinstance(device, str):
        check_memory(device, n_wires)
        device = _by_name(device, n_wires, rng)
    elif isinstance(device, qml.devices.LegacyDevice):
        device = qml.devices.LegacyDeviceFacade(device)
    _checks.instance("device", device, Device, "Pass a name or the result of qml.device(...).")
    if device.wires is not None and len(device.wires) < n_wires:
        raise ValueError(
            f"`device` must have at least {n_wires} wires for this circuit, any ancilla "
            f"included, got {len(device.wires)}. Create it with wires={n_wires}."
        )
    check_memory(device.name, n_wires)
    return device, Wires(range(n_wires) if device.wires is None else device.wires[:n_wires])
