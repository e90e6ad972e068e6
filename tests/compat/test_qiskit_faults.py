"""Faults of Qiskit, Aer, Runtime and PennyLane's plugin, all shown on local simulators.

Each test asserts the right behaviour. When one passes, its reason says which workaround can go.
"""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("qiskit_aer")
pytest.importorskip("qiskit_ibm_runtime")

import qiskit
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CZGate, RZGate, SXGate
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import Operator, random_unitary
from qiskit.transpiler import (
    CouplingMap,
    InstructionProperties,
    Target,
    generate_preset_pass_manager,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error, pauli_error
from qiskit_aer.noise.noiseerror import NoiseError
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import fake_provider

from pqc_embed._compat.subnormals import with_subnormals

QISKIT_VERSION = tuple(map(int, qiskit.__version__.split(".")[:2]))


def measured(gate):
    circuit = QuantumCircuit(1)
    getattr(circuit, gate)(0)
    circuit.measure_all()
    return circuit


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Aer ignores the parameter of a controlled rotation that it binds itself. Our binding "
    "of such gates beforehand could then go.",
)
@pytest.mark.parametrize("gate", ["cp", "crx", "cry", "crz"])
def test_aer_binds_a_controlled_rotation(gate):
    t, circuit = Parameter("t"), QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.t(1)
    getattr(circuit, gate)(t, 0, 1)
    expected = Operator(circuit.assign_parameters([0.7])).data[:, 0]
    circuit.save_statevector()
    result = AerSimulator().run(circuit, parameter_binds=[{t: [0.7]}], shots=1).result()
    assert_allclose(result.get_statevector().data, expected)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Aer seeds circuits 2113 apart and shots 1 apart, so later shots repeat the noise of "
    "the next circuit. Our separate runs for many shots could then go.",
)
def test_aer_circuits_have_independent_noise():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(pauli_error([("X", 0.5), ("I", 0.5)]), "x")
    backend = AerSimulator(method="statevector", noise_model=noise, max_parallel_threads=1)
    job = backend.run([measured("x")] * 2, shots=2113 + 64, memory=True, seed_simulator=1)
    assert job.result().get_memory(0)[2113:] != job.result().get_memory(1)[:64]


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="A seeded sampler runs several pubs from one seed, which correlates their shots. Our "
    "drawing of a seed for each run could then go.",
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "sampler",
    [
        pytest.param(lambda: AerSampler(seed=1), id="Aer"),
        pytest.param(
            lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 1}),
            id="Qiskit",
        ),
    ],
)
def test_seeded_pubs_have_independent_shots(sampler):
    pubs = [(measured("h"), None, shots) for shots in (64, 65)]
    first, second = (pub.data.meas.get_bitstrings() for pub in sampler().run(pubs).result())
    # The longer run would have the same shots, and one more at either end.
    assert first not in (second[:-1], second[1:])


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Aer's sampler runs a circuit without parameters once, however many rows it is given. "
    "Our pub for each such row could then go.",
)
def test_aer_sampler_runs_every_row_without_parameters():
    (result,) = AerSampler().run([(measured("x"), np.zeros((2, 0)), 8)]).result()
    assert result.data.meas.get_counts() == {"1": 16}


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Qiskit's sampler reads all zeros from a backend that gives only counts. Our making of "
    "shots from counts could then go.",
)
def test_sampler_reads_a_backend_without_memory():
    class CountsOnly(AerSimulator):
        def run(self, circuits, **options):
            return super().run(circuits, **options | {"memory": False})

    (result,) = BackendSamplerV2(backend=CountsOnly()).run([measured("x")], shots=8).result()
    assert result.data.meas.get_counts() == {"1": 8}


@pytest.mark.xfail(
    strict=True,
    raises=NoiseError,
    reason="A fake backend's own noise model fails on a delay of a qubit with T2 > 2 T1. Our "
    "telling that model from a user's, to replace it, could then go.",
)
def test_fake_backend_delays_a_qubit_with_a_long_t2():
    backend = fake_provider.FakeOslo()
    lifetimes = [(each.t1, each.t2) for each in backend.target.qubit_properties]
    qubit = next(k for k, (t1, t2) in enumerate(lifetimes) if t2 > 2 * t1)
    circuit = QuantumCircuit(backend.num_qubits, 1)
    circuit.delay(160, qubit)
    circuit.measure(qubit, 0)
    counts = backend.run(circuit, shots=100, seed_simulator=1).result().get_counts()
    assert counts["0"] > 50


@pytest.mark.xfail(
    condition=QISKIT_VERSION < (2, 6),
    strict=True,
    raises=pytest.fail.Exception,
    reason="The translator panics at a matrix that the target takes as it is. Our hiding of the "
    "unitary instruction from the target could then go.",
)
def test_translator_passes_over_a_unitary():
    circuit = QuantumCircuit(2)
    circuit.unitary(random_unitary(4, seed=0), [0, 1])
    circuit.ch(0, 1)
    aer, target = AerSimulator().target, Target(num_qubits=None)
    for name in sorted(aer.operation_names):
        target.add_instruction(aer.operation_from_name(name), name=name)
    try:
        found = generate_preset_pass_manager(0, target=target, seed_transpiler=0).run(circuit)
    except BaseException as error:
        # The class of a panic in Rust cannot be imported, so it is known by its name.
        if type(error).__name__ != "PanicException":
            raise
        pytest.fail(str(error))
    assert Operator(found).equiv(Operator(circuit))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The transpiler uses a coupler whose error is 1, though live ones lead around it. Our "
    "removal of dead couplers from the target could then go.",
)
def test_transpiler_avoids_a_dead_coupler():
    target = Target(num_qubits=3)
    for gate in SXGate(), RZGate(Parameter("t")), Measure():
        target.add_instruction(gate, {(q,): InstructionProperties(error=0.001) for q in range(3)})
    errors = {(0, 1): 1.0, (1, 2): 0.01, (0, 2): 0.01}
    target.add_instruction(CZGate(), {q: InstructionProperties(error=e) for q, e in errors.items()})
    circuit = QuantumCircuit(3)
    for pair in errors:
        circuit.cz(*pair)
    found = generate_preset_pass_manager(1, target=target, seed_transpiler=0).run(circuit)
    assert {0, 1} not in [{found.find_bit(q).index for q in each.qubits} for each in found.data]


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The transpiler takes six CNOTs for XX, YY and ZZ rotations by unknown angles, where "
    "three suffice. Our own circuit for that block could then go.",
)
def test_general_block_takes_three_entanglers():
    circuit = QuantumCircuit(2)
    for gate in circuit.rxx, circuit.ryy, circuit.rzz:
        gate(Parameter(gate.__name__), 0, 1)
    found = qiskit.transpile(circuit, basis_gates=["cx", "rz", "sx"], optimization_level=1)
    assert found.count_ops()["cx"] == 3


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="With fractional gates, the transpiler leaves RZZ angles outside the range that IBM "
    "takes. Our leaving RZZ out of a chip's gates could then go.",
)
def test_transpiled_rzz_is_in_range():
    target = Target.from_configuration(["rz", "rx", "sx", "cz", "rzz"], 2, CouplingMap.from_line(2))
    circuit = QuantumCircuit(2)
    circuit.rzz(Parameter("t"), 0, 1)
    found = generate_preset_pass_manager(1, target=target).run(circuit).assign_parameters([-0.3])
    assert all(0 <= each.params[0] <= np.pi / 2 for each in found.data if each.name == "rzz")


def coin(device):
    import pennylane as qml

    @qml.qnode(device, shots=64)
    def circuit():
        qml.H(0)
        return qml.sample(wires=0)

    return circuit


def plugin_device(name, **options):
    pytest.importorskip("pennylane_qiskit")
    import pennylane as qml

    return qml.device(name, wires=1, **options)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="A seeded qiskit.aer device starts each job from the same seed. Our reseeded copies of "
    "the plugin's devices could then go.",
)
def test_plugin_gives_fresh_shots():
    circuit = coin(plugin_device("qiskit.aer", seed_simulator=1))
    assert not np.array_equal(circuit(), circuit())


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="On a state-vector backend the plugin ignores its seed, and draws from NumPy's global "
    "generator. Our replacing of its sampling could then go.",
)
def test_plugin_seeds_a_state_vector_backend():
    options = {"backend": "aer_simulator_statevector", "seed_simulator": 1}
    first, second = (coin(plugin_device("qiskit.aer", **options))() for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.xfail(
    strict=True,
    raises=ValueError,
    reason="qml.from_qiskit_noise makes a rule for a reset, which fails at any controlled gate. "
    "Our explanation of that error could then go.",
)
def test_converted_noise_model_may_have_a_rule_for_reset():
    pytest.importorskip("pennylane_qiskit")
    import pennylane as qml

    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.2, 1), ["x", "reset"])
    tape = qml.tape.QuantumScript([qml.X(0), qml.CNOT([0, 1])], [qml.expval(qml.Z(0))])
    tapes, _ = qml.add_noise(tape, qml.from_qiskit_noise(noise))
    assert_allclose(qml.execute(tapes, qml.device("default.mixed")), [-0.8])


@pytest.mark.parametrize(
    "context",
    [
        with_subnormals,
        pytest.param(
            nullcontext,
            marks=pytest.mark.xfail(
                raises=AssertionError,
                reason="Where JAX flushes subnormal numbers to zero, as on x86, Qiskit synthesises "
                "wrong gates. If it no longer does, `_compat/subnormals.py` can go.",
            ),
        ),
    ],
)
def test_a_matrix_is_synthesised_under_jit(jax, context):
    circuit, found = QuantumCircuit(3), []
    circuit.unitary(random_unitary(8, seed=0), range(3))

    def synthesise(x):
        with context():
            found.append(qiskit.transpile(circuit, basis_gates=["u", "cx"]))
        return x

    jax.jit(lambda x: jax.pure_callback(synthesise, x, x))(jax.numpy.ones(1)).block_until_ready()
    assert Operator(found[0]).equiv(circuit)
