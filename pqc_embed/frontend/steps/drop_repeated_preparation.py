"""Keeps only the first preparation of the rows, where a transform has repeated it."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.row_preparation import USE_INDEXED, MixedDataset
from pqc_embed.frontend.plan import Plan
from pqc_embed.lowering.own_operations import Preparation
from pqc_embed.lowering.tapes import single_tape


def _undoes_preparation(op: Operator) -> bool:
    return isinstance(op, qml.ops.Adjoint) and isinstance(op.base, Preparation)


def _unfolded(ops: list[Operator]) -> list[Operator]:
    """Folding a circuit for noise extrapolation undoes and redoes its noiseless preparation."""
    if not any(issubclass(kind, qml.ops.Adjoint) for kind in set(map(type, ops))):
        return ops
    kept: list[Operator] = []
    for op in ops:
        if kept and _undoes_preparation(kept[-1]) and type(op) is type(kept[-1].base):
            kept.pop()
        else:
            kept.append(op)
    for op in filter(_undoes_preparation, kept):
        if isinstance(op.base, MixedDataset):
            raise ValueError(f"A mixture of rows cannot be undone. {USE_INDEXED}")
        if op.base.batch_size:
            raise ValueError("A batch of rows cannot be undone. Pass one row of `angles`.")
    return kept


@qml.transform
def prepare_once(tape: QuantumScript, plan: Plan) -> Batch:
    ops = _unfolded(tape.operations)
    if MixedDataset in map(type, ops[1:]):
        raise ValueError(f"A mixture of rows must come before every gate. {USE_INDEXED}")
    return single_tape(tape if ops is tape.operations else tape.copy(operations=ops))
