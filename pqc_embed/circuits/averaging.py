"""Exact averages over the dataset, on a device that runs only pure product rows."""

from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._templates import MixedDataset, ProductState
from pqc_embed.circuits.devices import TREE, state_bytes
from pqc_embed.circuits.encodings import IndexedDataset

_BATCH_BYTES = 2**27
# An index register joins all qubits in one cluster. No later gate touches it, so past this width
# the tree device gets the state with the index traced out, which gives the same results.
_INDEXED_WIRES = 7


@lru_cache(maxsize=64)
def _expval_z(wire: Any) -> Any:
    return qml.expval(qml.Z(wire))


def _in_batches(ops: list[Any], measurement: Any, device_name: str) -> tuple[list[Any], Any]:
    """Run the rows in batches of bounded memory. Return one result per row, or their mean."""
    first, *rest = ops
    mixed = isinstance(first, MixedDataset)
    n_rows = len(first.turns) if mixed else first.batch_size
    n_wires = len({wire for op in ops for wire in op.wires})
    size = max(1, _BATCH_BYTES // max(1, state_bytes(device_name, n_wires)))
    # A lone row goes unbatched: not every device handles a batch of one.
    selections = [
        start if min(size, n_rows - start) == 1 else slice(start, start + size)
        for start in range(0, n_rows, size)
    ]
    batches = [
        first.rows(rows)
        if mixed
        else ProductState(first.data[0][rows], first.wires, **first.hyperparameters)
        for rows in selections
    ]

    def join(results: Sequence[Any]) -> Any:
        parts = [qml.math.reshape(result, (-1, *measurement.shape())) for result in results]
        values = qml.math.concatenate(parts) if len(parts) > 1 else parts[0]
        if not mixed:
            return values
        weights = qml.math.cast_like(qml.math.convert_like(first.probabilities, values), values)
        return qml.math.tensordot(weights, values, axes=1)

    return [QuantumScript([batch, *rest], [measurement]) for batch in batches], join


def exact(ops: list[Any], measurement: Any, device_name: str) -> tuple[list[Any], Any]:
    """Return the tapes that give a measurement's exact value, and the function that joins them."""
    observable = measurement.obs
    if isinstance(observable, qml.Projector) and np.shape(observable.data[0]) == (1,):
        # Every device measures and differentiates Z, and few as well a projector.
        tapes, join = exact(ops, _expval_z(observable.wires[0]), device_name)
        sign = -0.5 if observable.data[0][0] else 0.5
        return tapes, lambda results: 0.5 + sign * join(results)
    first = ops[0]
    if (
        device_name == TREE
        and isinstance(first, IndexedDataset)
        and len(first.wires) > _INDEXED_WIRES
    ):
        ops = [first.mixture, *ops[1:]]
    has_rows = isinstance(first, MixedDataset) or (
        isinstance(first, ProductState) and first.batch_size
    )
    if has_rows and device_name != TREE:
        return _in_batches(ops, measurement, device_name)
    return [QuantumScript(ops, [measurement])], itemgetter(0)
