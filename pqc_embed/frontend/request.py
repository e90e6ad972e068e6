"""The one record of what was asked of a builder, on whichever device."""

from dataclasses import dataclass
from typing import Any

from pqc_embed._compat.pickling import Packed
from pqc_embed._types import FeatureMap, GradientMethod, Reuse, Seed
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.circuits.noise import Noise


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

    def __getstate__(self) -> dict[str, object]:
        # A noise model holds local functions, and a transform must be pickled by its name.
        return vars(self) | {name: Packed(vars(self)[name]) for name in ("noise", "diff_method")}

    def __setstate__(self, state: dict[str, object]) -> None:
        # `copy.copy` hands the state over without pickling it.
        vars(self).update({k: v.value if isinstance(v, Packed) else v for k, v in state.items()})
