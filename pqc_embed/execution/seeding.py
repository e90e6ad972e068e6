"""Fresh shot noise from devices that would start every job from one seed."""

import copy
from collections.abc import Sequence
from itertools import groupby
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pqc_embed.execution.capabilities import Capabilities

_STREAMS: WeakKeyDictionary[object, np.random.Generator] = WeakKeyDictionary()


def _sampler_options(device: Device) -> dict[str, dict[str, int]]:
    """Return what `qiskit.remote` hands to its sampler. The plugin has no accessor for it."""
    return vars(device).get("_kwargs", {})


def _fixed_seed(device: Device, can: Capabilities) -> int | NDArray[np.uint32] | None:
    """Return the seed from which `device` starts every job anew, if it has one."""
    if can.seeding == "key":
        key = device.setup_execution_config().device_options.get("prng_key")
        if key is None:
            return None
        import jax

        return np.ravel(jax.random.key_data(key))
    if can.seeding != "qiskit":
        return None
    options = getattr(device, "run_args", None) or _sampler_options(device).get("simulator", {})
    seed = options.get("seed_simulator")
    return device.backend.options.get("seed_simulator") if seed is None else seed


def seeded_copy(device: Device, can: Capabilities, rng: np.random.Generator) -> Device:
    """Return a device like `device`, with the same tracker, whose next job draws from `rng`."""
    if can.seeding == "key":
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


def stream_of(device: Device, can: Capabilities) -> np.random.Generator | None:
    """All QNodes on one device share a stream, or each minibatch would repeat the last's noise."""
    if (seed := _fixed_seed(device, can)) is None:
        return None
    owner = getattr(device, "target_device", device)
    return _STREAMS.setdefault(owner, np.random.default_rng(seed))


def jobs(device: Device, circuits: Sequence[QuantumScript]) -> list[tuple[QuantumScript, ...]]:
    """The older Qiskit devices run circuits of equal shots as a job, and `qiskit.remote` each."""
    if isinstance(device, qml.devices.LegacyDeviceFacade):
        return [tuple(job) for _, job in groupby(circuits, lambda circuit: circuit.shots)]
    return [(circuit,) for circuit in circuits]
