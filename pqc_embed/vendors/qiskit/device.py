"""The PennyLane device `pqc_embed.qiskit`."""

import sys
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig, preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import ResultBatch
from pennylane.wires import Wires, WiresLike
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel

from pqc_embed import _checks
from pqc_embed._compat.credentials import is_simulated
from pqc_embed._compat.queue_lock import locked
from pqc_embed._compat.wire_labels import device_wires
from pqc_embed._hashing import digest
from pqc_embed._types import Array, Batch, Seed, Wire
from pqc_embed.chips.chip import Limits
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.gradients.guard import OurDevice, guarded_on
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.plain_labels import with_plain_labels
from pqc_embed.lowering.tapes import single_tape
from pqc_embed.vendors.qiskit import (
    contraction,
    conversion,
    job_packing,
    measurements,
)
from pqc_embed.vendors.qiskit.chosen_backend import BackendLike
from pqc_embed.vendors.qiskit.gates import NAME, is_native, lowered
from pqc_embed.vendors.qiskit.sampling import Sampling
from pqc_embed.vendors.qiskit.simulated_backend import Pub
from pqc_embed.vendors.qiskit.transpiled import Transpiled


@qml.transform
@locked
def _prepare(tape: QuantumScript, wires: Wires | None) -> Batch:
    if not tape.shots:
        raise DeviceError(
            f"`shots` must be a number on {NAME}, which samples, got None. Pass, say, shots=1000, "
            "or use pqc_embed.tree for exact results."
        )
    tape = with_plain_labels(tape)
    if wires is not None:
        preprocess.validate_device_wires(tape, wires=wires, name=NAME)
    asked = measurements.checked(tape, wires)
    tape = QuantumScript(lowered(tape.operations), asked, tape.shots, trainable_params=[])
    if not any(op.batch_size for op in tape.operations if not is_native(op)):
        return single_tape(tape)
    rows, postprocess = _prepare(split_rows(tape), wires)
    return rows, lambda results: stack_rows(postprocess(results))


@dataclass
class _Group:
    """Circuits that differ only in their angles, and so make one pub."""

    structure: Hashable
    shots: int
    measured: list[Wire]
    # Each is a circuit's gates and its number of rows.
    members: list[tuple[list[Operator], int]] = field(default_factory=list)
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


def _angles(group: _Group) -> Array:
    values = np.concatenate([conversion.angles(*member) for member in group.members])
    if not np.isfinite(values).all():
        raise ValueError(
            f"Gate parameters must be finite, got {values[~np.isfinite(values)][0]}. "
            "Check the weights and the rows."
        )
    return values


@simulator_tracking
@single_tape_support
class QiskitDevice(Device):
    """Runs all the circuits of a call as one job, or as few as the backend's limits allow.

    Args:
        wires: A number or labels. By default, whatever a circuit uses.
        shots: Deprecated by PennyLane. Set them on the QNode.
        backend: Any vendor's chip, a Runtime `Session` or `Batch`, or a `SamplerV2`. None is Aer.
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
        super().__init__(wires=device_wires(wires), shots=shots)
        self._sampling = Sampling(backend)
        seed = self._sampling.seed if seed is None else seed
        self._rng = _checks.generator(seed)

    @property
    def backend(self) -> BackendV2:
        """The backend that the circuits are transpiled for."""
        return self._sampling.backend

    @property
    def max_qubits(self) -> int:
        """The qubits that one circuit can use: a chip's, or as many as a simulator can hold.

        On a simulated chip, a circuit that is too wide for Aer must keep its clusters small.
        """
        if self._sampling.may_contract:
            return self.chip_qubits or self.dense_qubits
        return self.dense_qubits

    @property
    def dense_qubits(self) -> int:
        # A circuit of this width runs whatever its gates are.
        limits = self._sampling.transpiler().n_qubits, self._sampling.qubits_in_memory
        return min((limit for limit in limits if limit is not None), default=sys.maxsize)

    @property
    def job_ids(self) -> list[str]:
        """The ids of the jobs that this device has sent, in order."""
        return list(self._sampling.job_ids)

    @property
    def chip_qubits(self) -> int | None:
        # This ignores memory. A backend without a coupling map has None.
        transpiler = self._sampling.transpiler()
        return transpiler.n_qubits if transpiler.is_chip else None

    def runs_tree(self, layout: ChipLayout) -> bool:
        """Whether this is the chip that the tree was grown on, or one with the same couplers."""
        transpiler = self._sampling.transpiler()
        if not transpiler.is_chip:
            return False
        return layout.is_for(transpiler.name) or not transpiler.router.first_missing(layout)

    def room_for(self, layout: ChipLayout) -> int:
        return self._sampling.transpiler().room_for(layout)

    @property
    def chip_resets(self) -> bool:
        return self._sampling.transpiler().resets

    @property
    def job_limits(self) -> Limits | None:
        # Only a vendor that takes few circuits in a job has these.
        limits = job_packing.limits_of(self.backend)
        is_other = self._sampling.stand_in is not self._sampling.source
        return limits if is_other and limits.max_circuits else None

    @property
    def noise_model(self) -> NoiseModel | None:
        return self._sampling.noise_model

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        device = OurDevice(NAME, self.wires, simulates=False)
        methods = qml.gradients.param_shift, qml.gradients.hadamard_grad
        return guarded_on(device, config or ExecutionConfig(), methods)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        return qml.CompilePipeline(_prepare(wires=self.wires))

    @locked
    def contracts(self, tape: QuantumScript, n_ancillas: int) -> bool:
        """Whether a tape that is too wide for Aer will run, with room for these ancillas."""
        try:
            tapes, _ = _prepare(tape.copy(shots=1), self.wires)
            groups, _ = _grouped(list(map(measurements.Readout, tapes)))
            found = self._transpile(groups)
        except DeviceError:
            return False
        # An ancilla brings the two qubits that it is passing into its cluster.
        return all(contraction.fits(each, 3 * n_ancillas) for each in found)

    @locked
    def count_jobs(self, circuits: QuantumScriptBatch) -> tuple[int, float | None]:
        """Return how many jobs `execute` would send for preprocessed circuits, and their time."""
        groups, _ = _grouped(list(map(measurements.Readout, circuits)))
        demands, rules = self._demands(groups, self._transpile(groups)), self._sampling.rules
        jobs = job_packing.pack(demands, self.backend, rules)
        return len(jobs), job_packing.seconds_of(jobs, demands, rules)

    @locked
    def execute(
        self, circuits: QuantumScriptBatch, execution_config: ExecutionConfig | None = None
    ) -> ResultBatch:
        readouts = list(map(measurements.Readout, circuits))
        groups, places = _grouped(readouts)
        n_bits = sum(each.rows * each.shots * (len(each.measured) + 64) for each in groups)
        _checks.fits_in_memory("Holding these shots", n_bits, "Use fewer `shots` or rows.")
        angles, transpiled = list(map(_angles, groups)), self._transpile(groups)
        plan = job_packing.pack(
            self._demands(groups, transpiled), self.backend, self._sampling.rules
        )

        def pub(piece: job_packing.Piece, shots: int) -> Pub:
            circuit = transpiled[piece.group]
            values = angles[piece.group][piece.rows][:, circuit.columns]
            return Pub(circuit, np.repeat(values, len(piece.shots) // shots, axis=0), shots)

        def keyed(job: job_packing.Job) -> tuple[Hashable, list[Pub]]:
            pubs = [pub(piece, job.shots) for piece in job.pieces]
            structures = [groups[piece.group].structure for piece in job.pieces]
            return (job.shots, *structures, *(digest(each.values) for each in pubs)), pubs

        pubs = list(map(keyed, plan))
        bits = [np.empty((each.rows, each.shots, len(each.measured)), bool) for each in groups]
        for job, found in zip(plan, self._sampling.run(pubs, self._rng), strict=True):
            for (k, rows, shots), each in zip(job.pieces, found, strict=True):
                own = bits[k][rows.start : rows.stop, shots.start : shots.stop]
                own[...] = each.reshape(own.shape)
        return tuple(
            readout.result([bits[k][rows] for k, rows in own])
            for readout, own in zip(readouts, places, strict=True)
        )

    def _transpile(self, groups: list[_Group]) -> list[Transpiled]:
        transpiler, delays = self._sampling.transpiler(), is_simulated(self._sampling.source)
        transpiler.warn_of_unmet_noise()
        sizes = ((g.structure, sum(map(conversion.n_angles, g.members[0][0]))) for g in groups)
        transpiler.warn_if_slow(sizes, self.wires)
        found = [
            transpiler.get(each.structure, each.members[0][0], each.measured, self.wires, delays)
            for each in groups
        ]
        limit = self._sampling.qubits_in_memory or sys.maxsize
        for each in (each for each in found if each.n_qubits > limit):
            if not self._sampling.may_contract:
                remedy = "Apply pe.reuse_qubits, or use pqc_embed.tree."
            elif not contraction.fits(each):
                remedy = "For a wider one, use a tree with layout=backend"
                remedy += ", or reuse=True." if transpiler.resets else "."
            else:
                continue
            raise DeviceError(
                f"A circuit must have at most {limit} qubits on {self.backend.name} to fit in this "
                f"computer's memory, got {each.n_qubits}. {remedy}"
            )
        return found

    def _demands(
        self, groups: list[_Group], circuits: list[Transpiled]
    ) -> list[job_packing.Demand]:
        pairs = zip(groups, circuits, strict=True)
        return [job_packing.Demand(g.rows, g.shots, t.instructions, t.seconds) for g, t in pairs]
