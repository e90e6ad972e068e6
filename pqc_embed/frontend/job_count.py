"""Counts the jobs of a device that queues or charges for each, and keeps them few."""

import warnings
from collections.abc import Sequence
from math import ceil

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, ResultBatch

from pqc_embed._types import Batch
from pqc_embed.frontend.capabilities import Capabilities
from pqc_embed.frontend.resource_counter import awaiting_gradient
from pqc_embed.gradients.guard import GuardedGradient, standing_in
from pqc_embed.lowering.tapes import mark_trainable
from pqc_embed.lowering.tensors import to_numpy


def jobs_of(
    device: Device, capabilities: Capabilities, circuits: Sequence[QuantumScript]
) -> tuple[int, float | None]:
    """Return how many jobs these circuits make, and their seconds if the chip says."""
    if capabilities.jobs == "batch":
        return device.count_jobs(circuits)
    if not capabilities.jobs:
        return 1, None
    are_equal = len({each.shots for each in circuits}) == 1 and circuits[0].shots
    size = capabilities.circuits_per_job if are_equal else 1
    return ceil(sum(circuit.batch_size or 1 for circuit in circuits) / size), None


def warn_of_jobs(
    device: Device, capabilities: Capabilities, circuits: Sequence[QuantumScript]
) -> None:
    """Warn once for each device, however many QNodes share it."""
    if (
        capabilities.jobs == "circuit"
        and not (capabilities.min_shots and all(each.shots for each in circuits))
        and not getattr(device, "has_warned_of_jobs", False)
        and (n := jobs_of(device, capabilities, circuits)[0]) > 1
    ):
        device.has_warned_of_jobs = True
        warnings.warn(
            f"{capabilities.name} submits a job for each row of each circuit: {n:,} for this call "
            "alone. pe.budget(..., device=device).jobs counts a whole run. For a Qiskit backend, "
            "qml.device('pqc_embed.qiskit', backend=backend) sends one job per step.",
            stacklevel=2,
        )


def _with_gradient(
    batch: Batch, method: Transform, device: Device, options: dict[str, object]
) -> Batch:
    """Run the gradient's circuits together with the value's.

    The result is the value plus the gradient times the change of the parameters. That change is
    zero, but autograd differentiates it and so finds the gradient without another job.
    """
    tapes, postprocess = batch
    # An expansion may leave every parameter marked as trainable, the dataset's included, since
    # PennyLane finds the trainable ones anew before it takes a gradient.
    simple = (
        len(t.measurements) == 1 and t.trainable_params and not t.shots.has_partitioned_shots
        for t in map(mark_trainable, tapes)
    )
    if (counter := awaiting_gradient()) is None or not all(simple):
        return batch

    def tangents(_: ResultBatch) -> Result:
        plain, _postprocess = qml.transforms.convert_to_numpy_parameters(tapes)
        gradient_tapes, to_slopes = method(plain, **options)
        counter.shared = counter.shared[0] + len(plain), counter.shared[1] + len(gradient_tapes)
        results = qml.execute([*plain, *gradient_tapes], device, diff_method=None, cache=False)
        lines = []
        for tape, value, slopes in zip(
            tapes, results, to_slopes(results[len(tapes) :]), strict=False
        ):
            angles = qml.math.stack(tape.get_parameters())
            matrix = np.reshape(slopes, (len(angles), *np.shape(value)))
            lines.append(value + qml.math.tensordot(angles - to_numpy(angles), matrix, axes=1))
        return postprocess(lines)

    return [], tangents


def in_one_job(gradient: GuardedGradient, device: Device) -> GuardedGradient:
    """Return `gradient`, made to run in the forward pass if a counter says that it follows."""

    def expand(tape: QuantumScript, **options: object) -> Batch:
        return _with_gradient(gradient.expand_transform(tape, **options), gradient, device, options)

    return standing_in(gradient.guard, gradient.tape_transform, expand)
