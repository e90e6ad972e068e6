"""Learns how an estimator's device differs from the calibration that it was fitted under."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pqc_embed._types import DeviceLike
from pqc_embed.chips.chip import Chip
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.frontend.capabilities import QISKIT, TREE, lookup
from pqc_embed.frontend.device_lookup import as_device

# These parameters train a model on the simulation of its chip, whatever its own device needs.
ON_SIMULATOR = {
    "device": TREE,
    "diff_method": "best",
    "shots": None,
    "max_shots": None,
    "noise": None,
    "optimizer": "adam",
    "reuse": "auto",
    "warm_start": True,
}
# The chances of the short circuits may be off by this much, beyond their shot noise.
_MOST_MISFIT = 0.05


def learned(
    calibration: Chip,
    layout: ChipLayout,
    given: DeviceLike,
    max_shots: int,
    rng: np.random.Generator,
) -> Chip:
    """Return the calibration with its correction, from at most `max_shots` runs on the device."""
    from pqc_embed.vendors.qiskit import probing

    device: Any = None if isinstance(given, str | Chip) else as_device(given, rng)
    if lookup(device).name == TREE and device.backend is not None:
        device = device.sampling_device()
    if lookup(device).name != QISKIT or not device.runs_tree(layout):
        raise ValueError(
            f"`device` must be {layout.chip}, or a sampler or device for it, to fine-tune on, got "
            f"{given!r}. Call set_params(device=chip) first."
        )
    if len(layout) < 1 or len(device.wires or layout.physical_qubits) <= len(layout):
        raise ValueError(
            f"`fine_tune` needs a tree of two qubits or more, and a device with a wire for each, "
            f"got {len(layout) + 1} qubits. Fit a wider model, or leave the device's wires open."
        )
    found, misfit = probing.corrected(calibration, layout, device, max_shots, rng)
    if misfit > _MOST_MISFIT:
        warnings.warn(
            f"Errors of single gates explain {layout.chip} only in part: the chances that it gave "
            f"are still off by {misfit:.2f}. Check the fine-tuned model's score on the device.",
            stacklevel=3,
        )
    return found


def carried_over(newest: Chip, fitted: Chip) -> Chip:
    """Return the calibration for further training, with what the fitted one knows besides."""
    newest = newest.with_last_known(fitted)
    if replace(fitted, corrections=()) == newest:
        return fitted
    if fitted.corrections and not newest.corrections:
        warnings.warn(
            f"{newest.name} has a new calibration, so what `fine_tune` learned of the old one is "
            "dropped. Call `fine_tune` again.",
            stacklevel=4,
        )
    return newest
