"""A target may state a gate's error once for all qubits, under the key None."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, Target

import pqc_embed as pe
from pqc_embed.chips.chip import Chip
from pqc_embed.vendors.readers import chip_of

ERRORS = {"x": 0.05, "cx": 0.09, "measure": 0.1}
# Each error shrinks Z: by 1 - 2e on one qubit, and by 1 - 4e/3 on two.
EXPECTED = -(1 - 2 * 0.05) * (1 - 4 * 0.09 / 3) * (1 - 2 * 0.1)


def chip(stated_once, n_qubits=3):
    line = [[k + a, k + 1 - a] for k in range(n_qubits - 1) for a in (0, 1)]
    backend = GenericBackendV2(n_qubits, ["x", "sx", "rz", "cx"], coupling_map=line, seed=0)
    target = Target(num_qubits=n_qubits)
    for name in "x", "sx", "rz", "cx", "measure":
        places = [None] if name in stated_once else backend.target[name]
        uses = {on: InstructionProperties(error=ERRORS.get(name, 0.0)) for on in places}
        target.add_instruction(backend.target.operation_from_name(name), uses)
    backend._target = target
    return backend


def flip():
    qml.X(0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(1))


@pytest.mark.parametrize("stated_once", [(), ("x",), ("measure",), ("cx",), (*ERRORS, "sx", "rz")])
def test_the_error_is_simulated(stated_once):
    backend = chip(stated_once)
    for given in backend, Chip.from_data(chip_of(backend).as_data()):
        assert_allclose(qml.QNode(flip, qml.device("pqc_embed.tree", backend=given))(), EXPECTED)
    device = qml.device("pqc_embed.qiskit", backend=backend, seed=0)
    assert_allclose(qml.QNode(flip, device, shots=20_000)(), EXPECTED, atol=0.02)


def test_a_tree_that_is_grown_on_the_chip_has_the_same_noise():
    found = []
    for backend in chip((), 5), chip(("x", "measure"), 5):
        assert chip_of(backend).live_part().error_of((1,), ["measure"]) == ERRORS["measure"]
        ansatz = pe.Hierarchical(3, layout=backend)
        model = pe.model_qnode(ansatz, qml.device("pqc_embed.tree", backend=backend))
        found.append(model(ansatz.initial_weights(seed=0), np.array([0.2, 0.5, 0.9])))
    assert_allclose(*found)
