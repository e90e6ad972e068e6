"""Sends all the circuits of a Hadamard test as one tape, to a device that can run that."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.frontend.call_context import call_of
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.resource_counter import count_jobs, is_dry_run
from pqc_embed.frontend.steps.count_resources import count
from pqc_embed.gradients.guard import Guard, standing_in
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.gradients.hadamard_batch import batched_test, can_be_batched
from pqc_embed.gradients.hadamard_readout import READOUTS

# The batched test takes the ansatz whole, so the forward pass must not decompose it.
_WITHOUT_EXPANSION = standing_in(
    Guard(hadamard_test, first_order=True), hadamard_test.tape_transform, None
)


def batch_config(
    config: ExecutionConfig, plan: Plan, tape: QuantumScript | None
) -> ExecutionConfig | None:
    """Return a configuration that sends the backward pass to `vjp`, if that applies."""
    applies = (
        config.gradient_method is hadamard_test
        and plan.batched_hadamard
        and config.derivative_order == 1
        and config.interface in (Interface.AUTOGRAD, Interface.TORCH)
        and tape is not None
        # A device is shown only the first tape of a call, and a user's transform may make more.
        and (call := call_of(tape)) is not None
        and not call.has_users_transforms
        and type(tape[0]) is MixedDataset
        and not tape[0].mapped
        and can_be_batched(tape)
    )
    if not applies:
        return None
    _checks.choice("readout", config.gradient_keyword_arguments.get("readout", "ancilla"), READOUTS)
    return replace(config, gradient_method=_WITHOUT_EXPANSION, use_device_jacobian_product=True)


def vjp(
    device: Device,
    tapes: Sequence[QuantumScript],
    cotangents: Sequence[Array],
    config: ExecutionConfig,
) -> tuple[tuple[Array, ...], ...]:
    tests = [batched_test(tape, **config.gradient_keyword_arguments) for tape in tapes]
    batches = [tape for (tape,), _ in tests]
    if is_dry_run():
        count(batches, Plan())
        count_jobs()
        return tuple((np.zeros_like(tape.data[0]),) for tape in tapes)
    results = qml.execute(batches, device, diff_method=None, interface=None, cache=False)
    return tuple(
        ((np.asarray(cotangent) * gradient([result])).astype(tape.data[0].dtype),)
        for tape, (_, gradient), result, cotangent in zip(
            tapes, tests, results, cotangents, strict=True
        )
    )
