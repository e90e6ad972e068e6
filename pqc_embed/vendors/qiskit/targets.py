"""Reads and makes the targets that Qiskit transpiles for, and chooses their gates."""

from qiskit.circuit import Gate, Measure
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from pqc_embed._compat.aer import BINDS_LATE
from pqc_embed.chips.chip import DIRECTIVES, TIMING, Chip, Operation, Qubits

STANDARD = get_standard_gate_name_mapping()
_WITHOUT_ERROR = "delay", "reset"


def _operation(target: Target, name: str) -> Operation:
    operation, own = target.operation_from_name(name), target[name]
    width = None if isinstance(operation, type) else operation.num_qubits
    uses = tuple([use and (use.error, use.duration) for use in own.values()])
    if name not in _WITHOUT_ERROR and any(use and use[0] is None for use in uses):
        stated = (use_of(target, name, place) for place in own)
        uses = tuple([use and (use.error, use.duration) for use in stated])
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


def target_of(chip: Chip, source: Target | None = None) -> Target:
    """Return a chip's target. Only the `source` that it was read from knows a custom operation."""
    found = Target(
        num_qubits=chip.n_qubits,
        qubit_properties=[QubitProperties(*each) for each in chip.lifetimes] or None,
        **dict(zip(TIMING, chip.timing, strict=True)),
    )
    for each in chip.operations:
        if source is None or each.name == "measure":
            operation = STANDARD[each.name]
        else:
            operation = source.operation_from_name(each.name)
        uses = {
            place: use and InstructionProperties(error=use[0], duration=use[1])
            for place, use in each.by_place().items()
        }
        found.add_instruction(operation, uses, name=each.name)
    return found


def use_of(target: Target, name: str, qubits: Qubits) -> InstructionProperties | None:
    """Return an operation's error and duration here. The key None states them for all qubits.

    An error that is missing, where other places have one, counts as the worst of those.
    """
    uses = target.get(name, {})
    found = uses.get(qubits, uses.get(None))
    if found is None or found.error is not None or name in _WITHOUT_ERROR:
        return found
    stated = [use.error for use in uses.values() if use and use.error and use.error < 1]
    return InstructionProperties(found.duration, max(stated, default=None))


def gate_names(
    chip: Chip, target: Target, noisy: frozenset[str], noise_basis: frozenset[str], on_aer: bool
) -> set[str]:
    """Return the operations to transpile to.

    Args:
        noisy: The operations that a user's noise model has errors for.
        noise_basis: That model's basis, which is empty without a model.
        on_aer: Whether Aer will run the circuits.
    """
    names = set(target.operation_names)
    if chip.entanglers & noise_basis and noise_basis - DIRECTIVES <= names:
        # Otherwise the transpiler might avoid the gates that have noise.
        names &= noise_basis | DIRECTIVES
    if on_aer:
        # Aer runs these only with each row bound beforehand, or not on a density matrix.
        slow = {"cswap"} | {
            name
            for name in names - BINDS_LATE
            if isinstance(gate := target.operation_from_name(name), Gate) and gate.params
        }
        if chip.entanglers & (names - slow):
            names -= slow - noisy
    return names


def unconstrained(target: Target, names: set[str]) -> Target:
    """Return the target of a backend without a coupling map, for any number of qubits."""
    found = Target(num_qubits=None)
    for name in sorted(names):
        found.add_instruction(target.operation_from_name(name), name=name)
    return found


def with_uses(target: Target, uses: dict[str, dict[Qubits, object]]) -> Target:
    """Return a target with the same qubits and timing, and only these uses of its operations."""
    found = Target(
        num_qubits=target.num_qubits,
        qubit_properties=target.qubit_properties,
        **{name: getattr(target, name) for name in TIMING},
    )
    for name, own in uses.items():
        if own:
            operation = Measure() if name == "measure" else target.operation_from_name(name)
            found.add_instruction(operation, own, name=name)
    return found
