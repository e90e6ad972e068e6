"""Runs the chip behind a device of PennyLane's Braket plugin as any other chip is run."""

from typing import Any

from pennylane.devices import Device

from pqc_embed._compat.braket import behind_plugin
from pqc_embed._types import Seed
from pqc_embed.vendors.qiskit.device import QiskitDevice


class PluginsChip(QiskitDevice):
    """It keeps the plugin's wires, shots and tracker, and the options of its tasks."""

    def __init__(self, plugin: Device, seed: Seed) -> None:
        self._plugin, tracker = plugin, plugin.tracker
        chip, options = behind_plugin(plugin)
        super().__init__(plugin.wires, backend=chip, seed=seed)
        plugin.tracker, self._sampling.task_options = tracker, options

    shots: Any = property(lambda self: self._plugin.shots)
    tracker: Any = property(
        lambda self: self._plugin.tracker, lambda self, new: setattr(self._plugin, "tracker", new)
    )
