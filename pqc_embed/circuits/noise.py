"""Defines the depolarizing noise model, and inserts its channels into circuits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._display import Summarised
from pqc_embed._types import Array, Weights, Wire
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.circuits.hadamard_batch import HadamardBatch
from pqc_embed.circuits.votes import Vote
from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.tapes import apply_all
from pqc_embed.tracing.listing import ListedAnsatz


@dataclass(frozen=True)
class Depolarizing(Summarised):
    """The channel rho -> lam rho + (1 - lam) I / 2^k, after every gate that is run.

    Preparing the dataset is noiseless. The arguments are attributes too.

    Args:
        lam: The share of the state that survives each channel, from 0 (nothing) to 1 (no noise).
            It is not the `p` of `qml.DepolarizingChannel`.
        scope: "register" acts on all k qubits, as in the paper, and works on any device.
            "gate" acts on the gate's own k qubits, and needs a device with channels.

    >>> import pqc_embed as pe
    >>> model = pe.model_qnode(pe.Hierarchical(1), noise=pe.Depolarizing(0.9))
    >>> print(f"{model([0, 0, 0], [0.0]):.4f}")  # (1 - 0.9^3) / 2
    0.1355
    """

    lam: float
    scope: str = "register"

    def __post_init__(self) -> None:
        object.__setattr__(self, "lam", _checks.number("lam", self.lam, 0, 1))
        _checks.choice("scope", self.scope, ("register", "gate"))

    def _table(self) -> tuple[str, list[list[str]]]:
        acts_on = "all qubits" if self.scope == "register" else "the gate's own qubits"
        return "Depolarizing noise after every gate", [
            ["lam", f"{self.lam}"],
            ["scope", f"{self.scope}: {acts_on}"],
            ["left after 100 channels", f"{self.lam**100:.3g}"],
        ]


Noise: TypeAlias = Depolarizing | qml.NoiseModel | None


BACKEND_NOISE = (
    "For a Qiskit backend's noise, leave `noise` out and pass the backend as `device`, with "
    "`shots`. For a noise model of Aer, that backend is AerSimulator(noise_model=model)."
)


def check_noise(noise: Noise) -> None:
    if type(noise).__module__.startswith("qiskit"):
        raise TypeError(f"`noise` cannot be Qiskit's {type(noise).__name__}. {BACKEND_NOISE}")
    remedy = "Pass pe.Depolarizing(lam), a qml.NoiseModel or None."
    _checks.instance("noise", noise, Noise, remedy)


def _kraus(lam: float, n_wires: int) -> list[Array]:
    """Return the Kraus operators of the depolarizing channel on k = `n_wires` qubits.

    The mean of P rho P over all 4^k Pauli words P is I / 2^k. So each word has the probability (1 -
    lam) / 4^k, and the identity has `lam` in addition.
    """
    paulis = [np.eye(2), *(kind.compute_matrix() for kind in (qml.X, qml.Y, qml.Z))]
    words = [reduce(np.kron, word) + 0j for word in product(paulis, repeat=n_wires)]
    share = (1 - lam) / len(words)
    return [np.sqrt(share + lam * (k == 0)) * word for k, word in enumerate(words)]


@lru_cache(maxsize=1024)
@qml.QueuingManager.stop_recording()
def channel(lam: float, wires: tuple[Wire, ...]) -> Channel:
    if len(wires) == 1:
        return qml.DepolarizingChannel(0.75 * (1 - lam), wires)
    _checks.fits_in_memory(
        f"Noise on a gate of {len(wires)} wires", 64 * 16 ** len(wires), "Use smaller gates."
    )
    return qml.QubitChannel(_kraus(lam, len(wires)), wires)


class NoisyCircuit(Template):
    """A `HierarchicalCircuit` with a channel after each gate."""

    def __init__(self, weights: Weights, wires: Wires, ansatz: ListedAnsatz, lam: float) -> None:
        self.hyperparameters.update(ansatz=ansatz, lam=lam)
        super().__init__(weights, wires=wires)

    @staticmethod
    def compute_decomposition(
        weights: Weights, wires: Wires, ansatz: ListedAnsatz, lam: float
    ) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            gates = HierarchicalCircuit.compute_decomposition(weights, wires, ansatz)
            ops = list(with_channels(gates, lam))
        return apply_all(ops)


def with_channels(ops: Sequence[Operator], lam: float) -> Iterator[Operator]:
    """Yield the operations with a depolarizing channel after each gate, on that gate's wires."""
    for op in ops:
        # The template is not decomposed, so that the simulator can still take it whole.
        if isinstance(op, HierarchicalCircuit):
            yield NoisyCircuit(op.data[0], op.wires, op.hyperparameters["ansatz"], lam)
            continue
        if isinstance(op, HadamardBatch | Vote):
            yield op.with_noise(lam)
            continue
        for gate in plain_gates([op]):
            yield gate
            if not isinstance(gate, Channel):
                yield channel(lam, gate.wires.labels)
