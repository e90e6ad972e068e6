"""What a run will need, found by rehearsing one step on a device that simulates nothing."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

from pqc_embed import _checks
from pqc_embed._display import Tabular
from pqc_embed._types import GradientMethod, Optimizer
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.circuits.programs import cost_width
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.qnodes import cost_qnode, needs_ancilla
from pqc_embed.training.loop import train_quietly


@dataclass(frozen=True, repr=False)
class Budget(Tabular):
    """The wires that the device must have, and the distinct circuits and shots of a whole run."""

    wires: int
    circuits: int
    shots: int

    def _table(self) -> tuple[str, list[list[str]]]:
        return "Budget", [[name, f"{value:,}"] for name, value in vars(self).items()]


def budget(
    ansatz: Ansatz,
    data: Dataset,
    cost: str = "cnot",
    encoding: str = "mixed",
    *,
    diff_method: GradientMethod = hadamard_test,
    shots: int | None = None,
    optimizer: Optimizer = "adam",
    steps: int = 300,
    gradient_kwargs: dict[str, Any] | None = None,
) -> Budget:
    """Return the wires, circuits and shots that `train` would take, without running a circuit.

    The arguments are those of `cost_qnode` and `train`.

    >>> import pqc_embed as pe
    >>> pe.budget(pe.Hierarchical(2), pe.Dataset([[0, 1]], [1]), shots=100, steps=50)
    Budget
      wires     4
      circuits  501
      shots     50,100
    """
    wires = cost_width(ansatz, data, cost, encoding) + needs_ancilla(diff_method)
    steps = _checks.integer("steps", steps, minimum=0)
    one_row = Dataset(data.angles[:1], data.labels[:1])
    build = partial(cost_qnode, gradient_kwargs=gradient_kwargs)
    qnode = build(ansatz, one_row, cost, "mixed", "null.qubit", diff_method, shots)
    step = train_quietly(qnode, ansatz.initial_weights(0), copy.deepcopy(optimizer), steps=1)
    return Budget(wires, int(step.circuits @ [1, steps]), int(step.shots @ [1, steps]))
