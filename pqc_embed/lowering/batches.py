"""Batches of parameters: finding them inside templates, and splitting them into rows."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate

import pennylane as qml
from autograd.builtins import SequenceBox
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.parameters import rebind
from pqc_embed.lowering.walker import Target, lower
from pqc_embed.lowering.wrappers import core_of


def _may_hide_batch(op: Operator) -> bool:
    """Whether `op` is a template whose own `batch_size` cannot be trusted."""
    if not op.data or isinstance(op, Template | StatePrepBase):
        return False
    if op.has_matrix and not isinstance(core_of(op), qml.QSVT):
        return False
    return op.has_decomposition and any(map(qml.math.ndim, op.data))


_KNOWN_BATCH = Target(is_native=lambda op: bool(op.batch_size) or not _may_hide_batch(op))


def hides_batch(op: Operator) -> bool:
    """Whether `op` is a template that has a batch, which only its parts may show."""
    return _may_hide_batch(op) and any(gate.batch_size for gate in lower([op], _KNOWN_BATCH))


def _dimensions(op: Operator) -> tuple[int, ...]:
    """Return how many axes each parameter has without a batch. An `Exp` does not tell itself."""
    if isinstance(op, qml.ops.SymbolicOp):
        return (0,) * (len(op.data) - len(op.base.data)) + _dimensions(op.base)[: len(op.data)]
    if isinstance(op, qml.ops.CompositeOp):
        return tuple(ndim for part in op.operands for ndim in _dimensions(part))
    return op.ndim_params


def _take_row(index: int, op: Operator) -> list[Operator]:
    if not isinstance(op, qml.ops.CompositeOp):
        pairs = zip(op.data, _dimensions(op), strict=True)
        row = rebind(op, [v[index] if qml.math.ndim(v) > ndim else v for v, ndim in pairs])
        if not row.batch_size:
            return [row]
    return op.decomposition()


def split_rows(tape: QuantumScript) -> list[QuantumScript]:
    """Return one tape for each row of the batch, with the same parameters marked as trainable."""
    marked = [tape.par_info[index] for index in tape.trainable_params]
    n_gates = len(tape.operations)
    rows = []
    for index in range(tape.batch_size):
        target = Target(is_native=lambda op: not op.batch_size, decompose=partial(_take_row, index))
        parts = [list(lower([op], target)) if op.batch_size else [op] for op in tape.operations]
        rows.append(row := tape.copy(operations=[gate for part in parts for gate in part]))
        sizes = [sum(len(gate.data) for gate in part) for part in parts]
        sizes += [0 if m.obs is None else len(m.obs.data) for m in tape.measurements]
        starts = list(accumulate(sizes, initial=0))
        found: list[int] = []
        for info in marked:
            k = info["op_idx"]
            if k >= n_gates or [len(gate.data) for gate in parts[k]] == [len(info["op"].data)]:
                found.append(starts[k] + info["p_idx"])
            else:  # The gate was decomposed, so the parameter may have gone into any of its parts.
                data = enumerate((v for gate in parts[k] for v in gate.data), starts[k])
                found += [i for i, v in data if qml.math.requires_grad(v)]
        row.trainable_params = found
    return rows


def stack_rows(results: Sequence[Result]) -> Result:
    """Stack the leaves of equally nested results, be they values or Jacobians."""
    if isinstance(results[0], dict):  # Counts cannot be stacked, so PennyLane lists them.
        return list(results)
    if isinstance(results[0], tuple | list | SequenceBox):
        return tuple(stack_rows([row[k] for row in results]) for k in range(len(results[0])))
    return qml.math.stack(list(results))
