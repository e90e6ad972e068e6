"""Amazon Braket's chips: read through their emulator, and sent verbatim circuits."""

from pqc_embed.vendors.extras import missing

try:
    import braket.emulation  # noqa: F401
except ModuleNotFoundError as error:
    raise missing(error, "braket") from error
