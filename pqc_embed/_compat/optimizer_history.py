"""Clears what PennyLane's optimizers remember of their steps. Several of them have no `reset`."""

import pennylane as qml

# These are the attributes that a step changes, with the values that a new optimizer has.
_WHEN_NEW: dict[type, dict[str, object]] = {
    qml.AdagradOptimizer: {"accumulation": None},
    qml.AdamOptimizer: {"accumulation": None},
    qml.MomentumOptimizer: {"accumulation": None},
    qml.MomentumQNGOptimizer: {"accumulation": None},
    qml.QNGOptimizer: {"metric_tensor": None},
    qml.QNSPSAOptimizer: {"k": 1, "metric_tensor": None},
    qml.SPSAOptimizer: {"k": 1},
    qml.ShotAdaptiveOptimizer: {
        **dict.fromkeys(("k", "shots_used", "total_shots_used"), 0),
        **dict.fromkeys(("s", "chi", "xi", "max_shots", "lipschitz")),
    },
}


def clear_history(optimizer: object) -> None:
    """Make one of PennyLane's optimizers step as a new one would. Any other object is left."""
    for kind, values in _WHEN_NEW.items():
        if isinstance(optimizer, kind):
            vars(optimizer).update(values)
    if isinstance(optimizer, qml.QNSPSAOptimizer):
        optimizer.last_n_steps = qml.numpy.zeros(len(optimizer.last_n_steps))
