"""Packs rows into pubs, and pubs into as few jobs as the backend's limits allow."""

from collections import Counter
from collections.abc import Sequence
from math import ceil, gcd
from typing import NamedTuple

from pennylane.exceptions import DeviceError
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from pqc_embed._checks import is_of_class
from pqc_embed._compat.credentials import is_ibms
from pqc_embed.chips.chip import Limits
from pqc_embed.vendors.qiskit.backend_kinds import IBM_FAKES
from pqc_embed.vendors.qiskit.stored_backend import stored_chip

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


def limits_of(backend: BackendV2) -> Limits:
    if chip := stored_chip(backend):
        return chip.limits or Limits()
    if is_ibms(backend) or is_of_class(backend, IBM_FAKES, "FakeBackendV2"):
        return Limits(max_circuits=backend.max_circuits)  # IBM no longer limits a circuit's shots.
    configuration = backend.configuration() if hasattr(backend, "configuration") else backend
    stated = getattr(configuration, "max_shots", None) or getattr(backend, "MAX_SHOTS", None)
    return Limits(max_shots=stated, max_circuits=backend.max_circuits)


def _fill(pieces: list[Piece], shots: int, demands: Sequence[Demand], limits: Limits) -> list[Job]:
    """Share out pieces, whose shots are multiples of `shots`, among jobs."""
    jobs: list[Job] = []
    max_circuits = (limits.max_executions or MAX_EXECUTIONS) // shots
    max_circuits = min(max_circuits, limits.max_circuits or max_circuits)
    free_circuits = free_instructions = 0
    pending = pieces[::-1]
    while pending:
        group, rows, own = piece = pending.pop()
        repeats, price = len(own) // shots, max(1, demands[group].instructions)
        in_one_job = max(1, min(max_circuits, MAX_INSTRUCTIONS // price))
        if repeats > in_one_job:  # Not even one row fits.
            cut = in_one_job * shots
            pending += [piece._replace(shots=own[cut:]), piece._replace(shots=own[:cut])]
            continue
        if min(free_circuits, free_instructions // price) < repeats:
            jobs.append(Job([], shots))
            free_circuits = max_circuits
            free_instructions = max(MAX_INSTRUCTIONS, price)
        n_rows = min(len(rows), min(free_circuits, free_instructions // price) // repeats)
        jobs[-1].pieces.append(piece._replace(rows=rows[:n_rows]))
        free_circuits -= n_rows * repeats
        free_instructions -= n_rows * repeats * price
        if rows[n_rows:]:
            pending.append(piece._replace(rows=rows[n_rows:]))
    return jobs


def pack(demands: Sequence[Demand], backend: BackendV2) -> list[Job]:
    """Return the fewest jobs that give every row exactly its shots."""
    limits, pieces = limits_of(backend), []
    most = min(each for each in (limits.max_shots, limits.max_executions, MAX_EXECUTIONS) if each)
    for group, (rows, shots, _) in enumerate(demands):
        if shots < limits.min_shots:
            raise DeviceError(
                f"`shots` must be at least {limits.min_shots} on {backend.name}, got {shots}. "
                "Pass more."
            )
        # On Braket, equal parts fill a program set best, and leave no rest below the minimum.
        size = ceil(shots / ceil(shots / most)) if stored_chip(backend) else most
        pieces += [
            Piece(group, range(rows), range(shots)[k : k + size]) for k in range(0, shots, size)
        ]
    sizes = sorted({len(piece.shots) for piece in pieces})
    apart = [
        job
        for size in sizes
        for job in _fill([p for p in pieces if len(p.shots) == size], size, demands, limits)
    ]
    if len(sizes) < 2 or gcd(*sizes) < max(limits.min_shots, sizes[-1] / MAX_REPEATS):
        return apart
    return min(_fill(pieces, gcd(*sizes), demands, limits), apart, key=len)
