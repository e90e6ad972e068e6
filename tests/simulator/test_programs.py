"""Programs and passes, against closed forms and against the gates that they stand for."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pqc_embed.simulator import executable, passes
from pqc_embed.simulator.pauli_transfer import PAULIS, ROTATIONS, fixed
from pqc_embed.simulator.program import Gate, Inputs, Piece, Program

CNOT = fixed(np.eye(4, dtype=complex)[[0, 1, 3, 2]].tobytes(), 2)
NO_ROWS = np.zeros((1, 0))
Z = ((0, (3,)),)


@dataclass(frozen=True)
class Listed:
    function: object

    def gates(self, wires, slots):
        return self.function(slots)


def program_of(function, inputs, ends=Z):
    piece = Piece(Listed(function), (), range(len(inputs)))
    return Program(tuple(inputs), ((piece,),), (((0,), ends),))


def affine(slots):
    return passes.rotation_by("Y", (0,), 0.3, zip(slots, (2, -1, 0.5), strict=True))


def test_an_angle_is_a_constant_plus_multiples_of_weights_and_columns():
    compiled = executable.compile(program_of(affine, [(2, False), (1, True)]))
    inputs = Inputs(np.array([0.2, 0.9]), np.array([[0.1], [1.4], [2.0]]))
    angles, cotangents = 0.3 + 0.4 - 0.9 + 0.5 * inputs.rows, np.array([[1.0], [2], [-1]])
    assert_allclose(compiled.values(inputs), np.cos(angles))
    weights, rows, value = compiled.vjp(inputs, cotangents, by_rows=True)
    slopes = -np.sin(angles) * cotangents
    assert_allclose(value, np.vdot(cotangents, np.cos(angles)))
    assert_allclose(weights, slopes.sum() * np.array([2, -1]))
    assert_allclose(rows, 0.5 * slopes)
    mean = compiled.values(inputs._replace(probabilities=np.array([0.5, 0.2, 0.3])))
    assert_allclose(mean, [[0.5, 0.2, 0.3]] @ np.cos(angles))


def test_many_points_are_rows():
    program, points = program_of(affine, [(3, False)]), np.arange(12.0).reshape(4, 3)
    found = executable.compile(program.by_row({0})).values(Inputs(np.zeros(0), points))
    assert_allclose(found[:, 0], np.cos(0.3 + points @ [2, -1, 0.5]))


def test_equal_programs_share_an_executable_until_it_is_among_the_oldest(monkeypatch):
    monkeypatch.setattr(executable, "_COMPILED", {})
    monkeypatch.setattr(executable, "_ALWAYS_KEPT", 2)
    monkeypatch.setattr(executable, "_BYTES_KEPT", 0)

    def compiled(letter):
        return executable.compile(program_of(affine, [(3, False)], ((0, (letter,)),)))

    first, second = compiled(1), compiled(2)
    assert compiled(1) is first and second is not first
    compiled(3)
    assert compiled(1) is first and compiled(2) is not second


def noisy(slots):
    damping = np.array([[[1, 0], [0, 0.8]], [[0, 0.6], [0, 0]]], complex)
    channel, gates = fixed(damping.tobytes(), 1).terms[0], []
    for k, slot in enumerate(slots):
        turn = passes.rotation_by("XY"[k % 3 % 2], (k % 2,), 0.4 * k, [(slot, 1 - k)])
        gates += passes.with_channel(turn, channel, (k % 2,))
        gates += [Gate(CNOT, (k % 2, 1 - k % 2))] * (k > 1)
    return gates


@pytest.mark.parametrize("per_row", [False, True])
def test_fusion_changes_no_value_and_no_gradient(per_row):
    ends, rng = ((0, (0, 1, 2, 3)), (1, (0, 1, 2, 3))), np.random.default_rng(0)
    inputs = Inputs(rng.normal(size=5 - 3 * per_row), rng.normal(size=(2, 3 * per_row)))
    cotangents = rng.normal(size=(2, 16))
    plain, fused = (
        executable.compile(program_of(f, [(3, per_row), (2, False)], ends)).vjp(
            inputs, cotangents, by_rows=True
        )
        for f in (noisy, lambda slots: passes.fused(noisy(slots)))
    )
    for expected, found in zip(plain, fused, strict=True):
        assert_allclose(found, expected, atol=1e-13)


def test_a_channel_follows_its_gate():
    flip = fixed((np.sqrt([0.9, 0.1])[:, None, None] * PAULIS[:2]).tobytes(), 1).terms[0]
    program = program_of(
        lambda slots: passes.with_channel([Gate(ROTATIONS["Y"], (0,), *slots[0])], flip, (0,)),
        [(1, False)],
        ((0, (0, 1, 2, 3)),),
    )
    found = executable.compile(program).values(Inputs(np.array([0.7]), NO_ROWS))
    assert_allclose(found, [[1, np.sin(0.7), 0, 0.8 * np.cos(0.7)]], atol=1e-15)


def test_a_vote_of_nine():
    majority = fixed(np.eye(8, dtype=complex)[[0, 1, 2, 7, 3, 6, 5, 4]].T.tobytes(), 3)

    def voted(slots):
        return [
            Gate(ROTATIONS["Y"], (0,), *slots[0]),
            *passes.vote(0, 2, [Gate(majority, (0, 1, 2))]),
        ]

    chance = np.sin(0.6) ** 2
    for _ in range(2):
        chance = 3 * chance**2 - 2 * chance**3
    compiled = executable.compile(program_of(voted, [(1, False)]))
    assert_allclose(compiled.values(Inputs(np.array([1.2]), NO_ROWS)), 1 - 2 * chance)
