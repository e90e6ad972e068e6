"""Adds the noise. It comes after the gradient transform, so that it reaches every circuit."""

import warnings
from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed._types import Array, Batch
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.circuits.hadamard_batch import HadamardBatch
from pqc_embed.circuits.noise import BACKEND_NOISE, with_channels
from pqc_embed.circuits.row_preparation import split_preparation
from pqc_embed.circuits.votes import Vote
from pqc_embed.frontend.capabilities import TREE
from pqc_embed.frontend.plan import Plan
from pqc_embed.gradients.ancilla import free_wire
from pqc_embed.lowering.plain_gates import gates_for_noise_model, plain_gates
from pqc_embed.lowering.stand_in_rotations import original
from pqc_embed.lowering.tapes import single_tape
from pqc_embed.simulator.pauli_transfer import PAULIS


def _count_gates(ops: Sequence[Operator]) -> int | Array:
    count: int | Array = 0
    voters = max((3**op.levels for op in ops if isinstance(op, Vote)), default=1)
    for op in ops:
        if isinstance(op, HadamardBatch):
            count = count + voters * op.copies * len(op.ansatz.gates) + op.inserted_gates()
            continue
        if isinstance(op, HierarchicalCircuit):
            ansatz = op.hyperparameters["ansatz"]
            count += voters * len(ansatz.gates) * len(op.wires) // ansatz.n_qubits
            continue
        if isinstance(op, Vote):
            count += 3**op.levels // 2
            voters = 1  # The gates that follow are the cost's own.
            continue
        for gate in plain_gates([op]):
            if isinstance(gate, Channel):
                raise ValueError(
                    f"`noise` with scope='register' needs a circuit of unitary gates, got "
                    f"{gate.name}. Use scope='gate'."
                )
            count += voters
    return count


class RegisterNoise(qml.operation.Operation):
    """Ends a tape. It leaves all qubits maximally mixed, except with the probability `survival`.

    Register noise commutes with every gate, so after G gates the state is the noiseless one with
    probability lam^G, and otherwise I / 2^k. The step that reads the result applies it.
    """

    num_params = 0

    def __init__(self, survival: float | Array) -> None:
        self.survival = survival
        super().__init__(wires=[])


def check_channels(plan: Plan, name: str = "DepolarizingChannel") -> None:
    if not plan.capabilities.channels:
        raise ValueError(
            f"`noise` needs a device that runs {name}, got {plan.capabilities.name}. Use "
            f"device='default.mixed' or {TREE!r}, or Depolarizing(lam, scope='register')."
        )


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


def _mixing(survival: float, tape: QuantumScript) -> list[Operator]:
    """Return channels that leave the measured wires maximally mixed, but for the share `survival`.

    One coin decides for all the wires, as register noise does.
    """
    coin, wires = free_wire(tape.wires, None), Wires.all_wires([m.wires for m in tape.measurements])
    heads, tails = np.diag([0, 1]), np.diag([1, 0])
    kraus = [np.kron(tails, PAULIS[0]), *(np.kron(heads, pauli) / 2 for pauli in PAULIS)]
    return [qml.BitFlip(1 - survival, coin), *(qml.QubitChannel(kraus, [coin, w]) for w in wires)]


@qml.transform
def add_noise_to_any_qnode(tape: QuantumScript, plan: Plan) -> Batch:
    """No later step reads out a user's QNode, so its register noise becomes channels here."""
    (noisy,), postprocess = add_noise.tape_transform(tape, plan)
    if noisy.operations and isinstance(last := noisy.operations[-1], RegisterNoise):
        noisy = noisy.copy(operations=[*tape.operations, *_mixing(float(last.survival), tape)])
    return [noisy], postprocess


@qml.transform
def add_noise(tape: QuantumScript, plan: Plan) -> Batch:
    noise, ops = plan.noise, tape.operations
    if plan.noiseless:
        return single_tape(tape)
    assert noise is not None
    preparation, gates = split_preparation(ops)
    if isinstance(noise, qml.NoiseModel):
        known = gates_for_noise_model(list(map(original, gates)))
        ops = preparation + _with_model(QuantumScript(known, tape.measurements), noise)
        for op in [op for op in ops if isinstance(op, Channel)][:1]:
            check_channels(plan, op.name)
    elif noise.scope == "gate":
        ops = [*preparation, *with_channels(gates, noise.lam)]
    else:
        ops = [*ops, RegisterNoise(noise.lam ** _count_gates(gates))]
    return single_tape(QuantumScript(ops, tape.measurements, tape.shots))
