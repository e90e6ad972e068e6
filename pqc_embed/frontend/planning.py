"""Turns a request and a device into a plan: how the copies run, and on which wires."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice
from numbers import Integral

import numpy as np
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._types import DeviceLike
from pqc_embed.circuits.ansatz import Form
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit, ModelCircuit
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.frontend.advice import where_to_run
from pqc_embed.frontend.capabilities import Capabilities, capabilities_of, lookup
from pqc_embed.frontend.copies.choice import Copies, choose_copies
from pqc_embed.frontend.device_lookup import as_device, check_unknown, open_device, too_wide
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.request import Request
from pqc_embed.frontend.steps.checks import check_shots
from pqc_embed.frontend.steps.noise import check_channels
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.transforms.qubit_reuse import reused_width


@dataclass(frozen=True)
class _Demand:
    """What a request needs of a device. Its circuit is made only if the widths leave a doubt."""

    request: Request
    copies: Copies

    @property
    def width(self) -> int:
        return self.copies.n_run + self.request.n_ancillas

    def circuit(self, wires: Wires) -> CostCircuit | ModelCircuit:
        """Build on `wires`, the last of which are the ancillas'. Further copies get new labels."""
        own = wires[: len(wires) - self.request.n_ancillas]
        others = (wire for wire in count() if wire not in wires)
        return self.request.circuit(Wires([*own, *islice(others, self.copies.n_wires - len(own))]))

    def _sample(self, wires: Wires | None = None, form: Form = "gates") -> QuantumScript:
        is_one = self.copies.is_polynomial or self.copies.is_cut
        circuit = self.circuit(wires or Wires(range(self.copies.n_wires + self.request.n_ancillas)))
        return circuit.sample("one copy" if is_one else form)

    @cached_property
    def narrow(self) -> int:
        """The width with qubit reuse."""
        return reused_width(self._sample()) + self.request.n_ancillas

    def can_be_contracted(self, target: Device) -> bool:
        wires = (target.wires or Wires(range(self.width)))[: self.width]
        ancillas = self.request.n_ancillas
        return len(wires) == self.width and target.contracts(self._sample(wires), ancillas)

    def reused_width(self, capabilities: Capabilities, wires: Wires | None) -> int:
        """Return how many qubits the circuit takes with reuse, or 0 to run it as it is."""
        reuse, resets = self.request.reuse, capabilities.resets(self.request.shots)
        error = None if reuse is True else too_wide(capabilities, wires, self.width)
        if reuse is not True and error is None:
            return 0
        if error and capabilities.chip_qubits and not capabilities.reset:
            rule = str(error).partition(" Use ")[0]
            raise ValueError(f"{rule} Qubits cannot be used twice, as {capabilities.no_reset}")
        can_reuse = reuse is True or (reuse == "auto" and self.narrow < self.width)
        still = too_wide(capabilities, wires, self.narrow) if can_reuse else None
        if isinstance(error or still, MemoryError) and (still or not (can_reuse and resets)):
            advice = where_to_run(self._sample(form="whole"), lambda: self.narrow)
            raise MemoryError(str(error or still).removesuffix("Use fewer qubits.") + advice)
        if error and not can_reuse:
            raise error
        if not resets:
            start = f"{error} With" if error else "With"
            raise ValueError(
                f"{start} `reuse`, it takes {self.narrow} qubits, but {capabilities.no_reset}"
            )
        if still:
            raise ValueError(
                f"With `reuse`, {self.width} qubits come down to {self.narrow}. {still}"
            )
        return self.narrow


def _open(demand: _Demand, device: DeviceLike, rng: np.random.Generator) -> WrapperDevice:
    """Check the width before a device is made, since some allocate their state at once."""
    request, width = demand.request, demand.width
    check_shots(lookup(device), request.shots)
    if isinstance(device, str):
        if not request.shots and request.reuse is not True:
            check_unknown(lookup(device), width, is_name=True)
        width = demand.reused_width(lookup(device), None) or width
    opened = open_device(device, width, request.shots, rng)
    if not (request.shots or opened.shots or request.reuse is True):
        check_unknown(opened.plan.capabilities, demand.width, is_name=False)
    return opened


def _room_for(demand: _Demand, target: Device, is_placed: bool) -> Capabilities:
    """A simulated chip runs a circuit that is too wide for Aer only if it can contract it."""
    capabilities = capabilities_of(target)
    live, placement = capabilities.chip_qubits, demand.request.ansatz.placement(Wires([]))
    if is_placed and placement is not None and capabilities.max_qubits == live:
        room = target.room_for(placement.layout)  # A tree may keep gates that have gone stale.
        dense = room if capabilities.dense_qubits == live else capabilities.dense_qubits
        capabilities = replace(capabilities, max_qubits=room, chip_qubits=room, dense_qubits=dense)
    dense, most = capabilities.dense_qubits, capabilities.max_qubits
    if not (dense and most) or demand.width <= dense:
        return capabilities
    may_fit = demand.request.reuse is not True and demand.width <= most
    if may_fit and (is_placed or demand.can_be_contracted(target)):
        return capabilities
    return replace(capabilities, max_qubits=dense)


def _warn_of_forced_reuse(plan: Plan, width: int) -> None:
    has_wires, capabilities = plan.wires is None or width <= len(plan.wires), plan.capabilities
    if plan.asked_reuse == "auto" and has_wires and width <= (capabilities.chip_qubits or 0):
        warnings.warn(
            f"This computer's memory, and not the chip, forces qubit reuse: it can simulate "
            f"{capabilities.max_qubits} of the chip's {capabilities.chip_qubits} qubits, so "
            f"the circuit's {width} run on {plan.reuse}, with resets. The real chip would run it "
            "without, and with other noise. pe.to_qiskit(qnode, backend=chip) gives that "
            "circuit, and reuse=True accepts this one. A tree with layout=chip needs no reuse.",
            stacklevel=2,
        )


def _check_placed(plan: Plan, width: int, has_copies: bool) -> None:
    """Raise unless a tree that was grown on a chip can keep its qubits."""
    if has_copies and not plan.one_copy:
        raise ValueError(
            "A tree that was grown on a chip must run there as one copy, got a circuit with "
            "several. Use encoding='mixed', noise=None and max_diff=1, or give up its qubits with "
            "reuse=True."
        )
    if plan.reuse:
        room = min(len(plan.wires or range(width)), plan.capabilities.chip_qubits or width)
        raise ValueError(
            f"`device` must have {width} qubits for this tree, with the cost's own qubits and any "
            f"ancilla, got {room}. Use a larger device, a smaller tree or a gradient method with "
            "no ancilla, such as 'parameter-shift'. Or give up the tree's qubits with reuse=True."
        )


def plan_circuit(
    request: Request, device: DeviceLike
) -> tuple[CostCircuit | ModelCircuit, WrapperDevice, Wires]:
    """Return the quantum function, its device with the plan, and its wires with the ancillas'."""
    rng, ansatz = _checks.generator(request.seed), request.ansatz
    device = as_device(device, rng)
    is_chip = getattr(device, "chip_qubits", None) is not None
    is_placed = is_chip and ansatz.placement(Wires([])) is not None and request.reuse is not True
    copies = choose_copies(request, device, is_chip)
    demand = _Demand(request, copies)
    opened = _open(demand, device, rng)
    capabilities = _room_for(demand, opened.target, is_placed)
    reuse = demand.reused_width(capabilities, opened.wires)

    # A circuit that a later step moves to other wires need not be built on the device's own.
    if opened.wires is None or reuse or copies.is_cut:
        wires = Wires(range(copies.n_wires + request.n_ancillas))
    else:
        wires = opened.wires[: demand.width]
    circuit = demand.circuit(wires)
    plan = Plan(
        capabilities,
        rng,
        noise=request.noise,
        seed=int(request.seed) if isinstance(request.seed, Integral) else None,
        wires=opened.wires,
        user_gates=circuit.user_gates,
        reuse=reuse,
        asked_reuse=request.reuse,
        placement=ansatz.placement(circuit.model_wires),
        one_copy=copies.is_polynomial,
        cut=demand.width * copies.is_cut,
        cost_wires=circuit.cost_wires,
    )

    if reuse:
        _warn_of_forced_reuse(plan, demand.width)
    if is_placed:
        _check_placed(plan, demand.width, circuit.has_copies)
    if isinstance(request.noise, Depolarizing) and request.noise.scope == "gate":
        check_channels(plan)
    return circuit, WrapperDevice(opened.target, plan, opened.stream, ours=True), wires
