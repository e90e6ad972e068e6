"""Sets random circuits, on the tree device with a backend, against two simulators.

    python tests/differential/chips.py --first 1000 --count 500

A seed draws a circuit of differential.py's family "qiskit". On a chip without noise, with IBM's
gates or another vendor's, all its measurements, batches and gradients must equal PennyLane's. On a
fake IBM chip, the probabilities of its first row must equal Aer's density matrix for the circuit
that `to_qiskit` gives, and their slope its central differences.
`--pin` rewrites pinned/chips.txt.
"""

import sys
from functools import cache
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "devices"))

import aer_reference
import differential
import numpy as np
import pennylane as qml
from drawing import SHOTS, TREE, weighted
from even_shots import _chip
from judging import built, evaluate, judge, main
from numpy.testing import assert_allclose
from plain_cases import HADAMARD, SHIFT, Case
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import fake_provider

import pqc_embed as pe
from pqc_embed.chips.channels import with_channels

QUICK = [("qiskit", seed) for seed in range(30, 46)]
# Name: gradient method, shots, and how often it is drawn.
CONTENDERS = {
    "chip, best": ("best", None, 8),
    "chip, best, reuse": ("best", None, 2),
    "chip, parameter-shift": (SHIFT, None, 2),
    "chip, hadamard_test": (HADAMARD, None, 1),
    "chip, best, shot vector": ("best", [SHOTS, 2 * SHOTS], 1),
}
GATE_SETS = "rx ry cz", "rx ry rxx", "sx x rzz", "rx ry xx_plus_yy", "sx x iswap"
FAKES = {"FakeManilaV2": 5, "FakeNairobiV2": 7}
# Any other gate may be compiled to other gates when it is differentiated, as the manual says.
ALWAYS_THE_SAME = {
    *(
        "RX",
        "RY",
        "RZ",
        "CRX",
        "CRY",
        "CRZ",
        "IsingXX",
        "IsingYY",
        "IsingZZ",
        "IsingXY",
        "PauliRot",
    ),
    *("MultiRZ", "PhaseShift", "ControlledPhaseShift", "Rot", "CRot", "U1", "U2", "U3"),
    *("SingleExcitation", "DoubleExcitation", "AngleEmbedding", "StronglyEntanglingLayers"),
}
ONE_ROTATION = {"RX", "RY", "RZ", "IsingXX", "IsingYY", "IsingZZ", "PauliRot", "MultiRZ", "Rot"}


class ChipCase(Case):
    def _draw_contender(self):
        super()._draw_contender()
        rng = np.random.default_rng([self.seed, 0, 9])
        self.width, self.reset = weighted(rng, {4: 8, 5: 1, 6: 1}), False
        self.mode = weighted(rng, {"cz chip": 1, "ecr chip": 1})
        self.contender = weighted(rng, {name: row[-1] for name, row in CONTENDERS.items()})
        self.device, (self.method, self.shots, _) = TREE, CONTENDERS[self.contender]

    def __init__(self, seed, attempt):
        super().__init__(seed, attempt, "qiskit")
        self.device = TREE


@cache
def _noiseless(gate, n_qubits):
    chip = AerSimulator.from_backend(_chip(gate, n_qubits))
    chip.set_options(noise_model=None)
    return chip


@cache
def _fake(name):
    return getattr(fake_provider, name)()


def qnode_of(case, function, backend, **options):
    device = qml.device(TREE, backend=backend, seed=case.seed, **options)
    method = pe.hadamard_test if case.method == HADAMARD else case.method
    qnode = qml.QNode(function, device, diff_method=method, shots=case.shots or "unset")
    return pe.reuse_qubits(qnode) if "reuse" in case.contender else qnode


def check_noise(case, answer):
    """A Hadamard test has noise of its own, so it is not held to the slope."""
    names = [name for name, n_qubits in FAKES.items() if answer.n_wires <= n_qubits]
    if not names or case.shots or case.method == HADAMARD or not case.differentiated:
        return
    chip = _fake(names[0])

    def first_row(x):
        for op in qml.tape.make_qscript(case.circuit)(x, 0 if case.rows else None).operations:
            qml.apply(op)
        return qml.probs(wires=case.wires[:2])

    qnode = qnode_of(case, built(first_row), chip)
    steps = [case.x + h * answer.direction for h in (0, 1e-5, -1e-5)]
    circuits = [pe.to_qiskit(qnode, backend=chip)(x) for x in steps]
    if circuits[0].size() > 1500:
        return
    middle, up, down = (
        aer_reference.probabilities(c, aer_reference.model_of(chip)) for c in circuits
    )
    assert_allclose(qnode(case.x), middle, 0, 1e-9, err_msg="The noisy value")
    # PennyLane compiles some gates differently as their parameters change, and so is their noise.
    if np.abs(up + down - 2 * middle).max() > 1e-8:
        return
    (value,), gradient = evaluate(case.framework, qnode, lambda v: v[0][1] - v[0][2], case.x)
    ops = qml.tape.make_qscript(first_row)(qml.numpy.array(case.x)).operations
    trainable = {op.name for op in ops if any(map(qml.math.requires_grad, op.data))}
    if not trainable <= ALWAYS_THE_SAME and np.abs(np.asarray(value) - middle).max() > 1e-9:
        return
    assert_allclose(value, middle, 0, 1e-9, err_msg="The noisy value, while differentiated")
    # A chip runs any other gate as several rotations, and the noise between them biases its rule.
    if case.method == SHIFT and not trainable <= ONE_ROTATION:
        return
    slope = (up - down) @ [0, 1, -1, 0] / 2e-5
    assert_allclose(np.dot(gradient, answer.direction), slope, 0, 1e-6, err_msg="The noisy slope")


@cache
def _other_vendors(gates, n_qubits):
    """Return a line of qubits without noise, as the vendors' readers describe theirs."""
    *pulses, entangler = gates.split()
    channels = {
        (name, (q,)): np.eye(4)
        for name in [*pulses, "rz", "measure", "reset"]
        for q in range(n_qubits)
    }
    pairs = [pair for q in range(n_qubits - 1) for pair in ((q, q + 1), (q + 1, q))]
    return with_channels(
        "line", n_qubits, channels | {(entangler, pair): np.eye(16) for pair in pairs}
    )


def compare(case, answer):
    chip = _noiseless(case.mode.split()[0], answer.n_wires + 3)
    if case.seed % 2:
        chip = _other_vendors(GATE_SETS[case.seed // 2 % len(GATE_SETS)], answer.n_wires + 3)
    differential.compare(
        case, answer, qnode_of(case, built(case.circuit), chip, wires=answer.wires)
    )
    check_noise(case, answer)


def outcome(seed, family="qiskit"):
    return judge(lambda attempt: ChipCase(seed, attempt), compare)


if __name__ == "__main__":
    sys.exit(main("chips", outcome, QUICK, __doc__))
