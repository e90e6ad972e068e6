"""What a step is told, besides its tape, and the answer of a step that makes one tape."""

from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed._pickling import Packed
from pqc_embed._types import Batch
from pqc_embed.circuits.noise import Noise
from pqc_embed.execution.capabilities import Capabilities


@dataclass(frozen=True, eq=False)
class Setup:
    can: Capabilities = field(default_factory=Capabilities)
    rng: np.random.Generator = field(default_factory=np.random.default_rng)  # For every draw.
    noise: Noise = None
    seed: int | None = None  # That `rng` began from, if it was a number.
    backprop: bool = False
    wires: Wires | None = None  # The device's, if they are fixed.
    own_gates: bool = False  # Whether a user's function applies gates.
    reuse: int = 0  # How many qubits a circuit takes with reuse, or 0 without.
    shots: Shots | None = None  # For a circuit that an optimizer makes without any.

    @property
    def keeps_gates(self) -> bool:
        """Whether the tree device must not rewrite gates for a gradient, as noise follows them."""
        return self.own_gates and self.noise is not None and self.can.takes_dataset

    def reusing(self, width: int) -> "Setup":
        return replace(self, reuse=width, can=replace(self.can, takes_dataset=False))

    def width(self, tape: QuantumScript) -> int:
        return self.reuse or len(tape.wires)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"noise": Packed(self.noise)}  # A NoiseModel holds local functions.

    def __setstate__(self, state: dict[str, object]) -> None:
        noise = state["noise"]  # `copy.copy` hands the state over without pickling it.
        vars(self).update(state, noise=noise.value if isinstance(noise, Packed) else noise)


def alone(tape: QuantumScript) -> Batch:
    return [tape], itemgetter(0)
