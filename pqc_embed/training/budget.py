"""What a run will need, found by rehearsing one step on a device that simulates nothing."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pqc_embed import _checks
from pqc_embed._display import Tabular
from pqc_embed._types import Array, DeviceLike, GradientMethod, Optimizer, Reuse
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.circuits.programs import cost_width
from pqc_embed.execution.steps.count import counting
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.qnodes import cost_qnode, needs_ancilla
from pqc_embed.training.loop import train_quietly


@dataclass(frozen=True, repr=False)
class Budget(Tabular):
    """What a training run needs and spends.

    Attributes:
        wires: The wires that the device must have, after any reuse.
        circuits: The distinct circuits. One over the whole dataset counts once.
        shots: The shots in all.
        jobs: The jobs that the device is sent.
    """

    wires: int
    circuits: int
    shots: int
    jobs: int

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
    device: DeviceLike | None = None,
    reuse: Reuse = "auto",
) -> Budget:
    """Return the wires, circuits, shots and jobs that `train` would take, running no circuit.

    The arguments are those of `cost_qnode` and `train`. Without a `device`, it is for an ideal
    one of any size. On a simulator, a job is a batch of circuits.

    >>> import pqc_embed as pe
    >>> pe.budget(pe.Hierarchical(2), pe.Dataset([[0, 1]], [1]), shots=100, steps=50)
    Budget
      wires     4
      circuits  501
      shots     50,100
      jobs      101
    """
    if optimizer == "frugal":
        raise ValueError(
            "`optimizer` cannot be 'frugal' in a budget: it chooses its circuits as it goes. It "
            "spends the `max_shots` that `train` is given, in one batch a step."
        )
    steps = _checks.integer("steps", steps, minimum=0)
    wires = cost_width(ansatz, data, cost, encoding) + needs_ancilla(diff_method)
    build = partial(
        cost_qnode,
        ansatz,
        cost=cost,
        diff_method=diff_method,
        shots=shots,
        gradient_kwargs=gradient_kwargs,
    )
    qnode = build(data, encoding=encoding, device=device or "null.qubit", reuse=reuse)
    wires = qnode.device.setup.reuse or wires
    if not (
        qnode.device.setup.can.jobs or ansatz.reupload
    ):  # Then the rows change no count, and would only take time.
        qnode = build(data.first_row(), device=device or "null.qubit", reuse=reuse)

    def spent(n_steps: int) -> Array:
        with counting(rehearsal=True) as ledger:
            train_quietly(qnode, ansatz.initial_weights(0), copy.deepcopy(optimizer), n_steps)
        return np.array([ledger.circuits, ledger.shots, ledger.jobs])

    start = spent(0)
    return Budget(wires, *(start + steps * (spent(1) - start)).tolist())
