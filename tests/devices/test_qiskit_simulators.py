"""The Qiskit device on Aer and other simulators: late binding, users' noise, seeds and counts."""

import numpy as np
import pennylane as qml
import pytest
import qiskit_ibm_runtime as runtime
from numpy.testing import assert_allclose
from pennylane.exceptions import DeviceError
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.sparse import csr_matrix

import pqc_embed as pe
from pqc_embed._compat.aer import BINDS_LATE, SEED_STRIDE
from pqc_embed.vendors.qiskit import gates

NAME = "pqc_embed.qiskit"


def sampled(circuit, shots=4000, diff_method="best", **options):
    device = qml.device(NAME, **{"seed": 0} | options)
    return qml.QNode(circuit, device, shots=shots, diff_method=diff_method)


def ibm_basis():
    return GenericBackendV2(
        4, ["rz", "sx", "x", "cz"], coupling_map=[[0, 1], [1, 2], [2, 3]], noise_info=False
    )


MODES = {
    "aer": AerSimulator,
    "chip": ibm_basis,
    "local mode": lambda: runtime.SamplerV2(AerSimulator()),
    "aer sampler": AerSampler,
}


@pytest.mark.parametrize("make", MODES.values(), ids=MODES)
def test_a_controlled_phase_has_its_value_and_gradient(make):
    def circuit(t):
        qml.X(0)
        qml.H(1)
        qml.ControlledPhaseShift(t, [0, 1])
        return qml.expval(qml.X(1))

    qnode, t = sampled(circuit, backend=make()), qml.numpy.array(2.0)
    assert_allclose([qnode(t), qml.grad(qnode)(t)], [np.cos(2), -np.sin(2)], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["aer", "chip", "local mode"])
@pytest.mark.parametrize("name", [*gates.METHODS, *gates.WORDS])
def test_each_native_gate_with_its_parameter_bound_late(name, mode):
    """The gate is followed by the inverse of its matrix, so that every shot must read zero."""
    angles, wires = np.array([0.7, -2.1]), [2, 0, 1]
    kind = getattr(qml, name.removeprefix("Adjoint(").removesuffix(")"))

    def gate(angle):
        word = ["XYZ"] if name == "PauliRot" else []
        op = kind(*[angle] * kind.num_params, *word, wires=wires[: kind.num_wires])
        return qml.adjoint(op) if name.startswith("Adjoint") else op

    turns = [qml.Rot(0.3 + wire, 1.1, 0.5, wire) for wire in wires]
    tapes = []
    for angle in angles:
        matrix = qml.matrix(qml.tape.QuantumScript([*turns, gate(angle)]), wire_order=wires)
        undo = qml.QubitUnitary(matrix.conj().T, wires)
        tapes.append(qml.tape.QuantumScript([*turns, gate(angles), undo], [qml.probs(wires)], 200))
    found = qml.execute(tapes, qml.device(NAME, backend=MODES[mode](), seed=0))
    zeros = np.array(found)[..., 0]
    assert (np.diag(zeros) if kind.num_params else zeros).tolist() == [1, 1]
    assert not kind.num_params or zeros[0, 1] < 0.97  # The other row has another angle.


@pytest.mark.parametrize("method", ["statevector", "density_matrix", "matrix_product_state"])
@pytest.mark.parametrize("name", sorted(BINDS_LATE))
def test_aer_binds_the_gates_that_we_leave_to_it(name, method):
    gate = get_standard_gate_name_mapping()[name]
    vector, values = ParameterVector("t", len(gate.params)), [0.5, 1.1, 1.7][: len(gate.params)]
    circuit = QuantumCircuit(2)
    circuit.u(0.7, 0.4, 0.2, [0, 1])
    circuit.append(type(gate)(*vector), range(gate.num_qubits))
    expected = DensityMatrix(circuit.assign_parameters(values))
    circuit.save_density_matrix()
    binds = [{parameter: [value] for parameter, value in zip(vector, values, strict=True)}]
    result = AerSimulator(method=method).run([circuit], parameter_binds=binds).result()
    assert_allclose(result.data(0)["density_matrix"].data, expected.data, atol=1e-12)


def noisy(name, n_qubits=1):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.3, n_qubits), name)
    return model


def test_a_controlled_phase_keeps_the_noise_that_a_model_gives_it():
    def circuit(t):
        qml.X(0)
        qml.H(1)
        qml.ControlledPhaseShift(t, [0, 1])
        return qml.expval(qml.X(1))

    angles, backend = np.array([0.2, 2.5]), AerSimulator(noise_model=noisy("cp", 2))
    assert_allclose(sampled(circuit, backend=backend)(angles), 0.7 * np.cos(angles), atol=0.04)


@pytest.mark.parametrize(
    ("wires", "wire", "expected"),
    [(3, 2, -0.4), (None, 2, -0.4), (["a", "b", "c"], "c", -0.4), (3, 1, -1), (None, 10**9, -1)],
)
@pytest.mark.parametrize("coupling_map", [None, [[0, 1], [1, 0], [1, 2], [2, 1]]])
def test_noise_stays_on_the_qubit_that_a_wire_names(wires, wire, expected, coupling_map):
    model = NoiseModel()
    model.add_readout_error(ReadoutError([[0.7, 0.3], [0.3, 0.7]]), [2])
    backend = AerSimulator(noise_model=model, coupling_map=coupling_map)
    found = sampled(lambda: (qml.X(wire), qml.expval(qml.Z(wire)))[1], backend=backend, wires=wires)
    assert found() == pytest.approx(expected, abs=0.04)


def runtime_sampler(model):
    sampler = runtime.SamplerV2(AerSimulator())
    if not hasattr(sampler.options.simulator, "noise_model"):
        pytest.skip("This Runtime's sampler takes no noise model.")
    sampler.options.simulator.noise_model = model
    return sampler


def fake_with(model):
    backend = FakeManilaV2()
    backend.set_options(noise_model=model)
    return backend


@pytest.mark.parametrize(
    "make",
    [
        runtime_sampler,
        fake_with,
        lambda model: runtime.SamplerV2(AerSimulator(noise_model=model)),
        lambda model: AerSampler(options={"run_options": {"noise_model": model}}),
        lambda model: AerSampler(options={"backend_options": {"noise_model": model}}),
        lambda model: BackendSamplerV2(
            backend=AerSimulator(), options={"run_options": {"noise_model": model}}
        ),
    ],
)
def test_a_noise_model_is_met_wherever_it_is_set(make):
    found = sampled(lambda: (qml.RY(0.2, 0), qml.expval(qml.Z(0)))[1], backend=make(noisy("sx")))
    assert found() == pytest.approx(0.7**2 * np.cos(0.2), abs=0.04)


def test_noise_on_gates_that_the_chip_lacks_warns():
    with pytest.warns(UserWarning, match=r"errors for \['h'\], but fake_manila runs none"):
        sampled(lambda: (qml.H(0), qml.probs(0))[1], backend=fake_with(noisy("h")))()


def test_a_sparse_hamiltonian():
    matrix = np.diag([1.0, 0, 0, -2]) + np.fliplr(np.diag([0.5j, 0, 0, -0.5j]))

    def circuit(t, kind):
        qml.RX(t, 0)
        qml.CNOT([0, "b"])
        observable = kind(csr_matrix(matrix) if kind is qml.SparseHamiltonian else matrix, [0, "b"])
        return qml.expval(observable), qml.expval(2 * observable + qml.Z(0)), qml.var(observable)

    expected = qml.QNode(circuit, qml.device("default.qubit"))(0.9, qml.Hermitian)
    assert_allclose(sampled(circuit, 20000)(0.9, qml.SparseHamiltonian), expected, atol=0.06)


@pytest.mark.parametrize("make", [*MODES.values(), lambda: runtime.Session(ibm_basis())])
def test_seeded_pubs_have_independent_noise(make):
    """Each circuit is a pub of its own, and they all toss a fair coin."""
    tapes = [
        qml.tape.QuantumScript([qml.RY(np.pi / 2, 0), *[qml.Z(0)] * k], [qml.sample(wires=0)], 400)
        for k in range(5)
    ]
    found = np.array(qml.execute(tapes, qml.device(NAME, backend=make(), seed=0), cache=False))
    assert np.abs(np.corrcoef(found[..., 0]) - np.eye(5)).max() < 0.2


def test_rows_that_are_simulated_shot_by_shot_have_independent_noise():
    def circuit(angles):
        qml.RY(angles, 0)
        qml.CNOT([0, 1])
        qml.measure(0, reset=True)
        qml.CNOT([0, 1])
        return qml.sample(wires=1)

    backend = AerSimulator(method="statevector")
    first, second = sampled(circuit, 3000, backend=backend)(np.array([1.57, 1.58]))[..., 0]
    assert abs(np.corrcoef(first[SEED_STRIDE:], second[:-SEED_STRIDE])[0, 1]) < 0.2


class CountsOnly(GenericBackendV2):
    def run(self, run_input, **options):
        return AerSimulator().run(run_input, shots=options["shots"], seed_simulator=0)


class CountsOnlyHardware(CountsOnly):
    @classmethod
    def _default_options(cls):
        return Options(shots=1)


@pytest.mark.parametrize(
    "wrap", [lambda b: b, lambda b: BackendSamplerV2(backend=b), runtime.SamplerV2]
)
@pytest.mark.parametrize("kind", [CountsOnly, CountsOnlyHardware])
def test_a_backend_without_memory_is_read_from_its_counts(kind, wrap):
    def circuit(angles):
        qml.X(0)
        qml.RY(angles, 1)
        return qml.probs([0, 1])

    qnode = sampled(circuit, [1000, 1000], backend=wrap(kind(2, noise_info=False)))
    expected = [[0, 0, 0.5, 0.5], [0, 0, 0, 1]]
    assert_allclose(qnode(np.array([np.pi / 2, np.pi])), [expected] * 2, atol=0.06)


def test_a_backend_that_returns_too_few_shots_is_refused():
    class Stingy(CountsOnlyHardware):
        def run(self, run_input, **options):
            return super().run(run_input, shots=7)

    with pytest.raises(DeviceError, match="the memory or the counts of 10 shots, got 7"):
        sampled(lambda: qml.probs(0), 10, backend=Stingy(2))()


def test_amplitude_estimation_sees_a_samplers_noise():
    sampler = AerSampler(options={"run_options": {"noise_model": noisy("sx")}})
    with pytest.raises(ValueError, match="has noise"):
        pe.estimate_cost(pe.Hierarchical(1), pe.Dataset([[0.3]], [0]), [0, 0, 0], device=sampler)
