"""Names for the few ideas that the package passes around."""

from collections.abc import Callable, Hashable
from typing import Protocol, TypeAlias

import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import PostprocessingFn, TensorLike

Tensor: TypeAlias = TensorLike  # An array of NumPy, autograd, JAX or PyTorch, traced or not.
Weights: TypeAlias = TensorLike
Wire: TypeAlias = Hashable
DeviceLike: TypeAlias = str | Device | qml.devices.LegacyDevice
GradientMethod: TypeAlias = str | Transform | None
CostFunction: TypeAlias = Callable[[Weights], Tensor]
Batch: TypeAlias = tuple[
    list[QuantumScript], PostprocessingFn
]  # Tapes, and what joins their results.


class OptimizerObject(Protocol):
    """One of PennyLane's optimizers."""

    def step(self, objective_fn: CostFunction, *args: Weights) -> Weights: ...


Optimizer: TypeAlias = str | OptimizerObject
