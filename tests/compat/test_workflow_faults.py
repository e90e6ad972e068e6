"""PennyLane's faults in its queue, its hashes, its pickles and its QNode.

Each test asserts the right behaviour. When one passes, its reason says which workaround can go.
"""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.queuing import AnnotatedQueue, QueuingManager


def rotation(t):
    qml.RX(t, 0)
    return qml.expval(qml.Z(0))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The queue is global, so an operator made in one thread lands on the tape of another. "
    "Our lock around all that makes operators could then go.",
)
def test_thread_does_not_record_on_the_tape_of_another():
    with ThreadPoolExecutor(1) as pool, AnnotatedQueue() as queue:
        pool.submit(qml.X, 0).result(timeout=10)
    assert queue.queue == []


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Stopping the recording in one thread hides the tape of another. Our taking the lock "
    "before we stop recording could then go.",
)
def test_thread_does_not_stop_the_recording_of_another():
    pause = QueuingManager.stop_recording()
    with ThreadPoolExecutor(1) as pool, AnnotatedQueue() as queue:
        pool.submit(pause.__enter__).result(timeout=10)
        op = qml.X(0)
        pool.submit(pause.__exit__, None, None, None).result(timeout=10)
    assert queue.queue == [op]


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="An operator hashes the printed form of its arrays, which skips the middle. Our own "
    "digests of parameters could then go.",
)
def test_hash_sees_the_middle_of_an_array():
    angles = np.zeros(2000)
    other = np.where(np.arange(2000) == 1000, 1.0, angles)
    assert hash(qml.RX(angles, 0)) != hash(qml.RX(other, 0))


@pytest.mark.xfail(
    strict=True,
    raises=pickle.PicklingError,
    reason="A decorated transform cannot be pickled. Our pickling of transforms by name could "
    "then go.",
)
def test_transform_is_pickled():
    assert pickle.loads(pickle.dumps(qml.gradients.param_shift)) is qml.gradients.param_shift


@pytest.mark.xfail(
    strict=True,
    raises=AttributeError,
    reason="A noise model holds local functions, which pickle refuses. Our packing of noise "
    "models could then go.",
)
def test_noise_model_is_pickled():
    model = qml.NoiseModel({qml.noise.op_eq(qml.RX): qml.noise.partial_wires(qml.BitFlip, 0.1)})
    circuit = qml.QNode(rotation, qml.device("default.mixed"))
    noisy = qml.add_noise(circuit, pickle.loads(pickle.dumps(model)))
    assert_allclose(noisy(0.3), 0.8 * np.cos(0.3))


@pytest.mark.xfail(
    strict=True,
    raises=TypeError,
    reason="A used lightning.qubit holds a state that cannot be pickled or copied. Our dropping "
    "of that state could then go.",
)
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))], ids=["copy", "pickle"]
)
def test_used_lightning_device_is_duplicated(duplicate):
    device = qml.device("lightning.qubit", wires=1)
    qml.QNode(rotation, device)(0.1)
    assert_allclose(qml.QNode(rotation, duplicate(device))(0.3), np.cos(0.3))


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="A QNode keeps its last tape, whose computed coefficients PyTorch cannot copy. Our "
    "leaving that tape out of a QNode's state could then go.",
)
def test_qnode_is_copied_after_a_call_with_torch():
    torch = pytest.importorskip("torch")
    circuit = qml.QNode(lambda t: qml.expval(t * qml.Z(0)), qml.device("default.qubit"))
    circuit(2 * torch.tensor(0.1, requires_grad=True))
    assert_allclose(copy.deepcopy(circuit)(0.3), 0.3)


class OwnQNode(qml.QNode):
    pass


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Copies and updates of a QNode lose its subclass. Our restoring of the class could "
    "then go.",
)
@pytest.mark.parametrize(
    "duplicate", [copy.copy, lambda qnode: qnode.update(max_diff=2)], ids=["copy", "update"]
)
def test_qnode_keeps_its_class(duplicate):
    assert type(duplicate(OwnQNode(rotation, qml.device("default.qubit")))) is OwnQNode


@pytest.mark.xfail(
    strict=True,
    raises=KeyError,
    reason="A QNode takes any transform with 'hadamard' in its name for one of its own methods. "
    "The altered names of our transform and of users' could then go.",
)
def test_gradient_transform_may_be_named_hadamard():
    @qml.transform
    def my_hadamard(tape):
        return qml.gradients.param_shift(tape)

    circuit = qml.QNode(rotation, qml.device("default.qubit"), diff_method=my_hadamard)
    assert_allclose(qml.grad(circuit)(qml.numpy.array(0.3)), -np.sin(0.3))


@pytest.mark.xfail(
    strict=True,
    raises=KeyError,
    reason="A QNode rejects PennyLane's own Hadamard transform as its method. Our passing of its "
    "name instead could then go.",
)
def test_hadamard_transform_is_a_diff_method():
    circuit = qml.QNode(
        rotation,
        qml.device("default.qubit"),
        diff_method=qml.gradients.hadamard_grad,
        gradient_kwargs={"aux_wire": 1},
    )
    assert_allclose(qml.grad(circuit)(qml.numpy.array(0.3)), -np.sin(0.3))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="For higher derivatives a QNode turns its cache on, and equal circuits share their "
    "shot noise. Our turning off of the cache could then go.",
)
@pytest.mark.filterwarnings("ignore:Cached execution with finite shots")
def test_equal_circuits_have_their_own_shots_with_max_diff_two():
    tape = qml.tape.QuantumScript([qml.H(0)], [qml.sample(wires=0)], shots=64)
    device = qml.device("default.qubit", seed=0)
    first, second = qml.execute([tape, tape], device, "parameter-shift", max_diff=2)
    assert not np.array_equal(first, second)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="QNSPSAOptimizer runs a device's preprocessing, and then has qml.execute run it again. "
    "Our mark on preprocessed tapes could then go.",
)
@pytest.mark.filterwarnings("ignore:step_and_cost")  # QN-SPSA says so at each blocking step.
def test_qnspsa_preprocesses_each_circuit_once():
    counts = []

    @qml.transform
    def mark(tape):
        counts.append(sum(isinstance(op, qml.Identity) for op in tape.operations))
        return [tape.copy(operations=[*tape.operations, qml.I(0)])], lambda results: results[0]

    class Marking(qml.devices.DefaultQubit):
        def preprocess_transforms(self, execution_config=None):
            return qml.CompilePipeline(mark) + super().preprocess_transforms(execution_config)

    circuit = qml.QNode(lambda t: rotation(t[0]), Marking())
    qml.QNSPSAOptimizer(blocking=True, seed=0).step(circuit, qml.numpy.array([0.3]))
    assert set(counts) == {0}


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="QNSPSAOptimizer makes its overlap circuits without the QNode's shots. Our filling in "
    "of those shots could then go.",
)
@pytest.mark.filterwarnings("ignore:step_and_cost")  # QN-SPSA says so at each blocking step.
def test_qnspsa_keeps_the_shots():
    shots = set()

    class Watching(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            shots.update(tape.shots.total_shots for tape in circuits)
            return super().execute(circuits, execution_config)

    circuit = qml.QNode(lambda t: rotation(t[0]), Watching(seed=0), shots=100)
    qml.QNSPSAOptimizer(seed=0).step(circuit, qml.numpy.array([0.3]))
    assert shots == {100}


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="qml.defer_measurements knows a conditional by the name of its class, and so misses a "
    "subclass. Our return to plain conditionals after a shift could then go.",
)
def test_subclass_of_a_conditional_is_deferred():
    class Shiftable(qml.ops.Conditional):
        pass

    with AnnotatedQueue() as queue:
        Shiftable(qml.measure(0), qml.RX(0.3, 1))
        qml.expval(qml.Z(1))
    (tape,), _ = qml.defer_measurements(qml.tape.QuantumScript.from_queue(queue))
    assert not any(isinstance(op, qml.ops.Conditional) for op in tape.operations)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="SPSAOptimizer draws from NumPy's global generator, and takes no seed. Our seeding of "
    "that generator would then be needed only for users' own methods.",
)
def test_spsa_optimizer_leaves_the_global_generator_alone():
    before = np.random.get_state()  # noqa: NPY002
    try:
        qml.SPSAOptimizer(10).step(qml.numpy.sum, qml.numpy.ones(3))
        assert np.random.get_state()[2] == before[2]  # noqa: NPY002
    finally:
        np.random.set_state(before)  # noqa: NPY002
