"""Recognises a user's ansatz and feature map by what they compute.

A model file holds no code, so it stores a circuit signature instead: the circuit's sizes, and its
exact outputs for a few weights and rows. `load` checks the functions that it is given against the
signature, and a warm start checks its parameters in the same way.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pqc_embed._types import Array, DeviceLike, FeatureMap
from pqc_embed.circuits.ansatz import Ansatz, CustomAnsatz, Hierarchical, check_ansatz
from pqc_embed.circuits.dataset import check_feature_map
from pqc_embed.execution.capabilities import EXACT_SIMULATORS, TREE
from pqc_embed.qnodes import observable_qnode

N_ROWS = 8
# Outputs may differ by this much, because another machine rounds differently.
TOLERANCE = 1e-8


class Circuits(NamedTuple):
    """The ansatz and the feature map, which together define what a model computes."""

    ansatz: Ansatz
    feature_map: FeatureMap | None

    def own(self) -> list[str]:
        """Return the names of the fields that hold the user's own code."""
        named = self._asdict().items()
        return [name for name, value in named if not isinstance(value, Hierarchical | None)]

    def sizes(self) -> dict[str, int]:
        names = "n_qubits", "n_weights", "output_wire", "reupload"
        return {name: getattr(self.ansatz, name) for name in names}

    def outputs(self, device: str, weights: Array, rows: Array) -> Array:
        """Return the output qubit's exact <X> and <Z>, for each vector of weights and each row."""
        build = partial(observable_qnode, self.ansatz, shots=None, noise=None, seed=0, reuse="auto")
        qnodes = [build(pauli, device, feature_map=self.feature_map) for pauli in "XZ"]
        return np.array([[qnode(vector, rows) for vector in weights] for qnode in qnodes])


class Signature(NamedTuple):
    """A description of `Circuits` in plain data, which a model file can store."""

    own: list[str]
    sizes: dict[str, int]
    device: str
    weights: Array
    rows: Array
    outputs: Array

    def difference(self, circuits: Circuits) -> str | None:
        """Return a phrase that says how `circuits` differ from this signature, or None."""
        if circuits.sizes() != self.sizes:
            return f"the ansatz has {circuits.sizes()} instead of {self.sizes}"
        try:
            found = circuits.outputs(self.device, self.weights, self.rows)
        except Exception as error:  # A user's function may raise anything.
            return f"the circuit fails on the model's rows ({type(error).__name__}: {error})"
        gap = np.abs(found - self.outputs).max()
        return None if gap <= TOLERANCE else f"the circuit's output differs by up to {gap:.2g}"

    def is_sound(self) -> bool:
        """Return whether the fields, which may come from a damaged file, are valid together."""
        arrays = self.weights, self.rows, self.outputs
        return (
            self.device in EXACT_SIMULATORS
            and set(self.own) <= set(Circuits._fields)
            and self.outputs.shape == (2, len(self.weights), len(self.rows))
            and all(array.size and np.isfinite(array).all() for array in arrays)
        )


def take(circuits: Circuits, device: DeviceLike, weights: Array, rows: Array) -> Signature:
    """Return the signature of `circuits`.

    It is computed on `device` if that is the name of an exact simulator, and otherwise on the tree
    device.
    """
    name = device if isinstance(device, str) and device in EXACT_SIMULATORS else TREE
    # The trained weights alone could hide a gate by switching it off, and wholly random weights
    # lose the signal in a wide circuit. So the second vector is the trained one plus a small
    # perturbation.
    weight_vectors = np.array(
        [weights, weights + np.random.default_rng(0).normal(0, 0.2, len(weights))]
    )
    outputs = circuits.outputs(name, weight_vectors, rows)
    return Signature(circuits.own(), circuits.sizes(), name, weight_vectors, rows, outputs)


def random_rows(n_features: int, top_angle: float) -> Array:
    return np.random.default_rng(0).uniform(0, top_angle, (N_ROWS, n_features))


def check_given(
    signature: Signature | None, ansatz: Ansatz | None, feature_map: FeatureMap | None
) -> None:
    """Check that `load` was given the circuits that its file describes, and no others."""
    check_feature_map(feature_map)
    if ansatz is not None:
        check_ansatz(ansatz)
    needed = signature.own if signature else []
    given = {"ansatz": ansatz, "feature_map": feature_map}
    if missing := [name for name in needed if given[name] is None]:
        raise ValueError(
            f"`{'` and `'.join(missing)}` must be given for this model, got None. A model file "
            f"holds no code, so pass what it was fitted with: "
            f"pe.load(path, {', '.join(f'{name}=...' for name in needed)})."
        )
    is_user_code = {
        "ansatz": isinstance(ansatz, CustomAnsatz),
        "feature_map": feature_map is not None,
    }
    for name, value in given.items():
        if is_user_code[name] and name not in needed:
            raise ValueError(
                f"`{name}` must be None for a model that was fitted without one of your own, "
                f"got {value!r}. Leave it out."
            )
