"""Reads a Qiskit backend of any vendor into a `Chip`."""

from dataclasses import replace

import numpy as np
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel

from pqc_embed._compat.aer import content_key
from pqc_embed._plain_types import Array
from pqc_embed.chips.channels import ignores_phases, with_channels
from pqc_embed.chips.chip import Chip, Operation, Qubits, all_pairs
from pqc_embed.vendors.qiskit.backend_kinds import needs_stand_in, takes_pulses, vendors_model
from pqc_embed.vendors.qiskit.native_circuits import through_resonators
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction
from pqc_embed.vendors.qiskit.stored_backend import stored_chip
from pqc_embed.vendors.qiskit.targets import STANDARD, read_target


def name(backend: BackendV2) -> str:
    return str(backend.name)


def state(backend: BackendV2) -> object:
    model = vendors_model(backend)
    return read_target(backend.target, backend.name), model and content_key(model)


def _channels(chip: Chip, backend: BackendV2, model: NoiseModel) -> dict[tuple[str, Qubits], Array]:
    """IQM's simulator gives a MOVE no noise, so a CZ by way of a resonator has that of its CZ."""
    indirect = through_resonators(backend)
    keys = [(op.name, on) for op in chip.operations if op.name != "delay" for on in op.places if on]
    gates = [
        Instruction(
            STANDARD[gate], indirect[on][1] if on in indirect else on, (0,) * (gate == "measure")
        )
        for gate, on in keys
    ]
    channels = {}
    for (gate, on), matrix in zip(keys, NoiseMatrices(model, None).after(gates), strict=True):
        matrix = np.eye(4 ** len(on)) if matrix is None else matrix
        if on in indirect and indirect[on][1][0] != on[0]:  # The first qubit is the one that moves.
            matrix = matrix.reshape([4] * 4).transpose(1, 0, 3, 2).reshape(16, 16)
        channels[gate, on] = matrix
    return channels


def _in_rotations(chip: Chip, has_free_rz: bool) -> Chip:
    """Put RX and RY in the place of R. Qiskit would make an RZ of two pulses."""
    (pulse,) = (each for each in chip.operations if each.name == "r")
    operations = [each for each in chip.operations if each is not pulse]
    operations += [pulse._replace(name="rx"), pulse._replace(name="ry")]
    if has_free_rz and "rz" not in chip.gates:
        operations.append(Operation.standard("rz", dict.fromkeys(pulse.places, (0.0, 0.0))))
    names = {"r": ["rx", "ry"]}
    channels = tuple((new, on, m) for old, on, m in chip.channels for new in names.get(old, [old]))
    return replace(
        chip,
        operations=tuple(sorted(operations)),
        channels=channels,
        fixes_angle="rxx" in chip.entanglers,
    )


def read(backend: BackendV2) -> Chip:
    if stored := stored_chip(backend):
        return stored
    chip = read_target(backend.target, backend.name)
    if not needs_stand_in(backend):
        return chip
    chip = replace(chip, couplers=chip.couplers or all_pairs(chip.n_qubits))
    chip = chip.live_part([each.name for each in chip.operations if each.is_standard])
    channels = {}
    if (model := vendors_model(backend)) is not None:
        channels = _channels(chip, backend, model)
        chip = replace(with_channels(chip.name, chip.n_qubits, channels), fixes_angle=False)
    return _in_rotations(chip, ignores_phases(channels)) if takes_pulses(backend) else chip
