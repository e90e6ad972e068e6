"""Transpiles each structure once, for a backend as it is calibrated now."""

import warnings
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.wires import Wires
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import Optimize1qGatesDecomposition, Unroll3qOrMore
from qiskit_aer.noise import NoiseModel

from pqc_embed import _checks
from pqc_embed._compat.global_phases import TranslateWithoutPhases
from pqc_embed._compat.subnormals import with_subnormals
from pqc_embed._types import Wire
from pqc_embed.chips.chip import FEWER_FEATURES, Chip
from pqc_embed.circuits.hadamard_batch import ancilla_of
from pqc_embed.circuits.placement import Placement, placement_of
from pqc_embed.vendors.qiskit import job_packing, pre_layout_rewrites, targets
from pqc_embed.vendors.qiskit.backend_kinds import runs_on_aer
from pqc_embed.vendors.qiskit.chip_rules import AtFixedAngle, in_moments
from pqc_embed.vendors.qiskit.conversion import convert, n_angles, qubit_numbers
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction, active_qubits
from pqc_embed.vendors.qiskit.routing import Pins, Router
from pqc_embed.vendors.qiskit.stored_backend import stored_chip

CACHE_SIZE = 4096  # A gradient has a structure for each weight.
_SECONDS_PER_ANGLE = 4e-4


class Transpiled(NamedTuple):
    circuit: QuantumCircuit
    columns: list[int]  # This gives each parameter's place in a row of angles.
    n_qubits: int  # This counts the qubits that it acts on.
    instructions: int  # One run counts this much against a job's limit.


class UserNoise(NamedTuple):
    """What the transpiler must know of a noise model that the backend's target does not show."""

    basis: frozenset[str] = frozenset()
    gates: frozenset[str] = frozenset()
    qubits: frozenset[int] = frozenset()  # These have errors of their own.

    @classmethod
    def of(cls, model: NoiseModel | None) -> "UserNoise":
        if model is None or model.is_ideal():
            return cls()
        return cls(
            *map(frozenset, (model.basis_gates, model.noise_instructions, model.noise_qubits))
        )


class Transpiler:
    """Transpiles for one calibration of one backend. It holds no reference to the backend."""

    def __init__(self, chip: Chip, target: Target, noise: UserNoise, on_aer: bool) -> None:
        self.chip, self.noise, self.name = chip, noise, chip.name
        self.is_chip = chip.couplers is not None
        names = targets.gate_names(chip, target, noise.gates, noise.basis, on_aer)
        if self.is_chip:
            self._live = chip.live_part(names)
            self.target = self._native = targets.target_of(self._live, target)
            if chip.fixes_angle:
                as_cz = (
                    op._replace(name="cz") if op.width == 2 else op for op in self._live.operations
                )
                self.target = targets.target_of(replace(self._live, operations=tuple(as_cz)))
        else:
            self.target = targets.unconstrained(target, names)
        self._cache: OrderedDict[tuple[Hashable, Wires | None, bool], Transpiled] = OrderedDict()
        self._without_phases = TranslateWithoutPhases(self.target.operation_names)
        self._passes = lru_cache(maxsize=256)(self._passes_anew)

    @cached_property
    def router(self) -> Router:
        return Router(self._live)

    @property
    def n_qubits(self) -> int | None:
        """The qubits that one circuit can use. On a chip, live couplers must join them."""
        return len(self.router.qubits) if self.is_chip else self.chip.n_qubits

    @property
    def resets(self) -> bool:
        return "reset" in self.target

    def warn_of_unmet_noise(self) -> None:
        gates = self.noise.gates - {"measure"}
        if gates and gates.isdisjoint(self.target.operation_names):
            warnings.warn(
                f"The noise model has errors for {sorted(gates)}, but {self.name} runs none of "
                f"those gates, only {sorted(self.target.operation_names)}. Its gates stay "
                "noiseless. Add errors to the gates that it runs.",
                stacklevel=2,
            )

    def _passes_anew(self, layout: tuple[int, ...], translates: bool) -> PassManager:
        if self.is_chip:
            # Higher levels gain little where the angles are unknown.
            passes = generate_preset_pass_manager(
                1,
                target=self.target,
                initial_layout=list(layout),
                routing_method="none",
                seed_transpiler=0,
            )
            if self.chip.fixes_angle:
                merge = Optimize1qGatesDecomposition(target=self._native)
                passes.scheduling = PassManager([AtFixedAngle(*self.chip.entanglers), merge])
        else:
            # The translator of Qiskit 2.3 panics at a matrix that the target takes as it is.
            names = set(self.target.operation_names) - ({"unitary"} if translates else set())
            target = targets.unconstrained(self.target, names)
            passes = generate_preset_pass_manager(0, target=target, seed_transpiler=0)
        passes.pre_translation = PassManager(self._without_phases)
        return passes

    @cached_property
    def _scheduling(self) -> PassManager:
        return generate_preset_pass_manager(
            1, target=self.target, scheduling_method="alap"
        ).scheduling

    @cached_property
    def _is_calibrated(self) -> bool:
        uses = (use for name in self.target.operation_names for use in self.target[name].values())
        return any(use is not None and use.error for use in uses)

    def _is_timed(self, circuit: QuantumCircuit) -> bool:
        if not (self.is_chip and "delay" in self.target and self.target.dt):
            return False
        uses = (
            self.target[gate.operation.name][gate.qubits]
            for gate in pre_layout_rewrites.listed(circuit)
        )
        return all(use is not None and use.duration is not None for use in uses)

    def _with_delays(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Schedule as late as possible. A qubit that is finished or idle needs no delay."""
        scheduled = self._scheduling.run(circuit)
        kept, waiting = [], set()
        for each in reversed(scheduled.data):
            if each.name != "delay" or each.qubits[0] in waiting:
                kept.append(each)
                waiting.update(each.qubits)
        found = circuit.copy_empty_like()
        for each in reversed(kept):
            found.append(each, copy=False)
        return found

    def _on_noisy_qubits(
        self, gates: list[Instruction], numbers: list[int]
    ) -> tuple[list[Instruction], int]:
        """Move the circuit to the qubits that its wires name, if the noise tells qubits apart."""
        places: list[int] = []
        # From this qubit on, one is as good as another.
        alike = max(self.noise.qubits, default=-1) + 1
        for number in numbers:
            places.append(min(number, max(alike, places[-1] + 1 if places else 0)))
        moved = [each._replace(qubits=tuple(places[q] for q in each.qubits)) for each in gates]
        return moved, places[-1] + 1

    def _pins(self, placement: Placement, wires: list[Wire]) -> Pins | None:
        """Return the qubits that a tree was grown on, if this chip still has them."""
        layout, position = placement.layout, {wire: k for k, wire in enumerate(wires)}
        qubits = layout.physical_qubits
        couplers = [(qubits[a], qubits[b]) for a, b in layout]
        if (missing := self.router.first_missing(qubits, couplers)) is None:
            pairs = zip(placement.placed, qubits, strict=True)
            pinned = {position[wire]: qubit for wire, qubit in pairs if wire in position}
            return Pins(pinned, couplers[-1][1] if couplers else qubits[0], layout.label_qubit)
        again = "Fit again with layout=backend, or build Hierarchical(n, layout=backend) anew."
        if layout.is_for(self.name):
            raise DeviceError(
                f"A tree must run on the qubits that it was grown on, but {missing} of {self.name} "
                f"has died since. {again}"
            )
        warnings.warn(
            f"This tree was grown on {layout.chip}, and needs {missing}, which is dead or missing "
            f"on {self.name}. It runs on other qubits there, with SWAPs if need be. {again}",
            stacklevel=2,
        )
        return None

    @with_subnormals()
    def transpile(
        self,
        circuit: QuantumCircuit,
        numbers: list[int],
        ancilla: int | None,
        delays: bool,
        pins: Pins | None = None,
    ) -> QuantumCircuit:
        """Return the circuit for the backend.

        Args:
            numbers: The qubit that each of the circuit's wires names, in rising order.
            ancilla: The circuit's qubit that is the ancilla of a Hadamard test.
            delays: Whether to write in the waiting, which only a simulator needs.
            pins: The chip's qubits for a tree that was grown on it.
        """
        if self.n_qubits is not None and circuit.num_qubits > self.n_qubits:
            joined = " that live couplers join" if self.n_qubits != self.chip.n_qubits else ""
            remedy = "Apply pe.reuse_qubits, or use a larger backend."
            raise DeviceError(
                f"A circuit must have at most {self.n_qubits} qubits on {self.name}{joined}, got "
                f"{circuit.num_qubits}. {remedy if self.resets else FEWER_FEATURES}"
            )
        if "reset" in circuit.count_ops() and not self.resets:
            raise DeviceError(
                f"`backend` must have a reset to reuse qubits, got {self.name}, which has none. "
                f"Use reuse=False, if the circuit fits. {FEWER_FEATURES}"
            )
        gates = pre_layout_rewrites.listed(circuit)
        if self.is_chip:
            gates = [part for gate in gates for part in _on_two_qubits(gate)]
        if ancilla is not None and not pre_layout_rewrites.only_controls(gates, ancilla):
            ancilla = None
        if not {"rxx", "ryy", "rzz"} <= set(self.target.operation_names):
            gates = pre_layout_rewrites.with_short_blocks(gates, ancilla)
        layout: list[int] = []
        if self.is_chip:
            # A calibration shows the best qubits. Without one, noise stays on the wires it names.
            if pins is None and self.noise.qubits and not self._is_calibrated:
                pins = Pins(dict(enumerate(numbers)))
            gates, layout = self.router.place(gates, circuit.num_qubits, ancilla, pins)
            width = len(layout)
        else:
            gates, width = self._on_noisy_qubits(gates, numbers)
        translates = not self.is_chip and any(g.operation.name not in self.target for g in gates)
        try:
            found = self._passes(tuple(layout), translates).run(
                pre_layout_rewrites.assembled(gates, circuit, width)
            )
        except TranspilerError as error:
            raise DeviceError(
                f"Qiskit cannot transpile this circuit for {self.name}: {error} That happens on a "
                "chip which mixes CX and ECR couplers. Use another backend."
            ) from None
        if self.chip.in_moments:
            return in_moments(found, self.chip)
        return self._with_delays(found) if delays and self._is_timed(found) else found

    def warn_if_slow(self, structures: Iterable[tuple[Hashable, int]], wires: Wires | None) -> None:
        """Warn if these structures, each with its number of angles, take long to transpile."""
        known = {structure for structure, own, _ in self._cache if own == wires}
        n_angles = sum(n for structure, n in structures if structure not in known)
        _checks.warn_if_slow(
            f"Transpiling these circuits for {self.name}",
            n_angles * _SECONDS_PER_ANGLE * self.is_chip,
            lambda: "Each circuit of a Hadamard test differs, but 'parameter-shift' has just one.",
        )

    def get(
        self,
        structure: Hashable,
        ops: Sequence[Operator],
        measured: Sequence[Wire],
        device_wires: Wires | None,
        delays: bool,
    ) -> Transpiled:
        """Return the circuit of a structure, with the operations' angles as its parameters."""
        key = structure, device_wires, delays
        if (found := self._cache.pop(key, None)) is None:
            numbers = qubit_numbers(ops, measured, device_wires)
            vector = ParameterVector("t", sum(map(n_angles, ops)))
            circuit = convert(ops, measured, vector.params, list(numbers))
            placement = placement_of(ops) if self.is_chip else None
            pins = None if placement is None else self._pins(placement, list(numbers))
            circuit = self.transpile(
                circuit, list(numbers.values()), place_of_ancilla(ops, numbers), delays, pins
            )
            columns = [parameter.index for parameter in circuit.parameters]
            found = Transpiled(
                circuit, columns, len(active_qubits(circuit)), job_packing.instructions(circuit)
            )
        self._cache[key] = found
        if len(self._cache) > CACHE_SIZE:
            self._cache.popitem(last=False)
        return found


def place_of_ancilla(ops: Sequence[Operator], numbers: dict[Wire, int]) -> int | None:
    ancilla = ancilla_of(ops)
    return None if ancilla is None else list(numbers).index(ancilla)


def _on_two_qubits(gate: Instruction) -> list[Instruction]:
    """Decompose a wider gate alone, so that its neighbours cannot change the order of its parts."""
    if len(gate.qubits) <= 2:
        return [gate]
    alone = QuantumCircuit(len(gate.qubits))
    alone.append(gate.operation, alone.qubits)
    parts = pre_layout_rewrites.listed(Unroll3qOrMore()(alone))
    return [part._replace(qubits=tuple(gate.qubits[q] for q in part.qubits)) for part in parts]


# An estimator makes a device for each minibatch, so the transpiler is kept with the backend.
_TRANSPILERS: WeakKeyDictionary[BackendV2, Transpiler] = WeakKeyDictionary()


def transpiler_for(backend: BackendV2, noise_model: NoiseModel | None) -> Transpiler:
    """Return the transpiler for the backend's target of this moment."""
    target, noise = backend.target, UserNoise.of(noise_model)
    chip = stored_chip(backend) or targets.read_target(target, backend.name)
    found = _TRANSPILERS.get(backend)
    if found is None or (found.chip, found.noise) != (chip, noise):
        found = _TRANSPILERS[backend] = Transpiler(chip, target, noise, runs_on_aer(backend))
    return found
