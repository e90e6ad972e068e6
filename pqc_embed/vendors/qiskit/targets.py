"""What a backend can run today: its gates, on the qubits and couplers that are alive."""

from collections.abc import Hashable

import rustworkx as rx
from qiskit.circuit import Gate, Measure
from qiskit.transpiler import InstructionProperties, Target

from pqc_embed._compat.aer import BINDS_LATE
from pqc_embed.chips.calibration import TIMING

Qubits = tuple[int, ...]
_DIRECTIVES = frozenset({"measure", "reset", "delay"})


def calibration(target: Target) -> Hashable:
    """Return all that a refresh of the target could change."""
    # The tree device asks in every call, so the numbers are listed in the quickest way.
    by_name = [(name, target[name]) for name in sorted(target.operation_names)]
    uses = tuple(
        (name, *own, *[use and (use.error, use.duration) for use in own.values()])
        for name, own in by_name
    )
    lifetimes = tuple([each and (each.t1, each.t2) for each in target.qubit_properties or ()])
    coupling = target.build_coupling_map()
    return target.num_qubits, target.dt, uses, lifetimes, coupling and tuple(coupling.get_edges())


def use_of(target: Target, name: str, qubits: Qubits) -> InstructionProperties | None:
    """Return an operation's error and duration here. The key None states them for all qubits."""
    uses = target.get(name, {})
    return uses.get(qubits, uses.get(None))


def _width(target: Target, name: str) -> int | None:
    """Return how many qubits an operation takes, or None if it takes any number."""
    operation = target.operation_from_name(name)
    return None if isinstance(operation, type) else operation.num_qubits


def entanglers(target: Target) -> set[str]:
    return {name for name in target.operation_names if _width(target, name) == 2}


def unitary_gates(target: Target) -> set[str]:
    names = target.operation_names
    return {name for name in names if isinstance(target.operation_from_name(name), Gate)}


def gate_names(
    target: Target, noisy: frozenset[str], noise_basis: frozenset[str], on_aer: bool
) -> set[str]:
    """Return the operations to transpile to.

    Args:
        noisy: The operations that a user's noise model has errors for.
        noise_basis: That model's basis, which is empty without a model.
        on_aer: Whether Aer will run the circuits.
    """
    names = set(target.operation_names)
    if entanglers(target) & noise_basis and noise_basis - _DIRECTIVES <= names:
        # Otherwise the transpiler might avoid the gates that have noise.
        names &= noise_basis | _DIRECTIVES
    if on_aer:
        # Aer runs these only with each row bound beforehand, or not on a density matrix.
        slow = {"cswap"} | {
            name
            for name in names - BINDS_LATE
            if isinstance(gate := target.operation_from_name(name), Gate) and gate.params
        }
        if entanglers(target) & (names - slow):
            names -= slow - noisy
    if target.build_coupling_map() is not None and entanglers(target) & names - {"rzz"}:
        names -= {"rzz"}  # IBM's rzz takes only angles in [0, pi/2], and ours are not known yet.
    return names


def unconstrained(target: Target, names: set[str]) -> Target:
    """Return the target of a backend without a coupling map, for any number of qubits."""
    found = Target(num_qubits=None)
    for name in sorted(names):
        found.add_instruction(target.operation_from_name(name), name=name)
    return found


def _is_dead(use: object) -> bool:
    return (getattr(use, "error", None) or 0) >= 1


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


def live_part(target: Target, names: set[str]) -> Target:
    """Return a chip's target without its dead qubits and couplers.

    A provider may leave those in, with an error of 1, and the transpiler would use them.
    """
    everywhere: dict[int | None, list[Qubits]] = {
        1: [(qubit,) for qubit in range(target.num_qubits)],
        2: list(target.build_coupling_map().get_edges()),
    }
    uses = {
        name: {
            qubits: use_of(target, name, qubits)
            for qubits in (everywhere[width] if None in target[name] else target[name])
        }
        for name in sorted(names)
        if (width := _width(target, name)) in everywhere
    }
    # Some old calibrations list no measurement, although every qubit can be measured.
    uses.setdefault("measure", dict.fromkeys(everywhere[1]))
    needed = unitary_gates(target) | {"measure"}
    dead = {
        frozenset(qubits)
        for name, own in uses.items()
        for qubits, use in own.items()
        if _is_dead(use) and name in needed
    }
    dead_qubits = {qubit for qubits in dead if len(qubits) == 1 for qubit in qubits}
    dead_qubits |= {q for q in range(target.num_qubits) if (q,) not in uses["measure"]}

    def is_alive(qubits: Qubits) -> bool:
        return frozenset(qubits) not in dead and dead_qubits.isdisjoint(qubits)

    return with_uses(
        target, {name: {q: u for q, u in own.items() if is_alive(q)} for name, own in uses.items()}
    )


def error_of(target: Target, qubits: Qubits, names: set[str]) -> float:
    """Return the largest error of these operations on these qubits."""
    uses = (use_of(target, name, qubits) for name in names)
    return max((use.error or 0.0 for use in uses if use is not None), default=0.0)


def coupling_graph(target: Target) -> rx.PyGraph:
    """Return the largest connected part of a live target.

    A node holds the number of its qubit, and an edge the error of its coupler.
    """
    graph, two_qubit = rx.PyGraph(multigraph=False), entanglers(target)
    graph.add_nodes_from(range(target.num_qubits))
    for name in sorted(two_qubit):
        graph.add_edges_from([(a, b, error_of(target, (a, b), two_qubit)) for a, b in target[name]])
    readable = [
        part for part in rx.connected_components(graph) if (min(part),) in target["measure"]
    ]

    def merit(part: set[int]) -> tuple[int, float]:
        return len(part), -sum(error_of(target, (q,), {"measure", "sx"}) for q in part)

    return graph.subgraph(sorted(max(readable, key=merit, default=())))
