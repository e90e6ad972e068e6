"""The device behind our QNodes. It takes each circuit to a form the user's device can run."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import cloudpickle
import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from pqc_embed import _storage
from pqc_embed._templates import USE_INDEXED, MixedDataset, Preparation, WeightedRows
from pqc_embed.circuits.ansatz import plain_gates
from pqc_embed.circuits.averaging import exact, sampled
from pqc_embed.circuits.counting import CountingDevice
from pqc_embed.circuits.devices import TREE, USE_TREE, check_channel, check_memory, state_bytes
from pqc_embed.circuits.encodings import IndexedDataset
from pqc_embed.circuits.noise import Depolarizing, add_noise, channel

# An index register joins all qubits in one cluster. If nothing later touches it, then past this
# width the tree device gets the state with the index traced out, which gives the same results.
_INDEXED_WIRES = 7


def _split(tape: QuantumScript) -> list[QuantumScript] | None:
    """Return one tape per shot copy or measurement, if there are several."""
    if tape.shots.has_partitioned_shots:
        return [QuantumScript(tape.operations, tape.measurements, shots) for shots in tape.shots]
    if len(tape.measurements) > 1:
        return [QuantumScript(tape.operations, [m], tape.shots) for m in tape.measurements]
    return None


def _undoes_preparation(op: Operator) -> bool:
    return isinstance(op, qml.ops.Adjoint) and isinstance(op.base, Preparation)


def _prepare_once(ops: list[Any]) -> list[Any]:
    """Folding a circuit for noise extrapolation undoes and redoes its noiseless preparation."""
    if not any(issubclass(kind, qml.ops.Adjoint) for kind in set(map(type, ops))):
        return ops
    kept: list[Operator] = []
    for op in ops:
        if kept and _undoes_preparation(kept[-1]) and type(op) is type(kept[-1].base):
            kept.pop()
        else:
            kept.append(op)
    for op in filter(_undoes_preparation, kept):
        if isinstance(op.base, MixedDataset):
            raise ValueError(f"A mixture of rows cannot be undone. {USE_INDEXED}")
        if op.base.batch_size:
            raise ValueError("A batch of rows cannot be undone. Pass one row of `angles`.")
    return kept


def _index_is_idle(ops: list[Operator], measurement: MeasurementProcess) -> bool:
    first, *gates = ops
    index = set(first.wires[len(first.columns) :])
    return bool(measurement.wires) and all(index.isdisjoint(x.wires) for x in (*gates, measurement))


class DatasetDevice(CountingDevice):
    """Adds the noise, and averages over the rows. `rng` makes all its draws."""

    def __init__(self, target: Device, rng: np.random.Generator, noise: Any, seed: Any) -> None:
        super().__init__(target)
        self.rng, self.noise = rng, noise
        self.seed = int(seed) if isinstance(seed, Integral) else None
        if isinstance(noise, Depolarizing) and noise.scope == "gate":
            check_channel(target, channel(0.5, (0,)))

    def __getstate__(self) -> dict[str, Any]:
        # A NoiseModel holds local functions, which pickle refuses.
        return vars(self) | {"noise": _storage.dumps(self.noise)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, noise=cloudpickle.loads(state["noise"]))

    def preview(self, circuit: QuantumScript | None) -> QuantumScript | None:
        if circuit is None:
            return None
        ops = [op for op in circuit.operations if not isinstance(op, WeightedRows)]
        return QuantumScript(ops, circuit.measurements, circuit.shots)

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        config = execution_config
        if config and config.derivative_order > 1:
            # The derivative of a device's own gradient, such as "adjoint", would read zero.
            if config.gradient_method not in ("best", "backprop"):
                return False
            config = replace(config, gradient_method="backprop")
        return super().supports_derivatives(config, circuit)

    def rewrite(self, tape: QuantumScript, config: ExecutionConfig | None) -> tuple[Any, Any]:
        if parts := _split(tape):
            return qml.transform(self.rewrite)(parts, config)
        if tape.batch_size and isinstance(tape.operations[0], WeightedRows):
            # `jax.vmap` makes a batch of weights, which must not be taken for the batch of rows.
            singles, stack = qml.transforms.broadcast_expand(tape)
            tapes, join = qml.transform(self.rewrite)(singles, config)
            return tapes, lambda results: stack(join(results))
        (measurement,) = tape.measurements
        if not isinstance(measurement, ExpectationMP | ProbabilityMP):
            raise ValueError(
                f"A pqc_embed QNode can average expval and probs over its rows, got {measurement}. "
                "For other measurements, apply the ansatz in a QNode of your own. For a cost's "
                "pure state, use encoding='indexed' and run its tape on a plain device."
            )
        if config and config.gradient_method == "backprop":
            self._check_backprop_memory(tape)
        ops, survival = add_noise(_prepare_once(tape.operations), measurement, self.noise)
        if MixedDataset in map(type, ops[1:]):
            raise ValueError(f"A mixture of rows must come before every gate. {USE_INDEXED}")
        if isinstance(self.noise, qml.NoiseModel) and self.name != TREE:
            for op in [op for op in ops if isinstance(op, Channel)][:1]:
                check_channel(self.target, op)
        if (
            self.name == TREE
            and isinstance(ops[0], IndexedDataset)
            and len(ops[0].wires) > _INDEXED_WIRES
            and _index_is_idle(ops, measurement)
        ):
            ops = [ops[0].mixture, *ops[1:]]
        if tape.shots:
            return sampled(ops, measurement, survival, self.name, tape.shots.total_shots, self.rng)
        return exact(ops, measurement, survival, self.name)

    def _check_backprop_memory(self, tape: QuantumScript) -> None:
        """Backpropagation keeps every row's state after every gate."""
        first = tape.operations[0]
        n_rows = len(first.turns) if isinstance(first, MixedDataset) else tape.batch_size or 1
        large = n_rows * state_bytes(self.name, len(tape.wires)) > 2**20
        if large and any(map(qml.math.requires_grad, tape.data)):
            gates = plain_gates([op for op in tape.operations if not isinstance(op, Preparation)])
            remedy = f"{USE_TREE}, or a diff_method other than backprop."
            check_memory(self.name, len(tape.wires), 2 * n_rows * sum(1 for _ in gates), remedy)
