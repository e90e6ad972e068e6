"""The tree device with a `backend`: the chip's circuit under the chip's noise, exactly."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from pennylane import measurements as mp
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch
from pennylane.wires import Wires
from qiskit.providers import BackendV2

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array
from pqc_embed.chips.chip import Chip
from pqc_embed.circuits.hadamard_batch import ancilla_of
from pqc_embed.frontend.tree import execution, measurements
from pqc_embed.frontend.tree.conversion import NAME
from pqc_embed.frontend.tree.measurements import Reading
from pqc_embed.gradients.linear_measurements import MARK_FIXED, no_gradient
from pqc_embed.lowering.bases import Basis, Term
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.no_derivative import gate_name
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.simulator import pauli_transfer
from pqc_embed.vendors.qiskit import conversion, gates
from pqc_embed.vendors.qiskit.contraction import Contraction, Values, Word, contraction_of, marked
from pqc_embed.vendors.qiskit.measurements import Readout, checked
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.sampling import BackendLike, ChosenBackend
from pqc_embed.vendors.qiskit.stored_backend import backend_with
from pqc_embed.vendors.qiskit.transpiling import Transpiler, transpiler_for

_COUNTED = (mp.ExpectationMP, mp.ProbabilityMP, mp.VarianceMP)
# A gate takes about this long to transpile and convert, and later this long to recognise.
_SECONDS_PER_NEW_GATE, _SECONDS_PER_GATE = 7e-4, 2e-5


@contextmanager
def _refusals_explained() -> Iterator[None]:
    try:
        yield
    except DeviceError as error:
        if f"not supported on {gates.NAME}" not in str(error):
            raise
        reason = f"With a `backend`, {NAME} runs only what that device would send."
        raise DeviceError(f"{error} {reason}") from None


def _reading(term: Term, tape: QuantumScript) -> Reading:
    """Return how a term follows from the Z components of its wires, once they are in its basis."""
    if isinstance(term, PauliWord):
        ends = tuple((wire, (3,)) for wire in term)
        return Reading((), [ends], 1, lambda v: v[..., 0], lambda c: c[..., None])
    if not isinstance(term, _COUNTED):
        raise DeviceError(
            f"The measurement {term} is not supported without shots on {NAME}. Give it shots."
        )
    return measurements.by_outcomes(term, tape)


def _values(ops: Sequence[Operator], columns: Array, n_rows: int) -> Values:
    """Return the operations' angles, as the parameters of their transpiled circuit."""
    blocks = [
        to_numpy(op.data[0]).real.reshape(-1, n) for op in ops if (n := conversion.n_angles(op))
    ]
    first = np.concatenate([np.zeros(0), *(block[0] for block in blocks)])
    varies = np.repeat([len(b) > 1 for b in blocks], [b.shape[1] for b in blocks]).astype(bool)
    batches = [block for block in blocks if len(block) > 1]
    rows = batches[0] if len(batches) == 1 else np.hstack([np.zeros((n_rows, 0)), *batches])
    if not (np.isfinite(first).all() and np.isfinite(rows).all()):
        raise ValueError(
            "Gate parameters must be finite, got NaN or infinity. Check the weights and the rows."
        )
    # The transpiler drops the angles that have no effect, such as that of a global phase.
    is_used = marked(columns, len(varies))[varies]
    rows = rows if is_used.all() else rows[:, is_used]
    return Values(first[columns], np.flatnonzero(varies[columns]), rows)


class _Circuit(NamedTuple):
    """A tape's circuit for one basis, and the terms that are read from it."""

    contraction: Contraction
    values: Values
    columns: Array  # This gives each parameter's place among the operations' angles.
    basis: Basis

    def words(self, readings: Sequence[Reading]) -> tuple[Word, ...]:
        bit = {wire: k for k, wire in enumerate(self.basis.names)}
        return tuple(tuple((bit[w], keep) for w, keep in each.ends[0]) for each in readings)

    def exact(self, readings: Sequence[Reading]) -> list[Array]:
        found = self.contraction.expectations(self.words(readings), self.values)
        parts = np.split(found, np.cumsum([each.size for each in readings])[:-1], axis=1)
        return [each.finish(part) for each, part in zip(readings, parts, strict=True)]

    def counted(self, readings: Sequence[Reading], frequencies: Array) -> list[Array]:
        """Return the terms as the shots estimate them, given how often each outcome came."""
        n_bits = len(self.basis.names)
        moments = pauli_transfer.walsh(frequencies) * 2**n_bits
        found = []
        for word, reading in zip(self.words(readings), readings, strict=True):
            index = np.zeros(1, int)
            for bit, keep in word:
                index = np.add.outer(index, np.array(keep) // 3 << n_bits - 1 - bit).ravel()
            found.append(reading.finish(moments[:, index]))
        return found

    def bits(self, shots: int, rng: np.random.Generator) -> Array:
        n_bits, rows = len(self.basis.names), self.contraction.probabilities(self.values)
        _checks.fits_in_memory("Sampling", 32 * len(rows) * shots * n_bits, "Use fewer shots.")
        outcomes = np.array([rng.choice(len(row), shots, p=row) for row in rows])
        return outcomes[..., None] >> np.arange(n_bits)[::-1] & 1


def _needs_loop(tape: QuantumScript) -> bool:
    return any(op.batch_size for op in tape.operations if not gates.is_native(op))


def _warn_if_slow(tapes: Sequence[QuantumScript]) -> None:
    """A Hadamard test has a structure for each circuit. Parameter-shift has the same for all."""
    n_gates = sum(len(tape.operations) for tape in tapes)
    is_test = bool(tapes) and ancilla_of(tapes[0].operations) is not None
    _checks.warn_if_slow(
        f"This call on {NAME}",
        n_gates * (_SECONDS_PER_NEW_GATE if is_test else _SECONDS_PER_GATE),
        lambda: "For a gradient without shots, diff_method='best' takes one pass.",
    )


class ExactChip:
    """Runs tapes for the tree device. It reads the backend's calibration anew for each batch."""

    is_native = staticmethod(gates.is_native)

    def __init__(self, backend: BackendLike | Chip, wires: Wires | None) -> None:
        self._given = backend if isinstance(backend, Chip) else ChosenBackend(backend)
        self._wires = wires
        # A gradient belongs to the calibration under which its value was found.
        self._of_latest_value: tuple[Transpiler, NoiseMatrices] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_of_latest_value": None}

    @property
    def backend(self) -> BackendV2:
        return backend_with(self._given) if isinstance(self._given, Chip) else self._given.backend

    @property
    def n_qubits(self) -> int | None:
        """The qubits that live couplers join, or None for a backend without a coupling map."""
        transpiler, _ = self._as_it_is_now()
        return transpiler.n_qubits if transpiler.is_chip else None

    def _as_it_is_now(self) -> tuple[Transpiler, NoiseMatrices]:
        backend = self.backend
        model = self._given.noise_model if isinstance(self._given, ChosenBackend) else None
        return transpiler_for(backend, model), NoiseMatrices.of(backend, model)

    def _circuits(
        self, ops: list[Operator], readout: Readout, chip: tuple[Transpiler, NoiseMatrices]
    ) -> Iterator[_Circuit]:
        transpiler, noise = chip
        for basis in readout.bases:
            own, measured = ops + basis.gates, list(basis.names)
            structure = conversion.structure(own), tuple(measured)
            found = transpiler.get(structure, own, measured, self._wires, delays=True)
            columns = np.array(found.columns, int)
            values = _values(own, columns, readout.tape.batch_size or 1)
            # A transpiler serves one calibration, and so its circuits stand for that.
            yield _Circuit(contraction_of(found.circuit, noise, None), values, columns, basis)

    def _run(
        self, tape: QuantumScript, rng: np.random.Generator, chip: tuple[Transpiler, NoiseMatrices]
    ) -> Result:
        if _needs_loop(tape):
            return stack_rows([self._run(row, rng, chip) for row in split_rows(tape)])
        readout = Readout(tape.copy(measurements=checked(tape, self._wires)))
        circuits = list(self._circuits(gates.lowered(tape.operations), readout, chip))
        if tape.shots and not all(isinstance(each, _COUNTED) for each in tape.measurements):
            return readout.result([each.bits(tape.shots.total_shots, rng) for each in circuits])
        readings = [[_reading(term, tape) for term in each.basis.terms] for each in circuits]
        pairs = list(zip(circuits, readings, strict=True))
        if not tape.shots:
            return readout.combined([circuit.exact(own) for circuit, own in pairs])
        chances = [each.contraction.probabilities(each.values) for each in circuits]
        copies = tuple(
            readout.combined(
                [
                    circuit.counted(own, rng.multinomial(shots, p) / shots)
                    for (circuit, own), p in zip(pairs, chances, strict=True)
                ]
            )
            for shots in tape.shots
        )
        return copies if tape.shots.has_partitioned_shots else copies[0]

    @locked
    def execute(self, tapes: Sequence[QuantumScript], rng: np.random.Generator) -> ResultBatch:
        chip = self._of_latest_value = self._as_it_is_now()
        chip[0].warn_of_unmet_noise()
        _warn_if_slow(tapes)
        with _refusals_explained():
            return tuple(self._run(tape, rng, chip) for tape in tapes)

    def _gradients(
        self, tape: QuantumScript, cotangents: list[Array], chip: tuple[Transpiler, NoiseMatrices]
    ) -> list[Array]:
        """Return the gradient for each trainable parameter, given one cotangent per measurement."""
        trainable = [tape.par_info[index] for index in tape.trainable_params]
        if _needs_loop(tape):
            rows = enumerate(split_rows(tape))
            found = [self._gradients(row, [c[k] for c in cotangents], chip) for k, row in rows]
            return [
                np.array(parts) if info["op"].batch_size else np.sum(parts, axis=0)
                for info, parts in zip(trainable, zip(*found, strict=True), strict=True)
            ]
        for info in trainable:
            if info["op_idx"] >= len(tape.operations) or not gates.is_native(info["op"]):
                raise no_gradient(f"by a parameter of {gate_name(info['op'])}", NAME, MARK_FIXED)
        lowered = [gates.lowered([op]) for op in tape.operations]
        starts = np.cumsum([0, *(sum(map(conversion.n_angles, parts)) for parts in lowered)])
        places = [np.arange(*starts[info["op_idx"] :][:2]) for info in trainable]
        readout = Readout(tape.copy(measurements=checked(tape, self._wires)))
        n_rows, is_batched = tape.batch_size or 1, any(i["op"].batch_size for i in trainable)
        total, by_row = np.zeros(starts[-1]), np.zeros((n_rows * is_batched, starts[-1]))
        circuits = self._circuits([op for parts in lowered for op in parts], readout, chip)
        by_term = readout.cotangents([c if tape.batch_size else c[None] for c in cotangents])
        for circuit, own in zip(circuits, by_term, strict=True):
            readings = [_reading(term, tape) for term in circuit.basis.terms]
            d_outputs = np.hstack([r.transpose(c) for r, c in zip(readings, own, strict=True)])
            # The gates that change the basis may have angles too, which come after the tape's own.
            n_angles = max(len(total), 1 + circuit.columns.max(initial=0))
            wanted = np.flatnonzero(marked(np.concatenate(places), n_angles)[circuit.columns])
            d_total, d_rows = circuit.contraction.gradients(
                circuit.words(readings), circuit.values, d_outputs, wanted
            )
            total[circuit.columns[wanted]] += d_total[wanted]
            if len(d_rows):
                by_row[:, circuit.columns[wanted]] += d_rows[:, wanted]
        results = []
        for info, place in zip(trainable, places, strict=True):
            # A batch of one row is among the shared parameters.
            slopes = by_row[:, place] if info["op"].batch_size and n_rows > 1 else total[place]
            results.append(slopes.reshape(np.shape(info["op"].data[0])))
        return results

    @locked
    def vjp(self, tape: QuantumScript, cotangent: Result) -> tuple[Array, ...]:
        gradients = partial(self._gradients, chip=self._of_latest_value or self._as_it_is_now())
        return execution.vjp_from(gradients, tape, cotangent)
