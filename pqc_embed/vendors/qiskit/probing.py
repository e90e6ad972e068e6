"""Samples short circuits on a tree's couplers, to learn how a chip differs from its calibration.

Pairs that share no qubit run side by side, so a run tells of every qubit, and not only of the root.
The circuits are the model's own general blocks at random angles, and so have its native gates.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import pi
from typing import cast

import numpy as np
import pennylane as qml
import rustworkx as rx
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Wire
from pqc_embed.chips import error_fit
from pqc_embed.chips.channels import embedded, made_physical
from pqc_embed.chips.chip import Chip, Qubits
from pqc_embed.chips.chip_layout import ChipLayout, Pair
from pqc_embed.chips.error_fit import Experiment, Step
from pqc_embed.circuits.blocks import BLOCKS
from pqc_embed.circuits.placement import Placement
from pqc_embed.vendors.qiskit import conversion
from pqc_embed.vendors.qiskit.device import QiskitDevice
from pqc_embed.vendors.qiskit.exact_chip import Calibrated, ExactChip
from pqc_embed.vendors.qiskit.noisy_gates import ideal_gates
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction
from pqc_embed.vendors.qiskit.targets import STANDARD
from pqc_embed.vendors.qiskit.transpiled import with_waits

# A pair runs so many blocks. Two lengths tell the errors of the gates from those of the reading.
_LENGTHS = 1, 3
_ROWS, _FEWEST_ROWS, _FEWEST_SHOTS = 32, 8, 10


def _side_by_side(layout: ChipLayout) -> list[list[Pair]]:
    """Return the tree's pairs in groups, within which no two share a qubit."""
    graph, groups = rx.PyGraph(), dict[int, list[Pair]]()
    graph.extend_from_edge_list(list(layout))
    for edge, colour in sorted(rx.graph_bipartite_edge_color(graph).items()):
        groups.setdefault(colour, []).append(layout[edge])
    return list(groups.values())


@locked
def _circuit(
    pairs: list[Pair],
    length: int,
    marker: Placement,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> QuantumScript:
    (rotations, joining), (n_rows, shots) = BLOCKS["general"], size
    ops: list[Operator] = []
    wires = [[marker.placed[k] for k in pair] for pair in pairs]
    for both in wires:
        opening = [(kind, [wire]) for wire in both for kind in rotations]
        gates = [(qml.RY, [wire]) for wire in both]
        gates += (opening + [(kind, both) for kind in joining]) * length + opening
        ops += [kind(rng.uniform(-pi, pi, n_rows), on) for kind, on in gates]
    return QuantumScript([*ops, marker], [qml.probs(both) for both in wires], shots)


def _steps(tape: QuantumScript, pairs: Sequence[Qubits], chip: Calibrated) -> list[list[Step]]:
    """Return what the calibration expects of each pair of the chip's qubits."""
    measured: list[Wire] = [wire for each in tape.measurements for wire in each.wires]
    transpiled = chip.listing(tape.operations, measured).transpiled
    angles = conversion.angles(tape.operations, tape.batch_size)[:, :, None, None]
    gates = [
        (part, gate)
        for part, waits in zip(transpiled.parts, transpiled.waits, strict=True)
        for gate in with_waits(part, (wait for wait in waits if not wait.is_first))
    ]
    found: list[list[Step]] = [[] for _ in pairs]
    place = {qubit: (k, pair.index(qubit)) for k, pair in enumerate(pairs) for qubit in pair}
    for (part, gate), noise in zip(gates, chip.noise.after([g for _, g in gates]), strict=True):
        steps, positions = found[place[gate.qubits[0]][0]], tuple(place[q][1] for q in gate.qubits)
        for kind, on, number, _, factor in ideal_gates(gate, positions, part, chip.noise):
            terms = np.array([embedded(term, cast(Qubits, on), 2) for term in kind.terms])
            _append(steps, Step(terms, None if number < 0 else factor * angles[:, number]))
        name = gate.operation.name
        terms = np.eye(16) if noise is None else embedded(noise, positions, 2)
        _append(steps, Step(terms[None], site=None if name == "delay" else (name, gate.qubits)))
    return found


def _append(steps: list[Step], step: Step) -> None:
    """Multiply a step into the one before it, unless an error or a second angle lies between."""
    if steps and not steps[-1].site and (step.angles is None or steps[-1].angles is None):
        terms, angles, _ = steps.pop()
        step = Step(step.terms @ terms, step.angles if angles is None else angles, step.site)
    steps.append(step)


def _size(max_shots: int, n_circuits: int, device: QiskitDevice) -> tuple[int, int]:
    """Return the rows of each circuit, and the shots of each row."""
    fewest = max(_FEWEST_SHOTS, device.job_limits.min_shots if device.job_limits else 0)
    if max_shots < (least := n_circuits * _FEWEST_ROWS * fewest):
        raise ValueError(
            f"`max_shots` must be at least {least:,} for this tree on {device.backend.name}, got "
            f"{max_shots}. Pass more, such as 100_000."
        )
    n_rows = min(_ROWS, max_shots // (n_circuits * fewest))
    return n_rows, max_shots // (n_circuits * n_rows)


def corrected(
    calibration: Chip,
    layout: ChipLayout,
    device: QiskitDevice,
    max_shots: int,
    rng: np.random.Generator,
) -> tuple[Chip, float]:
    """Return the calibration with what the device's shots add to it, and the misfit left."""
    calibration, qubits = replace(calibration, corrections=()), layout.physical_qubits
    groups, wires = _side_by_side(layout), (device.wires or range(len(qubits)))[: len(qubits)]
    size, marker = _size(max_shots, len(_LENGTHS) * len(groups), device), Placement(layout, wires)
    tapes = [_circuit(pairs, length, marker, size, rng) for length in _LENGTHS for pairs in groups]
    chip = ExactChip(calibration, None).as_it_is_now()
    places = [[(qubits[a], qubits[b]) for a, b in pairs] for pairs in groups] * len(_LENGTHS)
    # All that could fail is done before the job is paid for.
    steps = [locked(_steps)(tape, own, chip) for tape, own in zip(tapes, places, strict=True)]
    results = locked(qml.execute)(tapes, device, diff_method=None, cache=False)
    stages: list[list[Experiment]] = [[] for _ in _LENGTHS]
    for k, result in enumerate(results):
        frequencies = np.reshape(result, (-1, size[0], 4))
        found = zip(places[k], steps[k], frequencies, strict=True)
        stages[k // len(groups)] += [Experiment(*each, size[1]) for each in found]
    errors, misfit = error_fit.fit(stages, rng)
    gates = [Instruction(STANDARD[name], on, (0,) * (name == "measure")) for name, on in errors]
    # A rate may be negative, where the chip is better than stated, but no further than to no noise.
    corrections = (
        (*site, made_physical(error if noise is None else error @ noise).tobytes())
        for (site, error), noise in zip(errors.items(), chip.noise.after(gates), strict=True)
    )
    return replace(calibration, corrections=tuple(corrections)), misfit
