"""Takes the Hadamard test of a whole ansatz as one tape, where the device can read it so."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from pqc_embed import _checks
from pqc_embed._calls import execute_arguments
from pqc_embed._types import Array
from pqc_embed.circuits.rows import MixedDataset
from pqc_embed.execution.backward import standing_for
from pqc_embed.execution.setup import Setup
from pqc_embed.execution.steps.count import count, count_jobs, rehearsing
from pqc_embed.gradients.compact import compact_test, is_compact
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.gradients.readout import READOUTS


def by_probes(config: ExecutionConfig, setup: Setup) -> ExecutionConfig | None:
    """Return a configuration that sends the backward pass to `vjp`, if that applies."""
    applies = (
        config.gradient_method is hadamard_test
        and setup.can.takes_dataset
        and config.derivative_order == 1
        and config.interface in (Interface.AUTOGRAD, Interface.TORCH)
        and not isinstance(
            setup.noise, qml.NoiseModel
        )  # Its rules may tell one probe from another.
        and (running := execute_arguments())
        and all(
            type(t[0]) is MixedDataset and not t[0].mapped and is_compact(t)
            for t in running["tapes"]
        )
    )
    if not applies:
        return None
    _checks.choice("readout", config.gradient_keyword_arguments.get("readout", "ancilla"), READOUTS)
    method = standing_for(hadamard_test, hadamard_test.tape_transform, None)
    return replace(config, gradient_method=method, use_device_jacobian_product=True)


def vjp(
    device: Device,
    tapes: Sequence[QuantumScript],
    cotangents: Sequence[Array],
    config: ExecutionConfig,
) -> tuple[tuple[Array, ...], ...]:
    tests = [compact_test(tape, **config.gradient_keyword_arguments) for tape in tapes]
    probes = [tape for (tape,), _ in tests]
    if rehearsing():
        count(probes, Setup())
        count_jobs(lambda: 1)
        return tuple((np.zeros_like(tape.data[0]),) for tape in tapes)
    results = qml.execute(probes, device, diff_method=None, interface=None, cache=False)
    return tuple(
        ((np.asarray(cotangent) * gradient([result])).astype(tape.data[0].dtype),)
        for tape, (_, gradient), result, cotangent in zip(
            tapes, tests, results, cotangents, strict=True
        )
    )
