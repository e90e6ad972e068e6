"""The two QNode builders."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, islice
from numbers import Integral
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import Shots
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked
from pqc_embed._compat.transform_names import with_safe_name
from pqc_embed._types import (
    Array,
    DeviceLike,
    FeatureMap,
    GradientMethod,
    Reuse,
    Seed,
    Tensor,
    Weights,
    Wire,
)
from pqc_embed.circuits.ansatz import Ansatz, check_ansatz
from pqc_embed.circuits.cost_and_model_circuits import (
    CostCircuit,
    ModelCircuit,
    check_multiplexed,
    cost_width,
    has_copies,
    is_polynomial,
    voters,
    whole_templates,
)
from pqc_embed.circuits.costs import COSTS
from pqc_embed.circuits.dataset import Dataset, check_dataset, check_feature_map
from pqc_embed.circuits.noise import Depolarizing, Noise, check_noise
from pqc_embed.frontend.advice import where_to_run
from pqc_embed.frontend.broadcast_reuploading import broadcast_rows
from pqc_embed.frontend.copies.polynomial import run_one_copy
from pqc_embed.frontend.device_lookup import as_device, connect, is_on_chip
from pqc_embed.frontend.noise_placement import freeze_noise
from pqc_embed.frontend.plan import Plan, needs_one_copy, should_cut
from pqc_embed.frontend.qnode import GuardedQNode, users_transforms
from pqc_embed.frontend.request import Request
from pqc_embed.frontend.steps.noise import check_channels
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.transforms.qubit_reuse import reused_width

_BUILT_IN_WITH_ANCILLA = ("hadamard", "reversed-hadamard")


def gradient_method(diff_method: GradientMethod) -> GradientMethod:
    """Return `diff_method` as a QNode takes it."""
    if diff_method is qml.gradients.hadamard_grad:
        return "hadamard"  # A QNode rejects the transform itself.
    if isinstance(diff_method, Transform):
        return with_safe_name(diff_method)
    return hadamard_test if diff_method in ("hadamard-test", "hadamard-joint") else diff_method


def needs_ancilla(diff_method: GradientMethod) -> bool:
    return gradient_method(diff_method) in (hadamard_test, *_BUILT_IN_WITH_ANCILLA)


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


def _padded(wires: Wires, n_wires: int, reserved: Sequence[Wire]) -> Wires:
    """Add labels up to `n_wires`, for the copies that only a drawing or a transform will see."""
    taken = {*wires, *reserved}
    others = (wire for wire in count() if wire not in taken)
    return (
        wires if len(wires) == n_wires else Wires([*wires, *islice(others, n_wires - len(wires))])
    )


def _check_placed(plan: Plan, width: int, has_copies: bool) -> None:
    """Raise unless a tree that was grown on a chip can keep its qubits."""
    if has_copies:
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


@locked
def build_qnode(
    kind: type[GuardedQNode],
    quantum_function: Callable[[Wires], CostCircuit | ModelCircuit],
    n_wires: int,
    n_voters: int,
    device: DeviceLike,
    diff_method: GradientMethod,
    shots: int | None,
    noise: Noise,
    seed: Seed,
    gradient_kwargs: dict[str, Any] | None,
    max_diff: int,
    reuse: Reuse,
    ansatz: Ansatz,
    from_one_copy: bool,
) -> qml.QNode:
    """Make the QNode of `quantum_function(wires)`. Only a vote's copies need `n_voters` of them.

    `from_one_copy` says that the circuit holds several copies of `ansatz`, and that one will do.
    """
    if shots is not None:
        shots = _checks.integer("shots", shots)
    check_noise(noise)
    rng = _checks.generator(seed)
    options: dict[str, object] = {"readout": "joint"} if diff_method == "hadamard-joint" else {}
    diff_method = gradient_method(diff_method)
    max_diff = _checks.integer("max_diff", max_diff)
    if max_diff > 1 and diff_method in (*_BUILT_IN_WITH_ANCILLA, "adjoint", "device"):
        raise ValueError(
            f"`max_diff` must be 1 for diff_method={diff_method!r}, got {max_diff}. "
            "Use pe.hadamard_test, 'parameter-shift' or 'best'."
        )
    ancillas = max_diff * needs_ancilla(diff_method)

    device = as_device(device, rng)
    on_chip = is_on_chip(device)
    is_placed = on_chip and ansatz.placement(Wires([])) is not None and reuse is not True
    # A second derivative from one copy would square the same shots, and so be biased.
    one_copy = on_chip and from_one_copy and noise is None and max_diff == 1
    only_predicts = kind is _ModelQNode and diff_method in ("best", "backprop", None)
    if one_copy or needs_one_copy(device, noise, reuse, only_predicts):
        n_wires -= n_voters
    is_cut = from_one_copy and should_cut(
        device, ansatz.n_qubits + ancillas, n_wires + ancillas, reuse
    )
    n_used = ansatz.n_qubits if one_copy or is_cut else n_wires

    def sample(wires: Wires) -> QuantumScript:
        return quantum_function(_padded(wires, n_wires, ())).sample(one_copy or is_cut)

    def narrow() -> int:
        return reused_width(sample(Wires(range(n_used)))) + ancillas

    def contracts(target: Device) -> bool:
        wires = Wires((target.wires or range(n_used))[:n_used])
        return is_placed or (len(wires) == n_used and target.contracts(sample(wires), ancillas))

    def advice() -> str:
        with whole_templates():
            return where_to_run(sample(Wires(range(n_used))), narrow)

    width = n_used + ancillas
    bare, wires = connect(device, width, shots, rng, reuse, narrow, contracts, advice)
    if is_cut or (one_copy and (bare.wires is None or bare.plan.reuse)):
        wires, n_used = Wires(range(n_wires + ancillas)), n_wires
    circuit = quantum_function(_padded(wires[:n_used], n_wires, wires[n_used:]))
    if is_placed:
        _check_placed(bare.plan, width, circuit.has_copies and not one_copy)
    plan = replace(
        bare.plan,
        noise=noise,
        seed=int(seed) if isinstance(seed, Integral) else None,
        user_gates=circuit.user_gates,
        placement=ansatz.placement(circuit.model_wires),
        one_copy=one_copy,
        cut=width * is_cut,
        cost_wires=circuit.cost_wires,
    )
    if isinstance(noise, Depolarizing) and noise.scope == "gate":
        check_channels(plan)
    target = WrapperDevice(bare.target, plan, bare.stream, ours=True)
    if diff_method is hadamard_test and target.wires is not None:
        options["device_wires"] = wires if plan.reuse or plan.cut else target.wires
    elif diff_method in _BUILT_IN_WITH_ANCILLA:
        options["aux_wire"] = wires[-1]
    elif diff_method in ("spsa", qml.gradients.spsa_grad):
        options["sampler_rng"] = rng
    try:
        qnode = kind(
            circuit,
            target,
            diff_method=diff_method,
            shots=shots or "unset",
            max_diff=max_diff,
            mcm_method="one-shot" if plan.reuse and plan.capabilities.reset == "shots" else None,
            # A higher order would turn the cache on, and so repeat one circuit's shot noise.
            cache=False,
            gradient_kwargs=options | (gradient_kwargs or {}),
        )
    except qml.exceptions.QuantumFunctionError as error:
        raise ValueError(
            f"`diff_method` must be a method that {target.name} offers, got {diff_method!r}. "
            f"Use pe.hadamard_test, 'parameter-shift' or 'best'. ({error})"
        ) from None
    qnode = run_one_copy(qnode, plan) if one_copy else qnode
    qnode = broadcast_rows(qnode, plan) if circuit.per_row else qnode
    return freeze_noise(qnode, plan) if plan.user_gates else qnode


def build(request: Request, device: DeviceLike) -> BuiltQNode:
    """Return the QNode that was asked for, on this device."""
    r, ansatz = request, request.ansatz
    kind: type[BuiltQNode]
    function: Callable[[Wires], CostCircuit | ModelCircuit]
    if r.data is None:
        kind, n_wires = _ModelQNode, ansatz.classes * ansatz.votes * ansatz.n_qubits
        function = partial(ModelCircuit, ansatz, pauli=r.pauli, feature_map=r.feature_map)
        n_voters, from_one_copy = voters(ansatz), has_copies(ansatz) and not r.pauli
    else:
        kind, n_wires = BuiltQNode, cost_width(ansatz, r.data, r.cost, r.encoding)
        if r.noise is not None and r.encoding == "indexed":
            check_multiplexed(ansatz, r.data)
        function = partial(CostCircuit, ansatz, r.data, r.cost, r.encoding)
        n_voters = voters(ansatz, COSTS[r.cost].copies)
        from_one_copy = is_polynomial(ansatz, r.cost, r.encoding)
    settings = r.diff_method, r.shots, r.noise, r.seed, r.gradient_kwargs, r.max_diff, r.reuse
    qnode = build_qnode(kind, function, n_wires, n_voters, device, *settings, ansatz, from_one_copy)
    qnode.request = request
    return qnode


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
        device: The name of a PennyLane device, a device, or a Qiskit backend, session or sampler.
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
    check_ansatz(ansatz)
    check_feature_map(feature_map)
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


def observable_qnode(
    ansatz: Ansatz,
    pauli: str,
    device: DeviceLike,
    shots: int | None,
    noise: Noise,
    seed: Seed,
    reuse: Reuse,
    feature_map: FeatureMap | None = None,
) -> qml.QNode:
    """As `model_qnode`, for the output qubit's expectation of "X", "Y" or "Z"."""
    request = Request(
        ansatz=ansatz,
        feature_map=feature_map,
        pauli=pauli,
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
