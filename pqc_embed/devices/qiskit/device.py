"""The PennyLane device."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig, preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError
from pennylane.math import Interface
from pennylane.operation import Operator
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import ResultBatch
from pennylane.wires import Wires, WiresLike
from qiskit.providers import BackendV2

from pqc_embed import _checks
from pqc_embed._threads import locked
from pqc_embed._types import Batch, Seed, Wire
from pqc_embed.devices.qiskit import conversion, jobs, measurements, simulators
from pqc_embed.devices.qiskit.derivatives import EXACT_RULES, guarded
from pqc_embed.devices.qiskit.gates import NAME, is_native, lowered
from pqc_embed.devices.qiskit.sampling import BackendLike, Pub, Sampling
from pqc_embed.devices.qiskit.transpiling import Transpiler
from pqc_embed.rewriting.batches import split_rows, stack_rows


@qml.transform
@locked
def _prepare(tape: QuantumScript, wires: Wires | None) -> Batch:
    if not tape.shots:
        raise DeviceError(
            f"`shots` must be a number on {NAME}, which samples, got None. Pass, say, shots=1000, "
            "or use pqc_embed.tree for exact results."
        )
    if wires is not None:
        preprocess.validate_device_wires(tape, wires=wires, name=NAME)
    asked = measurements.checked(tape, wires)
    tape = QuantumScript(lowered(tape.operations), asked, tape.shots, trainable_params=[])
    if not any(op.batch_size for op in tape.operations if not is_native(op)):
        return [tape], itemgetter(0)
    rows, join = _prepare(split_rows(tape), wires)
    return rows, lambda results: stack_rows(join(results))


@dataclass
class _Group:
    """Circuits that differ only in their angles, and so make one pub."""

    structure: Hashable
    shots: int
    measured: list[Wire]
    members: list[tuple[list[Operator], int]] = field(default_factory=list)  # With their rows.
    rows: int = 0


def _grouped(
    readouts: list[measurements.Readout],
) -> tuple[list[_Group], list[list[tuple[int, slice]]]]:
    """Return the groups, and for each basis of each tape its group and its rows there."""
    groups: list[_Group] = []
    index: dict[Hashable, int] = {}
    places: list[list[tuple[int, slice]]] = []
    for readout in readouts:
        tape = readout.tape
        shots, rows = tape.shots.total_shots, tape.batch_size or 1
        places.append([])
        for basis in readout.bases:
            ops = tape.operations + basis.gates
            structure = conversion.structure(ops), tuple(basis.names)
            if (k := index.setdefault((structure, shots), len(groups))) == len(groups):
                groups.append(_Group(structure, shots, list(basis.names)))
            places[-1].append((k, slice(groups[k].rows, groups[k].rows + rows)))
            groups[k].members.append((ops, rows))
            groups[k].rows += rows
    return groups, places


@simulator_tracking
@single_tape_support
class QiskitDevice(Device):
    """Runs all the circuits of a call as one job of a Qiskit sampler.

    Args:
        wires: A number or labels. By default, whatever a circuit uses.
        shots: Deprecated by PennyLane. Set them on the QNode.
        backend: A `BackendV2`, a Runtime `Session` or `Batch`, or a `SamplerV2`. None is Aer.
        seed: Seeds the shots of a simulated backend. Each job has fresh shot noise.

    >>> @qml.qnode(qml.device("pqc_embed.qiskit", seed=0), shots=100)
    ... def flip():
    ...     qml.X("a")
    ...     return qml.probs(["a", "b"])
    >>> flip()
    array([0., 0., 1., 0.])
    """

    name = NAME

    def __init__(
        self,
        wires: WiresLike | None = None,
        shots: int | None = None,
        *,
        backend: BackendLike = None,
        seed: Seed = None,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        self._sampling = Sampling(backend)
        self._transpiler = Transpiler(self.backend)
        seed = self._sampling.seed if seed is None else seed
        self._rng, self._seeded = _checks.generator(seed), seed is not None

    @property
    def backend(self) -> BackendV2:
        """The backend that the circuits are transpiled for."""
        return self._sampling.backend

    @property
    def max_qubits(self) -> int:
        """The backend's qubits. Of a simulated one, no more than fit in memory."""
        return simulators.max_qubits(self.backend)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        if config.gradient_method in EXACT_RULES:
            method = guarded(config.gradient_method, config.derivative_order == 1, self.wires)
            config = replace(config, gradient_method=method)
        # PennyLane's conversion would copy each gate of each circuit.
        return replace(config, convert_to_numpy=config.interface == Interface.JAX_JIT)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        return qml.CompilePipeline(_prepare(wires=self.wires))

    @locked
    def count_jobs(self, circuits: QuantumScriptBatch) -> int:
        """Return how many jobs `execute` would send for these preprocessed circuits."""
        groups, _ = _grouped(list(map(measurements.Readout, circuits)))
        return len(jobs.pack([(group.rows, group.shots) for group in groups], self.backend))

    @locked
    def execute(
        self, circuits: QuantumScriptBatch, execution_config: ExecutionConfig | None = None
    ) -> ResultBatch:
        readouts = list(map(measurements.Readout, circuits))
        groups, places = _grouped(readouts)
        whole = list(map(self._pub, groups))
        bits = [np.empty((each.rows, each.shots, len(each.measured)), bool) for each in groups]
        for job in jobs.pack([(group.rows, group.shots) for group in groups], self.backend):
            pubs = [Pub(whole[k].circuit, whole[k].values[rows], len(n)) for k, rows, n in job]
            found = self._sampling.run(pubs, self._rng, self._seeded)
            for (k, rows, shots), each in zip(job, found, strict=True):
                bits[k][rows.start : rows.stop, shots.start : shots.stop] = each
        return tuple(
            readout.result([bits[k][rows] for k, rows in own])
            for readout, own in zip(readouts, places, strict=True)
        )

    def _pub(self, group: _Group) -> Pub:
        values = np.concatenate([conversion.angles(*member) for member in group.members])
        if not np.isfinite(values).all():
            raise ValueError(
                f"Gate parameters must be finite, got {values[~np.isfinite(values)][0]}. "
                "Check the weights and the rows."
            )
        ops, _ = group.members[0]
        circuit, columns = self._transpiler.get(group.structure, ops, group.measured)
        return Pub(circuit, values[:, columns], group.shots)
