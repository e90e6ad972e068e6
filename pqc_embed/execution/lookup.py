"""Finds a device, and checks that the work fits on it."""

import warnings

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.exceptions import DeviceError
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._threads import locked
from pqc_embed._types import DeviceLike
from pqc_embed.execution.capabilities import KNOWN, Capabilities, by_name, capabilities
from pqc_embed.execution.runner import Runner
from pqc_embed.execution.seeding import stream_of
from pqc_embed.execution.setup import Setup


def _make(can: Capabilities, n_wires: int, shots: int | None, rng: np.random.Generator) -> Device:
    if can.needs_backend:
        raise ValueError(
            f"`device` cannot be the bare name {can.name!r}, which needs a backend. "
            f"Pass qml.device({can.name!r}, wires=n, backend=backend)."
        )
    options: dict[str, object] = {} if can.any_wires else {"wires": n_wires}
    if can.seeding in ("generator", "key"):
        options["seed"] = rng
    if can.exact_backend and not shots:
        options["backend"] = can.exact_backend
    try:
        if can.seeding == "cirq":
            import cirq

            state = np.random.RandomState(rng.bit_generator)
            options["simulator"] = cirq.Simulator(dtype=np.complex128, seed=state)
        device = qml.device(can.name, **options)
    except (DeviceError, ImportError) as error:
        usual = sorted(name for name, each in KNOWN.items() if each.any_wires)
        raise ValueError(
            f"`device` must name an installed PennyLane device, got {can.name!r}. Use one of "
            f"{usual}, or install the plugin. ({error})"
        ) from None
    wanted = not isinstance(rng.bit_generator.seed_seq, _checks.Unseeded)
    if (shots or device.shots) and wanted and not can.seeding:
        warnings.warn(
            f"`seed` cannot reach the shots of {can.name!r}, so they will differ from run to run. "
            "Pass a device object that you have seeded, or use 'default.qubit'.",
            stacklevel=2,
        )
    return device


@locked
def connect(
    device: DeviceLike, n_wires: int, shots: int | None, rng: np.random.Generator
) -> tuple[Runner, Wires]:
    """Return a runner, with no noise yet, and the `n_wires` wires to use on it."""
    if isinstance(device, str):
        by_name(device).check_memory(n_wires)
        target = _make(by_name(device), n_wires, shots, rng)
    elif not isinstance(device, Device) and isinstance(device, qml.devices.LegacyDevice):
        # A facade also passes for the LegacyDevice inside it, and cannot be wrapped twice.
        target = qml.devices.LegacyDeviceFacade(device)
    else:
        target = device
    _checks.instance("device", target, Device, "Pass a name or the result of qml.device(...).")
    if target.wires is not None and len(target.wires) < n_wires:
        raise ValueError(
            f"`device` must have at least {n_wires} wires for this circuit, any ancilla "
            f"included, got {len(target.wires)}. Create it with wires={n_wires}."
        )
    can = capabilities(target)
    can.check_memory(n_wires)
    own = rng if can.seeding == "qiskit" else None
    stream = own if isinstance(device, str) else stream_of(target, can)
    wires = Wires(range(n_wires) if target.wires is None else target.wires[:n_wires])
    return Runner(target, Setup(can, rng), stream), wires
