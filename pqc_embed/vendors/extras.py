"""Names the extra that brings a missing package, and leaves the user's vendor's as they are."""

import sys
from importlib.util import find_spec


def _has(package: str) -> bool:
    return sys.modules.get(package) is not None or (
        package not in sys.modules and find_spec(package) is not None
    )


def missing(error: ModuleNotFoundError, extra: str | None = None) -> ImportError:
    """IQM's and AQT's clients need an older Qiskit than IBM's Runtime does."""
    in_use = {"braket": "braket", "cirq_google": "google"}
    extra = extra or next((ours for name, ours in in_use.items() if sys.modules.get(name)), None)
    others = ""
    if not (extra or _has("iqm") or _has("qiskit_aqt_provider")):
        others = (
            ". For IBM's chips, use: pip install 'pqc_embed[ibm]'. Beside PennyLane's Qiskit "
            "plugin, which holds Qiskit back, use: pip install 'pqc_embed[qiskit]'"
        )
    return ImportError(
        f"Chips, the device 'pqc_embed.qiskit' and `to_qiskit` need {error.name}, which is "
        f"missing. Install it with: pip install 'pqc_embed[{extra or 'aer'}]'{others}"
    )
