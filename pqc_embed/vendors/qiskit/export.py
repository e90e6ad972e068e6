"""Exports one tape as a Qiskit circuit. Only the angles of a dataset's row stay parameters."""

import numpy as np
from pennylane.tape import QuantumScript
from pennylane.wires import Wires
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from pqc_embed._compat.wire_labels import plain_wires
from pqc_embed._types import Reuse
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.lowering.own_operations import RY
from pqc_embed.lowering.plain_labels import with_plain_labels
from pqc_embed.transforms.qubit_reuse import reused
from pqc_embed.vendors.qiskit.chosen_backend import ChosenBackend
from pqc_embed.vendors.qiskit.conversion import Angle, angles, convert, qubit_numbers, structure
from pqc_embed.vendors.qiskit.gates import lowered
from pqc_embed.vendors.qiskit.measurements import Readout, checked
from pqc_embed.vendors.qiskit.pre_layout_rewrites import assembled


class _Column(RY):
    """A rotation by an entry of the row. Its parameter is the index of that entry."""

    name = "RY"


def as_circuit(
    tape: QuantumScript, device_wires: Wires | None, reuse: Reuse, chip: ChosenBackend | None
) -> QuantumCircuit:
    """Return the circuit, as it is sent if there is a `chip`. "auto" goes by its qubits."""
    transpiler = None if chip is None else chip.transpiler()
    tape, device_wires = with_plain_labels(tape), device_wires and plain_wires(device_wires)
    ops, row = tape.operations, ParameterVector("row")
    if ops and isinstance(first := ops[0], MixedDataset):
        if first.mapped:
            raise ValueError(
                "`to_qiskit` cannot leave the row of a `feature_map` as parameters. Export the "
                "model on one row, or the cost with encoding='indexed'."
            )
        row.resize(np.shape(first.angles)[1])
        ops = [*map(_Column, first.columns, first.wires), *ops[1:]]
    tape = QuantumScript(ops, checked(tape, device_wires))
    if reuse == "auto":
        limit = transpiler.n_qubits if transpiler else None
        reuse = limit is not None and len(tape.wires) > limit
    if reuse:
        tape, device_wires = reused(tape, wires=None, reset="shots"), None
    tape = QuantumScript(lowered(tape.operations), tape.measurements)
    if tape.batch_size:
        raise ValueError(
            f"`to_qiskit` must be given one row, got a batch of {tape.batch_size}. "
            "Call it for each row."
        )
    bases = Readout(tape).bases
    if len(bases) != 1:
        raise ValueError(
            f"`qnode` must measure in one basis, got {len(bases)} for {tape.measurements}. "
            "Export a QNode for each."
        )
    ops, measured = tape.operations + bases[0].gates, list(bases[0].names)
    values: list[Angle] = []
    for op in ops:
        values += [row[int(op.data[0])]] if isinstance(op, _Column) else angles([op], 1)[0].tolist()
    if chip is None or transpiler is None:
        wires = list(qubit_numbers(ops, measured, None))
        return assembled(convert(ops, measured, values, wires), len(wires), len(measured))
    # With its angles in place, the transpiler would merge gates that the device runs one by one.
    found = transpiler.get(
        (structure(ops), tuple(measured)), ops, measured, device_wires, delays=True
    )
    return chip.native([found.circuit.assign_parameters([values[k] for k in found.columns])])[0]
