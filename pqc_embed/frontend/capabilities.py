"""What each device can do. This table is the only place that knows a device by its name."""

from dataclasses import dataclass, replace
from typing import Literal

import pennylane as qml
from pennylane.devices import Device
from pennylane.exceptions import DecompositionUndefinedError, DeviceError

from pqc_embed import _checks
from pqc_embed._compat.braket import is_plugins, plugins_program_set
from pqc_embed._compat.device_seeds import Seeding
from pqc_embed._compat.plugins import follows_one_trajectory, returns_state
from pqc_embed._types import DeviceLike
from pqc_embed.chips.chip import FEWER_FEATURES, Chip
from pqc_embed.lowering.device_workarounds import unsupported_by_lightning
from pqc_embed.lowering.walker import Replacement
from pqc_embed.vendors.readers import is_chip

TREE, QISKIT = "pqc_embed.tree", "pqc_embed.qiskit"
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
        seconds_per_entry: About how long a gate takes for each entry of the state. 0 if unknown.
        channels: Whether it runs them. None until the device has been asked.
        reset: How it resets a qubit: by a "channel", which is exact, or in single "shots".
        exact: Whether it gives exact results when it is given no shots.
        samples: Whether it takes shots.
        exact_state: Whether it comes with PennyLane, and can give the exact state of any few wires.
        takes_dataset: Whether it averages a `MixedDataset` itself, and takes any batch of rows.
        any_wires: Whether it can be made without its wires.
        seeding: The way in which it takes a seed, or None if we cannot seed it.
        roots: Whether it takes roots of probabilities, whose gradient at 0 is NaN.
        gets_wrong: The replacements for gates that it accepts and then gets wrong.
        reads_words: Whether it samples any observable as its Pauli words, as a chip does.
        mixes_rows: Whether it gets batched rotations wrong on a wide state under autograd.
        needs_backend: Whether its bare name is of no use.
        exact_backend: The backend to ask for when there are no shots.
        jobs: If it sends jobs that are waited and paid for: one per "batch" or per "circuit".
        circuits_per_job: How many circuits of equal shots share what would be a job for each.
        min_shots: The fewest shots of a circuit, if its jobs hold few circuits. Otherwise 0.
        price: That of a shot, if its chip lists one.
        max_qubits: The most that its backend has, whatever their labels.
        chip_qubits: The same if it is a chip, with a coupling map, whatever this computer's memory.
        dense_qubits: The most that it runs whatever the gates. A wider circuit must be contracted.
    """

    name: str = ""
    state_base: int = 0
    seconds_per_entry: float = 0
    channels: bool | None = None
    reset: Literal["channel", "shots"] | None = None
    exact: bool = True
    samples: bool = True
    exact_state: bool = False
    takes_dataset: bool = False
    any_wires: bool = False
    seeding: Seeding = None
    roots: bool = False
    gets_wrong: tuple[Replacement, ...] = ()
    reads_words: bool = False
    mixes_rows: bool = False
    needs_backend: bool = False
    exact_backend: str | None = None
    jobs: Literal["batch", "circuit"] | None = None
    circuits_per_job: int = 1
    min_shots: int = 0
    price: float | None = None
    max_qubits: int | None = None
    chip_qubits: int | None = None
    dense_qubits: int | None = None

    @property
    def is_known(self) -> bool:
        return self.name in KNOWN

    def resets(self, shots: int | None) -> bool:
        return self.reset == "channel" or (self.reset == "shots" and bool(shots))

    @property
    def no_reset(self) -> str:
        if self.chip_qubits and not self.reset:
            return f"this chip has no reset. {FEWER_FEATURES}"
        return f"{self.name} cannot reset{' without shots' if self.reset else ''}. {RESETTING}"

    def state_bytes(self, n_wires: int) -> int:
        return 16 * self.state_base**n_wires

    def holds(self, n_wires: int) -> bool:
        n_bytes = (1 + _WORKING_COPIES) * self.state_bytes(n_wires)
        return n_bytes < 2**26 or n_bytes <= _checks.available_memory()

    def check_memory(
        self, n_wires: int, n_states: int = 1, remedy: str = "Use fewer qubits."
    ) -> None:
        n_bytes = (n_states + _WORKING_COPIES) * self.state_bytes(n_wires)
        _checks.fits_in_memory(f"Simulating {n_wires} qubits on {self.name}", n_bytes, remedy)


KNOWN = {
    each.name: each
    for each in [
        Capabilities(
            TREE,
            channels=True,
            reset="channel",
            takes_dataset=True,
            any_wires=True,
            seeding="generator",
        ),
        Capabilities(
            QISKIT,
            channels=False,
            reset="shots",
            exact=False,
            any_wires=True,
            seeding="generator",
            reads_words=True,
            jobs="batch",
        ),
        Capabilities(
            "default.qubit",
            exact_state=True,
            state_base=2,
            seconds_per_entry=6e-9,
            channels=False,
            reset="shots",
            any_wires=True,
            seeding="key",
            mixes_rows=True,
        ),
        Capabilities(
            "default.mixed",
            exact_state=True,
            state_base=4,
            seconds_per_entry=2e-8,
            channels=True,
            reset="channel",
            any_wires=True,
            seeding="key",
            roots=True,
        ),
        Capabilities(
            "lightning.qubit",
            exact_state=True,
            state_base=2,
            seconds_per_entry=1e-9,
            channels=False,
            reset="shots",
            any_wires=True,
            seeding="generator",
            gets_wrong=(unsupported_by_lightning,),
        ),
        Capabilities("reference.qubit", state_base=2, seeding="generator"),
        Capabilities("default.clifford", seeding="generator"),
        Capabilities("null.qubit", channels=True, reset="channel", any_wires=True),
        Capabilities(
            "qiskit.aer", state_base=2, seeding="qiskit", exact_backend="aer_simulator_statevector"
        ),
        Capabilities("qiskit.basicsim", seeding="qiskit"),
        Capabilities("qiskit.remote", seeding="qiskit", needs_backend=True, jobs="circuit"),
        Capabilities("braket.aws.qubit", jobs="circuit"),
        Capabilities("cirq.simulator", state_base=2, seeding="cirq"),
        Capabilities("cirq.mixedsimulator", state_base=4),
        Capabilities("cirq.qsim", state_base=2),
        Capabilities("qulacs.simulator", state_base=2),
        *(
            Capabilities(f"lightning.{name}", state_base=2, gets_wrong=(unsupported_by_lightning,))
            for name in ("kokkos", "gpu", "amdgpu")
        ),
        # These hold a tensor network, whose size does not follow from the number of qubits.
        Capabilities("default.tensor", samples=False),
        Capabilities("lightning.tensor"),
    ]
}
# With a backend, the tree device runs what the Qiskit device would send, but has exact results.
_TREE_ON_BACKEND = Capabilities(
    TREE, channels=False, reset="channel", any_wires=True, seeding="generator", reads_words=True
)
# These come with the package and are exact, so a stored model can be checked on them anywhere.
EXACT_SIMULATORS = (TREE, *(name for name, each in KNOWN.items() if each.exact_state))
_IDEAL_SIMULATORS = ("default.qubit", "default.mixed", "lightning.qubit", "reference.qubit")


def is_ideal_simulator(device: DeviceLike) -> bool:
    """Whether this is one of PennyLane's own simulators, with no noise or transform of its own."""
    name = lookup(device).name
    if name not in _IDEAL_SIMULATORS or isinstance(device, str):
        return name in _IDEAL_SIMULATORS
    is_plain = type(device) is type(qml.device(name, wires=1))
    is_markov_chain = device.setup_execution_config().device_options.get("mcmc")
    return is_plain and not is_markov_chain and not getattr(device, "readout_err", None)


def is_backend(device: DeviceLike) -> bool:
    """Whether `device` is a vendor's chip, sampler or session, for our device to run."""
    return (
        (is_chip(device) and not isinstance(device, Chip))
        or _checks.is_of_class(device, "qiskit.primitives", "BaseSamplerV2")
        or _checks.is_of_class(device, "qiskit_ibm_runtime", "Session")
    )


def needs_shots(device: DeviceLike) -> bool:
    return not lookup(device).exact


def lookup(device: DeviceLike) -> Capabilities:
    """Return the table's row for a device, its name or a backend, without asking the device."""
    if is_backend(device):
        return KNOWN[QISKIT]
    name = str(getattr(device, "short_name", None) or getattr(device, "name", device))
    if isinstance(device, Chip) or (name == TREE and getattr(device, "backend", None)):
        return _TREE_ON_BACKEND
    return KNOWN.get(name) or Capabilities(name)


def capabilities_of(device: Device) -> Capabilities:
    """Return the device's row of the table, completed by what the object itself tells."""
    capabilities = lookup(device)
    if capabilities.jobs == "batch":
        names = "max_qubits", "chip_qubits", "dense_qubits"
        capabilities = replace(capabilities, **{name: getattr(device, name) for name in names})
        if limits := device.job_limits:
            capabilities = replace(capabilities, min_shots=limits.min_shots, price=limits.price)
    if capabilities.jobs == "circuit" and is_plugins(device):
        size = plugins_program_set(device)
        capabilities = replace(capabilities, circuits_per_job=size, min_shots=int(size > 1))
    if capabilities is _TREE_ON_BACKEND:
        n_qubits = device.chip_qubits
        capabilities = replace(capabilities, max_qubits=n_qubits, chip_qubits=n_qubits)
    if capabilities.chip_qubits and not device.chip_resets:
        capabilities = replace(capabilities, reset=None)
    if capabilities.channels is None:
        capabilities = replace(capabilities, channels=_runs_channels(device))
    if capabilities.seeding == "qiskit":
        capabilities = replace(capabilities, exact=_has_exact_backend(device))
    if not capabilities.is_known and returns_state(device):
        capabilities = replace(capabilities, state_base=2)
    if follows_one_trajectory(device):
        capabilities = replace(capabilities, exact=False)
    return capabilities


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
