"""Reads the shots out of a backend's result."""

import numpy as np
from pennylane.exceptions import DeviceError
from qiskit.result import Result

from pqc_embed._types import Array


def _number(outcome: str) -> int:
    return int(outcome, 16) if outcome.startswith("0x") else int(outcome.replace(" ", ""), 2)


def bits_of(result: Result, index: int, shots: int, n_bits: int, rng: np.random.Generator) -> Array:
    """Return the outcomes of one circuit, by shot and bit.

    Some backends ignore `memory=True` and give only counts. Qiskit's samplers then read all zeros.
    """
    data = result.data(index)
    found = data.get("memory")
    if not found:
        counts = data.get("counts") or {}
        found = rng.permutation(np.repeat(list(counts), list(counts.values()))).tolist()
    if len(found) != shots:
        raise DeviceError(
            f"{result.backend_name} must return the memory or the counts of {shots:,} shots, got "
            f"{len(found):,}. Check the backend's options, or use another."
        )
    place = {outcome: k for k, outcome in enumerate(set(found))}
    packed = b"".join(_number(outcome).to_bytes(n_bits // 8 + 1, "little") for outcome in place)
    table = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little").view(bool)
    return table.reshape(len(place), -1)[list(map(place.__getitem__, found)), :n_bits]


def as_memory(bits: Array) -> list[str]:
    """Return each shot in hexadecimal, as a backend does."""
    packed = np.packbits(bits, axis=1, bitorder="little")
    return [hex(int.from_bytes(shot.tobytes(), "little")) for shot in packed]
