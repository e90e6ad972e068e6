"""Finds a device, and checks that the work fits on it."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.exceptions import DeviceError
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.device_seeds import stream_of
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import DeviceLike, Reuse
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


def _too_wide(capabilities: Capabilities, wires: Wires | None, n_wires: int) -> Exception | None:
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


def _reused_width(
    capabilities: Capabilities,
    wires: Wires | None,
    n_wires: int,
    shots: int | None,
    reuse: Reuse,
    narrow: Callable[[], int],
    advice: Callable[[], str],
) -> int:
    """Return how many qubits the circuit takes with reuse, or 0 to run it as it is."""
    error = None if reuse is True else _too_wide(capabilities, wires, n_wires)
    if reuse is not True and error is None:
        return 0
    can_reuse = reuse is not False and (reuse is True or narrow() < n_wires)
    is_too_wide = can_reuse and _too_wide(capabilities, wires, narrow())
    if isinstance(error or is_too_wide, MemoryError) and (
        is_too_wide or not (can_reuse and capabilities.resets(shots))
    ):
        first = str(error or is_too_wide).removesuffix("Use fewer qubits.")
        raise MemoryError(first + advice())
    if error and not can_reuse:
        raise error
    if not capabilities.resets(shots):
        start = f"{error} With" if error else "With"
        raise ValueError(
            f"{start} `reuse`, it takes {narrow()} qubits, but {capabilities.no_reset}"
        )
    if is_too_wide:
        raise ValueError(f"With `reuse`, {n_wires} qubits come down to {narrow()}. {is_too_wide}")
    return narrow()


def _check_unknown(capabilities: Capabilities, n_wires: int, is_name: bool) -> None:
    """A device that we have not met, and that gives exact results, most likely holds a state.

    Some such simulators crash on a state that is too wide, and others return zero.
    """
    if capabilities.name in KNOWN or capabilities.state_base:
        return
    remedy = f"That is if it holds a state vector. If so, use device={TREE!r}."
    try:
        replace(capabilities, state_base=2).check_memory(n_wires, remedy=remedy)
    except MemoryError as error:
        if is_name:
            raise MemoryError(f"{error} If not, pass a device object for its name.") from None
        warnings.warn(f"{error} Its results would mean nothing.", stacklevel=2)


def as_device(device: DeviceLike, rng: np.random.Generator) -> DeviceLike:
    """Return the device that runs a Qiskit backend or a calibration, and any other as it is."""
    if isinstance(device, Chip):
        return qml.device(TREE, backend=device, seed=rng)
    return qml.device(QISKIT, backend=device, seed=rng) if is_backend(device) else device


def is_on_chip(device: DeviceLike) -> bool:
    """Whether a device from `as_device` runs on a chip, or simulates one."""
    return getattr(device, "chip_qubits", None) is not None


@locked
def connect(
    device: DeviceLike,
    n_wires: int,
    shots: int | None,
    rng: np.random.Generator,
    reuse: Reuse = False,
    narrow: Callable[[], int] = int,
    contracts: Callable[[Device], bool] = lambda _: False,
    advice: Callable[[], str] = lambda: "Use fewer qubits.",
) -> tuple[WrapperDevice, Wires]:
    """Return the wrapper device, with no noise yet, and the wires to build the circuit on.

    `narrow()` is the number of qubits that the circuit would take with reuse.
    `contracts(device)` says whether a simulated chip can run it although it is too wide for Aer.
    `advice()` says where it can run, if the device's memory cannot hold it.
    """
    if not isinstance(reuse, bool) and reuse != "auto":
        raise ValueError(
            f"`reuse` must be 'auto', True or False, got {reuse!r}. Pass one of those."
        )
    narrow = cache(narrow)
    # Check the width first, since some devices allocate their state as soon as they are made.
    if isinstance(device, str):
        if not shots and reuse is not True:
            _check_unknown(lookup(device), n_wires, is_name=True)
        width = _reused_width(lookup(device), None, n_wires, shots, reuse, narrow, advice)
        target = _make(lookup(device), width or n_wires, shots, rng)
    elif not isinstance(device, Device) and isinstance(device, qml.devices.LegacyDevice):
        # A facade also counts as an instance of LegacyDevice, and must not be wrapped twice.
        target = qml.devices.LegacyDeviceFacade(device)
    else:
        target = as_device(device, rng)
    _checks.instance(
        "device", target, Device, "Pass a name, a qml.device(...) or a Qiskit backend."
    )
    capabilities = capabilities_of(target)
    if not (shots or target.shots or reuse is True):
        _check_unknown(capabilities, n_wires, is_name=False)
    dense, most = capabilities.dense_qubits, capabilities.max_qubits
    if (
        dense
        and most
        and dense < n_wires
        and (reuse is True or n_wires > most or not contracts(target))
    ):
        capabilities = replace(capabilities, max_qubits=dense)
    plan = Plan(capabilities, rng, wires=target.wires, asked_reuse=reuse)
    if width := _reused_width(capabilities, target.wires, n_wires, shots, reuse, narrow, advice):
        plan = replace(plan, reuse=width)
        has_wires = target.wires is None or n_wires <= len(target.wires)
        if reuse == "auto" and has_wires and n_wires <= (capabilities.chip_qubits or 0):
            warnings.warn(
                f"This computer's memory, and not the chip, forces qubit reuse: it can simulate "
                f"{capabilities.max_qubits} of the chip's {capabilities.chip_qubits} qubits, so "
                f"the circuit's {n_wires} run on {width}, with resets. The real chip would run it "
                "without, and with other noise. pe.to_qiskit(qnode, backend=chip) gives that "
                "circuit, and reuse=True accepts this one. A tree with layout=chip needs no reuse.",
                stacklevel=2,
            )
    own = rng if capabilities.seeding == "qiskit" else None
    stream = own if isinstance(device, str) else stream_of(target, capabilities.seeding)
    wires = range(n_wires) if target.wires is None or width else target.wires[:n_wires]
    return WrapperDevice(target, plan, stream), Wires(wires)
