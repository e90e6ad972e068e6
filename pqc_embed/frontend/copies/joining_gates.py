"""Applies the few gates that join the copies of a model, to their Pauli expectation values.

It works on any framework's tensors, so that a device's own gradient passes through it.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from pennylane.operation import Channel, Operator

from pqc_embed._types import Array, Tensor, Wire
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.simulator.pauli_transfer import fixed, pauli_words

# A cluster is some wires, and their Pauli coefficients with an axis for the rows and for each wire.
Cluster = tuple[list[Wire], Tensor]


def _transfer(op: Operator) -> Array:
    op = without_tensors(op)
    kraus = op.kraus_matrices() if isinstance(op, Channel) else [op.matrix()]
    return fixed(np.array(kraus, complex).tobytes(), len(op.wires)).terms[0]


def _readout(measurement: MeasurementProcess) -> Array:
    """Return the map from the Pauli coefficients of the measured wires to the result."""
    size, observable = 2 ** len(measurement.wires), measurement.obs
    if isinstance(measurement, ProbabilityMP):
        gates = qml.tape.QuantumScript(measurement.diagonalizing_gates() if observable else [])
        basis = qml.matrix(gates, measurement.wires) if gates.operations else np.eye(size)
        matrices = np.einsum("ka,kb->kab", basis.conj(), basis)
    else:
        matrices = qml.matrix(without_tensors(observable), measurement.wires)[None]
    return np.einsum("kab,jba->kj", matrices, pauli_words(len(measurement.wires))).real / size


def _apply(matrix: Array, cluster: Cluster, wires: Sequence[Wire]) -> tuple[list[Wire], Tensor]:
    """Return the cluster's other wires, and its tensor with a last axis for the matrix's rows."""
    own, tensor = cluster
    others = [wire for wire in own if wire not in wires]
    tensor = qml.math.transpose(tensor, [0, *(1 + own.index(wire) for wire in (*others, *wires))])
    tensor = qml.math.reshape(tensor, (-1, *[4] * len(others), 4 ** len(wires)))
    like = qml.math.cast_like(qml.math.convert_like(matrix.T, tensor), tensor)
    return others, qml.math.matmul(tensor, like)


def _outer(a: Cluster, b: Cluster) -> Cluster:
    left = qml.math.reshape(a[1], (-1, *[4] * len(a[0]), *[1] * len(b[0])))
    right = qml.math.reshape(b[1], (-1, *[1] * len(a[0]), *[4] * len(b[0])))
    is_torch = [qml.math.get_interface(each) == "torch" for each in (left, right)]
    if any(is_torch):
        left, right = qml.math.coerce([left, right], like="torch")
    return [*a[0], *b[0]], left * right


class JoiningGates:
    """Some fixed gates and channels, and the measurement after them.

    Attributes:
        letters: For each wire, the Pauli components before the gates that the result depends on.
    """

    def __init__(self, gates: list[Operator], measurement: MeasurementProcess) -> None:
        self._measured, self._is_one = (
            list(measurement.wires),
            not isinstance(measurement, ProbabilityMP),
        )
        self._readout = _readout(measurement)
        self.letters: dict[Wire, set[int]] = {}
        self._note(self._readout, self._measured)
        # Each step is a matrix, the wires that it takes, and those of them that are needed later.
        self._steps: list[tuple[Array, list[Wire], list[Wire]]] = []
        for gate in reversed(gates):
            if kept := [wire for wire in gate.wires if wire in self.letters]:
                matrix = _transfer(gate).reshape(*[4] * len(gate.wires), -1)
                needed = [sorted(self.letters.get(wire, {0})) for wire in gate.wires]
                self._note(matrix[np.ix_(*needed)].reshape(-1, matrix.shape[-1]), list(gate.wires))
                traced = tuple(slice(None) if wire in kept else 0 for wire in gate.wires)
                self._steps.append(
                    (matrix[traced].reshape(-1, matrix.shape[-1]), list(gate.wires), kept)
                )

    def _note(self, matrix: Array, wires: list[Wire]) -> None:
        used = np.flatnonzero(np.abs(matrix).max(axis=0) > 1e-14)
        for wire, letters in zip(wires, np.unravel_index(used, [4] * len(wires)), strict=True):
            self.letters[wire] = {0, *letters.tolist()}

    def result(self, states: list[Cluster]) -> Tensor:
        """Return the result for each row. A wire that none of `states` has is in |0>."""
        cluster_of = {wire: cluster for cluster in states for wire in cluster[0]}

        def merged(wires: list[Wire]) -> Cluster:
            own = [cluster_of.pop(wire, ([wire], np.array([[1.0, 0, 0, 1]]))) for wire in wires]
            return reduce(_outer, {id(each): each for each in own}.values())

        for matrix, wires, kept in reversed(self._steps):
            others, tensor = _apply(matrix, merged(wires), wires)
            cluster = [*others, *kept], qml.math.reshape(tensor, (-1, *[4] * len(others + kept)))
            cluster_of |= dict.fromkeys(cluster[0], cluster)
        others, tensor = _apply(self._readout, merged(self._measured), self._measured)
        found = qml.math.reshape(tensor, (-1, 4 ** len(others), len(self._readout)))[:, 0]
        return found[:, 0] if self._is_one else found
