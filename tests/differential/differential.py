"""Sets random circuits, on our devices and with our transform, against PennyLane's simulators.

    python tests/differential/differential.py --first 1000 --count 3000 --family wide

A seed fixes a circuit, a framework and a contender. The answer is default.qubit's value for each
row alone (default.mixed's with channels), and central differences of it, because backpropagation
has faults of its own at singular points. Jacobians are compared between a random direction of
the argument and one of the output, which a wrong entry passes with probability zero.

A "narrow" circuit has 4 wires and its gates' work wires, a "medium" one 5 to 9, and a "wide" one
10 to 16. The family "qiskit" runs on pqc_embed.qiskit. `--pin` rewrites pinned/differential.txt.
"""

import sys

import numpy as np
import pennylane as qml
from catalogue import RECIPES
from drawing import N_ARGUMENTS, QISKIT, NoReference
from judging import built, evaluate, judge, main
from numpy.testing import assert_allclose
from plain_cases import HADAMARD, TRANSFORM, Case, leaves
from state_vectors import sometimes_forced

import pqc_embed as pe

# The seeds that pytest runs. Of the family qiskit, 16, 25 and 29 bind a controlled phase on Aer.
QUICK = [
    *(("narrow", seed) for seed in range(len(RECIPES))),
    *(("medium", seed) for seed in range(100, 108)),
    *(("wide", seed) for seed in range(42, 62)),
    # The transform is applied to a trainable batch under JAX, and to a fixed tensor under PyTorch.
    *(("wide", seed) for seed in (1700781, 1700872)),
    *(("qiskit", seed) for seed in range(10, 30)),
]


def qnode_of(case, answer):
    options = {"wires": answer.wires, "seed": case.seed}
    if case.device == QISKIT:
        from even_shots import backend  # The other families need no Qiskit.

        options["backend"] = backend(case.mode, answer.n_wires, case.method is None)
    device = qml.device(case.device or answer.name, **options)
    options = {"diff_method": pe.hadamard_test if case.method == HADAMARD else case.method}
    if "joint" in case.contender:
        options["gradient_kwargs"] = {"readout": "joint"}
    if case.contender == TRANSFORM:
        options = {}
    qnode = qml.QNode(built(case.circuit), device, shots=case.shots or "unset", **options)
    return pe.reuse_qubits(qnode) if "reuse" in case.contender else qnode


def tolerances(case):
    """Return how far a value and a slope of order one may be off."""
    if case.device == QISKIT:
        return (6 / np.sqrt(case.shots), None) if case.method is None else (2e-3, 1.5e-2)
    return (1e-4, 5e-4) if case.shots else (1e-7, 1e-5)


def check_samples(case, answer, found):
    found = [np.array(found)] if len(found) == case.rows and found[0].ndim == 1 else found
    for ours, theirs in zip(found, answer.values, strict=True):
        assert ours.shape == theirs.shape
        if ours.shape[-1] == case.shots:
            ours, theirs = ours.mean(axis=-1), theirs.mean(axis=-1)
        assert_allclose(ours, theirs, 0, 6 * np.sqrt(2 / case.shots))


def check_values(case, answer, values, copies):
    tolerance, _ = tolerances(case)
    spreads = answer.spreads() if case.device == QISKIT else [1] * len(answer.values)
    for ours, theirs, spread in zip(values, answer.values * copies, spreads * copies, strict=True):
        assert np.shape(ours) == theirs.shape, f"Shape {np.shape(ours)}, not {theirs.shape}"
        assert_allclose(ours, theirs, 0, spread * tolerance)


def check_slope(case, answer, slope):
    scale = 1 + abs(answer.slope) / np.abs(answer.direction).sum()
    if case.device == QISKIT:  # The errors of all the outputs add up in the projection.
        pairs = zip(answer.spreads(), answer.weights, strict=True)
        scale *= max(1, np.linalg.norm([spread * np.linalg.norm(w) for spread, w in pairs]))
    assert_allclose(slope, answer.slope, 0, scale * tolerances(case)[1], err_msg="The slope")


def transformed_slope(case, answer, qnode):
    """Return the slope from `hadamard_test(qnode)(x)`, which has a Jacobian for each result."""
    if case.framework == "torch":
        import torch

        found = pe.hadamard_test(qnode)(torch.tensor(case.x, requires_grad=True))
    elif case.framework == "autograd":
        found = pe.hadamard_test(qnode)(qml.numpy.array(case.x))
    else:
        import jax

        jax.config.update("jax_enable_x64", True)
        jacobian = pe.hadamard_test(qnode, argnums=[0])
        found = (jax.jit(jacobian) if case.framework == "jax.jit" else jacobian)(
            jax.numpy.array(case.x)
        )
    jacobians = [np.asarray(each) for each in qml.math.unwrap(leaves(found))]
    shapes = [each.shape for each in jacobians]
    wanted = [(*value.shape, N_ARGUMENTS) for value in answer.values]
    assert shapes == wanted, f"Shapes {shapes}, not {wanted}"
    return answer.project([each @ answer.direction for each in jacobians])


def check(case, answer, qnode):
    copies = len(case.shots) if isinstance(case.shots, list) else 1
    if case.sampled:
        check_samples(case, answer, leaves(qnode(case.x)))
    elif case.contender == TRANSFORM:
        check_slope(case, answer, transformed_slope(case, answer, qnode))
    else:
        if case.device and case.family != "narrow":  # Plain arrays can take another path.
            check_values(case, answer, leaves(qnode(case.x)), copies)
        if case.differentiated:
            values, gradient = evaluate(
                case.framework, qnode, lambda values: answer.project(values, copies), case.x
            )
            check_values(case, answer, values, copies)
            check_slope(case, answer, np.dot(gradient, answer.direction))


def compare(case, answer, qnode=None):
    try:
        check(case, answer, qnode or qnode_of(case, answer))
    except NoReference:
        raise
    except Exception as error:
        if case.rows and not answer.defines_batch():
            raise NoReference("PennyLane fails on the batch too") from error
        raise


def outcome(seed, family="narrow"):
    with sometimes_forced(seed):
        return judge(lambda attempt: Case(seed, attempt, family), compare)


if __name__ == "__main__":
    sys.exit(main("differential", outcome, QUICK, __doc__))
