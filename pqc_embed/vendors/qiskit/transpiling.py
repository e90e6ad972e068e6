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
from qiskit.circuit import Barrier, Parameter
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import Optimize1qGatesDecomposition, Unroll3qOrMore
from qiskit_aer.noise import NoiseModel

from pqc_embed import _checks
from pqc_embed._compat.global_phases import TranslateWithoutPhases
from pqc_embed._compat.subnormals import with_subnormals
from pqc_embed._types import Wire
from pqc_embed.chips.chip import FEWER_FEATURES, Chip
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.circuits.hadamard_batch import ancilla_of
from pqc_embed.circuits.placement import Placement, placement_of
from pqc_embed.simulator.executable import without_collecting
from pqc_embed.vendors.qiskit import parts, pre_layout_rewrites, targets
from pqc_embed.vendors.qiskit.backend_kinds import runs_on_aer
from pqc_embed.vendors.qiskit.chip_rules import AtFixedAngle
from pqc_embed.vendors.qiskit.conversion import convert, n_angles, qubit_numbers
from pqc_embed.vendors.qiskit.parts import Part
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction
from pqc_embed.vendors.qiskit.routing import Pins, Placed, Router
from pqc_embed.vendors.qiskit.stored_backend import stored_chip
from pqc_embed.vendors.qiskit.timing import Waits, as_late_as_possible, in_moments
from pqc_embed.vendors.qiskit.transpiled import Transpiled

CACHE_SIZE = 4096  # A gradient has a structure for each weight.
_PARTS_KEPT = 2**14
_SECONDS_PER_ANGLE = 5e-5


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
            self._names, self._live = names, chip.live_part(names)
            # The router decides whether a stale gate is used, so the target has them all.
            self._listed = chip.live_part(names, stale=range(chip.n_qubits))
            self.target = self._native = targets.target_of(self._listed, target)
            if chip.fixes_angle:
                as_cz = (
                    op._replace(name="cz") if op.width == 2 else op
                    for op in self._listed.operations
                )
                self.target = targets.target_of(replace(self._listed, operations=tuple(as_cz)))
        else:
            self.target = targets.unconstrained(target, names)
        self._cache: OrderedDict[tuple[Hashable, Wires | None, bool], Transpiled] = OrderedDict()
        self._parts: dict[Hashable, Part] = {}
        # All circuits take their parameters from here, so that equal parts have equal gates.
        self._numbers: dict[Parameter, int] = {}
        self._without_phases = TranslateWithoutPhases(self.target.operation_names)
        self._passes = lru_cache(self._passes_anew)
        self._router_for = lru_cache(maxsize=8)(self._router_anew)

    @cached_property
    def router(self) -> Router:
        return Router(self._live)

    def _router_anew(self, layout: ChipLayout) -> Router:
        """On its own chip, a tree keeps its qubits even if some of their gates have gone stale."""
        if not (layout.is_for(self.name) and self.router.first_missing(layout)):
            return self.router
        return Router(self.chip.live_part(self._names, stale=layout.physical_qubits))

    def room_for(self, layout: ChipLayout) -> int:
        """Return how many qubits of the chip a circuit with this tree can use."""
        return len(self._router_for(layout).qubits)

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

    def _passes_anew(self, translates: bool) -> PassManager:
        if self.is_chip:
            # Higher levels gain little where the angles are unknown.
            passes = generate_preset_pass_manager(
                1, target=self.target, routing_method="none", seed_transpiler=0
            )
            passes.layout = passes.routing = passes.scheduling = None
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

    def _translated(self, circuit: QuantumCircuit, translates: bool = False) -> QuantumCircuit:
        try:
            return self._passes(translates).run(circuit)
        except TranspilerError as error:
            raise DeviceError(
                f"Qiskit cannot transpile this circuit for {self.name}: {error} That happens on a "
                "chip which mixes CX and ECR couplers. Use another backend."
            ) from None

    def _native_parts(self, placed: Placed, n_bits: int) -> list[Part]:
        """Transpile the new parts in one circuit, in which a barrier opens each."""
        groups = list(parts.cut(placed.instructions, placed.ancillas, self._native.operation_names))
        if len(self._parts) > _PARTS_KEPT:
            self._parts.clear()
        keys = list(map(parts.key_of, groups))
        found = list(map(self._parts.get, keys))
        new = {key: own for key, own, part in zip(keys, groups, found, strict=True) if not part}
        gates: list[Instruction] = []
        for k, own in enumerate(new.values()):
            qubits = tuple({qubit for gate in own for qubit in gate.qubits})
            gates += [Instruction(Barrier(len(qubits), str(k)), qubits), *own]
        natives, latest = [list[Instruction]() for _ in new], dict[int, int]()
        circuit = pre_layout_rewrites.assembled(gates, self.chip.n_qubits, n_bits)
        for gate in pre_layout_rewrites.listed(self._translated(circuit)) if new else ():
            if gate.operation.name == "barrier":
                latest |= dict.fromkeys(gate.qubits, int(gate.operation.label))
            else:
                natives[latest[gate.qubits[0]]].append(gate)
        for key, own in zip(new, natives, strict=True):
            seconds = [self._listed.duration_of(op.name, qubits) for op, qubits, _ in own]
            self._parts[key] = Part(own, self._numbers, seconds)
        return [part or self._parts[key] for key, part in zip(keys, found, strict=True)]

    def _waits(self, found: list[Part], delays: bool) -> Waits:
        dt = self.target.dt
        if self.chip.in_moments:
            return in_moments(found, dt or 1)
        if delays and dt and "delay" in self.target and all(None not in p.seconds for p in found):
            return as_late_as_possible(found, dt)[0]
        return [[]] * len(found)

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
        again = "Fit again with layout=backend, or build Hierarchical(n, layout=backend) anew."
        if (missing := self._router_for(layout).first_missing(layout)) is None:
            if stale := self.router.first_missing(layout):
                warnings.warn(
                    f"{self.name} now lists an error of 1 for {stale}, which means that its "
                    "benchmark is stale. The tree runs on it all the same, and a simulation takes "
                    f"that error as it stands. To avoid it: {again}",
                    stacklevel=2,
                )
            pairs = zip(placement.placed, qubits, strict=True)
            pinned = {position[wire]: qubit for wire, qubit in pairs if wire in position}
            return Pins(pinned, qubits[layout[-1][1] if len(layout) else 0], layout.label_qubit)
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
    @without_collecting()
    def _transpile(
        self, ops: Sequence[Operator], measured: Sequence[Wire], wires: Wires | None, delays: bool
    ) -> Transpiled:
        """Return the circuit for the backend. Only a simulator needs the `delays` written in."""
        numbers, n_parameters = qubit_numbers(ops, measured, wires), sum(map(n_angles, ops))
        # Qiskit orders parameters by their names.
        known = len(self._numbers)
        self._numbers |= {Parameter(f"t{k:08}"): k for k in range(known, n_parameters)}
        gates = convert(ops, measured, list(self._numbers), list(numbers))
        placement = placement_of(ops) if self.is_chip else None
        pins = None if placement is None else self._pins(placement, list(numbers))
        room = self.room_for(placement.layout) if placement is not None else self.n_qubits
        if room is not None and len(numbers) > room:
            joined = " that live couplers join" if room != self.chip.n_qubits else ""
            remedy = "Apply pe.reuse_qubits, or use a larger backend."
            raise DeviceError(
                f"A circuit must have at most {room} qubits on {self.name}{joined}, got "
                f"{len(numbers)}. {remedy if self.resets else FEWER_FEATURES}"
            )
        if not self.resets and any(gate.operation.name == "reset" for gate in gates):
            raise DeviceError(
                f"`backend` must have a reset to reuse qubits, got {self.name}, which has none. "
                f"Use reuse=False, if the circuit fits. {FEWER_FEATURES}"
            )
        ancilla = _place_of_ancilla(ops, numbers)
        if self.is_chip:
            gates = [part for gate in gates for part in _on_two_qubits(gate)]
        if ancilla is not None and not pre_layout_rewrites.only_controls(gates, ancilla):
            ancilla = None
        if not {"rxx", "ryy", "rzz"} <= set(self.target.operation_names):
            gates = pre_layout_rewrites.with_short_blocks(gates, ancilla)
        if not self.is_chip:
            gates, width = self._on_noisy_qubits(gates, list(numbers.values()))
            translates = any(gate.operation.name not in self.target for gate in gates)
            found = self._translated(
                pre_layout_rewrites.assembled(gates, width, len(measured)), translates
            )
            return Transpiled.of(found, [self._numbers[each] for each in found.parameters])
        # A calibration shows the best qubits. Without one, noise stays on the wires it names.
        if pins is None and self.noise.qubits and not self._live.has_errors:
            pins = Pins(dict(enumerate(numbers.values())))
        router = self.router if placement is None else self._router_for(placement.layout)
        placed = router.place(gates, len(numbers), ancilla, pins)
        native = self._native_parts(placed, len(measured))
        waits = self._waits(native, delays)
        return Transpiled(native, waits, len(measured), placed.layout, self._native)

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
        found = self._cache.pop(key, None) or self._transpile(ops, measured, device_wires, delays)
        self._cache[key] = found
        if len(self._cache) > CACHE_SIZE:
            self._cache.popitem(last=False)
        return found


def _place_of_ancilla(ops: Sequence[Operator], numbers: dict[Wire, int]) -> int | None:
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
