"""Knows a user's circuits again by what they compute, since a model file holds no code."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pqc_embed._types import Array, DeviceLike, FeatureMap
from pqc_embed.circuits.ansatz import Ansatz, CustomAnsatz, Hierarchical, check_ansatz
from pqc_embed.circuits.dataset import check_feature_map
from pqc_embed.execution.capabilities import EXACT_SIMULATORS, TREE
from pqc_embed.qnodes import observable_qnode

N_ROWS = 8
TOLERANCE = 1e-8  # Another machine rounds differently.


class Circuits(NamedTuple):
    ansatz: Ansatz
    feature_map: FeatureMap | None

    def own(self) -> list[str]:
        """Return the names of those that are code."""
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
    """Plain data that describes `Circuits`."""

    own: list[str]
    sizes: dict[str, int]
    device: str
    weights: Array
    rows: Array
    outputs: Array

    def difference(self, circuits: Circuits) -> str | None:
        """Say how `circuits` differ from those described, if they do."""
        if circuits.sizes() != self.sizes:
            return f"the ansatz has {circuits.sizes()} instead of {self.sizes}"
        try:
            found = circuits.outputs(self.device, self.weights, self.rows)
        except Exception as error:  # A user's function may raise anything.
            return f"the circuit fails on the model's rows ({type(error).__name__}: {error})"
        gap = np.abs(found - self.outputs).max()
        return None if gap <= TOLERANCE else f"the circuit's output differs by up to {gap:.2g}"

    def is_sound(self) -> bool:
        arrays = self.weights, self.rows, self.outputs
        return (
            self.device in EXACT_SIMULATORS
            and set(self.own) <= set(Circuits._fields)
            and self.outputs.shape == (2, len(self.weights), len(self.rows))
            and all(array.size and np.isfinite(array).all() for array in arrays)
        )


def take(circuits: Circuits, device: DeviceLike, weights: Array, rows: Array) -> Signature:
    """Describe `circuits`, on `device` if that names an exact simulator."""
    name = device if isinstance(device, str) and device in EXACT_SIMULATORS else TREE
    # Trained weights may switch a gate off, and random ones lose the signal in a wide circuit.
    both = np.array([weights, weights + np.random.default_rng(0).normal(0, 0.2, len(weights))])
    outputs = circuits.outputs(name, both, rows)
    return Signature(circuits.own(), circuits.sizes(), name, both, rows, outputs)


def made_up_rows(n_features: int, top_angle: float) -> Array:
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
    code = {"ansatz": isinstance(ansatz, CustomAnsatz), "feature_map": feature_map is not None}
    for name, value in given.items():
        if code[name] and name not in needed:
            raise ValueError(
                f"`{name}` must be None for a model that was fitted without one of your own, "
                f"got {value!r}. Leave it out."
            )
