"""Reads Cirq's noise properties into a `Chip`. Qubit k is `properties.qubits[k]`."""

from collections import defaultdict
from dataclasses import replace

import cirq
import numpy as np
from cirq import SuperconductingQubitsNoiseProperties as Properties
from cirq.devices import InsertionNoiseModel
from cirq.devices.noise_utils import PHYSICAL_GATE_TAG

from pqc_embed._plain_types import Array
from pqc_embed.chips.channels import composed, with_channels
from pqc_embed.chips.chip import Chip, Qubits

_NANOSECOND = 1e-9
_PULSE = cirq.PhasedXZGate(x_exponent=0.5, z_exponent=0, axis_phase_exponent=0)
_ENTANGLERS = {"cz": cirq.CZ, "xx_plus_yy": cirq.SQRT_ISWAP}


class _Noise:
    """Cirq's own noise models, asked about one operation at a time."""

    def __init__(self, properties: Properties) -> None:
        self._models = properties.build_noise_models()
        # A model would search the errors of the whole chip for each operation.
        self._near: dict[tuple[int, frozenset], dict] = defaultdict(dict)
        for k, model in enumerate(self._models):
            for key, error in getattr(model, "ops_added", {}).items():
                self._near[k, frozenset(key.qubits)][key] = error

    def of(self, op: cirq.Operation) -> Array:
        moments = [cirq.Moment(op.with_tags(PHYSICAL_GATE_TAG))]
        for k, model in enumerate(self._models):
            if isinstance(model, InsertionNoiseModel):
                near = self._near[k, frozenset()] | self._near[k, frozenset(op.qubits)]
                model = replace(model, ops_added=near)
            moments = [new for old in moments for new in model.noisy_moment(old, op.qubits)]
        errors = (each for moment in moments for each in moment if not each.tags)
        parts = ((cirq.kraus(each), tuple(map(op.qubits.index, each.qubits))) for each in errors)
        return composed(parts, len(op.qubits))


def name(properties: Properties) -> str:
    return f"google_{len(properties.qubits)}"


def state(properties: Properties) -> object:
    tables = (each for each in vars(properties).items() if not each[0].startswith("_"))
    found = {key: dict(table) for key, table in tables if isinstance(table, dict)}
    return found | {"readout_errors": {q: tuple(p) for q, p in properties.readout_errors.items()}}


def _entangler(properties: Properties) -> tuple[str, list[tuple[cirq.Qid, ...]]]:
    known = [key for key in properties.gate_pauli_errors if len(key.qubits) == 2]
    for gate, native in _ENTANGLERS.items():
        if pairs := {tuple(sorted(k.qubits)) for k in known if isinstance(native, k.gate_type)}:
            return gate, sorted(pairs)
    raise ValueError(
        "Cirq's noise properties must have errors for CZ or iSWAP gates, got those of "
        f"{sorted({key.gate_type.__name__ for key in known})}. Use another chip, such as "
        "cirq_google.engine.load_device_noise_properties('willow_pink')."
    )


def read(properties: Properties) -> Chip:
    # Cirq keeps some of what it derives from the tables, which may have changed since.
    properties = replace(properties)
    noise, qubits, (entangler, pairs) = (
        _Noise(properties),
        properties.qubits,
        _entangler(properties),
    )
    gates = {"rx": _PULSE, "ry": _PULSE, "measure": cirq.MeasurementGate(1, "m")}
    gates |= {"reset": cirq.ResetChannel()} if cirq.ResetChannel in properties.gate_times_ns else {}
    channels: dict[tuple[str, Qubits], Array] = {}
    for k, qubit in enumerate(qubits):
        found = {gate: noise.of(gate.on(qubit)) for gate in set(gates.values())}
        channels |= {(ours, (k,)): found[gate] for ours, gate in gates.items()}
        channels["rz", (k,)] = np.eye(4)  # Google's Z rotations are virtual.
    gates[entangler] = _ENTANGLERS[entangler]
    for pair in pairs:
        channels[entangler, tuple(map(qubits.index, pair))] = noise.of(gates[entangler].on(*pair))
    times = properties.gate_times_ns.items()
    durations = {
        ours: _NANOSECOND * next((time for kind, time in times if isinstance(gate, kind)), 0)
        for ours, gate in gates.items()
    }
    lifetimes = tuple(
        (_NANOSECOND * t1, _NANOSECOND / (0.5 / t1 + 1 / dephasing), None)
        for t1, dephasing in ((properties.t1_ns[q], properties.tphi_ns[q]) for q in qubits)
    )
    chip = with_channels(name(properties), len(qubits), channels, durations)
    timing = _NANOSECOND, *chip.timing[1:]
    return replace(chip, lifetimes=lifetimes, timing=timing, in_moments=True)
