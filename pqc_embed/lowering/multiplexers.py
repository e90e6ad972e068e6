"""A rotation by angles[i] when some control wires hold the number i.

The rotations about the words Z..Z P, with Z on any subset of the controls, commute. Their angles
add up to angles[i] if they are the Walsh transform of `angles`.
"""

from collections.abc import Iterator

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires
from scipy.linalg import hadamard

from pqc_embed._types import Array, Tensor

_LARGEST_MATRIX = 64  # A longer transform is split in halves, since its matrix would be too large.


def _walsh(angles: Tensor, size: int, places: Array | None = None) -> Tensor:
    """Transform the last axis. With `places`, it holds only those entries, and the others are 0."""
    if places is None and size > _LARGEST_MATRIX:
        zero, one = angles[..., : size // 2], angles[..., size // 2 :]
        halves = [_walsh(half / 2, size // 2) for half in (zero + one, zero - one)]
        return qml.math.concatenate(halves, axis=-1)
    # Checkpoints hash the angles of a re-uploading circuit, so this sum must keep its rounding.
    signs = hadamard(size)[:, slice(None) if places is None else places] / size
    rows = angles[..., None, :] if qml.math.ndim(angles) > 1 else angles
    return qml.math.sum(qml.math.convert_like(signs, angles) * rows, axis=-1)


def multiplexed_rotation(
    angles: Tensor, word: str, controls: Wires, wires: Wires, places: Array | None = None
) -> Iterator[Operator]:
    """Yield the Pauli rotations of a multiplexed rotation about `word` on `wires`.

    With `places`, the angles are for those numbers alone, and one angle serves for all of them.
    """
    transformed = _walsh(angles, 2 ** len(controls), places)
    for k, bits in enumerate(np.ndindex(*[2] * len(controls))):
        chosen = [wire for wire, bit in zip(controls, bits, strict=True) if bit]
        yield qml.PauliRot(transformed[k], "Z" * len(chosen) + word, [*chosen, *wires])


def along_gray_code(kind: type[Operator], angles: Array, wires: Wires) -> Iterator[Operator]:
    """Yield a multiplexed RY or RZ of the last wire, for one row of angles or for a batch.

    Neighbouring words of a Gray code differ in one Z, so each rotation needs only one CNOT.
    """
    n_controls, size = len(wires) - 1, angles.shape[-1]
    transformed, code = _walsh(angles, size), [k ^ (k >> 1) for k in range(size)]
    for here, following in zip(code, [*code[1:], 0], strict=True):
        yield kind(transformed[..., here], wires[-1])
        if n_controls:
            yield qml.CNOT([wires[n_controls - (here ^ following).bit_length()], wires[-1]])
