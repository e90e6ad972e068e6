"""Reads a Braket device, or its properties, into a `Chip` with the noise of its emulator."""

import json
from collections import defaultdict
from dataclasses import replace
from math import pi
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from braket.circuits import Circuit, Gate, Instruction, Noise
from braket.circuits.measure import Measure
from braket.circuits.noise_model import CriteriaKey, NoiseModel
from braket.device_schema import DeviceCapabilities
from braket.devices import Device
from braket.emulation import Emulator
from braket.emulation.local_emulator import LocalEmulator
from braket.schema_common import BraketSchemaBase

from pqc_embed._compat import braket as private
from pqc_embed._plain_types import Array
from pqc_embed.chips.channels import composed, ignores_phases, with_channels, without_noise
from pqc_embed.chips.chip import Chip, Limits, Qubits

Source: TypeAlias = Device | DeviceCapabilities | Path
PROGRAM, PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"
# A native gate stands for these standard ones. It is listed with angles by which to ask its noise.
_PULSES = {
    "prx": (Gate.PRx(1, 0), ["rx", "ry"]),
    "gpi2": (Gate.GPi2(0), ["sx"]),
    "gpi": (Gate.GPi(0), ["x"]),
    "rx": (Gate.Rx(pi / 2), ["sx", "x"]),
    "rz": (Gate.Rz(1), ["rz"]),
}
_ENTANGLERS = {
    "cz": (Gate.CZ(), "cz"),
    "zz": (Gate.ZZ(pi / 2), "rzz"),
    "ms": (Gate.MS(0, 0, pi / 2), "rxx"),
    "xx": (Gate.XX(pi / 2), "rxx"),
    "iswap": (Gate.ISwap(), "iswap"),
}


def _from_file(path: Path) -> DeviceCapabilities:
    text = path.read_text(encoding="utf-8")
    try:
        content = json.loads(text)  # Braket's service gives its JSON as a string inside JSON.
        found = BraketSchemaBase.parse_raw_schema(content if isinstance(content, str) else text)
    except (ValueError, AttributeError, ImportError):
        found = None
    if not isinstance(found, DeviceCapabilities):
        raise ValueError(
            f"A chip's file must hold the properties of a Braket device, got {str(path)!r}. "
            "Write it with path.write_text(device.properties.json())."
        )
    return found


def properties_of(source: Source) -> Any:
    if isinstance(source, Path):
        return _from_file(source)
    try:
        return source.properties if isinstance(source, Device) else source
    except NotImplementedError:  # An emulator that was made from JSON has none.
        return None


def native_gates(source: Source) -> set[str]:
    """Return the gates of a verbatim circuit. A simulator has none."""
    if isinstance(source, Emulator):
        return private.native_gates(source)
    paradigm = getattr(properties_of(source), "paradigm", None)
    return {each.lower() for each in getattr(paradigm, "nativeGateSet", ())}


def actions(source: Source) -> dict[str, Any]:
    properties = properties_of(source)
    return private.actions(source) if properties is None else properties.action


def name(source: Source) -> str:
    if isinstance(source, Path | Device):
        return source.stem if isinstance(source, Path) else str(source.name)
    return f"{source.braketSchemaHeader.name.split('.')[2]}_{source.paradigm.qubitCount}"


def state(source: Source) -> object:
    if isinstance(source, Path):
        return source.read_bytes()
    if isinstance(source, Emulator):
        return source.noise_model and tuple(source.noise_model.instructions)
    return source.json() if isinstance(source, DeviceCapabilities) else [source.properties]


def _limits(source: Source) -> Limits:
    offered, properties = actions(source), properties_of(source)
    if properties is None:
        (sample,) = (
            each for each in offered[PROGRAM].supportedResultTypes if each.name == "Sample"
        )
        least, most, price = sample.minShots, sample.maxShots, None
    else:
        (least, most), cost = properties.service.shotsRange, properties.service.deviceCost
        price = cost.price if cost and cost.unit == "shot" else None
    sets = offered.get(PROGRAM_SET)
    circuits, executions = (sets.maximumExecutables, sets.maximumTotalShots) if sets else (1, None)
    return Limits(max(1, least or 1), most, circuits, executions, price)


def _emulator(source: Source) -> Emulator:
    if isinstance(source, Emulator):
        return source
    try:
        # The emulator rewrites the properties that it is given.
        return LocalEmulator.from_device_properties(properties_of(source).copy(deep=True))
    except (ValueError, KeyError, AttributeError) as error:
        raise ValueError(
            f"A Braket chip must have a calibration that its emulator can read, got {name(source)}"
            f" ({error}). Use another chip, or run this one through PennyLane's Braket plugin."
        ) from None


class _Noise:
    """The emulator's own noise model, asked about one operation at a time."""

    def __init__(self, model: NoiseModel | None) -> None:
        self._rules = model.instructions if model else []
        if model and model.get_instructions_by_type().initialization_noise:
            raise ValueError(
                "An emulator's noise must follow gates or precede measurements, got noise on the "
                "initial state. Remove that from its noise model."
            )
        # The model would search the errors of the whole chip for each operation.
        self._near: dict[object, set[int]] = defaultdict(set)
        for k, rule in enumerate(self._rules):
            keys = rule.criteria.get_keys(CriteriaKey.QUBIT)
            for key in keys if isinstance(keys, set) else [None]:
                self._near[key].add(k)

    def of(self, operator: Gate | Measure, qubits: Qubits) -> Array:
        near = set().union(*(self._near[key] for key in (None, qubits, *qubits)))
        model = NoiseModel([self._rules[k] for k in sorted(near)])
        noisy = model.apply(Circuit([Instruction(operator, qubits)]))
        errors = (each for each in noisy.instructions if isinstance(each.operator, Noise))
        parts = ((e.operator.to_matrix(), tuple(map(qubits.index, e.target))) for e in errors)
        return composed(parts, len(qubits))


def read(source: Source) -> Chip:
    title, source = name(source), _from_file(source) if isinstance(source, Path) else source
    if not (natives := native_gates(source)) and PROGRAM in actions(source):
        n_qubits = properties_of(source).paradigm.qubitCount
        chip = without_noise(title, n_qubits, ["rx", "ry", "rz", "cz", "measure"])
        return replace(chip, limits=_limits(source))
    emulator = _emulator(source)
    noise, couplers = _Noise(emulator.noise_model), private.gates_by_coupler(emulator)
    entanglers = [each for each in _ENTANGLERS if each in natives]
    if not (entanglers and natives & {"prx", "gpi2", "rx"} and couplers):
        raise ValueError(
            f"A Braket chip must have one of the gates {list(_ENTANGLERS)} and one of prx, gpi2 "
            f"and rx, got {sorted(natives)} on {title}. Use PennyLane's Braket plugin for it."
        )
    channels: dict[tuple[str, Qubits], Array] = {}
    gate, standard = _ENTANGLERS[entanglers[0]]
    for pair in sorted(pair for pair, own in couplers.items() if entanglers[0] in own):
        # Qiskit can turn any of these gates round, but for iSWAP.
        if standard == "iswap" or (standard, pair[::-1]) not in channels:
            channels[standard, pair] = noise.of(gate, pair)
    qubits = sorted({qubit for pair in couplers for qubit in pair})
    pulses = natives & _PULSES.keys() - ({"rx"} if "prx" in natives else set())
    for gate, names in [*map(_PULSES.__getitem__, sorted(pulses)), (Measure(), ["measure"])]:
        for place in zip(qubits):
            channels |= dict.fromkeys([(each, place) for each in names], noise.of(gate, place))
    if "rz" not in natives and standard != "iswap" and ignores_phases(channels):
        channels |= {("rz", (qubit,)): np.eye(4) for qubit in qubits}
    return replace(with_channels(title, qubits[-1] + 1, channels), limits=_limits(source))
