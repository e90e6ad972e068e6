"""Draws one sampled gradient with any method, and finds the circuits that it takes."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial

import autograd
import numpy as np
from pennylane.tape import QuantumScript

from pqc_embed._types import Array, CostFunction, Seed
from pqc_embed.analysis.methods import Method
from pqc_embed.analysis.qnode_variants import Variants
from pqc_embed.frontend.resource_counter import ResourceCounter, counting
from pqc_embed.frontend.sampled_cost import SampledCost
from pqc_embed.frontend.wrapper_device import plan_of
from pqc_embed.training.optimizers import trainable


@dataclass(frozen=True)
class Sampler:
    """Draws gradients of `cost`, which is one of the `variants`, at their weights."""

    variants: Variants
    cost: CostFunction

    @classmethod
    def of(cls, variants: Variants, method: Method, shots: int, rng: Seed) -> "Sampler":
        return cls(variants, variants.cost(method, shots, np.random.default_rng(rng), False))

    def _forward(self) -> Callable[[], Array]:
        """Run the forward pass, and return the function that runs the backward pass."""
        if isinstance(self.cost, SampledCost):
            return partial(self.cost.gradient, self.variants.weights)
        backward, _ = autograd.make_vjp(self.cost)(trainable(self.variants.weights))
        return lambda: np.asarray(backward(np.array(1.0)))

    def __call__(self, keep_tapes: bool = False) -> tuple[Array, ResourceCounter]:
        """Return one gradient and what it took. It pays for the value only if it needs that."""
        needs_value = self.variants.needs_value
        # The limit is never reached. It is set because a resource counter with a limit counts a sum
        # of observables once for each basis that the sum is measured in.
        with counting(keep_tapes, limit=np.inf) as spent:
            with nullcontext() if needs_value else counting(dry_run=True):
                backward = self._forward()
            return backward(), spent


def gradient_circuits(variants: Variants, method: Method) -> list[QuantumScript]:
    """Return the circuits of one gradient, with the shots of a dry run, and run none."""
    if method.is_per_row or not plan_of(variants.qnode.device).one_copy:
        return Sampler(variants, variants.on_null_device(method))(True)[1].tapes or []
    with counting(dry_run=True):  # Only the chip's own device runs one copy of the model.
        return Sampler.of(variants, method, method.dry_run_shots, 0)(True)[1].tapes or []


def check_has_shots(variants: Variants, method: Method) -> None:
    """Refuse a user's transform that would get exact results, and so would not pay for them."""
    circuits = []
    if not method.is_built_in:
        with suppress(Exception):  # The method then gets a row that says why it does not apply.
            circuits = gradient_circuits(variants, method)
    if n_exact := sum(not circuit.shots for circuit in circuits):
        raise ValueError(
            f"`methods` must run every circuit with shots, but {method.label!r} runs {n_exact} of "
            f"its {len(circuits)} without. Give each new tape `shots=tape.shots`."
        )
