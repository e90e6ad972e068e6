"""Widens a circuit, by folding further wires into its core through a chain or a tree."""

from functools import reduce

import numpy as np
import pennylane as qml
import sizes
from drawing import TREE, weighted

# Each passes most of its source's Z on to its target, so the farthest wire still shows.
ENTANGLERS = [qml.CNOT, qml.CY, lambda on: qml.CRX(2.7, on), lambda on: qml.CRY(2.7, on)]


def fold(d, further, core, reset=False):
    """Turn each further wire, gather them all on the last, and let that turn the core's wires."""
    if not further:
        return
    # Only two turns are trainable and two batched, because a gradient takes circuits for each.
    trainable, batched = (d.rng.permutation(further)[:2].tolist() for _ in range(2))
    for wire in further:
        d.style = "computed" if wire in trainable else "fixed"
        d.batched = bool(d.rows) and wire in batched
        d.pick([qml.RX, qml.RY])(0.3 * d.angles(), wire)
    live, chain = list(further), d.chance(0.5)
    while len(live) > 1:
        source, target, *rest = live
        d.pick(ENTANGLERS)([source, target])
        live = [target, *rest] if chain else [*rest, target]
    for wire in core:
        qml.CRY(d.rng.uniform(1, 2), [live[0], wire])
    if reset:
        qml.ResetError(1.0, 0.0, core[0])
        qml.CRY(1.0, [core[1], core[0]])


def draw_span(rng, device, n_wires, rows):
    """Return the name and size of a gate on many wires, or None."""
    fitting = {
        (name, size): weight
        for (name, size), weight in sizes.SPANS.items()
        # The tree device would apply hundreds of gates to a wide cluster for the others.
        if size <= n_wires and (device != TREE or name in ("MultiRZ", "QFT"))
    }
    chance = 0.08 if device == TREE else 0.3
    if not fitting or rows == sizes.MANY_ROWS or rng.random() > chance:
        return None
    return weighted(rng, fitting)


def span(d, chosen, wires):
    """Apply the gate that `draw_span` chose to the first of the wires, with wires[0] as target."""
    if chosen is None:
        return
    name, size = chosen
    on = wires[:size][::-1]
    d.style, d.batched = "computed", bool(d.rows) and name == "MultiRZ"
    if name == "MultiRZ":
        qml.MultiRZ(d.angles(), on)
    elif name == "evolve":
        qml.evolve(qml.prod(*map(qml.Z, on)) + qml.X(on[-1]), d.angles())
    elif name == "MultiControlledX":  # Most wires are near |0>, so most controls ask for that.
        qml.MultiControlledX(on, [0] * (size - 2) + [1])
    else:
        getattr(qml, name)(wires=on)


def contracted(ops, further, pure):
    """Replace the fold in `ops` by a preparation of the state of its last wire.

    The fold meets each wire for the last time as the source of an entangler, so it can be followed
    with one 2 x 2 matrix for each wire. A density matrix on 16 wires would take 64 GiB.
    """
    inside = [bool(op.wires) and set(op.wires) <= set(further) for op in ops]
    if not any(inside):
        return ops
    gates = [op for op, folded in zip(ops, inside, strict=True) if folded]
    last = {wire: k for k, op in enumerate(gates) for wire in op.wires}
    states = {(wire,): np.diag([1.0, 0.0]) for wire in further}
    for k, op in enumerate(gates):
        wires = tuple(op.wires)
        state = states.pop(wires, None)
        state = reduce(np.kron, [states.pop((w,)) for w in wires]) if state is None else state
        kraus = op.kraus_matrices() if isinstance(op, qml.operation.Channel) else [op.matrix()]
        state = sum(each @ state @ each.conj().T for each in kraus)
        if len(wires) == 2 and last[wires[0]] == k:
            wires, state = wires[1:], np.einsum("abac->bc", state.reshape(2, 2, 2, 2))
        states[wires] = state
    ((wires, state),) = states.items()
    end = len(inside) - inside[::-1].index(True)
    before = [op for op, folded in zip(ops[:end], inside, strict=False) if not folded]
    return [*before, *_preparation(state, wires[0], pure), *ops[end:]]


def _preparation(state, wire, pure):
    """Return a channel that prepares a qubit's state, or gates that do so with one more wire."""
    chances, vectors = np.linalg.eigh(state)
    roots = np.sqrt(chances.clip(0))
    if pure:
        turn = qml.RY(2 * np.arctan2(roots[1], roots[0]), wire)
        return [turn, qml.CNOT([wire, "purifier"]), qml.QubitUnitary(vectors, wire)]
    kraus = [np.outer(column, start) for column in (vectors * roots).T for start in np.eye(2)]
    return [qml.QubitChannel(kraus, wire)]
