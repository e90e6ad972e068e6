"""The `pqc_embed.qiskit` device: tapes become circuits with parameters, and those a job."""

try:
    import qiskit  # noqa: F401
    import qiskit_aer  # noqa: F401
    import qiskit_ibm_runtime  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        f"The device 'pqc_embed.qiskit' and `to_qiskit` need Qiskit, but {error.name} is missing. "
        "Install it with: pip install 'pqc_embed[ibm]'. Beside PennyLane's Qiskit plugin, which "
        "holds Qiskit back, use: pip install 'pqc_embed[qiskit]'"
    ) from error
