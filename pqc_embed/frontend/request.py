"""The one record of what was asked of a builder, on whichever device."""

from dataclasses import dataclass
from typing import Any

from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.pickling import Packed
from pqc_embed._types import FeatureMap, GradientMethod, Reuse, Seed
from pqc_embed.circuits.ansatz import Ansatz, check_ansatz
from pqc_embed.circuits.cost_and_model_circuits import (
    CostCircuit,
    ModelCircuit,
    check_multiplexed,
    cost_width,
)
from pqc_embed.circuits.costs import COSTS
from pqc_embed.circuits.dataset import Dataset, check_feature_map
from pqc_embed.circuits.noise import Noise, check_noise
from pqc_embed.gradients.methods import BUILT_IN_WITH_ANCILLA, gradient_method, needs_ancilla


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The arguments of `cost_qnode`, or without `data` those of `model_qnode`.

    A model with a `pauli`, "X", "Y" or "Z", gives that expectation value of its output qubit.
    """

    ansatz: Ansatz
    data: Dataset | None = None
    cost: str = "cnot"
    encoding: str = "mixed"
    feature_map: FeatureMap | None = None
    pauli: str | None = None
    diff_method: GradientMethod = None
    gradient_kwargs: dict[str, Any] | None = None
    max_diff: int = 1
    shots: int | None = None
    noise: Noise = None
    seed: Seed = None
    reuse: Reuse = "auto"

    def check(self) -> None:
        """Raise unless the arguments are valid and agree, whatever the device."""
        check_ansatz(self.ansatz)
        check_feature_map(self.feature_map)
        if self.data is not None:
            cost_width(self.ansatz, self.data, self.cost, self.encoding)
            if self.noise is not None and self.encoding == "indexed":
                check_multiplexed(self.ansatz, self.data)
        if self.shots is not None:
            _checks.integer("shots", self.shots)
        check_noise(self.noise)
        method = gradient_method(self.diff_method)
        is_first_order = method in (*BUILT_IN_WITH_ANCILLA, "adjoint", "device")
        if _checks.integer("max_diff", self.max_diff) > 1 and is_first_order:
            raise ValueError(
                f"`max_diff` must be 1 for diff_method={method!r}, got {self.max_diff}. "
                "Use pe.hadamard_test, 'parameter-shift' or 'best'."
            )
        if not isinstance(self.reuse, bool) and self.reuse != "auto":
            raise ValueError(
                f"`reuse` must be 'auto', True or False, got {self.reuse!r}. Pass one of those."
            )

    @property
    def n_copies(self) -> int:
        """How often the circuit holds the model: for its cost, its classes and its votes."""
        for_cost = 1 if self.data is None else COSTS[self.cost].copies
        return for_cost * self.ansatz.classes * self.ansatz.votes

    @property
    def n_wires(self) -> int:
        """The wires of the circuit with all its copies, and without ancillas."""
        if self.data is None:
            return self.n_copies * self.ansatz.n_wires
        return cost_width(self.ansatz, self.data, self.cost, self.encoding)

    @property
    def n_ancillas(self) -> int:
        return int(self.max_diff) * needs_ancilla(self.diff_method)

    def circuit(self, wires: Wires) -> CostCircuit | ModelCircuit:
        """Return the quantum function on these wires."""
        if self.data is None:
            return ModelCircuit(self.ansatz, wires, self.pauli, self.feature_map)
        return CostCircuit(self.ansatz, self.data, self.cost, self.encoding, wires)

    def __getstate__(self) -> dict[str, object]:
        # A noise model holds local functions, and a transform must be pickled by its name.
        return vars(self) | {name: Packed(vars(self)[name]) for name in ("noise", "diff_method")}

    def __setstate__(self, state: dict[str, object]) -> None:
        # `copy.copy` hands the state over without pickling it.
        vars(self).update({k: v.value if isinstance(v, Packed) else v for k, v in state.items()})
