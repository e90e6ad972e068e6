"""Decides which of a circuit's copies of the model a device will run."""

from typing import NamedTuple

import pennylane as qml

from pqc_embed._types import DeviceLike
from pqc_embed.circuits.costs import COSTS
from pqc_embed.frontend.capabilities import lookup
from pqc_embed.frontend.request import Request

# A circuit whose state is no larger than this runs faster whole.
_SMALL_STATE_BYTES = 16 * 2**12


class Copies(NamedTuple):
    """The circuit is built on `n_wires` wires, of which the device runs `n_run` at a time."""

    n_wires: int
    n_run: int
    is_polynomial: bool = False
    is_cut: bool = False


def follows_from_one(request: Request) -> bool:
    """Whether the circuit holds several copies, and its result follows from the output of one."""
    if request.data is None:
        return request.n_copies > 1 and request.pauli is None
    has_polynomial = COSTS[request.cost].polynomial is not None
    return request.n_copies > 1 and has_polynomial and request.encoding == "mixed"


def _needs_one_voter(request: Request, device: DeviceLike) -> bool:
    # The rules of a noise model may tell the voters apart by their wires.
    if isinstance(request.noise, qml.NoiseModel):
        return False
    only_predicts = request.data is None and request.diff_method in ("best", "backprop", None)
    return only_predicts or (lookup(device).takes_dataset and request.reuse is not True)


def _should_cut(device: DeviceLike, n_one: int, n_whole: int) -> bool:
    """If even one copy needs qubit reuse, that serves for all."""
    capabilities, wires = lookup(device), getattr(device, "wires", None)
    if not capabilities.exact_state or getattr(device, "readout_err", None):
        return False
    room = n_whole if wires is None else len(wires)
    is_wide = n_whole > room or capabilities.state_bytes(n_whole) > _SMALL_STATE_BYTES
    return is_wide and n_one <= room and n_one < n_whole and capabilities.holds(n_one)


def choose_copies(request: Request, device: DeviceLike, is_chip: bool) -> Copies:
    n_qubits, ancillas, votes = request.ansatz.n_wires, request.n_ancillas, request.ansatz.votes
    n_all = request.n_wires
    n_one_voter = n_all - request.n_copies // votes * (votes - 1) * n_qubits
    # A second derivative from one copy would square the same shots, and so be biased.
    if is_chip and follows_from_one(request) and request.noise is None and request.max_diff == 1:
        return Copies(n_one_voter, n_qubits, is_polynomial=True)
    n_wires = n_one_voter if _needs_one_voter(request, device) else n_all
    may_cut = follows_from_one(request) and request.reuse is not True
    if may_cut and _should_cut(device, n_qubits + ancillas, n_wires + ancillas):
        return Copies(n_wires, n_qubits, is_cut=True)
    return Copies(n_wires, n_wires)
