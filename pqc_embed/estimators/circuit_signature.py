"""Recognises a user's ansatz and feature map by what they compute.

A model file holds no code, so it stores a circuit signature instead: the circuit's sizes, and its
exact outputs for a few weights and rows. `load` checks the functions that it is given against the
signature, and a warm start checks its parameters in the same way.

A fitted estimator keeps the gates on the same rows, to notice a function that has been redefined.
Gates need no simulation, so that check suits a circuit of any width, before every prediction.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, DeviceLike, FeatureMap
from pqc_embed.circuits.ansatz import Ansatz, CustomAnsatz, Hierarchical, check_ansatz
from pqc_embed.circuits.dataset import check_feature_map
from pqc_embed.frontend.builders import build
from pqc_embed.frontend.capabilities import EXACT_SIMULATORS, TREE
from pqc_embed.frontend.request import Request
from pqc_embed.lowering.parameters import parameters
from pqc_embed.lowering.wrappers import core_of
from pqc_embed.tracing.recording import UserCircuit

N_ROWS = 8
# Outputs may differ by this much, because another machine rounds differently.
TOLERANCE = 1e-8
# These settings tell apart gates that have the same name, wires and parameters.
_SETTINGS = ("pauli_word", "control_values", "postselect", "reset")


class Gates(NamedTuple):
    """What one of the user's functions applies: each gate's description, and all parameters."""

    descriptions: list[str]
    numbers: Array

    def matches(self, other: "Gates") -> bool:
        return (
            self.descriptions == other.descriptions
            and self.numbers.shape == other.numbers.shape
            and np.allclose(self.numbers, other.numbers, 0, TOLERANCE, equal_nan=True)
        )


def _described(gate: Operator) -> str:
    settings = [op.hyperparameters.get(key) for op in (gate, core_of(gate)) for key in _SETTINGS]
    return f"{gate.name}{gate.wires.tolist()}{settings}"


def _gates_of(function: UserCircuit, calls: list[list[Array]], n_qubits: int) -> Gates:
    descriptions: list[str] = []
    numbers = [np.zeros(0)]
    for inputs in calls:
        try:
            with np.errstate(all="ignore"):
                gates = function.call([each.copy() for each in inputs], Wires(range(n_qubits)))
            numbers += [np.asarray(x, complex).ravel() for gate in gates for x in parameters(gate)]
            descriptions += map(_described, gates)
        except Exception as error:  # The rows are made up, so a sound function may refuse them.
            descriptions.append(type(error).__name__)
    return Gates(descriptions, np.concatenate(numbers))


class Circuits(NamedTuple):
    """The ansatz and the feature map, which together define what a model computes."""

    ansatz: Ansatz
    feature_map: FeatureMap | None

    def own(self) -> list[str]:
        """Return the names of the fields that hold the user's own code."""
        is_own = self.ansatz.has_users_gates, self.feature_map is not None
        return [name for name, own in zip(self._fields, is_own, strict=True) if own]

    def sizes(self) -> dict[str, int]:
        names = "n_qubits", "n_weights", "output_wire", "reupload"
        return {name: getattr(self.ansatz, name) for name in names}

    @locked
    def gates(self, rows: Array) -> dict[str, Gates]:
        """Return the gates of each of the user's functions, called on `rows` and fixed weights."""
        found, ansatz = {}, self.ansatz
        blocks = {name: getattr(ansatz, name, None) for name in ("block", "pool")}
        for name, each in ({"ansatz": ansatz} | blocks).items():
            if isinstance(each, CustomAnsatz):
                weights = np.array(each.initial_weights(0))
                calls = [[weights, row] for row in rows] if each.reupload else [[weights]]
                found[name] = _gates_of(UserCircuit(name, each.circuit), calls, each.n_qubits)
        if self.feature_map is not None:
            function = UserCircuit("feature_map", self.feature_map)
            found["feature_map"] = _gates_of(function, [[row] for row in rows], ansatz.n_qubits)
        return found

    def steady_gates(self, rows: Array) -> dict[str, Gates]:
        """As `gates`, but without any function that gives other gates at each call."""
        first, again = self.gates(rows), self.gates(rows)
        return {name: gates for name, gates in first.items() if gates.matches(again[name])}

    def outputs(self, device: str, weights: Array, rows: Array) -> Array:
        """Return the output qubit's exact <X> and <Z>, for each vector of weights and each row."""
        one = self.ansatz  # The first voter of the first class has all of the user's code.
        one = replace(one, votes=1, classes=1) if isinstance(one, Hierarchical) else one
        request = Request(ansatz=one, feature_map=self.feature_map, seed=0)
        qnodes = [build(replace(request, pauli=pauli), device) for pauli in "XZ"]
        return np.array([[qnode(w[: one.n_weights], rows) for w in weights] for qnode in qnodes])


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
        "ansatz": ansatz is not None and ansatz.has_users_gates,
        "feature_map": feature_map is not None,
    }
    for name, value in given.items():
        if is_user_code[name] and name not in needed:
            raise ValueError(
                f"`{name}` must be None for a model that was fitted without one of your own, "
                f"got {value!r}. Leave it out."
            )
