import classical
import pytest

from pqc_embed.tracing import closure_key, recording

# One of the expressions takes the logarithm of negative numbers, and then mends the NaN.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:invalid value encountered in log"),
]


@pytest.mark.parametrize("first", range(0, 36, 12))
def test_classical_code_equals_a_loop_over_the_rows(first):
    for seed in range(first, first + 12):
        classical.check(seed)


def trust_every_function(patch):
    patch.setattr(recording, "may_be_recorded", lambda _: True)
    patch.setattr(recording.UserCircuit, "_agrees", lambda *_: True)


def watch_nothing(patch):
    patch.setattr(closure_key, "_parts", lambda _: [])


@pytest.mark.parametrize("plant", [trust_every_function, watch_nothing])
def test_a_planted_fault_is_found(monkeypatch, plant):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match="Max absolute difference"):
        for seed in range(200):
            classical.check(seed)
