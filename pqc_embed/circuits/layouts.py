"""Says where the two-qubit blocks of a hierarchical ansatz go."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise, starmap
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from pqc_embed.chips.chip import Chip
from pqc_embed.chips.chip_layout import ChipLayout, Pair
from pqc_embed.chips.growing import grow
from pqc_embed.vendors.readers import ANY_CHIP, chip_of, is_chip

if TYPE_CHECKING:
    from pqc_embed.vendors.readers import AnyChip

# An ansatz keeps its layout in one of these forms, all of which are plain data.
PlainLayout: TypeAlias = str | tuple[Pair, ...] | ChipLayout
LayoutLike: TypeAlias = "str | Sequence[Sequence[int]] | ChipLayout | AnyChip | Chip"


class Block(NamedTuple):
    """The position of a two-qubit block.

    The source qubit is dropped after the block, unless the block is a disentangler.
    """

    source: int
    target: int
    disentangler: bool = False


def _tree(n_qubits: int, disentangle: bool = False) -> Iterator[list[Block]]:
    """Yield the layers of a binary tree, with MERA's disentanglers if `disentangle` is set."""
    live = list(range(n_qubits))
    while len(live) > 1:
        if disentangle and len(live) > 2:
            yield [Block(live[k], live[k + 1], True) for k in range(1, len(live) - 1, 2)]
        pairs = [live[k : k + 2] for k in range(0, len(live) - 1, 2)]
        # Neighbouring pairs keep their inner qubits, so that the next layer's gate acts on wires
        # that are close together.
        layer = [Block(b, a) if k % 2 else Block(a, b) for k, (a, b) in enumerate(pairs)]
        yield layer
        live = [block.target for block in layer] + live[2 * len(layer) :]


def _qcnn(n_qubits: int) -> Iterator[list[Block]]:
    """Yield two layers of convolution around a ring of the live qubits, and then their pooling."""
    live = list(range(n_qubits))
    while len(live) > 1:
        neighbours = [Block(a, b, True) for a, b in pairwise(live + live[:1] * (len(live) > 2))]
        yield from _runs(neighbours[: len(live) - 1 : 2])
        yield from _runs([*neighbours[1 : len(live) - 1 : 2], *neighbours[len(live) - 1 :]])
        yield [Block(b, a) for a, b in zip(live[::2], live[1::2], strict=False)]
        live = live[::2]


def _runs(blocks: Iterable[Block]) -> Iterator[list[Block]]:
    """Yield the blocks in runs that share no qubit."""
    layer, busy = list[Block](), set[int]()
    for block in blocks:
        if not busy.isdisjoint(block[:2]):
            yield layer
            layer, busy = [], set()
        layer.append(block)
        busy.update(block[:2])
    if layer:
        yield layer


LAYOUTS: dict[str, Callable[[int], Iterator[list[Block]]]] = {
    "tree": _tree,
    "chain": lambda n_qubits: ([Block(k, k + 1)] for k in range(n_qubits - 1)),
    "mera": lambda n_qubits: _tree(n_qubits, disentangle=True),
    "qcnn": _qcnn,
}


def layers(n_qubits: int, layout: PlainLayout) -> Iterator[list[Block]]:
    """Yield the blocks in layers, within which they share no qubit."""
    return LAYOUTS[layout](n_qubits) if isinstance(layout, str) else _runs(starmap(Block, layout))


def levelled(n_qubits: int, layout: PlainLayout) -> Iterator[list[tuple[Block, int]]]:
    """Yield the layers, with each block's level: the height of the subtrees that it acts on."""
    height = [0] * n_qubits
    for layer in layers(n_qubits, layout):
        levels = [max(height[block.source], height[block.target]) for block in layer]
        yield list(zip(layer, levels, strict=True))
        for block, level in zip(layer, levels, strict=True):
            if not block.disentangler:
                height[block.target] = level + 1


def _as_pair(pair: object) -> Pair:
    both = tuple(pair) if isinstance(pair, Iterable) and not isinstance(pair, set) else ()
    if len(both) != 2 or not all(isinstance(q, Integral) and not isinstance(q, bool) for q in both):
        raise ValueError(
            f"`layout` must hold pairs of integers, got {pair!r} in it. Write each block as "
            "(dropped, kept)."
        )
    return int(both[0]), int(both[1])


def _check_tree(n_qubits: int, pairs: Sequence[Pair]) -> None:
    dropped: set[int] = set()
    for pair in pairs:
        if not all(0 <= qubit < n_qubits for qubit in pair) or pair[0] == pair[1]:
            raise ValueError(
                f"`layout` must pair two different qubits from 0 to {n_qubits - 1}, got {pair}. "
                "Correct the pair, or `n_qubits`."
            )
        if gone := dropped.intersection(pair):
            raise ValueError(
                f"`layout` must be a tree, but {pair} uses qubit {min(gone)} after it was dropped. "
                "Write each block as (dropped, kept), and a qubit's other blocks before that one."
            )
        dropped.add(pair[0])
    if len(left := sorted(set(range(n_qubits)) - dropped)) > 1:
        shown = f"{left}" if len(left) <= 8 else f"{left[:8]} and {len(left) - 8} more"
        raise ValueError(
            f"`layout` must be a tree of {n_qubits - 1} pairs, got {len(pairs)}, which leave the "
            f"qubits {shown} apart. Add pairs until one qubit is left."
        )


def plain_layout(n_qubits: int, layout: LayoutLike) -> PlainLayout:
    """Check a user's `layout`, and return it as plain data."""
    if isinstance(layout, str) and layout in LAYOUTS:
        return layout
    if is_chip(layout):
        return grow(chip_of(layout), n_qubits)
    if isinstance(layout, str | set | Mapping) or not isinstance(layout, Iterable):
        raise ValueError(
            f"`layout` must be a known option, got {layout!r}. Use one of "
            f"{', '.join(map(repr, LAYOUTS))}, a list of (dropped, kept) pairs, or a chip: "
            f"{ANY_CHIP}."
        )
    pairs = tuple(map(_as_pair, layout))
    _check_tree(n_qubits, pairs)
    return layout if isinstance(layout, ChipLayout) else pairs
