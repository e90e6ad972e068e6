"""What each device can do. This table is the only place that knows a device by its name."""

import sys
from dataclasses import dataclass, replace
from typing import Literal

import pennylane as qml
from pennylane.devices import Device
from pennylane.exceptions import DecompositionUndefinedError, DeviceError

from pqc_embed import _checks
from pqc_embed._types import DeviceLike

TREE, QISKIT = "pqc_embed.tree", "pqc_embed.qiskit"
USE_TREE = f"Use device={TREE!r}, which keeps no full state, or fewer qubits"
RESETTING = (
    f"Use device='default.mixed' or {TREE!r}, which reset exactly, or shots on 'pqc_embed.qiskit', "
    "'default.qubit' or 'lightning.qubit'."
)
_WORKING_COPIES = 4


@dataclass(frozen=True)
class Capabilities:
    """The defaults are the cautious ones, for a device that we have not met.

    Attributes:
        state_base: The state of n qubits has base^n complex entries. 0 if it is not known to.
        channels: Whether it runs them. None until the device has been asked.
        reset: How it resets a qubit: by a "channel", which is exact, or in single "shots".
        exact: Whether it gives exact results when it is given no shots.
        takes_dataset: Whether it averages a `MixedDataset` itself, and takes any batch of rows.
        any_wires: Whether it can be made without its wires.
        seeding: It takes a "generator", or a JAX "key" as well; "qiskit" starts each job from
            one seed; "cirq" takes a seeded simulator. None if we cannot seed it.
        roots: Whether it takes roots of probabilities, whose gradient at 0 is NaN.
        rare_gates: Whether its own gradient is right for every gate that it runs.
        mixes_rows: Whether it gets batched rotations wrong on a wide state under autograd.
        needs_backend: Whether its bare name is of no use.
        exact_backend: The backend to ask for when there are no shots.
        jobs: If it sends jobs that are waited and paid for: one per "batch" or per "circuit".
        max_qubits: The most that its backend has, whatever their labels.
        chip_qubits: The same for the chip that it simulates, whatever this computer's memory.
    """

    name: str = ""
    state_base: int = 0
    channels: bool | None = None
    reset: Literal["channel", "shots"] | None = None
    exact: bool = True
    takes_dataset: bool = False
    any_wires: bool = False
    seeding: Literal["generator", "key", "qiskit", "cirq"] | None = None
    roots: bool = False
    rare_gates: bool = True
    mixes_rows: bool = False
    needs_backend: bool = False
    exact_backend: str | None = None
    jobs: Literal["batch", "circuit"] | None = None
    max_qubits: int | None = None
    chip_qubits: int | None = None

    def resets(self, shots: int | None) -> bool:
        return self.reset == "channel" or (self.reset == "shots" and bool(shots))

    @property
    def no_reset(self) -> str:
        return f"{self.name} cannot reset{' without shots' if self.reset else ''}. {RESETTING}"

    def state_bytes(self, n_wires: int) -> int:
        return 16 * self.state_base**n_wires

    def check_memory(self, n_wires: int, n_states: int = 1, remedy: str = f"{USE_TREE}.") -> None:
        n_bytes = (n_states + _WORKING_COPIES) * self.state_bytes(n_wires)
        _checks.fits_in_memory(f"Simulating {n_wires} qubits on {self.name}", n_bytes, remedy)


KNOWN = {
    each.name: each
    for each in [
        Capabilities(
            TREE, 0, True, "channel", takes_dataset=True, any_wires=True, seeding="generator"
        ),
        Capabilities(
            "default.qubit", 2, False, "shots", any_wires=True, seeding="key", mixes_rows=True
        ),
        Capabilities(
            "default.mixed", 4, True, "channel", any_wires=True, seeding="key", roots=True
        ),
        Capabilities(
            "lightning.qubit",
            2,
            False,
            "shots",
            any_wires=True,
            seeding="generator",
            rare_gates=False,
        ),
        Capabilities("reference.qubit", 2, seeding="generator"),
        Capabilities("default.clifford", seeding="generator"),
        Capabilities("qiskit.aer", 2, seeding="qiskit", exact_backend="aer_simulator_statevector"),
        Capabilities("qiskit.basicsim", seeding="qiskit"),
        Capabilities("qiskit.remote", seeding="qiskit", needs_backend=True, jobs="circuit"),
        Capabilities(
            QISKIT,
            0,
            False,
            "shots",
            False,
            any_wires=True,
            seeding="generator",
            jobs="batch",
        ),
        Capabilities("braket.aws.qubit", jobs="circuit"),
        Capabilities("null.qubit", 0, True, "channel", any_wires=True),
        Capabilities("cirq.simulator", 2, seeding="cirq"),
        Capabilities("cirq.mixedsimulator", 4),
    ]
}


def is_backend(device: DeviceLike) -> bool:
    """Whether `device` is a backend, sampler or session of Qiskit's, for our device to run."""
    homes = {
        "qiskit.providers": "BackendV2",
        "qiskit.primitives": "BaseSamplerV2",
        "qiskit_ibm_runtime": "Session",
    }
    kinds = (
        getattr(sys.modules[home], name) for home, name in homes.items() if home in sys.modules
    )
    return isinstance(device, tuple(kinds))


def needs_shots(device: DeviceLike) -> bool:
    return is_backend(device) or not by_name(str(getattr(device, "name", device))).exact


def by_name(name: str) -> Capabilities:
    return KNOWN.get(name) or Capabilities(name)


def capabilities(device: Device) -> Capabilities:
    """Return the device's row of the table, completed by what the object itself tells."""
    can = by_name(getattr(device, "short_name", device.name))
    if can.jobs == "batch":
        can = replace(can, max_qubits=device.max_qubits, chip_qubits=device.chip_qubits)
    if can.channels is None:
        can = replace(can, channels=_runs_channels(device))
    return replace(can, exact=_has_exact_backend(device)) if can.seeding == "qiskit" else can


def _runs_channels(device: Device) -> bool:
    op = qml.DepolarizingChannel(0.5, (device.wires or [0])[0])
    try:
        if isinstance(device, qml.devices.LegacyDeviceFacade):
            device.check_validity([op], [])
        device.preprocess_transforms()([qml.tape.QuantumScript([op], [qml.probs(op.wires)], 1)])
    except (DeviceError, DecompositionUndefinedError):
        return False
    return True


def _has_exact_backend(device: Device) -> bool:
    if not isinstance(device, qml.devices.LegacyDeviceFacade):
        return False
    options = device.backend.options
    method = f"{device.backend_name} {options.get('method')}"
    noise = options.get("noise_model") or device.run_args.get("noise_model")
    # Under noise, a state vector is one random trajectory.
    return ("statevector" in method or "unitary" in method) and not (noise and not noise.is_ideal())
