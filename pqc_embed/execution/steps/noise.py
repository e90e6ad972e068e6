"""Adds the noise. It comes after the gradient transform, so that it reaches every circuit."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Array, Batch
from pqc_embed.circuits.ansatz import HierarchicalCircuit
from pqc_embed.circuits.gates import core_of, plain_gates
from pqc_embed.circuits.noise import BACKEND_NOISE, Depolarizing, with_channels
from pqc_embed.circuits.probes import Probes
from pqc_embed.circuits.rows import split_preparation
from pqc_embed.circuits.votes import Vote
from pqc_embed.execution.capabilities import TREE
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.rewriting.batches import rebind
from pqc_embed.rewriting.standins import original


def _count_gates(ops: Sequence[Operator]) -> int | Array:
    count: int | Array = 0
    voters = max((3**op.levels for op in ops if isinstance(op, Vote)), default=1)
    for op in ops:
        if isinstance(op, Probes):
            count = count + voters * op.copies * len(op.ansatz.gates) + op.probe_gates()
            continue
        if isinstance(op, HierarchicalCircuit):
            ansatz = op.hyperparameters["ansatz"]
            count += voters * len(ansatz.gates) * len(op.wires) // ansatz.n_qubits
            continue
        if isinstance(op, Vote):
            count += voters // 2
            continue
        for gate in plain_gates([op]):
            if isinstance(gate, Channel):
                raise ValueError(
                    f"`noise` with scope='register' needs a circuit of unitary gates, got "
                    f"{gate.name}. Use scope='gate'."
                )
            count += 1
    return count


class RegisterNoise(qml.operation.Operation):
    """Last on a tape: all qubits are maximally mixed, unless the shot has the luck to survive.

    Register noise commutes with every gate, so after G gates the state is the noiseless one with
    probability lam^G, and otherwise I / 2^k. The step that reads the result applies it.
    """

    num_params = 0

    def __init__(self, survival: float | Array) -> None:
        self.survival = survival
        super().__init__(wires=[])


def check_channels(setup: Setup, name: str = "DepolarizingChannel") -> None:
    if not setup.can.channels:
        raise ValueError(
            f"`noise` needs a device that runs {name}, got {setup.can.name}. Use "
            f"device='default.mixed' or {TREE!r}, or Depolarizing(lam, scope='register')."
        )


def _parts(op: Operator) -> list[Operator]:
    if not isinstance(core := core_of(op), qml.ops.Exp) or len(op.data) != 1:
        return op.decomposition()
    # PennyLane cannot decompose a tensor's exponential in PyTorch. Its angles are linear.
    unit = 1.0 if isinstance(core, qml.ops.Evolution) else 1j
    t = qml.math.real(op.data[0] / unit)
    return [rebind(g, [t * v for v in g.data]) for g in rebind(op, [unit]).decomposition()]


def _opened(ops: Iterable[Operator]) -> Iterator[Operator]:
    """Open adjoints and templates, as `qml.add_noise` does, which fails on some traced gates."""
    for op in ops:
        closed = hasattr(qml.templates, op.name) or isinstance(op, qml.ops.Adjoint)
        if isinstance(op, qml.ops.Conditional):
            yield from (qml.ops.Conditional(op.meas_val, gate) for gate in _opened([op.base]))
        else:
            yield from _opened(_parts(op)) if closed and op.has_decomposition else [op]


def _with_model(tape: QuantumScript, model: qml.NoiseModel) -> list[Operator]:
    try:
        (noisy,), _ = qml.add_noise(tape, model, level="top")
    except ValueError as error:
        if not str(error).startswith("OpIn does not support"):
            raise
        raise ValueError(
            "`noise` must have rules for PennyLane's gates alone, got one for something else. "
            f"qml.from_qiskit_noise makes such a rule for a reset. {BACKEND_NOISE}"
        ) from error
    if len(noisy.operations) == len(tape.operations):
        names = ", ".join(sorted({op.name for op in tape.operations}))
        warnings.warn(
            f"No rule of `noise` matches a gate of this circuit ({names}), so it runs without "
            f"noise. Write the rules for those gates. {BACKEND_NOISE}",
            stacklevel=2,
        )
    return noisy.operations


@qml.transform
def add_noise(tape: QuantumScript, setup: Setup) -> Batch:
    noise, ops = setup.noise, tape.operations
    if noise is None or (isinstance(noise, Depolarizing) and noise.lam == 1):
        return alone(tape)
    preparation, gates = split_preparation(ops)
    if isinstance(noise, qml.NoiseModel):
        known = _opened(plain_gates(list(map(original, gates))))
        ops = preparation + _with_model(QuantumScript(known, tape.measurements), noise)
        for op in [op for op in ops if isinstance(op, Channel)][:1]:
            check_channels(setup, op.name)
    elif noise.scope == "gate":
        ops = [*preparation, *with_channels(gates, noise.lam)]
    else:
        ops = [*ops, RegisterNoise(noise.lam ** _count_gates(gates))]
    return alone(QuantumScript(ops, tape.measurements, tape.shots))
