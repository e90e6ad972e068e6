"""Packs rows into pubs, and pubs into as few jobs as the backend's limits allow."""

from collections.abc import Sequence
from math import ceil, gcd
from typing import NamedTuple

import numpy as np
from pennylane.exceptions import DeviceError
from qiskit.providers import BackendV2

from pqc_embed.chips.chip import Limits
from pqc_embed.vendors.qiskit.backend_kinds import is_of_ibm
from pqc_embed.vendors.qiskit.runtime_rules import SECONDS_TO_START, Rules
from pqc_embed.vendors.qiskit.stored_backend import stored_chip

# IBM's service refuses a job past these limits, and its client does not know them:
# https://quantum.cloud.ibm.com/docs/guides/job-limits
MAX_EXECUTIONS = 10_000_000  # This limits circuits times shots.
MAX_INSTRUCTIONS = 26_800_000  # This limits the control system's instructions per qubit.
# All pubs of a job have equal shots, so a row that needs more is repeated, up to this often.
MAX_REPEATS = 1024
_NO_RULES = Rules()


class Demand(NamedTuple):
    """Rows of one circuit, with the shots of each."""

    rows: int
    shots: int
    instructions: int = 0  # These are for one run of the circuit, on its busiest qubit.
    seconds: float = 0  # This is the length of one run.


class Piece(NamedTuple):
    """A pub: some rows of a group of equal circuits, and some of their shots."""

    group: int
    rows: range
    shots: range


class Job(NamedTuple):
    """One job. All its pubs have `shots`, which divides the shots of each piece."""

    pieces: list[Piece]
    shots: int


def limits_of(backend: BackendV2) -> Limits:
    if chip := stored_chip(backend):
        return chip.limits or Limits()
    if is_of_ibm(backend):
        return Limits(max_circuits=backend.max_circuits)  # IBM no longer limits a circuit's shots.
    configuration = backend.configuration() if hasattr(backend, "configuration") else backend
    stated = getattr(configuration, "max_shots", None) or getattr(backend, "MAX_SHOTS", None)
    return Limits(max_shots=stated, max_circuits=backend.max_circuits)


def _fill(
    pieces: list[Piece], shots: int, demands: Sequence[Demand], limits: Limits, rules: Rules
) -> list[Job]:
    """Share out pieces, whose shots are multiples of `shots`, among jobs."""
    max_circuits = (limits.max_executions or MAX_EXECUTIONS) // shots
    # A job has room for so many circuits, instructions and seconds.
    room = min(max_circuits, limits.max_circuits or max_circuits), MAX_INSTRUCTIONS, rules.room
    jobs: list[Job] = []
    free, pending = np.zeros(3), pieces[::-1]
    while pending:
        group, rows, own = piece = pending.pop()
        *_, instructions, seconds = demands[group]
        price = np.array(
            [1, instructions * rules.randomizations(shots), shots * rules.seconds(seconds)]
        )
        price, repeats = price.clip(1e-9, room), len(own) // shots
        if repeats > (in_one_job := int(min(room // price))):  # Not even one row fits.
            cut = in_one_job * shots
            pending += [piece._replace(shots=own[cut:]), piece._replace(shots=own[:cut])]
            continue
        if min(free // price) < repeats:
            jobs.append(Job([], shots))
            free = np.array(room, float)
        n_rows = min(len(rows), int(min(free // price)) // repeats)
        jobs[-1].pieces.append(piece._replace(rows=rows[:n_rows]))
        free -= n_rows * repeats * price
        if rows[n_rows:]:
            pending.append(piece._replace(rows=rows[n_rows:]))
    return jobs


def seconds_of(jobs: Sequence[Job], demands: Sequence[Demand], rules: Rules) -> float | None:
    """Return about how long these jobs use the chip, if it says how long it rests between shots."""
    if rules.rest is None:
        return None
    pieces = (piece for job in jobs for piece in job.pieces)
    runs = (len(rows) * len(own) * rules.seconds(demands[k].seconds) for k, rows, own in pieces)
    return len(jobs) * SECONDS_TO_START + sum(runs)


def pack(demands: Sequence[Demand], backend: BackendV2, rules: Rules = _NO_RULES) -> list[Job]:
    """Return the fewest jobs that give every row exactly its shots."""
    limits, pieces = limits_of(backend), []
    most = min(each for each in (limits.max_shots, limits.max_executions, MAX_EXECUTIONS) if each)
    longest = max((each.seconds for each in demands), default=0)
    most = min(most, rules.most_shots(longest))
    for group, (rows, shots, *_) in enumerate(demands):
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
        for job in _fill([p for p in pieces if len(p.shots) == size], size, demands, limits, rules)
    ]
    if len(sizes) < 2 or gcd(*sizes) < max(limits.min_shots, sizes[-1] / MAX_REPEATS):
        return apart
    return min(_fill(pieces, gcd(*sizes), demands, limits, rules), apart, key=len)
