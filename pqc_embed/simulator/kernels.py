"""The simulator's inner loops, which Numba compiles.

`block_matrices` multiplies the gates of each block into one matrix, `forward` computes the nodes of
the contraction, and `backward` computes their gradients. `ContractionPlan` describes the tables
that they read, and the symbols M, a, b, i, j, o, p and q. A name that starts with `d_` is the
gradient with respect to the thing named, or the address of that gradient.

A workspace holds one entry of a node for all the rows of a tile, then the next entry, and so on.
One SIMD vector thus holds the same entry for several rows.
"""

from math import factorial, pi

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pqc_embed._plain_types import Array
from pqc_embed.simulator.numba_cache import compiled, inlined
from pqc_embed.simulator.simd import Lanes, add, fma, load, mul, splat, spread, store, total, totals

Tables = tuple[Array, Array, Array, Array]
# The length of this tuple is a vector's number of lanes, which Numba knows at compile time.
Width = tuple[int, ...]
# These are the X, Y and Z components of a qubit, or of its gradient.
Bloch = tuple[Lanes, Lanes, Lanes]

TILE = 32  # A full tile has this many rows.
# `forward` transposes this many columns of the rows at once, because they fill one cache line.
STAGE = 8

# Each node is computed by one of three kernels. GENERAL can compute any node.
GENERAL = 0
# PAIR contracts two qubits to one, where all three have a trace of 1 whatever the angles.
PAIR = 1
# LEAVES is a PAIR whose inputs are each |0> or loaded from the rows, and so have no Y component.
LEAVES = 2

_FOUR = (0,) * 4  # This is the `Width` of a vector of four lanes.
_EIGHT = (0,) * 8  # This is the `Width` of a vector of eight lanes.
# Floats of this size are spaced 1 apart, so adding and then subtracting it rounds to an integer.
_ROUNDER = 1.5 * 2.0**52
# This is the true value of pi minus the float `math.pi`.
_PI_REMAINDER = 1.2246467991473532e-16


def _series(odd: int) -> tuple[float, ...]:
    """Return a polynomial for cos x (`odd` = 0) or for sin x / x (`odd` = 1).

    The coefficients are for powers of x^2, highest first, and the error is about 1e-17 for
    |x| < pi / 2. Of 13 Taylor terms, the last four are folded into the first nine by Chebyshev
    economization.
    """
    taylor = np.array([(-1) ** k / factorial(2 * k + odd) for k in range(13)])
    tail = Polynomial(taylor * (np.arange(13) >= 9)).convert([0, pi**2 / 4], Chebyshev)
    return tuple((taylor[:9] + tail.truncate(9).convert(kind=Polynomial).coef)[::-1].tolist())


_COSINE = _series(0)
_SINE = _series(1)


@inlined
def _rotate(work: Array, u: int, v: int, cosine: Lanes, sine: Lanes) -> None:
    """Rotate the vectors at `u` and `v` in place. Swapping `u` and `v` undoes the rotation."""
    x, y = load(work, u, _FOUR), load(work, v, _FOUR)
    store(work, u, fma(sine, y, mul(cosine, x)))
    store(work, v, fma(mul(sine, splat(-1.0, _FOUR)), x, mul(cosine, y)))


@compiled
def block_matrices(
    tables: Tables, trig: Array, work: Array, matrices: Array, d_angles: Array
) -> None:
    """Compute the matrix of every block, or backpropagate through that computation.

    If `d_angles` is empty, the matrices are written to `matrices`. Otherwise `matrices` holds their
    gradient, and the resulting gradient of the angles is added to `d_angles`. `trig` holds (1, cos,
    sin) for each angle.

    A matrix is computed in strips of four rows, one row per SIMD lane. A strip starts as the unit
    vectors of four Pauli words, and is multiplied by the block's gates from the last to the first.
    A rotation changes the strip in place, and the backward pass undoes it. Any other gate writes a
    new strip after the old one in `work`, so that the backward pass can still read the old one.
    """
    strips, steps, entries, coefficients = tables
    zero = splat(0.0, _FOUR)
    for strip in range(len(strips)):
        first, count, size = strips[strip, 0], strips[strip, 1], strips[strip, 2]
        offset, n_stored, at = strips[strip, 3], strips[strip, 8], 0
        for k in range(size):
            store(work, k, zero)
        for row in range(4):
            work[4 * strips[strip, 4 + row] + row] = 1.0
        for n in range(first, first + count):
            slot, gate_entries = steps[n, 3], range(np.uint64(steps[n, 0]), np.uint64(steps[n, 1]))
            if steps[n, 2]:
                cosine, sine = splat(trig[slot, 1], _FOUR), splat(trig[slot, 2], _FOUR)
                for e in gate_entries:
                    _rotate(work, at + entries[e, 1], at + entries[e, 0], cosine, sine)
                continue
            for k in range(size):
                store(work, at + size + k, zero)
            for e in gate_entries:
                factor = splat(coefficients[e] * trig[slot, entries[e, 2]], _FOUR)
                source, to = load(work, at + entries[e, 0], _FOUR), at + size + entries[e, 1]
                store(work, to, fma(factor, source, load(work, to, _FOUR)))
            at += size
        if not len(d_angles):
            for k in range(n_stored):
                store(matrices, offset + k, load(work, at + k, _FOUR))
            continue
        d_strip, d_previous = at + size, at + 2 * size
        for k in range(n_stored):
            store(work, d_strip + k, load(matrices, offset + k, _FOUR))
        for k in range(n_stored, size):
            store(work, d_strip + k, zero)
        for n in range(first + count - 1, first - 1, -1):
            slot, gate_entries = steps[n, 3], range(np.uint64(steps[n, 0]), np.uint64(steps[n, 1]))
            derivative = negative_part = zero
            if steps[n, 2]:
                cosine, sine = splat(trig[slot, 1], _FOUR), splat(trig[slot, 2], _FOUR)
                for e in gate_entries:
                    # After the rotation, entry u has the derivative entry v, and entry v has the
                    # derivative minus entry u.
                    v, u = entries[e, 0], entries[e, 1]
                    derivative = fma(
                        load(work, d_strip + u, _FOUR), load(work, at + v, _FOUR), derivative
                    )
                    negative_part = fma(
                        load(work, d_strip + v, _FOUR), load(work, at + u, _FOUR), negative_part
                    )
                    _rotate(work, at + v, at + u, cosine, sine)
                    _rotate(work, d_strip + v, d_strip + u, cosine, sine)
                d_angles[slot] += total(fma(splat(-1.0, _FOUR), negative_part, derivative))
                continue
            at -= size
            for k in range(size):
                store(work, d_previous + k, zero)
            for e in gate_entries:
                term, to = entries[e, 2], d_previous + entries[e, 0]
                d_entry = mul(
                    splat(coefficients[e], _FOUR), load(work, d_strip + entries[e, 1], _FOUR)
                )
                store(work, to, fma(splat(trig[slot, term], _FOUR), d_entry, load(work, to, _FOUR)))
                if term:
                    # The derivative of cos (term 1) is -sin, and that of sin (term 2) is cos.
                    d_trig = splat((2 * term - 3) * trig[slot, 3 - term], _FOUR)
                    derivative = fma(
                        mul(d_trig, d_entry), load(work, at + entries[e, 0], _FOUR), derivative
                    )
            d_angles[slot] += total(derivative)
            d_strip, d_previous = d_previous, d_strip


@inlined
def _rounded(x: Lanes, scale: float, lanes: Width) -> Lanes:
    """Return `x * scale`, rounded to the nearest integer."""
    return add(fma(x, splat(scale, lanes), splat(_ROUNDER, lanes)), splat(-_ROUNDER, lanes))


@inlined
def _sine_and_cosine(x: Lanes, lanes: Width) -> tuple[Lanes, Lanes]:
    """Return sin x and cos x in every lane.

    Subtracting the nearest multiple k pi brings x into the range of the polynomials, and multiplies
    both results by (-1)^k.
    """
    multiple = _rounded(x, 1 / pi, lanes)
    # `odd` is 0 for an even multiple, and 1 or -1 for an odd one.
    odd = fma(_rounded(multiple, 0.5, lanes), splat(-2.0, lanes), multiple)
    sign = fma(mul(odd, odd), splat(-2.0, lanes), splat(1.0, lanes))
    x = fma(multiple, splat(-_PI_REMAINDER, lanes), fma(multiple, splat(-pi, lanes), x))
    square, sine, cosine = mul(x, x), splat(_SINE[0], lanes), splat(_COSINE[0], lanes)
    for k in range(1, len(_SINE)):
        sine = fma(sine, square, splat(_SINE[k], lanes))
        cosine = fma(cosine, square, splat(_COSINE[k], lanes))
    return mul(sine, mul(x, sign)), mul(cosine, sign)


@inlined
def _bloch(work: Array, qubit: int, part: int, lanes: Width) -> Bloch:
    """Return the X, Y and Z components of the qubit at address `qubit`, for one part of a tile."""
    n = TILE // len(lanes)
    at = qubit * n + part
    return load(work, at + n, lanes), load(work, at + 2 * n, lanes), load(work, at + 3 * n, lanes)


@inlined
def _affine(matrices: Array, m: int, b: Bloch, no_y: bool) -> Lanes:
    """Return the sum over j of M[o, i, j] b[j], where M[o, i, 0] is `matrices[m]`.

    The identity component b[0] is 1, so the argument `b` holds only X, Y and Z. With `no_y`, Y is
    known to be zero.
    """
    value = fma(spread(matrices, m + 4, _EIGHT), b[0], spread(matrices, m, _EIGHT))
    if not no_y:
        value = fma(spread(matrices, m + 8, _EIGHT), b[1], value)
    return fma(spread(matrices, m + 12, _EIGHT), b[2], value)


@inlined
def _pair(matrices: Array, m: int, work: Array, a: int, b: int, out: int, no_y: bool) -> None:
    """Compute a PAIR node, or with `no_y` a LEAVES node.

    The tile is processed in parts of eight rows, so that the operands fit in the registers. M[o, i,
    j] lies at `matrices[m + 16 * i + 4 * j + o]`.
    """
    n = TILE // 8
    for part in range(n):
        left, right = _bloch(work, a, part, _EIGHT), _bloch(work, b, part, _EIGHT)
        store(work, out * n + part, splat(1.0, _EIGHT))
        for o in range(1, 4):
            value = _affine(matrices, m + o, right, no_y)
            value = fma(_affine(matrices, m + 16 + o, right, no_y), left[0], value)
            if not no_y:
                value = fma(_affine(matrices, m + 32 + o, right, no_y), left[1], value)
            value = fma(_affine(matrices, m + 48 + o, right, no_y), left[2], value)
            store(work, (out + o) * n + part, value)


@inlined
def _add_scaled(sums: Bloch, terms: Bloch, x: Lanes) -> Bloch:
    return fma(terms[0], x, sums[0]), fma(terms[1], x, sums[1]), fma(terms[2], x, sums[2])


@inlined
def _add_to(array: Array, index: int, vector: Lanes, lanes: Width) -> None:
    store(array, index, add(load(array, index, lanes), vector))


@inlined
def _pair_matrix_gradient(
    d_matrices: Array, column: int, work: Array, a: int, b: int, d_work: Array, out: int, no_y: bool
) -> None:
    """Add the sum over the tile of d_out[o] a[i] b[j] to the gradient of M[o, i, j]."""
    n, zero = TILE // 4, splat(0.0, _FOUR)
    for i in range(4):
        if no_y and i == 2:
            continue
        by_i = by_x = by_y = by_z = zero, zero, zero
        for part in range(n):
            left, right = load(work, (a + i) * n + part, _FOUR), _bloch(work, b, part, _FOUR)
            x, y, z = _bloch(d_work, out, part, _FOUR)
            products = mul(x, left), mul(y, left), mul(z, left)
            by_i = add(by_i[0], products[0]), add(by_i[1], products[1]), add(by_i[2], products[2])
            by_x, by_z = (
                _add_scaled(by_x, products, right[0]),
                _add_scaled(by_z, products, right[2]),
            )
            if not no_y:
                by_y = _add_scaled(by_y, products, right[1])
        at = column + 4 * i
        _add_to(d_matrices, at, totals(zero, by_i[0], by_i[1], by_i[2]), _FOUR)
        _add_to(d_matrices, at + 1, totals(zero, by_x[0], by_x[1], by_x[2]), _FOUR)
        if not no_y:
            _add_to(d_matrices, at + 2, totals(zero, by_y[0], by_y[1], by_y[2]), _FOUR)
        _add_to(d_matrices, at + 3, totals(zero, by_z[0], by_z[1], by_z[2]), _FOUR)


@inlined
def _pull_back(matrices: Array, m: int, d_out: Bloch) -> Lanes:
    """Return the sum of M[o, i, j] d_out[o] over o = X, Y, Z, where M[0, i, j] is `matrices[m]`."""
    value = mul(spread(matrices, m + 1, _EIGHT), d_out[0])
    value = fma(spread(matrices, m + 2, _EIGHT), d_out[1], value)
    return fma(spread(matrices, m + 3, _EIGHT), d_out[2], value)


@inlined
def _pair_input_gradients(
    matrices: Array,
    m: int,
    work: Array,
    a: int,
    b: int,
    d_work: Array,
    d_addresses: tuple[int, ...],
) -> None:
    """Backpropagate the gradient of a PAIR node to its two inputs.

    `d_addresses` holds the addresses in `d_work` of the gradients of a, b and the output.
    """
    n, (d_a, d_b, out) = TILE // 8, d_addresses
    for part in range(n):
        d_out = _bloch(d_work, out, part, _EIGHT)
        x, y = _pull_back(matrices, m + 4, d_out), _pull_back(matrices, m + 8, d_out)
        d_right = x, y, _pull_back(matrices, m + 12, d_out)
        for i in range(1, 4):
            at, right = m + 16 * i, _bloch(work, b, part, _EIGHT)
            x, y = _pull_back(matrices, at + 4, d_out), _pull_back(matrices, at + 8, d_out)
            z = _pull_back(matrices, at + 12, d_out)
            d_right = _add_scaled(d_right, (x, y, z), load(work, (a + i) * n + part, _EIGHT))
            d_left = fma(y, right[1], fma(x, right[0], _pull_back(matrices, at, d_out)))
            _add_to(d_work, (d_a + i) * n + part, fma(z, right[2], d_left), _EIGHT)
        for j in range(3):
            _add_to(d_work, (d_b + 1 + j) * n + part, d_right[j], _EIGHT)


@compiled
def forward(graph: Tables, rows: Array, stage: Array, work: Array, lanes: Width) -> None:
    """Compute every node for one tile of rows.

    `stage` is scratch space for `STAGE` columns of the tile, transposed so that each column is a
    vector.
    """
    program, tables, address, matrices = graph
    zero, width, staged, trig_lanes = splat(0.0, lanes), len(lanes), -1, lanes[:16]
    for node in range(2, len(program)):
        out, a, n_out = address[node], program[node, 0], program[node, 3]
        if a < 0:  # The node is a given state, which the caller has already written.
            continue
        if n_out == 0:  # The angle t in column a becomes the qubit RY(t)|0> = (1, sin t, 0, cos t).
            if staged != a - a % STAGE:
                staged = a - a % STAGE
                count = min(STAGE, rows.shape[1] - staged)
                for lane in range(len(rows)):
                    for k in range(STAGE):
                        if k < count:
                            stage[k * width + lane] = rows[lane, np.uint64(staged + k)]
            n = width // len(trig_lanes)
            for part in range(n):
                sine, cosine = _sine_and_cosine(
                    load(stage, (a - staged) * n + part, trig_lanes), trig_lanes
                )
                store(work, (out + 1) * n + part, sine)
                store(work, (out + 3) * n + part, cosine)
            store(work, out, splat(1.0, lanes))
            store(work, out + 2, zero)
            continue
        a, b, matrix = address[a], address[program[node, 1]], program[node, 2]
        if width == TILE and program[node, 10] != GENERAL:
            _pair(matrices, 4 * matrix, work, a, b, out, program[node, 10] == LEAVES)
            continue
        table_a, n_i, table_b, n_j = (
            program[node, 4],
            program[node, 5],
            program[node, 7],
            program[node, 8],
        )
        for p in range(program[node, 6]):
            for q in range(program[node, 9]):
                left, right = a + tables[table_a + n_i + p], b + tables[table_b + n_j + q]
                for o in range(0, n_out, 4):
                    m = 4 * matrix + o * n_i * n_j
                    v0 = v1 = v2 = v3 = zero
                    for i in range(n_i):
                        x = load(work, left + tables[table_a + i], lanes)
                        for j in range(n_j):
                            pair = mul(x, load(work, right + tables[table_b + j], lanes))
                            v0 = fma(splat(matrices[np.uint64(m)], lanes), pair, v0)
                            v1 = fma(splat(matrices[np.uint64(m + 1)], lanes), pair, v1)
                            v2 = fma(splat(matrices[np.uint64(m + 2)], lanes), pair, v2)
                            v3 = fma(splat(matrices[np.uint64(m + 3)], lanes), pair, v3)
                            m += 4
                    store(work, out + o, v0)
                    if n_out > 1:
                        store(work, out + o + 1, v1)
                    if n_out > 2:  # n_out is a power of two, so it is at least 4 here.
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
    """Backpropagate the gradient in `d_work` through every node, for one tile of rows.

    The results are added to `d_matrices` and, unless it is empty, to `d_rows`. A computed node's
    gradient is reset to zero once it has been used, so that its memory can serve for another node
    or the next tile.
    """
    program, tables, address, matrices = graph
    zero, width = splat(0.0, lanes), len(lanes)
    for node in range(len(program) - 1, 1, -1):
        out, a, n_out = d_address[node], program[node, 0], program[node, 3]
        if a < 0:
            continue
        if n_out == 0:
            # The qubit has X = sin t and Z = cos t, so dX/dt = Z and dZ/dt = -X.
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
            no_y = program[node, 10] == LEAVES
            _pair_matrix_gradient(d_matrices, matrix, work, a, b, d_work, out, no_y)
            # The gradient of a leaf is needed only for the gradient of the rows.
            if len(d_rows) or not no_y:
                _pair_input_gradients(matrices, 4 * matrix, work, a, b, d_work, (d_a, d_b, out))
            for k in range(4):
                store(d_work, out + k, zero)
            continue
        table_a, n_i, table_b, n_j = (
            program[node, 4],
            program[node, 5],
            program[node, 7],
            program[node, 8],
        )
        for p in range(program[node, 6]):
            for q in range(program[node, 9]):
                for i in range(n_i):
                    at_a, d_left = np.int64(tables[table_a + n_i + p] + tables[table_a + i]), zero
                    for j in range(n_j):
                        at_b = np.int64(tables[table_b + n_j + q] + tables[table_b + j])
                        column = matrix + i * n_j + j
                        pair = mul(load(work, a + at_a, lanes), load(work, b + at_b, lanes))
                        d_pair = zero
                        for o in range(n_out):
                            m = np.uint64(4 * (column + (o >> 2) * n_i * n_j) + (o & 3))
                            d_out = load(d_work, out + o, lanes)
                            d_pair = fma(splat(matrices[m], lanes), d_out, d_pair)
                            d_matrices[m] += total(mul(d_out, pair))
                        d_left = fma(d_pair, load(work, b + at_b, lanes), d_left)
                        _add_to(d_work, d_b + at_b, mul(d_pair, load(work, a + at_a, lanes)), lanes)
                    _add_to(d_work, d_a + at_a, d_left, lanes)
                for _ in range(n_out):
                    store(d_work, out, zero)
                    out += 1
