"""A QNode takes any transform whose name holds "hadamard" for one of PennyLane's own methods."""

from pennylane.transforms.core import Transform


class _Capitalised(Transform):
    def __repr__(self) -> str:
        return super().__repr__().replace("hadamard", "Hadamard")


def with_safe_name(method: Transform) -> Transform:
    """Return the transform, or an equal one that a QNode does not mistake."""
    if "hadamard" not in str(method):
        return method
    return _Capitalised(method.tape_transform, expand_transform=method.expand_transform)
