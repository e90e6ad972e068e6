"""Reads Aer's noise model of a backend, as the Pauli transfer matrix of each noisy operation.

A matrix here has the first of an operation's qubits as its leading axis, as the tree device has.
"""

from collections import OrderedDict
from collections.abc import Hashable, Iterable
from typing import cast

import numpy as np
from qiskit.circuit import Operation
from qiskit.providers import BackendV2
from qiskit.quantum_info import Kraus, Operator
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError

from pqc_embed._compat import aer
from pqc_embed._plain_types import Array
from pqc_embed.chips.channels import embedded, relaxation
from pqc_embed.chips.chip import Channels, Chip, Qubits
from pqc_embed.simulator import pauli_transfer
from pqc_embed.vendors.qiskit import targets
from pqc_embed.vendors.qiskit.backend_noise import model_of
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction
from pqc_embed.vendors.qiskit.stored_backend import stored_chip

# Aer takes some 20 ms to make the error of one two-qubit gate. The matrices are therefore kept by
# what they depend on, and serve every circuit, device and copy of a backend.
_MATRICES: OrderedDict[Hashable, Array | None] = OrderedDict()
_MATRICES_KEPT = 2**15
# The name and the parameters of these operations tell their matrix.
_NAMED = frozenset({"id", "x", "y", "z", "sx", "rz", "cx", "cz", "ecr", "reset", "pauli"})


def _kraus(operation: Operation) -> Array:
    if operation.name == "kraus":
        return np.array(operation.params)
    if operation.name == "reset":
        return np.array(Kraus(operation).data)
    return Operator(operation).data[None]


def _of_reading(chances: Array) -> Array:
    """Return the channel that measures a qubit, and leaves the bit that was reported."""
    # With the reported Z = offset + slope Z, the true bits 0 and 1 give offset +- slope.
    if_zero, if_one = chances[:, 0] - chances[:, 1]
    matrix = np.diag([1.0, 0, 0, (if_zero - if_one) / 2])
    matrix[3, 0] = (if_zero + if_one) / 2
    return matrix


def _by_place(channels: Channels) -> dict[tuple[str, Qubits], Array]:
    return {(name, on): np.frombuffer(m).reshape(4 ** len(on), -1) for name, on, m in channels}


class NoiseMatrices:
    """The noise of a user's `model`, or else the noise that Aer derives from the `target`."""

    def __init__(self, model: NoiseModel | None, target: Target | None) -> None:
        self.model, self.target = model, target
        # A model may be changed in place, so it is known by its content.
        self.model_key = None if model is None else aer.content_key(model)
        self._by_name: dict[Hashable, Array] = {}
        self._corrections: Channels = ()

    @staticmethod
    def of(backend: BackendV2, model: NoiseModel | None) -> "NoiseMatrices":
        if model is not None or isinstance(backend, AerSimulator):
            return NoiseMatrices(model or NoiseModel(), None)
        chip = stored_chip(backend)
        found = (
            _VendorsNoise(chip) if chip and chip.channels else NoiseMatrices(None, backend.target)
        )
        found._corrections = chip.corrections if chip else ()
        return found

    @property
    def is_ideal(self) -> bool:
        if self.target is None:
            return self.model is None or self.model.is_ideal()
        uses = (use for name in self.target.operation_names for use in self.target[name].values())
        return not self.target.qubit_properties and not any(use and use.error for use in uses)

    def matrix_of(self, operation: Operation, qubits: tuple[int, ...], n_qubits: int) -> Array:
        """Return the matrix of a fixed gate or channel that acts on `qubits` among `n_qubits`."""
        key = (operation.name, qubits, n_qubits, *operation.params)
        if operation.name in _NAMED and key in self._by_name:
            return self._by_name[key]
        kind = pauli_transfer.fixed(_kraus(operation).astype(complex).tobytes(), len(qubits))
        # Qiskit's first qubit is the lowest bit, so its matrices have their axes in reverse.
        found = embedded(kind.terms[0], qubits[::-1], n_qubits)
        return self._by_name.setdefault(key, found) if operation.name in _NAMED else found

    def _of_error(self, error: QuantumError) -> Array:
        """Sum the error's circuits with their chances. Aer's conversion takes 20 times as long."""
        n_qubits, total = error.num_qubits, np.zeros((4**error.num_qubits,) * 2)
        for circuit, chance in zip(error.circuits, error.probabilities, strict=True):
            position, matrix = {q: k for k, q in enumerate(circuit.qubits)}, np.eye(len(total))
            for each in circuit.data:
                qubits = tuple(position[qubit] for qubit in each.qubits)
                matrix = self.matrix_of(each.operation, qubits, n_qubits) @ matrix
            total += chance * matrix
        return total

    def _noise_of(self, model: NoiseModel, gate: Instruction) -> Array | None:
        matrices = list(map(self._of_error, aer.errors_after(model, gate.operation, gate.qubits)))
        if gate.clbits and (chances := aer.readout_matrix(model, gate.qubits[0])) is not None:
            matrices.append(_of_reading(chances))
        found = None
        for matrix in matrices:
            found = matrix if found is None else matrix @ found
        return found

    def _cause(self, gate: Instruction) -> Hashable:
        """Return all that the noise of an operation depends on."""
        name, qubits, target = gate.operation.name, gate.qubits, self.target
        wait = (gate.operation.duration, gate.operation.unit) if name == "delay" else None
        if target is None:
            return self.model_key, name, qubits, wait
        use = targets.use_of(target, name, qubits)
        own = [target.qubit_properties[qubit] for qubit in qubits if target.qubit_properties]
        lifetimes = tuple(each and (each.t1, each.t2, each.frequency) for each in own)
        return name, len(qubits), use and (use.error, use.duration), lifetimes, wait, target.dt

    def _model_for(self, gates: Iterable[Instruction]) -> NoiseModel:
        if self.target is None:
            return self.model
        uses: dict[str, dict[tuple[int, ...], object]] = {}
        for operation, qubits, _ in gates:
            if (use := targets.use_of(self.target, operation.name, qubits)) is not None:
                uses.setdefault(operation.name, {})[qubits] = use
        return model_of(targets.with_uses(self.target, uses))

    def after(self, gates: list[Instruction]) -> list[Array | None]:
        """Return the noise after each gate. That of a measurement acts on the bit's qubit."""
        learned = _by_place(self._corrections if gates else ())
        pairs = zip(gates, self._stated(gates), strict=True)
        return [learned.get((gate.operation.name, gate.qubits), stated) for gate, stated in pairs]

    def _stated(self, gates: list[Instruction]) -> list[Array | None]:
        causes = list(map(self._cause, gates))
        missing = {c: gate for c, gate in zip(causes, gates, strict=True) if c not in _MATRICES}
        if missing:
            model = self._model_for(missing.values())
            _MATRICES.update(
                {cause: self._noise_of(model, gate) for cause, gate in missing.items()}
            )
        found = [_MATRICES[cause] for cause in causes]
        while len(_MATRICES) > _MATRICES_KEPT:
            _MATRICES.popitem(last=False)
        return found


class _VendorsNoise(NoiseMatrices):
    """The channels that a chip has from its vendor's own model."""

    def __init__(self, chip: Chip) -> None:
        super().__init__(None, None)
        self._chip = chip

    @property
    def is_ideal(self) -> bool:
        return not self._chip.is_calibrated

    def _stated(self, gates: list[Instruction]) -> list[Array | None]:
        stated = _by_place(self._chip.channels if gates else ())

        def noise(operation: Operation, qubits: tuple[int, ...]) -> Array | None:
            if operation.name == "delay":
                t1, t2, _ = cast(tuple[float, ...], self._chip.lifetimes[qubits[0]])
                return relaxation(t1, t2, operation.duration * self._chip.timing[0])
            return stated.get((operation.name, qubits))

        return [noise(operation, qubits) for operation, qubits, _ in gates]
