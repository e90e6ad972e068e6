"""The type aliases that are shared across the package."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import PostprocessingFn

from pqc_embed._plain_types import Array as Array
from pqc_embed._plain_types import Seed as Seed
from pqc_embed._plain_types import Wire as Wire

if TYPE_CHECKING:
    import jax
    import numpy as np
    import torch
    from autograd.numpy.numpy_boxes import ArrayBox

    Tensor: TypeAlias = np.ndarray | ArrayBox | jax.Array | torch.Tensor
else:
    # At run time, PennyLane's alias stands in, so that the optional frameworks are not imported.
    Tensor = qml.typing.TensorLike
Weights: TypeAlias = Tensor
DeviceLike: TypeAlias = str | Device | qml.devices.LegacyDevice
GradientMethod: TypeAlias = str | Transform | None
CostFunction: TypeAlias = Callable[[Weights], Tensor]
Reuse: TypeAlias = bool | Literal["auto"]
FeatureMap: TypeAlias = Callable[[Tensor, qml.wires.Wires], object]
# A batch is a list of tapes, and the function that postprocesses their results.
Batch: TypeAlias = tuple[list[QuantumScript], PostprocessingFn]


class OptimizerObject(Protocol):
    """An optimizer object with the `step` method of PennyLane's optimizers."""

    def step(self, objective_fn: CostFunction, *args: Weights) -> Weights: ...


Optimizer: TypeAlias = str | OptimizerObject
