"""Finds a device, and checks that a width fits on it."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.exceptions import DeviceError
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.braket import behind_plugin, is_plugins
from pqc_embed._compat.device_seeds import stream_of
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import DeviceLike
from pqc_embed.chips.chip import Chip
from pqc_embed.frontend.capabilities import (
    KNOWN,
    QISKIT,
    TREE,
    Capabilities,
    capabilities_of,
    is_backend,
    lookup,
)
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.vendors.readers import ANY_CHIP, is_chip, module_for


def _make(
    capabilities: Capabilities, n_wires: int, shots: int | None, rng: np.random.Generator
) -> Device:
    if capabilities.needs_backend:
        raise ValueError(
            f"`device` cannot be the bare name {capabilities.name!r}, which needs a backend. "
            f"Pass qml.device({capabilities.name!r}, wires=n, backend=backend)."
        )
    options: dict[str, object] = {} if capabilities.any_wires else {"wires": n_wires}
    if capabilities.seeding in ("generator", "key"):
        options["seed"] = rng
    if capabilities.exact_backend and not shots:
        options["backend"] = capabilities.exact_backend
    try:
        if capabilities.seeding == "cirq":
            import cirq

            state = np.random.RandomState(rng.bit_generator)
            options["simulator"] = cirq.Simulator(dtype=np.complex128, seed=state)
        device = qml.device(capabilities.name, **options)
    except (DeviceError, ImportError) as error:
        usual = sorted(name for name, each in KNOWN.items() if each.any_wires)
        raise ValueError(
            f"`device` must name an installed PennyLane device, got {capabilities.name!r}. Use "
            f"one of {usual}, or install the plugin. ({error})"
        ) from None
    wanted = not isinstance(rng.bit_generator.seed_seq, _checks.Unseeded)
    if (shots or device.shots) and wanted and not capabilities.seeding:
        warnings.warn(
            f"`seed` cannot reach the shots of {capabilities.name!r}, so they will differ from "
            "run to run. Pass a device object that you have seeded, or use 'default.qubit'.",
            stacklevel=2,
        )
    return device


def too_wide(capabilities: Capabilities, wires: Wires | None, n_wires: int) -> Exception | None:
    limit = min(len(wires) if wires else n_wires, capabilities.max_qubits or n_wires)
    if limit < n_wires:
        return ValueError(
            f"`device` must have at least {n_wires} wires for this circuit, any ancilla included, "
            f"got {limit}. Use a device with {n_wires}, or a narrower circuit."
        )
    try:
        capabilities.check_memory(n_wires)
    except MemoryError as error:
        return error
    return None


def check_unknown(capabilities: Capabilities, n_wires: int, is_name: bool) -> None:
    """A device that we have not met, and that gives exact results, most likely holds a state.

    Some such simulators crash on a state that is too wide, and others return zero.
    """
    if capabilities.is_known or capabilities.state_base:
        return
    remedy = f"That is if it holds a state vector. If so, use device={TREE!r}."
    try:
        replace(capabilities, state_base=2).check_memory(n_wires, remedy=remedy)
    except MemoryError as error:
        if is_name:
            raise MemoryError(f"{error} If not, pass a device object for its name.") from None
        warnings.warn(f"{error} Its results would mean nothing.", stacklevel=2)


def as_device(device: DeviceLike, rng: np.random.Generator) -> DeviceLike:
    """Return the device that runs a vendor's chip or a calibration, and any other as it is."""
    if is_plugins(device) and is_chip(chip := behind_plugin(device)[0]):
        # The plugin stays for a simulator, for a chip that we cannot read, and without Qiskit.
        with suppress(ImportError, ValueError):
            if module_for(chip, "reading").native_gates(chip):
                from pqc_embed.vendors.qiskit.plugin_device import PluginsChip

                return PluginsChip(device, rng)
    if isinstance(device, Chip):
        return qml.device(TREE, backend=device, seed=rng)
    return qml.device(QISKIT, backend=device, seed=rng) if is_backend(device) else device


def open_device(
    device: DeviceLike, n_wires: int, shots: int | None, rng: np.random.Generator
) -> WrapperDevice:
    """Return the device in a wrapper that only counts and seeds. A name gets `n_wires` wires."""
    if isinstance(device, str):
        target = _make(lookup(device), n_wires, shots, rng)
    elif not isinstance(device, Device) and isinstance(device, qml.devices.LegacyDevice):
        # A facade also counts as an instance of LegacyDevice, and must not be wrapped twice.
        target = qml.devices.LegacyDeviceFacade(device)
    else:
        target = as_device(device, rng)
    remedy = f"Pass a name, a qml.device(...), {ANY_CHIP}."
    _checks.instance("device", target, Device, remedy)
    capabilities = capabilities_of(target)
    own = rng if capabilities.seeding == "qiskit" else None
    stream = own if isinstance(device, str) else stream_of(target, capabilities.seeding)
    return WrapperDevice(target, Plan(capabilities, rng, wires=target.wires), stream)


@locked
def connect(
    device: DeviceLike, n_wires: int, shots: int | None, rng: np.random.Generator
) -> tuple[WrapperDevice, Wires]:
    """Return the wrapper device and the wires for a dense circuit that cannot reuse qubits."""
    opened = open_device(device, n_wires, shots, rng)
    capabilities = opened.plan.capabilities
    if capabilities.dense_qubits:
        capabilities = replace(capabilities, max_qubits=capabilities.dense_qubits)
    if error := too_wide(capabilities, opened.wires, n_wires):
        raise error
    return opened, (opened.wires or Wires(range(n_wires)))[:n_wires]
