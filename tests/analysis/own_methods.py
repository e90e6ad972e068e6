"""QNodes, gradient transforms and optimizers, written as a user would write them."""

import numpy as np
import pennylane as qml

START = np.array([0.9, 0.4, -0.7])
ANGLES = np.array([0.3, 0.5]), np.array([0.4, 0.2])


def energy(device="default.qubit", **options):
    """It has a gate with a four-term shift rule, a shared weight and two bases."""

    @qml.qnode(qml.device(device, **options) if isinstance(device, str) else device)
    def cost(weights):
        qml.Rot(weights[0], 2 * weights[1] + 0.3, 0.2, 0)
        qml.CRY(weights[2] - weights[0], [0, 1])
        return qml.expval(qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0))

    return cost


def qaoa():
    @qml.qnode(qml.device("default.qubit"))
    def cost(gammas, betas):
        for wire in range(3):
            qml.H(wire)
        for gamma, beta in zip(gammas, betas, strict=True):
            for wire in range(2):
                qml.IsingZZ(gamma, [wire, wire + 1])
            for wire in range(3):
                qml.RX(beta, wire)
        return qml.expval(qml.Z(0) @ qml.Z(1) + qml.Z(1) @ qml.Z(2))

    return cost


@qml.transform
def half_shift(tape):
    tapes, postprocess = qml.gradients.param_shift(tape)
    return tapes, lambda results: tuple(0.5 * slope for slope in postprocess(results))


@qml.transform
def my_hadamard(tape, h=0.3):
    """A central difference, whose name PennyLane would take for one of its own methods."""
    values = tape.get_parameters()
    tapes = [
        tape.bind_new_parameters([value + shift], [index])
        for value, index in zip(values, tape.trainable_params, strict=True)
        for shift in (h, -h)
    ]
    return tapes, lambda r: tuple((r[2 * k] - r[2 * k + 1]) / (2 * h) for k in range(len(values)))


@qml.transform
def without_shots(tape):
    return qml.gradients.param_shift(tape.copy(shots=None, trainable_params=tape.trainable_params))


class Normalised:
    """It divides by the gradient's norm, which is zero in a dry run."""

    def __init__(self, lr=0.1):
        self.lr, self.calls = lr, 0

    def step(self, cost, weights):
        self.calls += 1
        gradient = qml.grad(cost)(weights)
        return weights - self.lr * gradient / np.linalg.norm(gradient) / self.calls**0.1


class RandomSearch:
    def step_and_cost(self, cost, weights):
        other = weights + np.random.normal(0, 0.3, weights.shape)  # noqa: NPY002
        here = cost(weights)
        return (other if cost(other) < here else weights), here
