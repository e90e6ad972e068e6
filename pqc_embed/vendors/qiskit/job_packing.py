"""Packs rows into pubs, and pubs into as few jobs as the backend's limits allow."""

from collections import Counter
from collections.abc import Sequence
from math import gcd
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

# IBM's service refuses a job past these limits, and its client does not know them:
# https://quantum.cloud.ibm.com/docs/guides/job-limits
MAX_EXECUTIONS = 10_000_000  # This limits circuits times shots.
MAX_INSTRUCTIONS = 26_800_000  # This limits the control system's instructions per qubit.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}
_OTHER_GATE = 5
_INITIALISATION = 50
# All pubs of a job have equal shots, so a row that needs more is repeated, up to this often.
MAX_REPEATS = 1024


class Demand(NamedTuple):
    """Rows of one circuit, with the shots of each."""

    rows: int
    shots: int
    instructions: int = 0  # These are for one run of the circuit, on its busiest qubit.


class Piece(NamedTuple):
    """A pub: some rows of a group of equal circuits, and some of their shots."""

    group: int
    rows: range
    shots: range


class Job(NamedTuple):
    """One job. All its pubs have `shots`, which divides the shots of each piece."""

    pieces: list[Piece]
    shots: int


def instructions(circuit: QuantumCircuit) -> int:
    """Return what IBM's service counts for the busiest qubit, leaving out a simulator's delays."""
    counts: Counter[object] = Counter()
    for each in circuit.data:
        if each.name != "delay":
            counts.update(dict.fromkeys(each.qubits, _INSTRUCTIONS.get(each.name, _OTHER_GATE)))
    return _INITIALISATION + max(counts.values(), default=0)


def _max_shots(backend: BackendV2) -> int:
    if isinstance(backend, IBMBackend | FakeBackendV2):  # IBM no longer enforces what these state.
        return MAX_EXECUTIONS
    configuration = backend.configuration() if hasattr(backend, "configuration") else backend
    stated = getattr(configuration, "max_shots", None) or getattr(backend, "MAX_SHOTS", None)
    return min(stated or MAX_EXECUTIONS, MAX_EXECUTIONS)


def _fill(
    pieces: list[Piece], shots: int, demands: Sequence[Demand], max_circuits: int
) -> list[Job]:
    """Share out pieces, whose shots are multiples of `shots`, among jobs."""
    jobs: list[Job] = []
    free_circuits = free_instructions = 0
    pending = pieces[::-1]
    while pending:
        group, rows, own = piece = pending.pop()
        repeats, price = len(own) // shots, max(1, demands[group].instructions)
        in_one_job = max(1, min(max_circuits, MAX_EXECUTIONS // shots, MAX_INSTRUCTIONS // price))
        if repeats > in_one_job:  # Not even one row fits.
            cut = in_one_job * shots
            pending += [piece._replace(shots=own[cut:]), piece._replace(shots=own[:cut])]
            continue
        if min(free_circuits, free_instructions // price) < repeats:
            jobs.append(Job([], shots))
            free_circuits = min(max_circuits, MAX_EXECUTIONS // shots)
            free_instructions = max(MAX_INSTRUCTIONS, price)
        n_rows = min(len(rows), min(free_circuits, free_instructions // price) // repeats)
        jobs[-1].pieces.append(piece._replace(rows=rows[:n_rows]))
        free_circuits -= n_rows * repeats
        free_instructions -= n_rows * repeats * price
        if rows[n_rows:]:
            pending.append(piece._replace(rows=rows[n_rows:]))
    return jobs


def pack(demands: Sequence[Demand], backend: BackendV2) -> list[Job]:
    """Return the jobs that give every row exactly its shots."""
    max_shots, max_circuits = _max_shots(backend), backend.max_circuits or MAX_EXECUTIONS
    pieces = [
        Piece(group, range(each.rows), range(each.shots)[start : start + max_shots])
        for group, each in enumerate(demands)
        for start in range(0, each.shots, max_shots)
    ]
    sizes = sorted({len(piece.shots) for piece in pieces})
    if sizes and sizes[-1] // gcd(*sizes) <= MAX_REPEATS:
        return _fill(pieces, gcd(*sizes), demands, max_circuits)
    return [
        job
        for size in sizes
        for job in _fill([p for p in pieces if len(p.shots) == size], size, demands, max_circuits)
    ]
