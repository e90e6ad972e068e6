"""What Braket's emulator and its PennyLane plugin keep private."""

from typing import Any

from pqc_embed._checks import is_of_class
from pqc_embed._compat.private import read_private


def _kept_by(emulator: object, validator: str, name: str) -> Any:
    """An emulator that was made from JSON has no `properties`. Only its validators know them."""
    for each in read_private(read_private(emulator, "_pass_manager"), "_passes"):
        if type(each).__name__ == validator:
            return read_private(each, name)
    raise ValueError(
        f"An emulator must check circuits against a chip, got one with no {validator}. Make it "
        "with LocalEmulator.from_json, or with a device's `emulator` method."
    )


def native_gates(emulator: object) -> set[str]:
    return {gate.__name__.lower() for gate in _kept_by(emulator, "GateValidator", "_native_gates")}


def gates_by_coupler(emulator: object) -> dict[tuple[int, int], set[str]]:
    coupled = _kept_by(emulator, "ConnectivityValidator", "_connectivity_graph")
    graph = _kept_by(emulator, "GateConnectivityValidator", "_gate_connectivity_graph")
    pairs = {(int(a), int(b)) for a, b in coupled.edges}
    edges = graph.edges(data="supported_gates")
    return {(a, b): {name.lower() for name in own} for a, b, own in edges if (a, b) in pairs}


def actions(emulator: object) -> dict[str, Any]:
    return _kept_by(emulator, "ProgramSetValidator", "device_actions")


def is_plugins(device: object) -> bool:
    return is_of_class(device, "braket.pennylane_plugin.braket_device", "BraketQubitDevice")


def behind_plugin(device: object) -> tuple[Any, dict[str, Any]]:
    """Return the Braket device that one of the plugin's runs on, and the options of its tasks."""
    options = dict(read_private(device, "_run_kwargs"))
    if is_of_class(device, "braket.pennylane_plugin", "BraketAwsQubitDevice"):
        options["s3_destination_folder"] = read_private(device, "_s3_folder")
        for name in "poll_timeout_seconds", "poll_interval_seconds":
            options[name] = read_private(device, f"_{name}")
    return read_private(device, "_device"), options


def plugins_program_set(device: object) -> int:
    """Return how many circuits of equal shots the plugin puts into one task."""
    return read_private(device, "_max_program_set_executables") or 1
