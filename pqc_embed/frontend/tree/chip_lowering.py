"""Lowers a tape to the circuits that "pqc_embed.qiskit" would send, under the chip's noise.

That is one circuit for each basis, so the tape is also read as that device reads it.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, chain, islice
from typing import NamedTuple, Self

import numpy as np
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript
from pennylane.typing import Result
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.circuits.hadamard_batch import ancilla_of
from pqc_embed.frontend.tree import measurements
from pqc_embed.frontend.tree.conversion import NAME
from pqc_embed.frontend.tree.jobs import Group, Job, compiled
from pqc_embed.frontend.tree.measurements import COUNTED, Reading, Readings
from pqc_embed.lowering.bases import Basis, Term
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.simulator import pauli_transfer
from pqc_embed.simulator.program import Piece, Program
from pqc_embed.vendors.qiskit import gates
from pqc_embed.vendors.qiskit.conversion import n_angles
from pqc_embed.vendors.qiskit.exact_chip import Calibrated
from pqc_embed.vendors.qiskit.measurements import Readout, checked

# A gate takes about this long to transpile and convert, and later this long to recognise.
_SECONDS_PER_NEW_GATE, _SECONDS_PER_GATE = 8e-5, 2e-5
_NO_ROOM = (
    "On a chip, each SWAP joins the clusters of its qubits. Use a tree with layout=backend, and a "
    "feature map, if any, that couples no qubits."
)


def _reading(term: Term, tape: QuantumScript) -> Reading:
    """Return how a term follows from the Z components of its wires, once they are in its basis."""
    if isinstance(term, PauliWord):
        ends = tuple((wire, (3,)) for wire in term)
        return Reading((), [ends], 1, lambda v: v[..., 0], lambda c: c[..., None])
    if not isinstance(term, COUNTED):
        raise DeviceError(
            f"The measurement {term} is not supported without shots on {NAME}. Give it shots."
        )
    return measurements.by_outcomes(term, tape)


def _counted(basis: Basis, tape: QuantumScript, frequencies: Array) -> list[Array]:
    """Return the terms as the shots estimate them, given how often each outcome came."""
    moments, found = pauli_transfer.walsh(frequencies) * 2 ** len(basis.names), []
    bit = {wire: k for k, wire in enumerate(reversed(basis.names))}
    for reading in (_reading(term, tape) for term in basis.terms):
        index = np.zeros(1, int)
        for wire, keep in reading.ends[0]:
            index = np.add.outer(index, np.array(keep) // 3 << bit[wire]).ravel()
        found.append(reading.result(moments[:, index]))
    return found


def _exact(readout: Readout, parts: list[Result]) -> Result:
    rows = iter(parts if readout.tape.batch_size else [np.asarray(each)[None] for each in parts])
    return readout.combined([list(islice(rows, len(basis.terms))) for basis in readout.bases])


def _sampled(readout: Readout, rng: np.random.Generator, parts: list[Result]) -> Result:
    tape, chances = readout.tape, list(map(np.atleast_2d, parts))
    if not all(isinstance(each, COUNTED) for each in tape.measurements):
        return readout.result([measurements.bits(p, tape.shots.total_shots, rng) for p in chances])
    pairs = list(zip(readout.bases, chances, strict=True))
    copies = tuple(
        readout.combined([_counted(basis, tape, rng.multinomial(n, p) / n) for basis, p in pairs])
        for n in tape.shots
    )
    return copies if tape.shots.has_partitioned_shots else copies[0]


def _angles(op: Operator) -> Array:
    values = to_numpy(op.data[0]).real
    return values.reshape(-1, n_angles(op)) if op.batch_size else values.reshape(-1)


class _Lowered(NamedTuple):
    gates: list[Operator]
    angles: list[Array]

    @classmethod
    def of(cls, op: Operator) -> Self:
        parts = gates.lowered([op])
        return cls(parts, [_angles(each) for each in parts if n_angles(each)])


class ChipLowering:
    is_native = staticmethod(gates.is_native)

    def __init__(self, chip: Calibrated, rng: np.random.Generator) -> None:
        self._chip, self._rng = chip, rng

    def warn(self, tapes: Sequence[QuantumScript]) -> None:
        """Warn of noise that meets no gate, and of tapes that will take long."""
        self._chip.transpiler.warn_of_unmet_noise()
        n_gates = sum(len(tape.operations) for tape in tapes)
        # A Hadamard test has a structure for each circuit. Parameter-shift has the same for all.
        is_test = bool(tapes) and ancilla_of(tapes[0].operations) is not None
        _checks.warn_if_slow(
            f"This call on {NAME}",
            n_gates * (_SECONDS_PER_NEW_GATE if is_test else _SECONDS_PER_GATE),
            lambda: "For a gradient without shots, diff_method='best' takes one pass.",
        )

    def needs_loop(self, tape: QuantumScript) -> bool:
        return any(op.batch_size for op in tape.operations if not gates.is_native(op))

    def groups(self, tapes: Sequence[QuantumScript]) -> Iterator[Group]:
        try:
            # The circuits of a gradient share most of their gates.
            distinct = {id(op): op for tape in tapes for op in tape.operations}
            known = {key: _Lowered.of(op) for key, op in distinct.items()}
            for tape in tapes:
                yield self._group(tape, [known[id(op)] for op in tape.operations])
        except DeviceError as error:
            if f"not supported on {gates.NAME}" not in str(error):
                raise
            reason = f"With a `backend`, {NAME} runs only what that device would send."
            raise DeviceError(f"{error} {reason}") from None

    def _group(self, tape: QuantumScript, operations: list[_Lowered]) -> Group:
        readout = Readout(tape.copy(measurements=checked(tape, self._chip.wires)))
        lowered, angles = [op.gates for op in operations], [op.angles for op in operations]
        last = [
            n - 1 if own else None
            for n, own in zip(accumulate(map(len, angles)), angles, strict=True)
        ]
        ops, jobs, parts = list(chain(*lowered)), [], []
        for basis in readout.bases:
            if tape.shots:
                own = [measurements.chances(Wires(list(basis.names)))]
            else:
                own = [_reading(term, tape) for term in basis.terms]
            own_angles = [*chain(*angles), *(_angles(op) for op in basis.gates if n_angles(op))]
            listing = self._chip.listing(ops + basis.gates, list(basis.names))
            program = Program(
                inputs=tuple([(each.shape[-1], each.ndim > 1) for each in own_angles]),
                operations=((Piece(listing, tuple(basis.names), range(len(own_angles))),),),
                requests=tuple(((0,), reading.ends[0]) for reading in own),
            )
            jobs.append(Job(compiled(program, _NO_ROOM), own_angles, tape, lambda _, k: last[k]))
            parts += own
        if not all(np.isfinite(each).all() for job in jobs for each in job.inputs[:2]):
            raise ValueError(
                "Gate parameters must be finite, got NaN or infinity. Check the weights and the "
                "rows."
            )
        combine = partial(_sampled, readout, self._rng) if tape.shots else partial(_exact, readout)
        readings = Readings(parts, combine, lambda own: list(chain(*readout.cotangents(own))))
        return Group([tape], [readings], jobs)
