"""The two QNode builders."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pennylane as qml
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import (
    Array,
    DeviceLike,
    FeatureMap,
    GradientMethod,
    Reuse,
    Seed,
    Tensor,
    Weights,
)
from pqc_embed.circuits.ansatz import Ansatz, Form, check_ansatz
from pqc_embed.circuits.dataset import Dataset, check_dataset
from pqc_embed.circuits.noise import Noise
from pqc_embed.frontend.broadcast_reuploading import broadcast_rows
from pqc_embed.frontend.copies.polynomial import run_one_copy
from pqc_embed.frontend.noise_placement import freeze_noise
from pqc_embed.frontend.planning import plan_circuit
from pqc_embed.frontend.qnode import GuardedQNode, users_transforms
from pqc_embed.frontend.request import Request
from pqc_embed.frontend.wrapper_device import WrapperDevice, plan_of
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.gradients.methods import BUILT_IN_WITH_ANCILLA, default_options, gradient_method
from pqc_embed.tracing.listing import ListedAnsatz


def _as_batch(result: Result) -> Result:
    if isinstance(result, tuple):
        return tuple(map(_as_batch, result))
    is_number = isinstance(result, float) or hasattr(result, "shape")
    return qml.math.expand_dims(result, 0) if is_number else result


def _columns(result: Result) -> Result:
    parts = [result[k] for k in range(len(result))]
    return (
        tuple(map(_columns, parts))
        if isinstance(parts[0], tuple)
        else qml.math.T(qml.math.stack(parts))
    )


class BuiltQNode(GuardedQNode):
    """A QNode that knows its request, and so can be built anew on another device."""

    request: Request
    # These are the settings from earlier updates that are no part of a request.
    _updated: Mapping[str, Any] = MappingProxyType({})

    def _form(self) -> Form:
        """Return the form in which a call queues its circuit."""
        ansatz, plan = self.func.ansatz, plan_of(self.device)
        if users_transforms(self):  # They must see every copy of a vote, and the user's own gates.
            return "gates" if ansatz.has_users_gates or ansatz.votes > 1 else "whole"
        if plan.one_copy:
            return "one copy"
        # Noise follows the user's own gates, and so does a rule that shifts their parameters.
        by_device = self.diff_method in ("best", "device", "adjoint") and not self.shots
        is_free = by_device or self.diff_method in (None, hadamard_test)
        is_exact = plan.whole_dataset and plan.noiseless and not plan.stands_in
        return "rotations" if is_free and is_exact else "whole"

    @locked
    def _listed(self) -> ListedAnsatz | None:
        return self.func.ansatz.listed(self.func.model_wires, self._form())

    def construct(self, args: Sequence[object], kwargs: dict[str, object]) -> QuantumScript:
        return super().construct(args, kwargs | {"form": self._form()})

    def _on_rows(self, rows: Array) -> Self:
        """Return this cost on some of its rows, with the same device, plan and generator."""
        qnode = copy(self)
        qnode.func = self.func.on_rows(rows)
        return qnode

    def update(self, **kwargs: Any) -> Self:
        """Return a copy with other settings. With a `device`, it is built anew on that device."""
        asked = {name: kwargs[name] for name in ("diff_method", "max_diff") if name in kwargs}
        options = (self.request.gradient_kwargs or {}) | (kwargs.get("gradient_kwargs") or {})
        request = replace(self.request, gradient_kwargs=options, **asked)
        others = {
            name: value
            for name, value in {**self._updated, **kwargs}.items()
            if name not in ("device", "diff_method", "max_diff", "gradient_kwargs", "shots")
        }
        if "device" in kwargs:
            device, shots = kwargs["device"], Shots(kwargs.get("shots", self.shots))
            device = device.target if isinstance(device, WrapperDevice) else device
            qnode = build(replace(request, shots=shots.total_shots), device)
            qnode.compile_pipeline.extend(users_transforms(self))
            qnode = qnode.update_shots(shots) if shots else qnode
            return qnode.update(**others) if others else qnode
        qnode = super().update(**kwargs)
        qnode.request, qnode._updated = request, others
        return qnode


class _ModelQNode(BuiltQNode):
    def __call__(self, weights: Weights, angles: Tensor | None = None, **kwargs: Tensor) -> Result:
        rows = kwargs.pop("inputs", angles)
        result, shape = super().__call__(weights, rows, **kwargs), qml.math.shape(rows)
        result = _as_batch(result) if len(shape) > 1 and shape[0] == 1 else result
        by_class = self.func.ansatz.classes > 1 and not self.compile_pipeline.has_final_transform
        return _columns(result) if by_class else result


@locked
def build(request: Request, device: DeviceLike) -> BuiltQNode:
    """Return the QNode that was asked for, on this device."""
    request.check()
    circuit, wrapper, wires = plan_circuit(request, device)
    plan, method = wrapper.plan, gradient_method(request.diff_method)
    options = default_options(request.diff_method, plan.rng)
    if method is hadamard_test and plan.wires is not None:
        options["device_wires"] = wires if plan.reuse or plan.cut else plan.wires
    elif method in BUILT_IN_WITH_ANCILLA:
        options["aux_wire"] = wires[-1]
    try:
        qnode = (_ModelQNode if request.data is None else BuiltQNode)(
            circuit,
            wrapper,
            diff_method=method,
            shots=int(request.shots) if request.shots else "unset",
            max_diff=int(request.max_diff),
            mcm_method="one-shot" if plan.reuse and plan.capabilities.reset == "shots" else None,
            # A higher order would turn the cache on, and so repeat one circuit's shot noise.
            cache=False,
            gradient_kwargs=options | (request.gradient_kwargs or {}),
        )
    except qml.exceptions.QuantumFunctionError as error:
        raise ValueError(
            f"`diff_method` must be a method that {wrapper.name} offers, got {method!r}. "
            f"Use pe.hadamard_test, 'parameter-shift' or 'best'. ({error})"
        ) from None
    qnode.request = request
    qnode = run_one_copy(qnode, plan) if plan.one_copy else qnode
    qnode = broadcast_rows(qnode, plan) if circuit.per_row else qnode
    return freeze_noise(qnode, plan) if plan.user_gates else qnode


def cost_qnode(
    ansatz: Ansatz,
    data: Dataset,
    cost: str = "cnot",
    encoding: str = "mixed",
    device: DeviceLike = "default.qubit",
    diff_method: GradientMethod = hadamard_test,
    shots: int | None = None,
    noise: Noise = None,
    seed: Seed = None,
    *,
    gradient_kwargs: dict[str, Any] | None = None,
    max_diff: int = 1,
    reuse: Reuse = "auto",
) -> qml.QNode:
    """Return a QNode from weights to the cost, averaged over the dataset inside the circuit.

    Args:
        ansatz: A `Hierarchical` or a `CustomAnsatz`.
        data: A `Dataset` that is as wide as the ansatz.
        cost: With e a row's probability of a wrong prediction, "cnot" is the mean of e and
            "squared" the mean of e^2. "fredkin", the swap test, takes any label in [0, 1]. So
            does "least-squares", which draws the output's chance of 1 to the label qubit's.
        encoding: "mixed" draws a row per shot; "indexed" is a pure state with the same cost;
            "unindexed" is the plain superposition, whose cost is wrong.
        device: The name of a PennyLane device, a device, any vendor's chip, or a Qiskit sampler.
        diff_method: Whatever a QNode takes. "hadamard-test" also names `hadamard_test`, and
            "hadamard-joint" is that with readout="joint".
        shots: The total for one circuit over the whole dataset. None is exact.
        noise: A `Depolarizing` or a `qml.NoiseModel`. It reaches the gradient circuits too.
        seed: Seeds the draws of rows and noise, and a device given by name.
        gradient_kwargs: Options of the gradient method, as for a QNode.
        max_diff: The highest order of derivative that will be taken; a higher one is refused.
            The Hadamard test takes an ancilla per order. Backpropagation has no limit.
        reuse: Whether to reset and reuse qubits, as `reuse_qubits` does. "auto" does so if the
            circuit has more wires than the device or its memory allows.

    >>> import numpy as np, pqc_embed as pe
    >>> xor = pe.Dataset(np.pi / 2 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), [0, 1, 1, 0])
    >>> cost = pe.cost_qnode(pe.Hierarchical(2), xor)
    >>> print(f"{cost(0.1 * np.arange(1, 10)):.6f}")
    0.769941
    """
    check_ansatz(ansatz)
    check_dataset(data)
    request = Request(
        ansatz=ansatz,
        data=data,
        cost=cost,
        encoding=encoding,
        diff_method=diff_method,
        gradient_kwargs=gradient_kwargs,
        max_diff=max_diff,
        shots=shots,
        noise=noise,
        seed=seed,
        reuse=reuse,
    )
    return build(request, device)


def model_qnode(
    ansatz: Ansatz,
    device: DeviceLike = "default.qubit",
    shots: int | None = None,
    noise: Noise = None,
    seed: Seed = None,
    *,
    diff_method: GradientMethod = "best",
    feature_map: FeatureMap | None = None,
    max_diff: int = 1,
    reuse: Reuse = "auto",
) -> qml.QNode:
    """Return a QNode from (weights, angles) to each row's probability of label 1.

    The arguments are those of `cost_qnode`, but `shots` is per row. With a `feature_map`, as
    for `Dataset`, or a re-uploading ansatz, rows are any finite numbers. A vector is one row.

    >>> import pqc_embed as pe
    >>> model = pe.model_qnode(pe.Hierarchical(1))
    >>> model([0, 0, 0], [[0.0], [0.5]]).round(4)  # sin^2 of each angle
    array([0.    , 0.2298])
    """
    request = Request(
        ansatz=ansatz,
        feature_map=feature_map,
        diff_method=diff_method,
        max_diff=max_diff,
        shots=shots,
        noise=noise,
        seed=seed,
        reuse=reuse,
    )
    return build(request, device)


def call_all(calls: Sequence[tuple[qml.QNode, Weights, Array]]) -> list[Array]:
    """Call models on one device with their weights and rows, in one job if jobs are paid for."""
    device = calls[0][0].device
    if not device.plan.capabilities.jobs:
        return [qnode(weights, rows) for qnode, weights, rows in calls]
    tapes = [qnode.construct(args, {}) for qnode, *args in calls]
    options = {"transform_program": calls[0][0].compile_pipeline, "cache": False}
    results = locked(qml.execute)(tapes, device, **options)
    return [
        np.atleast_2d(np.transpose(r)) if isinstance(r, tuple) else np.atleast_1d(r)
        for r in results
    ]
