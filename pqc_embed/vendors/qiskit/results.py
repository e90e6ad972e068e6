"""Reads the shots out of a backend's result."""

import numpy as np
from pennylane.exceptions import DeviceError
from qiskit.result import Result

from pqc_embed._types import Array


def _number(outcome: str) -> int:
    return int(outcome, 16) if outcome.startswith("0x") else int(outcome.replace(" ", ""), 2)


def outcomes(result: Result, index: int, shots: int, rng: np.random.Generator) -> list[str]:
    """Return each shot of one circuit, in hexadecimal.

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
    in_hexadecimal = {outcome: hex(_number(outcome)) for outcome in set(found)}
    return [in_hexadecimal[outcome] for outcome in found]


def as_bits(found: list[str], n_bits: int) -> Array:
    """Return outcomes by shot and bit."""
    place = {outcome: k for k, outcome in enumerate(set(found))}
    table = [[_number(outcome) >> bit & 1 for bit in range(n_bits)] for outcome in place]
    return np.array(table, bool)[list(map(place.__getitem__, found))]
