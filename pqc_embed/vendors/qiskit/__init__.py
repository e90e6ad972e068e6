"""The `pqc_embed.qiskit` device: tapes become circuits with parameters, and those a job.

Qiskit transpiles for the chips of every vendor.
"""

from pqc_embed.vendors.extras import missing

try:
    import qiskit  # noqa: F401
    import qiskit_aer  # noqa: F401
except ModuleNotFoundError as error:
    raise missing(error) from error
