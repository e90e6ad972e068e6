"""The one walker that decomposes gates, until a target takes them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import pennylane as qml
from pennylane.exceptions import DecompositionUndefinedError
from pennylane.operation import Operator

from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.rules import rule_for
from pqc_embed.lowering.wrappers import around_parts, core_of, has_whole_power, repeated

# Each of these returns the gates that stand for one gate, or None if it has none to offer.
Replacement = Callable[[Operator], Sequence[Operator] | None]


def decompose(op: Operator) -> list[Operator]:
    """Return PennyLane's decomposition, one level deep."""
    # PennyLane fails on a power of a gate that hides parameters, and on a negative power of it.
    if isinstance(op, qml.ops.Pow) and isinstance(core_of(op), qml.ops.Exp | qml.IQP):
        return repeated(op) if has_whole_power(op) else [qml.QubitUnitary(op.matrix(), op.wires)]
    return op.decomposition()


def decompose_by_value(op: Operator) -> list[Operator] | None:
    """Decompose with the parameters as mere numbers, so that no derivative passes through."""
    op = without_tensors(op)
    try:
        return decompose(op) if op.has_decomposition else None
    except DecompositionUndefinedError:
        return None


@dataclass(frozen=True)
class Target:
    """What a circuit is lowered for: a device, a gradient method, or the counting of noisy gates.

    The walker tries these in order.

    Attributes:
        gets_wrong: The replacements for gates that it would get wrong. The first that returns gates
            settles the matter, and those gates are not lowered further.
        is_native: Whether it takes a gate as it is.
        decompose: How to take any other gate one level down. The parts are lowered in turn.
        otherwise: What becomes of a gate that cannot be decomposed. It may raise a refusal.
    """

    gets_wrong: tuple[Replacement, ...] = ()
    is_native: Callable[[Operator], bool] = lambda op: False
    decompose: Replacement = decompose_by_value
    otherwise: Callable[[Operator], Iterable[Operator]] = lambda op: [op]


def by_rule(op: Operator) -> list[Operator] | None:
    """Return the gates that the table of rules always puts in place of `op`, if it has any."""
    core = core_of(op)
    if (own := rule_for(core).decompose) is None:
        return None
    if op is core:
        return own(op)
    if isinstance(op, qml.ops.Pow):
        return repeated(op) if has_whole_power(op) else None
    parts = by_rule(op.base)
    return None if parts is None else around_parts(op, parts)


def _replacement(op: Operator, target: Target) -> Sequence[Operator] | None:
    for replacement in target.gets_wrong:
        if (gates := replacement(op)) is not None:
            return gates
    return None


def lower(ops: Iterable[Operator], target: Target) -> Iterator[Operator]:
    """Yield the gates that `target` takes for `ops`, in order."""
    for op in ops:
        parts: Sequence[Operator] | None
        if (parts := by_rule(op)) is not None:
            yield from lower(parts, target)
        elif (parts := _replacement(op, target)) is not None:
            yield from parts
        elif target.is_native(op):
            yield op
        elif isinstance(op, qml.ops.Conditional):
            yield from around_parts(op, list(lower([op.base], target)))
        elif (parts := target.decompose(op)) is not None:
            yield from lower(parts, target)
        else:
            yield from target.otherwise(op)


def dropping(*kinds: type[Operator]) -> Replacement:
    """Return the replacement that leaves out gates of these kinds."""
    return lambda op: [] if isinstance(op, kinds) else None
