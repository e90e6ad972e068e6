"""What Qiskit Aer gets wrong, and what it keeps private."""

from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel, RelaxationNoisePass

from pqc_embed._compat.private import read_private

# Aer binds the parameters of these gates itself. It ignores that of a controlled rotation, such
# as `cp`, or fails on it.
BINDS_LATE = frozenset(
    {"p", "r", "rx", "ry", "rz", "rxx", "ryy", "rzz", "rzx", "u", "u1", "u2", "u3"}
)

# Aer seeds the circuits of one run this far apart. Where it simulates shot by shot, it seeds shot
# k with the circuit's seed plus k, so that later shots repeat the noise of the next circuit.
SEED_STRIDE = 2113


def chosen_noise_model(backend: BackendV2) -> NoiseModel | None:
    """Return the noise model in a backend's options, unless a fake backend made it for itself.

    A fake backend stores its own model there on its first run. That model fails on a delay of any
    qubit with T2 > 2 T1. It alone has a pass for delays that was given no target.
    """
    model = getattr(backend.options, "noise_model", None)
    if not isinstance(model, NoiseModel):
        return None
    passes = read_private(model, "_custom_noise_passes")
    is_own = any(
        isinstance(each, RelaxationNoisePass) and read_private(each, "_target") is None
        for each in passes
    )
    return None if is_own and hasattr(backend, "sim") else model
