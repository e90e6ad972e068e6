"""Lowers tapes as they are. Neighbours with the same rows become one program, and share work."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np
from pennylane.tape import QuantumScript

from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.frontend.tree.conversion import NAME, ProgramBuilder, is_native, takes_batch
from pqc_embed.frontend.tree.jobs import Group, Job, compiled, mixture_of
from pqc_embed.frontend.tree.measurements import Readings, readings_of

_OPERATIONS_PER_PROGRAM = 200_000
NO_ROOM = (
    f"{NAME} needs the least memory of the simulators, so none can run it. Use fewer qubits, "
    "measure fewer at once, or run it on a chip."
)


def _kinship(tape: QuantumScript) -> Hashable:
    """Return a key that separates tapes with different rows, or different ansatz objects.

    Circuits whose whole ansatz differs have no work in common. If they run one at a time, they all
    reuse the same small executable.
    """
    ansatz = [id(op) for op in tape.operations[1:2] if isinstance(op, HierarchicalCircuit)]
    return tape.batch_size, id(mixture_of(tape)), *ansatz


class PlainLowering:
    is_native = staticmethod(is_native)

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def needs_loop(self, tape: QuantumScript) -> bool:
        if not tape.batch_size:
            return False
        return mixture_of(tape) is not None or not all(map(takes_batch, tape.operations))

    def groups(self, tapes: Sequence[QuantumScript]) -> Iterator[Group]:
        for alike in (list(each) for _, each in groupby(tapes, _kinship)):
            count = max(1, _OPERATIONS_PER_PROGRAM // (1 + len(alike[0].operations)))
            yield from (self._group(alike[k : k + count]) for k in range(0, len(alike), count))

    def _readings(self, tapes: Sequence[QuantumScript]) -> list[Readings]:
        """The circuits of a gradient hold the very same measurements, and so share a reading."""
        found = [readings_of(tapes[0], self._rng)]
        for before, tape in pairwise(tapes):
            # A measurement without wires takes them from the gates.
            ids = [id(m) for m in tape.measurements if m.wires]
            is_same = ids == list(map(id, before.measurements)) and len(ids) == len(
                tape.measurements
            )
            is_same = is_same and tape.shots == before.shots
            found.append(found[-1] if is_same else readings_of(tape, self._rng))
        return found

    def _group(self, tapes: Sequence[QuantumScript]) -> Group:
        first, builder = tapes[0], ProgramBuilder()
        readings = self._readings(tapes)
        circuits = [builder.share(tape.operations) for tape in tapes]
        for numbers, own in zip(circuits, readings, strict=True):
            for reading in own.parts:
                turned = numbers + builder.share(reading.gates)
                builder.requests += [(turned, ends) for ends in reading.ends]
        if not builder.requests:
            return Group(tapes, readings, [])
        job = Job(
            compiled(builder.program(), NO_ROOM),
            builder.angles,
            first,
            lambda circuit, position: builder.input_of(circuits[circuit][position]),
        )
        return Group(tapes, readings, [job], not first.batch_size and mixture_of(first) is None)
