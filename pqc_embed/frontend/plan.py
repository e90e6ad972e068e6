"""The one record of what was decided about how a QNode will run.

`planning` makes it from a request and a device, and the steps read it. To see it, print
`qnode.device.plan`.
"""

from dataclasses import dataclass, field, fields

import numpy as np
import pennylane as qml
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed._compat.pickling import Packed
from pqc_embed._display import text_table
from pqc_embed._types import Reuse, Wire
from pqc_embed.circuits.noise import Depolarizing, Noise
from pqc_embed.circuits.placement import Placement
from pqc_embed.frontend.capabilities import Capabilities
from pqc_embed.frontend.shot_allocation import RepeatableDraws


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The facts of a QNode, and the decisions that follow from them.

    Attributes:
        capabilities: What the device can do.
        rng: The source of every draw of rows and of noise.
        noise: The noise to add after each gate.
        seed: The number that `rng` began from, if there was one.
        backprop: Whether this execution backpropagates through the device.
        wires: The device's wires, if they are fixed.
        user_gates: Whether a user's function applies gates.
        reuse: How many qubits a circuit takes with qubit reuse, or 0 without.
        asked_reuse: The builder's argument `reuse`.
        shots: The shots for a circuit that an optimizer makes without any.
        drawing: Whether the circuits are only being drawn, and so must show their gates.
        placement: The qubits that the model's tree was grown on, if it was grown on a chip.
        one_copy: Whether one copy of the model runs for all that the circuit holds.
        cut: How many qubits one copy takes, if a simulator runs the copies one by one, or else 0.
        cost_wires: The wires of the labels, the readout and the coins.
        stands_in: Whether the tree device draws the shots of another simulator, and so must run
            the gradient circuits that the other would get.
        draws: What a retry needs to draw the same rows.

    These are decided from the above, and nowhere else:
        noiseless: There is no noise, or noise that changes nothing.
        whole_dataset: The device takes the dataset, the ansatz and a vote whole, and lowers all
            gates itself. Otherwise it gets plain circuits, row by row.
        copies_alike: The copies in a vote have the same noise, so that one can stand for all. The
            rules of a `qml.NoiseModel` may tell them apart by their wires.
        batched_hadamard: The device reads all the circuits of a Hadamard test in one pass.
        keeps_user_gates: A gradient transform must not lower the user's gates for the device, since
            noise will follow them, or the device stands in for another.
        one_job: A call's circuits go to the device as one job, with equal shots for all. `train`
            then sends a cost and its gradient together.
    """

    capabilities: Capabilities = field(default_factory=Capabilities)
    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    noise: Noise = None
    seed: int | None = None
    backprop: bool = False
    wires: Wires | None = None
    user_gates: bool = False
    reuse: int = 0
    asked_reuse: Reuse = False
    shots: Shots | None = None
    drawing: bool = False
    placement: Placement | None = None
    one_copy: bool = False
    cut: int = 0
    cost_wires: frozenset[Wire] = frozenset()
    stands_in: bool = False
    draws: RepeatableDraws = field(default_factory=RepeatableDraws)

    noiseless: bool = field(init=False)
    whole_dataset: bool = field(init=False)
    copies_alike: bool = field(init=False)
    batched_hadamard: bool = field(init=False)
    keeps_user_gates: bool = field(init=False)
    one_job: bool = field(init=False)

    def __post_init__(self) -> None:
        whole_dataset = self.capabilities.takes_dataset and not self.reuse and not self.drawing
        copies_alike = not isinstance(self.noise, qml.NoiseModel)
        is_identity = isinstance(self.noise, Depolarizing) and self.noise.lam == 1
        has_noisy_user_gates = self.user_gates and self.noise is not None
        vars(self).update(
            noiseless=self.noise is None or is_identity,
            whole_dataset=whole_dataset,
            copies_alike=copies_alike,
            batched_hadamard=whole_dataset and copies_alike,
            keeps_user_gates=whole_dataset and (has_noisy_user_gates or self.stands_in),
            one_job=self.capabilities.jobs == "batch",
        )

    def width(self, tape: QuantumScript) -> int:
        """Return how many qubits the device will simulate for this tape."""
        return self.reuse or self.cut or len(tape.wires)

    def __repr__(self) -> str:
        shown = [
            "noise",
            "user_gates",
            "reuse",
            "one_copy",
            "cut",
            *(f.name for f in fields(self) if not f.init),
        ]
        rows = [["device", self.capabilities.name], *([n, repr(getattr(self, n))] for n in shown)]
        return text_table(rows)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"noise": Packed(self.noise)}  # A NoiseModel holds local functions.

    def __setstate__(self, state: dict[str, object]) -> None:
        noise = state["noise"]  # `copy.copy` hands the state over without pickling it.
        vars(self).update(state, noise=noise.value if isinstance(noise, Packed) else noise)
