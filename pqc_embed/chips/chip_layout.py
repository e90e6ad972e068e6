"""A tree on a chip's own qubits, as plain data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

Pair = tuple[int, int]


@dataclass(frozen=True, repr=False)
class ChipLayout:
    """A sequence of (dropped, kept) pairs of wires, with the place of each wire on a chip.

    Attributes:
        pairs: The blocks, in order.
        physical_qubits: The chip's qubit for each wire.
        label_qubit: A neighbour of the root that the tree leaves free.
        chip: The name of the backend.
        couplers: All couplers of the chip, which only a picture needs.
    """

    pairs: tuple[Pair, ...]
    physical_qubits: tuple[int, ...]
    label_qubit: int
    chip: str
    couplers: tuple[Pair, ...] = field(hash=False)

    def __post_init__(self) -> None:
        # A layout may come from a file that someone has edited.
        qubits = {*self.physical_qubits, self.label_qubit}
        if len(qubits) != len(self.pairs) + 2 or not isinstance(self.chip, str):
            raise ValueError(
                "A tree on a chip must have a qubit for each wire, and one for the label."
            )

    def __iter__(self) -> Iterator[Pair]:
        return iter(self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> Pair:
        return self.pairs[index]

    def __repr__(self) -> str:
        return f"<tree on {len(self.physical_qubits)} qubits of {self.chip}>"

    def is_for(self, name: str) -> bool:
        """Whether a backend of this name is the chip, its fake, or Aer's simulator of either."""
        return _place_name(name) == _place_name(self.chip)


def _place_name(name: str) -> str:
    """Return "fez" for "ibm_fez", "fake_fez" and "aer_simulator_from(fake_fez)"."""
    return re.sub(r"^(fake|ibmq?)_", "", re.sub(r"^.*\((.*)\)$", r"\1", name))
