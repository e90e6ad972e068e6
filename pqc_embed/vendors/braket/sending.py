"""Sends circuits to a Braket device as one task, verbatim and in its native gates."""

from collections.abc import Sequence
from math import pi
from typing import Any

import numpy as np
from braket.aws import AwsDevice
from braket.circuits import Circuit, Gate, Instruction
from braket.circuits.compiler_directives import EndVerbatimBox, StartVerbatimBox
from braket.devices import Device
from braket.program_sets import ProgramSet

from pqc_embed._plain_types import Array
from pqc_embed.chips.pulses import Step, as_pulses
from pqc_embed.vendors.braket.reading import PROGRAM, PROGRAM_SET, actions, native_gates

_GATES = {
    "rx": Gate.Rx,
    "ry": Gate.Ry,
    "rz": Gate.Rz,
    "cz": Gate.CZ,
    "rzz": Gate.ZZ,
    "iswap": Gate.ISwap,
}
_STATES = {"COMPLETED": "DONE", "FAILED": "ERROR", "CANCELLING": "CANCELLED", "CREATED": "QUEUED"}


def _gate(step: Step, natives: set[str]) -> Gate:
    if step.name == "rxx":
        angle, *phases = step.angles
        return Gate.MS(*phases, angle) if "ms" in natives else Gate.XX(angle)
    if step.name != "r":
        return _GATES[step.name](*step.angles)
    angle, phase = step.angles
    if "prx" in natives:
        return Gate.PRx(angle, phase)
    if "gpi2" in natives:
        return Gate.GPi(phase) if angle == pi else Gate.GPi2(phase)
    return Gate.Rx(angle)


def _circuit(steps: Sequence[Step], natives: set[str]) -> tuple[Circuit, list[int]]:
    """Return the circuit, and the qubit that each bit reads."""
    measured = [each.qubits[0] for each in sorted(steps, key=lambda s: s.clbits) if each.clbits]
    gates = [each for each in steps if not each.clbits]
    gates = list(as_pulses(gates, "rz" in natives)) if natives else gates
    body = [Instruction(_gate(each, natives), each.qubits) for each in gates]
    if natives:  # Outside this box, the vendor's compiler may move or merge gates.
        body = [Instruction(StartVerbatimBox()), *body, Instruction(EndVerbatimBox())]
    return Circuit(body).measure(measured), measured


class Task:
    """A Braket task, with the methods of a Qiskit job."""

    def __init__(self, task: Any, measured: list[list[int]], shots: int, is_set: bool) -> None:
        self._task, self._measured, self._shots, self._is_set = task, measured, shots, is_set

    def job_id(self) -> str:
        return str(self._task.id)

    def status(self) -> str:
        state = self._task.state()
        return _STATES.get(state, state)

    def cancel(self) -> None:
        self._task.cancel()

    def error_message(self) -> str | None:
        return self._task.metadata().get("failureReason")

    def result(self) -> Any:
        return self._task.result()

    def bits(self, result: Any, rng: np.random.Generator) -> list[Array] | None:
        """Return each circuit's bits by shot, or None if any circuit has failed."""
        entries = [each[0] for each in result] if self._is_set and result else [result]
        if not all(getattr(each, "measurements", None) is not None for each in entries):
            return None
        found = []
        for entry, qubits in zip(entries, self._measured, strict=True):
            columns = [entry.measured_qubits.index(qubit) for qubit in qubits]
            # Some chips give only frequencies, from which Braket makes sorted, rounded shots.
            shots = rng.permutation(np.asarray(entry.measurements, bool)[:, columns])
            if abs(len(shots) - self._shots) > len(np.unique(entry.measurements, axis=0)):
                return None
            found.append(np.resize(shots, (self._shots, len(qubits))))
        return found


def send(device: Device, circuits: Sequence[Sequence[Step]], shots: int, **options: Any) -> Task:
    natives, offered = native_gates(device), actions(device)
    programs, measured = zip(*(_circuit(each, natives) for each in circuits), strict=True)
    if is_set := PROGRAM_SET in offered:
        program = ProgramSet(list(programs), shots_per_executable=shots)
    else:
        (program,) = programs
        if natives and isinstance(device, AwsDevice):
            is_optional = offered[PROGRAM].disabledQubitRewiringSupported
            options = {"disable_qubit_rewiring": True} | options if is_optional else options
    task = device.run(program, shots=shots * len(programs), **options)
    return Task(task, list(measured), shots, is_set)
