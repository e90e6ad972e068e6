"""Reads a Qiskit backend into a `Chip`."""

from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from pqc_embed.chips.chip import TIMING, Chip, Operation

STANDARD = get_standard_gate_name_mapping()


def _operation(target: Target, name: str) -> Operation:
    operation, own = target.operation_from_name(name), target[name]
    width = None if isinstance(operation, type) else operation.num_qubits
    uses = tuple([use and (use.error, use.duration) for use in own.values()])
    return Operation(name, width, isinstance(operation, Gate), name in STANDARD, tuple(own), uses)


def read_target(target: Target, name: str = "") -> Chip:
    # The tree device asks in every call, so the numbers are listed in the quickest way.
    lifetimes = [
        (each.t1, each.t2, each.frequency) if each else (None, None, None)
        for each in target.qubit_properties or ()
    ]
    coupling = target.build_coupling_map()
    return Chip(
        name,
        target.num_qubits,
        None if coupling is None else tuple(coupling.get_edges()),
        tuple(_operation(target, each) for each in sorted(target.operation_names)),
        tuple(lifetimes),
        tuple(getattr(target, each) for each in TIMING),
    )


def read(backend: BackendV2) -> Chip:
    return read_target(backend.target, backend.name)
