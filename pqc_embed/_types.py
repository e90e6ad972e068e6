"""Names for the few ideas that the package passes around."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import PostprocessingFn

if TYPE_CHECKING:
    import jax
    import numpy as np
    import torch
    from autograd.numpy.numpy_boxes import ArrayBox

    Tensor: TypeAlias = np.ndarray | ArrayBox | jax.Array | torch.Tensor
else:
    Tensor = qml.typing.TensorLike  # The same, without importing the optional frameworks.
Weights: TypeAlias = Tensor
Wire: TypeAlias = Hashable
DeviceLike: TypeAlias = str | Device | qml.devices.LegacyDevice
GradientMethod: TypeAlias = str | Transform | None
CostFunction: TypeAlias = Callable[[Weights], Tensor]
# Tapes, and what joins their results.
Reuse: TypeAlias = bool | Literal["auto"]
FeatureMap: TypeAlias = Callable[[Tensor, qml.wires.Wires], object]
Batch: TypeAlias = tuple[list[QuantumScript], PostprocessingFn]


class OptimizerObject(Protocol):
    """One of PennyLane's optimizers."""

    def step(self, objective_fn: CostFunction, *args: Weights) -> Weights: ...


Optimizer: TypeAlias = str | OptimizerObject


Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None
