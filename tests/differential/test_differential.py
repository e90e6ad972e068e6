import differential
import numpy as np
import pennylane as qml
import plain_cases
import pytest
from catalogue import LEFT_OUT, RECIPES, gate_classes
from drawing import Draw
from judging import pinned

from pqc_embed.gradients import hadamard
from pqc_embed.lowering import batches
from pqc_embed.simulator import engine


def faults(seeds):
    outcomes = (differential.outcome(seed).result for seed in seeds)
    return (outcome for outcome in outcomes if outcome.startswith("FAULT"))


def test_no_gate_or_measurement_is_missed():
    assert set(gate_classes()) <= {*RECIPES, *LEFT_OUT}
    draw = Draw(np.random.default_rng(0), np.ones(3))
    drawn = {type(make(draw, range(4))) for _, make in plain_cases.MEASUREMENTS.values()}
    exported = {kind for name, kind in vars(qml.measurements).items() if name.endswith("MP")}
    assert {kind.__name__ for kind in exported - drawn} <= {"MidMeasureMP", "NullMP"}


@pytest.mark.slow
@pytest.mark.parametrize("part", range(8))
def test_each_seed_has_its_pinned_outcome(part):
    """After a change that is meant, run `python tests/differential/differential.py --pin`."""
    seeds, lines = differential.QUICK[part::8], pinned("differential")
    found = [differential.outcome(seed, family).line() for family, seed in seeds]
    assert found == [lines[each] for each in seeds]


def flip_gradient(patch):
    original = engine.Run.gradients
    patch.setattr(engine.Run, "gradients", lambda s, c, by_rows: original(s, -c, by_rows))


def reverse_device_rows(patch):
    original = engine.Run.values
    patch.setattr(engine.Run, "values", lambda self: original(self)[::-1])


def flip_generator(patch):
    original = hadamard.generator_terms
    patch.setattr(hadamard, "generator_terms", lambda op: [(w, -c) for w, c in original(op)])


def transpose_transform_rows(patch):
    def transposed(results):
        stacked = batches.stack_rows(results)
        flat = isinstance(stacked, tuple) or qml.math.ndim(stacked) < 2
        return stacked if flat else qml.math.reshape(qml.math.T(stacked), stacked.shape)

    patch.setattr("pqc_embed.lowering.differentiable.stack_rows", transposed)


@pytest.mark.slow
@pytest.mark.parametrize("plant", [flip_gradient, reverse_device_rows, flip_generator])
def test_a_planted_fault_is_found(monkeypatch, plant):
    plant(monkeypatch)
    assert "Mismatched elements" in next(faults(range(len(RECIPES))))


@pytest.mark.slow
def test_a_transposed_batch_in_the_transform_is_found(monkeypatch):
    """Only a batch of vectors can show it, so the other seeds of a long run are skipped."""
    transpose_transform_rows(monkeypatch)
    cases = map(plain_cases.Case, range(2000))
    seeds = (
        case.seed
        for case in cases
        if case.rows in (2, 3) and "hadamard" in case.contender and "probs" in case.measurements
    )
    assert "Mismatched elements" in next(faults(seeds))
