"""What a step is told, besides its tape, and the answer of a step that makes one tape."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed._pickling import Packed
from pqc_embed._types import Batch, Reuse
from pqc_embed.circuits.noise import Noise
from pqc_embed.execution.capabilities import Capabilities


class Draws:
    """Lets a batch that failed draw the same rows again, so that its jobs serve a retry."""

    def __init__(self) -> None:
        self._state: Mapping[str, Any] | None = None

    def remember(self, rng: np.random.Generator) -> None:
        """Note the generator's state, if this is the batch's first draw of rows."""
        self._state = self._state or rng.bit_generator.state

    @contextmanager
    def undone_on_failure(self, rng: np.random.Generator) -> Iterator[None]:
        state, self._state = self._state, None
        try:
            yield
        except BaseException:
            if state is not None:
                rng.bit_generator.state = state
            raise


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
    draws: Draws = field(default_factory=Draws)
    asked_reuse: Reuse = False  # The builder's argument.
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
