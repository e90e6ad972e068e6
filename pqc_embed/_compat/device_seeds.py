"""Reseeds other people's devices, none of which has a public way to do so.

Some would start every job from one seed, and so repeat their shot noise.
"""

import copy
from collections.abc import Sequence
from itertools import groupby
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pqc_embed._compat.lightning import without_state
from pqc_embed._compat.private import read_private, write_private

# A device takes a NumPy "generator", or a JAX "key" as well. A "qiskit" device starts each job from
# one seed, and a "cirq" device takes a seeded simulator.
Seeding = Literal["generator", "key", "qiskit", "cirq"] | None
_STREAMS: WeakKeyDictionary[object, np.random.Generator] = WeakKeyDictionary()


def _is_legacy(device: Device) -> bool:
    return isinstance(device, qml.devices.LegacyDeviceFacade)


def _sampler_options(device: Device) -> dict[str, dict[str, int]]:
    """Return what `qiskit.remote` hands to its sampler."""
    return read_private(device, "_kwargs")


def _fixed_seed(device: Device, seeding: Seeding) -> int | NDArray[np.uint32] | None:
    """Return the seed from which `device` starts every job anew, if it has one."""
    if seeding == "key":
        key = device.setup_execution_config().device_options.get("prng_key")
        if key is None:
            return None
        import jax

        return np.ravel(jax.random.key_data(key))
    if seeding != "qiskit":
        return None
    options = (
        device.run_args if _is_legacy(device) else _sampler_options(device).get("simulator", {})
    )
    seed = options.get("seed_simulator")
    return device.backend.options.get("seed_simulator") if seed is None else seed


def stream_of(device: Device, seeding: Seeding) -> np.random.Generator | None:
    """Return the source of a seed for each job, if the device would otherwise repeat one.

    All QNodes on one device share it, or each minibatch would repeat the last one's noise.
    """
    if (seed := _fixed_seed(device, seeding)) is None:
        return None
    owner = getattr(device, "target_device", device)
    return _STREAMS.setdefault(owner, np.random.default_rng(seed))


def for_one_job(device: Device, seeding: Seeding, rng: np.random.Generator) -> Device:
    """Return a device like `device`, with the same tracker, whose next job draws from `rng`."""
    if seeding == "key":
        readout = getattr(device, "readout_err", None)
        options = {} if readout is None else {"readout_prob": readout}
        twin = qml.device(device.name, wires=device.wires, seed=rng, **options)
        twin.tracker = device.tracker
        return twin
    twin, seed = copy.copy(device), {"seed_simulator": int(rng.integers(1, 2**31))}
    if _is_legacy(twin):
        twin.target_device.run_args = device.run_args | seed
        # On a state-vector backend, the plugin would draw from NumPy's global generator.
        twin.target_device.sample_basis_states = lambda n, p: rng.choice(
            n, twin.shots.total_shots, p=p
        )
    else:
        given = _sampler_options(device)
        write_private(twin, _kwargs=given | {"simulator": given.get("simulator", {}) | seed})
    return twin


def split_into_jobs(
    device: Device, circuits: Sequence[QuantumScript]
) -> list[tuple[QuantumScript, ...]]:
    """Return the circuits by job. A legacy device runs neighbours with equal shots as one."""
    if _is_legacy(device):
        return [tuple(job) for _, job in groupby(circuits, lambda circuit: circuit.shots)]
    return [(circuit,) for circuit in circuits]


def reseeded(device: Device, seeding: Seeding, rng: np.random.Generator) -> Device:
    """Return a copy that draws all its shots from `rng`, if the device has a generator."""
    if seeding not in ("generator", "key"):
        return device
    twin = copy.copy(without_state(device))  # Lightning's state holds on to the old generator.
    write_private(twin, _rng=rng)
    if seeding == "key":
        write_private(twin, _prng_key=None)
    if isinstance(twin, qml.devices.DefaultQubit):
        write_private(twin, _prng_seed=None)
    return twin
