"""What the cases of both differential tests are drawn from."""

from dataclasses import dataclass, field

import numpy as np
import pennylane as qml
from catalogue import RECIPES, SMALL

m = qml.math
TREE, QISKIT = "pqc_embed.tree", "pqc_embed.qiskit"
N_ARGUMENTS = 3
FRAMEWORKS = {"autograd": 61, "torch": 36, "jax": 2, "jax.jit": 1}
# The tree device draws counts, so it can afford any number of shots. Aer lists every shot.
SHOTS, QISKIT_SHOTS, REAL_SHOTS = 10**13, 2**13, 4000
QISKIT_MODES = {"Aer": 4, "cz chip": 1.5, "ecr chip": 1.5, "Runtime": 3}


class NoReference(Exception):
    """There is nothing to compare with, for a reason that is known."""


def weighted(rng, weights):
    p = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(p), p=p / p.sum())]


def random_direction(rng, size):
    """No entry is below 1, so that an error in one entry of the gradient is never shrunk."""
    return rng.choice([-1, 1], size) * rng.uniform(1, 2, size)


def check_norms(ops):
    """AmplitudeEmbedding skips normalising within 1e-5 of 1."""
    states = [op.data[0] for op in ops if isinstance(op, qml.StatePrep)]
    if not all(np.allclose(np.linalg.norm(state, axis=-1), 1, 1e-12, 0) for state in states):
        raise NoReference("PennyLane leaves the state unnormalised")


@dataclass
class Draw:
    """The source of one gate's numbers. Every row draws alike, whether alone or in the batch."""

    rng: np.random.Generator
    x: object
    rows: int | None = None
    row: int | None = None
    outcomes: list = field(default_factory=list)
    spares: list = field(default_factory=list)
    batched: bool = False
    style: str = "computed"
    frozen: bool = False  # Whether fixed numbers come as the framework's tensors.

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, p):
        return bool(self.rng.random() < p)

    def spare(self, n):
        self.spares += (new := [f"spare {len(self.spares) + k}" for k in range(n)])
        return new

    def like(self, array):
        torch = m.get_interface(self.x) == "torch" and (self.style != "fixed" or self.frozen)
        return m.convert_like(array, self.x) if torch else array

    def single(self, *shape):
        mixing, offset = self.rng.normal(size=(*shape, N_ARGUMENTS)), self.rng.normal(size=shape)
        if self.style == "fixed" and self.frozen and m.get_interface(self.x) == "autograd":
            return qml.numpy.array(offset, requires_grad=False)
        if self.style == "fixed" and self.frozen and m.get_interface(self.x) == "torch":
            return self.like(offset)
        if self.style == "fixed":
            return offset if shape else float(offset)
        if self.style == "shared" and not shape:
            return self.x[self.pick(range(N_ARGUMENTS))]
        if self.style == "zero":  # The last argument is 0.
            return self.like(offset) * self.x[-1]
        mixed = m.sum(self.like(mixing) * self.x, axis=-1)
        return m.sin(mixed) + self.like(offset)

    def angles(self, *shape):
        if not self.batched:
            return self.single(*shape)
        batch = self.single(self.rows, *shape)
        return batch if self.row is None else batch[self.row]

    def sparse(self, size):
        mask = np.append(0, self.rng.random(size - 1) < 0.6).astype(float)
        return self.angles(size) * self.like(mask) + self.like(np.eye(size)[0])

    def probability(self):
        return 0.2 + 0.1 * m.sin(self.single() if self.chance(0.3) else self.rng.normal())

    def inner(self, wires):
        return RECIPES[self.pick(SMALL)](self, wires)
