"""Says where a circuit can run, and warns before a call that will take long."""

from collections.abc import Callable, Sequence

import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Channel
from pennylane.tape import QuantumScript

from pqc_embed import _checks
from pqc_embed.frontend.capabilities import KNOWN, TREE, Capabilities

# Every gate costs a simulator at least this many seconds, however small its state.
_SECONDS_PER_GATE = 5e-5
# A device's own gradient costs about this many further runs of the circuit.
_RUNS_PER_GRADIENT = 3
# If the tree device could take a call, a wait of this many seconds is worth a warning.
_NEEDLESS_WAIT = 3


def tree_holds(tape: QuantumScript) -> bool:
    return bool(qml.device(TREE).holds(tape))


def where_to_run(tape: QuantumScript, narrow: Callable[[], int]) -> str:
    """Name only devices that can hold this circuit. With qubit reuse it takes `narrow()` qubits."""
    ways = [f"device={TREE!r}"] if tree_holds(tape) else []
    has_channels = any(isinstance(op, Channel) for op in tape.operations)
    if narrow() < len(tape.wires):
        if KNOWN["default.mixed"].holds(narrow()):
            ways.append(f"'default.mixed', where qubit reuse brings it down to {narrow()} qubits")
        if not has_channels and KNOWN["lightning.qubit"].holds(narrow()):
            ways.append(f"`shots` on 'lightning.qubit', which then resets and reuses {narrow()}")
    if not ways:
        return "No simulator can hold this circuit on this computer. Use fewer qubits, or a chip."
    return f"Use {', or '.join(ways)}."


def warn_if_slow(
    device: Device, capabilities: Capabilities, tapes: Sequence[QuantumScript], with_gradient: bool
) -> None:
    """Warn before a long call on PennyLane's simulators, and again only of a far longer one."""
    if not (capabilities.seconds_per_entry and tapes):
        return
    # The circuits of one call are alike, and to list the wires of each would itself take time.
    entries = float(capabilities.state_base) ** min(len(tapes[0].wires), 200)
    rows = sum(tape.batch_size or 1 for tape in tapes) / len(tapes)
    per_gate = _SECONDS_PER_GATE + rows * entries * capabilities.seconds_per_entry
    seconds = sum(len(tape.operations) for tape in tapes) * per_gate

    seconds *= 1 + _RUNS_PER_GRADIENT * with_gradient
    if seconds <= max(_NEEDLESS_WAIT, 10 * getattr(device, "warned_of_seconds", 0)):
        return
    what = f"Each call like this on {capabilities.name}"
    if tree_holds(tapes[0]):
        device.warned_of_seconds = seconds
        remedy = f"Use device={TREE!r} with diff_method='best', which is usually far faster."
        _checks.warn_if_slow(what, seconds, lambda: remedy, _NEEDLESS_WAIT)
    else:
        _checks.warn_if_slow(what, seconds, lambda: "Use fewer rows, qubits or weights.")
