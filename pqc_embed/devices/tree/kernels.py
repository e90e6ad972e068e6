"""The two hot loops. `plan.Plan` describes the tables that they read."""

from math import factorial, pi

import numpy as np

from pqc_embed._types import Array
from pqc_embed.devices.tree.compiling import compiled
from pqc_embed.devices.tree.lanes import fma, load, mul, splat, store, total

Tables = tuple[Array, Array, Array, Array]

_FOUR = (0, 0, 0, 0)
# Taylor coefficients in x^2, highest first. On [-pi/2, pi/2] the remainder is below 1e-18.
_SINE = tuple((-1) ** k / factorial(2 * k + 1) for k in range(11, -1, -1))
_COSINE = tuple((-1) ** k / factorial(2 * k) for k in range(11, -1, -1))
_ROUNDER = 1.5 * 2.0**52  # Adding and subtracting it rounds to an integer.
_TAU_REMAINDER = 2.4492935982947064e-16  # 2 pi, less its nearest float.


@compiled
def block_matrices(
    plan: Tables, trig: Array, work: Array, matrices: Array, d_angles: Array
) -> None:
    """Fill `matrices`. Or, if `d_angles` has entries, carry the gradient in `matrices` to it.

    A strip is four rows of a block's matrix: four Pauli words, carried back through its gates.
    `trig` holds (1, cos, sin) of each angle.
    """
    strips, steps, entries, coefficients = plan
    zero = splat(0.0, _FOUR)
    for strip in range(len(strips)):
        first, count, size = strips[strip, 0], strips[strip, 1], strips[strip, 2]
        offset = strips[strip, 3]
        for k in range((count + 1) * size):
            store(work, k, zero)
        for row in range(4):
            work[4 * strips[strip, 4 + row] + row] = 1.0
        for n in range(count):
            slot, at = steps[first + n, 2], n * size
            for e in range(steps[first + n, 0], steps[first + n, 1]):
                factor = splat(coefficients[e] * trig[slot, entries[e, 2]], _FOUR)
                source, to = load(work, at + entries[e, 0], _FOUR), at + size + entries[e, 1]
                store(work, to, fma(factor, source, load(work, to, _FOUR)))
        if not len(d_angles):
            for k in range(size):
                store(matrices, offset + k, load(work, count * size + k, _FOUR))
            continue
        given, made = count * size, (count + 1) * size
        for k in range(size):
            store(work, given + k, load(matrices, offset + k, _FOUR))
        for n in range(count - 1, -1, -1):
            slot, slope = steps[first + n, 2], zero
            for k in range(size):
                store(work, made + k, zero)
            for e in range(steps[first + n, 0], steps[first + n, 1]):
                term, to = entries[e, 2], made + entries[e, 0]
                back = mul(splat(coefficients[e], _FOUR), load(work, given + entries[e, 1], _FOUR))
                store(work, to, fma(splat(trig[slot, term], _FOUR), back, load(work, to, _FOUR)))
                if term:
                    rate = splat((2 * term - 3) * trig[slot, 3 - term], _FOUR)  # -sin or cos
                    slope = fma(mul(rate, back), load(work, n * size + entries[e, 0], _FOUR), slope)
            d_angles[slot] += total(slope)
            given, made = made, given


@compiled
def forward(graph: Tables, rows: Array, work: Array, lanes: tuple[int, ...]) -> None:
    """Compute every node for one tile of rows."""
    program, tables, address, matrices = graph
    zero, one, width = splat(0.0, lanes), splat(1.0, lanes), len(lanes)
    for node in range(2, len(program)):
        out, a, n_out = address[node], program[node, 0], program[node, 3]
        if a < 0:  # A given state, which is in place already.
            continue
        if n_out == 0:  # Load column a as the qubit (1, sin, 0, cos).
            store(work, out, zero)
            for lane in range(len(rows)):
                work[out * width + lane] = rows[lane, a]
            x = load(work, out, lanes)
            turns = fma(x, splat(0.5 / pi, lanes), splat(_ROUNDER, lanes))
            turns = fma(turns, one, splat(-_ROUNDER, lanes))
            x = fma(turns, splat(-2 * pi, lanes), x)
            half = mul(splat(0.5, lanes), fma(turns, splat(-_TAU_REMAINDER, lanes), x))
            square, sine, cosine = mul(half, half), zero, zero
            for k in range(len(_SINE)):
                sine = fma(sine, square, splat(_SINE[k], lanes))
                cosine = fma(cosine, square, splat(_COSINE[k], lanes))
            sine = mul(sine, half)
            store(work, out, one)
            store(work, out + 1, mul(splat(2.0, lanes), mul(sine, cosine)))
            store(work, out + 2, zero)
            store(work, out + 3, fma(splat(-2.0, lanes), mul(sine, sine), one))
            continue
        a, b, matrix = address[a], address[program[node, 1]], program[node, 2]
        ta, na, tb, nb = program[node, 4], program[node, 5], program[node, 7], program[node, 8]
        for p in range(program[node, 6]):
            for q in range(program[node, 9]):
                left, right = a + tables[ta + na + p], b + tables[tb + nb + q]
                for o in range(0, n_out, 4):
                    m = 4 * matrix + o * na * nb
                    v0 = v1 = v2 = v3 = zero
                    for i in range(na):
                        x = load(work, left + tables[ta + i], lanes)
                        for j in range(nb):
                            pair = mul(x, load(work, right + tables[tb + j], lanes))
                            v0 = fma(splat(matrices[np.uint64(m)], lanes), pair, v0)
                            v1 = fma(splat(matrices[np.uint64(m + 1)], lanes), pair, v1)
                            v2 = fma(splat(matrices[np.uint64(m + 2)], lanes), pair, v2)
                            v3 = fma(splat(matrices[np.uint64(m + 3)], lanes), pair, v3)
                            m += 4
                    store(work, out + o, v0)
                    if n_out > 1:
                        store(work, out + o + 1, v1)
                    if n_out > 2:  # It is a power of two.
                        store(work, out + o + 2, v2)
                        store(work, out + o + 3, v3)
                out += n_out


@compiled
def backward(
    graph: Tables, work: Array, d_work: Array, d_matrices: Array, d_rows: Array, lanes: tuple
) -> None:
    """Carry the gradient in `d_work` to the matrices and the rows, and leave `d_work` zero."""
    program, tables, address, matrices = graph
    zero, one, width = splat(0.0, lanes), splat(1.0, lanes), len(lanes)
    for node in range(len(program) - 1, 1, -1):
        out, a, n_out = address[node], program[node, 0], program[node, 3]
        if a < 0:
            continue
        if n_out == 0:
            for lane in range(len(d_rows)):
                sine, cosine = (out + 1) * width + lane, (out + 3) * width + lane
                d_rows[lane, a] += d_work[sine] * work[cosine] - d_work[cosine] * work[sine]
            for k in range(4):
                store(d_work, out + k, zero)
            continue
        a, b, matrix = address[a], address[program[node, 1]], program[node, 2]
        ta, na, tb, nb = program[node, 4], program[node, 5], program[node, 7], program[node, 8]
        for p in range(program[node, 6]):
            for q in range(program[node, 9]):
                left, right = a + tables[ta + na + p], b + tables[tb + nb + q]
                for i in range(na):
                    at_a = left + tables[ta + i]
                    d_a = zero
                    for j in range(nb):
                        at_b, column = right + tables[tb + j], matrix + i * nb + j
                        pair, d_pair = mul(load(work, at_a, lanes), load(work, at_b, lanes)), zero
                        for o in range(n_out):
                            m = np.uint64(4 * (column + (o >> 2) * na * nb) + (o & 3))
                            given = load(d_work, out + o, lanes)
                            d_pair = fma(splat(matrices[m], lanes), given, d_pair)
                            d_matrices[m] += total(mul(given, pair))
                        d_a = fma(d_pair, load(work, at_b, lanes), d_a)
                        d_b = fma(d_pair, load(work, at_a, lanes), load(d_work, at_b, lanes))
                        store(d_work, at_b, d_b)
                    store(d_work, at_a, fma(d_a, one, load(d_work, at_a, lanes)))
                for _ in range(n_out):
                    store(d_work, out, zero)
                    out += 1
