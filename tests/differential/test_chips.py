"""The tree device with a backend, against PennyLane without noise and Aer with it."""

from functools import cache

import chips
import pytest
from judging import pinned

from pqc_embed.vendors.qiskit import noise_matrices


@pytest.mark.slow
@pytest.mark.parametrize("part", range(2))
def test_each_seed_has_its_pinned_outcome(part):
    """After a change that is meant, run `python tests/differential/chips.py --pin`."""
    seeds, lines = chips.QUICK[part::2], pinned("chips")
    found = [chips.outcome(seed, family).line() for family, seed in seeds]
    assert found == [lines[each] for each in seeds]


@pytest.mark.slow
def test_forgetting_the_waiting_is_found(monkeypatch):
    original = noise_matrices.NoiseMatrices.after

    def without_delays(self, gates):
        pairs = zip(gates, original(self, gates), strict=True)
        return [None if gate.operation.name == "delay" else noise for gate, noise in pairs]

    monkeypatch.setattr(noise_matrices.NoiseMatrices, "after", without_delays)
    # A backend keeps its compiled parts with their noise, so this test needs backends of its own.
    monkeypatch.setattr(chips, "_fake", cache(chips._fake.__wrapped__))
    monkeypatch.setattr("pqc_embed.simulator.executable._COMPILED", {})
    assert any("The noisy value" in chips.outcome(seed).result for _, seed in chips.QUICK)
