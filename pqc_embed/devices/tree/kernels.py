"""The hot loops. `plan.Plan` describes the tables that they read.

A workspace holds one entry of a node for a whole tile of rows, then the next entry.
"""

from math import factorial, pi

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pqc_embed._types import Array
from pqc_embed.devices.tree.numba_cache import compiled, inlined
from pqc_embed.devices.tree.simd import (
    Lanes,
    add,
    fma,
    load,
    mul,
    splat,
    spread,
    store,
    total,
    totals,
)

Tables = tuple[Array, Array, Array, Array]
Width = tuple[int, ...]
Bloch = tuple[Lanes, Lanes, Lanes]  # The X, Y and Z of a qubit, or of its gradient.

TILE = 32
STAGE = 8  # Columns of the rows that are transposed at once: a cache line.
# A PAIR makes one qubit of two, and all three have a trace of 1 whatever the angles. LEAVES is a
# PAIR whose inputs are both loaded from the rows or |0>, and so have no Y.
GENERAL, PAIR, LEAVES = range(3)

_FOUR, _EIGHT = (0,) * 4, (0,) * 8
_ROUNDER = 1.5 * 2.0**52  # Adding and subtracting it rounds to an integer.
_PI_REMAINDER = 1.2246467991473532e-16  # Pi, less its nearest float.


def _series(odd: int) -> tuple[float, ...]:
    """Return cos x or sin x / x in powers of x^2, highest first: to 1e-17 for |x| < pi / 2."""
    taylor = np.array([(-1) ** k / factorial(2 * k + odd) for k in range(13)])
    tail = Polynomial(taylor * (np.arange(13) >= 9)).convert([0, pi**2 / 4], Chebyshev)
    return tuple((taylor[:9] + tail.truncate(9).convert(kind=Polynomial).coef)[::-1].tolist())


_COSINE, _SINE = _series(0), _series(1)


@inlined
def _rotate(work: Array, u: int, v: int, cosine: Lanes, sine: Lanes) -> None:
    x, y = load(work, u, _FOUR), load(work, v, _FOUR)
    store(work, u, fma(sine, y, mul(cosine, x)))
    store(work, v, fma(mul(sine, splat(-1.0, _FOUR)), x, mul(cosine, y)))


@compiled
def block_matrices(
    contraction: Tables, trig: Array, work: Array, matrices: Array, d_angles: Array
) -> None:
    """Fill `matrices`. Or, if `d_angles` has entries, carry the gradient in `matrices` to it.

    A strip is four rows of a block's matrix: four Pauli words, carried back through its gates.
    A rotation turns it in place, and is undone on the way back. Any other gate makes a new one.
    `trig` holds (1, cos, sin) of each angle.
    """
    strips, steps, entries, coefficients = contraction
    zero = splat(0.0, _FOUR)
    for strip in range(len(strips)):
        first, count, size = strips[strip, 0], strips[strip, 1], strips[strip, 2]
        offset, at = strips[strip, 3], 0
        for k in range(size):
            store(work, k, zero)
        for row in range(4):
            work[4 * strips[strip, 4 + row] + row] = 1.0
        for n in range(first, first + count):
            slot, own = steps[n, 3], range(np.uint64(steps[n, 0]), np.uint64(steps[n, 1]))
            if steps[n, 2]:
                cosine, sine = splat(trig[slot, 1], _FOUR), splat(trig[slot, 2], _FOUR)
                for e in own:
                    _rotate(work, at + entries[e, 1], at + entries[e, 0], cosine, sine)
                continue
            for k in range(size):
                store(work, at + size + k, zero)
            for e in own:
                factor = splat(coefficients[e] * trig[slot, entries[e, 2]], _FOUR)
                source, to = load(work, at + entries[e, 0], _FOUR), at + size + entries[e, 1]
                store(work, to, fma(factor, source, load(work, to, _FOUR)))
            at += size
        if not len(d_angles):
            for k in range(size):
                store(matrices, offset + k, load(work, at + k, _FOUR))
            continue
        given, made = at + size, at + 2 * size
        for k in range(size):
            store(work, given + k, load(matrices, offset + k, _FOUR))
        for n in range(first + count - 1, first - 1, -1):
            slot, own = steps[n, 3], range(np.uint64(steps[n, 0]), np.uint64(steps[n, 1]))
            slope = fall = zero
            if steps[n, 2]:
                cosine, sine = splat(trig[slot, 1], _FOUR), splat(trig[slot, 2], _FOUR)
                for e in own:
                    v, u = entries[e, 0], entries[e, 1]
                    slope = fma(load(work, given + u, _FOUR), load(work, at + v, _FOUR), slope)
                    fall = fma(load(work, given + v, _FOUR), load(work, at + u, _FOUR), fall)
                    _rotate(work, at + v, at + u, cosine, sine)
                    _rotate(work, given + v, given + u, cosine, sine)
                d_angles[slot] += total(fma(splat(-1.0, _FOUR), fall, slope))
                continue
            at -= size
            for k in range(size):
                store(work, made + k, zero)
            for e in own:
                term, to = entries[e, 2], made + entries[e, 0]
                back = mul(splat(coefficients[e], _FOUR), load(work, given + entries[e, 1], _FOUR))
                store(work, to, fma(splat(trig[slot, term], _FOUR), back, load(work, to, _FOUR)))
                if term:
                    rate = splat((2 * term - 3) * trig[slot, 3 - term], _FOUR)  # -sin or cos
                    slope = fma(mul(rate, back), load(work, at + entries[e, 0], _FOUR), slope)
            d_angles[slot] += total(slope)
            given, made = made, given


@inlined
def _rounded(x: Lanes, scale: float, lanes: Width) -> Lanes:
    return add(fma(x, splat(scale, lanes), splat(_ROUNDER, lanes)), splat(-_ROUNDER, lanes))


@inlined
def _sine_and_cosine(x: Lanes, lanes: Width) -> tuple[Lanes, Lanes]:
    halves = _rounded(x, 1 / pi, lanes)
    odd = fma(_rounded(halves, 0.5, lanes), splat(-2.0, lanes), halves)  # -1, 0 or 1
    sign = fma(mul(odd, odd), splat(-2.0, lanes), splat(1.0, lanes))
    x = fma(halves, splat(-_PI_REMAINDER, lanes), fma(halves, splat(-pi, lanes), x))
    square, sine, cosine = mul(x, x), splat(_SINE[0], lanes), splat(_COSINE[0], lanes)
    for k in range(1, len(_SINE)):
        sine = fma(sine, square, splat(_SINE[k], lanes))
        cosine = fma(cosine, square, splat(_COSINE[k], lanes))
    return mul(sine, mul(x, sign)), mul(cosine, sign)


@inlined
def _bloch(work: Array, qubit: int, part: int, lanes: Width) -> Bloch:
    """Return the X, Y and Z of a qubit, for one part of a tile."""
    n = TILE // len(lanes)
    at = qubit * n + part
    return load(work, at + n, lanes), load(work, at + 2 * n, lanes), load(work, at + 3 * n, lanes)


@inlined
def _affine(matrices: Array, m: int, b: Bloch, flat: bool) -> Lanes:
    """Return the sum over j of M[o, i, j] b[j], where M[o, i, 0] is entry `m`."""
    value = fma(spread(matrices, m + 4, _EIGHT), b[0], spread(matrices, m, _EIGHT))
    if not flat:
        value = fma(spread(matrices, m + 8, _EIGHT), b[1], value)
    return fma(spread(matrices, m + 12, _EIGHT), b[2], value)


@inlined
def _pair(matrices: Array, m: int, work: Array, a: int, b: int, out: int, flat: bool) -> None:
    """Compute a PAIR, or if `flat` LEAVES, in parts that fit the registers."""
    n = TILE // 8
    for part in range(n):
        left, right = _bloch(work, a, part, _EIGHT), _bloch(work, b, part, _EIGHT)
        store(work, out * n + part, splat(1.0, _EIGHT))
        for o in range(1, 4):
            value = _affine(matrices, m + o, right, flat)
            value = fma(_affine(matrices, m + 16 + o, right, flat), left[0], value)
            if not flat:
                value = fma(_affine(matrices, m + 32 + o, right, flat), left[1], value)
            value = fma(_affine(matrices, m + 48 + o, right, flat), left[2], value)
            store(work, (out + o) * n + part, value)


@inlined
def _more(sums: Bloch, given: Bloch, x: Lanes) -> Bloch:
    return fma(given[0], x, sums[0]), fma(given[1], x, sums[1]), fma(given[2], x, sums[2])


@inlined
def _add_to(array: Array, index: int, vector: Lanes, lanes: Width) -> None:
    store(array, index, add(load(array, index, lanes), vector))


@inlined
def _pair_to_matrix(
    d_matrices: Array, column: int, work: Array, a: int, b: int, d_work: Array, out: int, flat: bool
) -> None:
    """Add the sum over the tile of d_out[o] a[i] b[j] to the gradient of M[o, i, j]."""
    n, zero = TILE // 4, splat(0.0, _FOUR)
    for i in range(4):
        if flat and i == 2:
            continue
        by_i = by_x = by_y = by_z = zero, zero, zero
        for part in range(n):
            left, right = load(work, (a + i) * n + part, _FOUR), _bloch(work, b, part, _FOUR)
            x, y, z = _bloch(d_work, out, part, _FOUR)
            given = mul(x, left), mul(y, left), mul(z, left)
            by_i = add(by_i[0], given[0]), add(by_i[1], given[1]), add(by_i[2], given[2])
            by_x, by_z = _more(by_x, given, right[0]), _more(by_z, given, right[2])
            if not flat:
                by_y = _more(by_y, given, right[1])
        at = column + 4 * i
        _add_to(d_matrices, at, totals(zero, by_i[0], by_i[1], by_i[2]), _FOUR)
        _add_to(d_matrices, at + 1, totals(zero, by_x[0], by_x[1], by_x[2]), _FOUR)
        if not flat:
            _add_to(d_matrices, at + 2, totals(zero, by_y[0], by_y[1], by_y[2]), _FOUR)
        _add_to(d_matrices, at + 3, totals(zero, by_z[0], by_z[1], by_z[2]), _FOUR)


@inlined
def _pulled(matrices: Array, m: int, given: Bloch) -> Lanes:
    """Return the sum over o > 0 of M[o, i, j] given[o], where M[0, i, j] is entry `m`."""
    value = mul(spread(matrices, m + 1, _EIGHT), given[0])
    value = fma(spread(matrices, m + 2, _EIGHT), given[1], value)
    return fma(spread(matrices, m + 3, _EIGHT), given[2], value)


@inlined
def _pair_to_inputs(
    matrices: Array, m: int, work: Array, a: int, b: int, d_work: Array, places: tuple[int, ...]
) -> None:
    """Carry the gradient of a PAIR to its inputs. `places` has those of a, b and out in d_work."""
    n, (d_a, d_b, out) = TILE // 8, places
    for part in range(n):
        given = _bloch(d_work, out, part, _EIGHT)
        x, y = _pulled(matrices, m + 4, given), _pulled(matrices, m + 8, given)
        d_right = x, y, _pulled(matrices, m + 12, given)
        for i in range(1, 4):
            at, right = m + 16 * i, _bloch(work, b, part, _EIGHT)
            x, y = _pulled(matrices, at + 4, given), _pulled(matrices, at + 8, given)
            z = _pulled(matrices, at + 12, given)
            d_right = _more(d_right, (x, y, z), load(work, (a + i) * n + part, _EIGHT))
            d_left = fma(y, right[1], fma(x, right[0], _pulled(matrices, at, given)))
            _add_to(d_work, (d_a + i) * n + part, fma(z, right[2], d_left), _EIGHT)
        for j in range(3):
            _add_to(d_work, (d_b + 1 + j) * n + part, d_right[j], _EIGHT)


@compiled
def forward(graph: Tables, rows: Array, stage: Array, work: Array, lanes: Width) -> None:
    """Compute every node for one tile of rows. `stage` has room for STAGE of its columns."""
    program, tables, address, matrices = graph
    zero, width, staged, few = splat(0.0, lanes), len(lanes), -1, lanes[:16]
    for node in range(2, len(program)):
        out, a, n_out = address[node], program[node, 0], program[node, 3]
        if a < 0:  # A given state, which is in place already.
            continue
        if n_out == 0:  # Load column a as the qubit (1, sin, 0, cos).
            if staged != a - a % STAGE:
                staged = a - a % STAGE
                count = min(STAGE, rows.shape[1] - staged)
                for lane in range(len(rows)):
                    for k in range(STAGE):
                        if k < count:
                            stage[k * width + lane] = rows[lane, np.uint64(staged + k)]
            n = width // len(few)
            for part in range(n):
                sine, cosine = _sine_and_cosine(load(stage, (a - staged) * n + part, few), few)
                store(work, (out + 1) * n + part, sine)
                store(work, (out + 3) * n + part, cosine)
            store(work, out, splat(1.0, lanes))
            store(work, out + 2, zero)
            continue
        a, b, matrix = address[a], address[program[node, 1]], program[node, 2]
        if width == TILE and program[node, 10] != GENERAL:
            _pair(matrices, 4 * matrix, work, a, b, out, program[node, 10] == LEAVES)
            continue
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
    graph: Tables,
    work: Array,
    d_address: Array,
    d_work: Array,
    d_matrices: Array,
    d_rows: Array,
    lanes: Width,
) -> None:
    """Carry the gradient in `d_work` to the matrices and the rows, and leave `d_work` zero."""
    program, tables, address, matrices = graph
    zero, width = splat(0.0, lanes), len(lanes)
    for node in range(len(program) - 1, 1, -1):
        out, a, n_out = d_address[node], program[node, 0], program[node, 3]
        if a < 0:
            continue
        if n_out == 0:
            for lane in range(len(d_rows)):
                x, d_x = (address[node] + 1) * width + lane, (out + 1) * width + lane
                z, d_z = x + 2 * width, d_x + 2 * width
                d_rows[lane, a] += d_work[d_x] * work[z] - d_work[d_z] * work[x]
            for k in range(4):
                store(d_work, out + k, zero)
            continue
        d_a, d_b = d_address[a], d_address[program[node, 1]]
        a, b, matrix = address[a], address[program[node, 1]], program[node, 2]
        if width == TILE and program[node, 10] != GENERAL:
            flat = program[node, 10] == LEAVES
            _pair_to_matrix(d_matrices, matrix, work, a, b, d_work, out, flat)
            if len(d_rows) or not flat:
                _pair_to_inputs(matrices, 4 * matrix, work, a, b, d_work, (d_a, d_b, out))
            for k in range(4):
                store(d_work, out + k, zero)
            continue
        ta, na, tb, nb = program[node, 4], program[node, 5], program[node, 7], program[node, 8]
        for p in range(program[node, 6]):
            for q in range(program[node, 9]):
                for i in range(na):
                    at_a, d_left = np.int64(tables[ta + na + p] + tables[ta + i]), zero
                    for j in range(nb):
                        at_b = np.int64(tables[tb + nb + q] + tables[tb + j])
                        column = matrix + i * nb + j
                        pair = mul(load(work, a + at_a, lanes), load(work, b + at_b, lanes))
                        d_pair = zero
                        for o in range(n_out):
                            m = np.uint64(4 * (column + (o >> 2) * na * nb) + (o & 3))
                            given = load(d_work, out + o, lanes)
                            d_pair = fma(splat(matrices[m], lanes), given, d_pair)
                            d_matrices[m] += total(mul(given, pair))
                        d_left = fma(d_pair, load(work, b + at_b, lanes), d_left)
                        _add_to(d_work, d_b + at_b, mul(d_pair, load(work, a + at_a, lanes)), lanes)
                    _add_to(d_work, d_a + at_a, d_left, lanes)
                for _ in range(n_out):
                    store(d_work, out, zero)
                    out += 1
