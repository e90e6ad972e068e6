"""The inner loops for state vectors, which Numba compiles.

The states are rows of a complex array. A sweep copies a block of amplitudes that fits in the cache,
applies many gates to it, and copies it back. Four blocks go together, one in each SIMD lane. They
may be four rows of a narrow state, or four parts of one wide state.

In the copy, vector 2 i holds the real part of amplitude i, and vector 2 i + 1 its imaginary part.
A one-qubit gate is a unit quaternion (a, b, c, d), which stands for a - i (b X + c Y + d Z).

The gradient is the adjoint method. With `psi` the state and `lam` the observable applied to it,
both are carried back through the gates. The derivative by a rotation about P is Im <lam|P|psi>.
"""

import numpy as np

from pqc_embed._plain_types import Array
from pqc_embed.simulator.numba_cache import compiled, inlined
from pqc_embed.simulator.simd import Lanes, fma, fms, load, mul, splat, store

LANES = 4
_FOUR = (0,) * LANES
# These are the kinds of operation in a sweep.
ONE_QUBIT, CNOT, MATRIX = 0, 1, 2
FIXED = -1  # A step of a one-qubit gate has this in place of an axis, if it takes no angle.

Quaternion = tuple[float, float, float, float]
Sweep = tuple[Array, Array, Array, Array]


@inlined
def _product(p: Quaternion, q: Quaternion) -> Quaternion:
    return (
        p[0] * q[0] - p[1] * q[1] - p[2] * q[2] - p[3] * q[3],
        p[0] * q[1] + p[1] * q[0] + p[2] * q[3] - p[3] * q[2],
        p[0] * q[2] - p[1] * q[3] + p[2] * q[0] + p[3] * q[1],
        p[0] * q[3] + p[1] * q[2] - p[2] * q[1] + p[3] * q[0],
    )


@inlined
def _step(axis: int, index: int, fixed: Array, trig: Array, row: int) -> Quaternion:
    if axis == FIXED:
        return fixed[index, 0], fixed[index, 1], fixed[index, 2], fixed[index, 3]
    sine = trig[row, index, 1]
    return trig[row, index, 0], sine * (axis == 0), sine * (axis == 1), sine * (axis == 2)


@compiled
def fuse(starts: Array, steps: Array, fixed: Array, trig: Array, quaternions: Array) -> None:
    """Multiply each gate's steps. `trig` holds the cosine and sine of half of each angle."""
    for row in range(len(trig)):
        for gate in range(len(starts) - 1):
            total = 1.0, 0.0, 0.0, 0.0
            for k in range(starts[gate], starts[gate + 1]):
                total = _product(_step(steps[k, 0], steps[k, 1], fixed, trig, row), total)
            for k in range(4):
                quaternions[row, gate, k] = total[k]


@compiled
def unfuse(
    starts: Array, steps: Array, fixed: Array, trig: Array, slopes: Array, d_angles: Array
) -> None:
    """Turn the derivatives by X, Y and Z rotations after each gate into those by its angles."""
    for row in range(len(trig)):
        for gate in range(len(starts) - 1):
            slope = 0.0, slopes[row, gate, 0], slopes[row, gate, 1], slopes[row, gate, 2]
            for k in range(starts[gate + 1] - 1, starts[gate] - 1, -1):
                if steps[k, 0] != FIXED:
                    d_angles[row, steps[k, 1]] = slope[1 + steps[k, 0]]
                q = _step(steps[k, 0], steps[k, 1], fixed, trig, row)
                slope = _product(_product((q[0], -q[1], -q[2], -q[3]), slope), q)


@inlined
def _with_zero_at(index: int, bit: int) -> int:
    """Return `index` with a zero put in at the place of `bit`, which is a power of two."""
    return index + (index & -bit)


@inlined
def _rotate(block: Array, size: int, bit: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    for k in range(size // 2):
        i = 2 * _with_zero_at(k, bit)
        j = i + 2 * bit
        xr, xi = load(block, i, _FOUR), load(block, i + 1, _FOUR)
        yr, yi = load(block, j, _FOUR), load(block, j + 1, _FOUR)
        store(block, i, fma(b, yi, fms(c, yr, fma(d, xi, mul(a, xr)))))
        store(block, i + 1, fms(b, yr, fms(c, yi, fms(d, xr, mul(a, xi)))))
        store(block, j, fms(d, yi, fma(a, yr, fma(b, xi, mul(c, xr)))))
        store(block, j + 1, fma(d, yr, fma(a, yi, fms(b, xr, mul(c, xi)))))


@inlined
def _overlaps(psi: Array, lam: Array, size: int, bit: int, out: Array) -> None:
    """Store Im <lam|P|psi> for P = X, Y and Z on one qubit, as three vectors."""
    x0 = x1 = y0 = y1 = z0 = z1 = splat(0.0, _FOUR)
    for k in range(size // 2):
        i = 2 * _with_zero_at(k, bit)
        j = i + 2 * bit
        pr, pi = load(psi, i, _FOUR), load(psi, i + 1, _FOUR)
        qr, qi = load(psi, j, _FOUR), load(psi, j + 1, _FOUR)
        real, imaginary = load(lam, i, _FOUR), load(lam, i + 1, _FOUR)
        x0 = fms(imaginary, qr, fma(real, qi, x0))
        y0 = fms(imaginary, qi, fms(real, qr, y0))
        z0 = fms(imaginary, pr, fma(real, pi, z0))
        real, imaginary = load(lam, j, _FOUR), load(lam, j + 1, _FOUR)
        x1 = fms(imaginary, pr, fma(real, pi, x1))
        y1 = fma(imaginary, pi, fma(real, pr, y1))
        z1 = fma(imaginary, qr, fms(real, qi, z1))
    one = splat(1.0, _FOUR)
    store(out, 0, fma(x0, one, x1))
    store(out, 1, fma(y0, one, y1))
    store(out, 2, fma(z0, one, z1))


@inlined
def _cnot(block: Array, size: int, control: int, target: int) -> None:
    low, high, both = min(control, target), max(control, target), _FOUR + _FOUR
    for k in range(size // 4):
        i = _with_zero_at(_with_zero_at(k, low), high) + control
        x, y = load(block, i, both), load(block, i + target, both)
        store(block, i, y)
        store(block, i + target, x)


@inlined
def _matrix(block: Array, size: int, op: Array, matrix: Array, undo: bool, spare: Array) -> None:
    """Apply a fixed matrix on two or three qubits, or its inverse. `op[2:]` holds their bits."""
    n, mask = 8 if op[4] else 4, op[2] | op[3] | op[4]
    for base in range(size):
        if base & mask:
            continue
        for k in range(n):
            i = 2 * (base + (k & 1) * op[2] + (k >> 1 & 1) * op[3] + (k >> 2) * op[4])
            store(spare, 2 * k, load(block, i, _FOUR))
            store(spare, 2 * k + 1, load(block, i + 1, _FOUR))
        for k in range(n):
            real = imaginary = splat(0.0, _FOUR)
            for m in range(n):
                entry = np.conj(matrix[m, k]) if undo else matrix[k, m]
                if entry:
                    a, b = splat(entry.real, _FOUR), splat(entry.imag, _FOUR)
                    x, y = load(spare, 2 * m, _FOUR), load(spare, 2 * m + 1, _FOUR)
                    real, imaginary = fms(b, y, fma(a, x, real)), fma(b, x, fma(a, y, imaginary))
            i = 2 * (base + (k & 1) * op[2] + (k >> 1 & 1) * op[3] + (k >> 2) * op[4])
            store(block, i, real)
            store(block, i + 1, imaginary)


@compiled
def sweep(
    tables: Sweep,
    quaternions: Array,
    states: Array,
    span: Array,
    work: Array,
    slopes: Array,
) -> None:
    """Apply a sweep's operations to the blocks from `span[0]` up to `span[1]`.

    `states` has one state for each row in its first entry. If it has a second entry, that is `lam`:
    the operations are then undone on both, and the derivatives are added to `slopes`.

    `tables` holds the offset of each block in a state, that of each amplitude in a block, the
    operations (kind, index, bits) and the fixed matrices.
    """
    bases, offsets, ops, matrices = tables
    size, undo, spare = len(offsets), len(states) == 2, work[2]
    rows, starts = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    for first in range(span[0], span[1], LANES):
        used = min(LANES, span[1] - first)
        for lane in range(LANES):  # A spare lane repeats the last block, and is not written back.
            rows[lane], which = divmod(first + min(lane, used - 1), len(bases))
            starts[lane] = rows[lane] * states.shape[2] + bases[which]
        for k in range(len(states)):
            block, flat = work[k], states[k].reshape(-1)
            for i in range(np.uint64(size)):
                for lane in range(LANES):
                    amplitude = flat[np.uint64(starts[lane] + offsets[i])]
                    block[np.uint64(8 * i + lane)] = amplitude.real
                    block[np.uint64(8 * i + 4 + lane)] = amplitude.imag
        for n in range(len(ops)):
            op = ops[len(ops) - 1 - n if undo else n]
            if op[0] == ONE_QUBIT and undo and op[3]:
                _overlaps(work[0], work[1], size, op[2], spare)
                for lane in range(used):
                    for axis in range(3):
                        slopes[rows[lane], op[1], axis] += spare[4 * axis + lane]
            for k in range(len(states)):
                if op[0] == CNOT:
                    _cnot(work[k], size, op[2], op[3])
                elif op[0] == MATRIX:
                    _matrix(work[k], size, op, matrices[op[1]], undo, spare)
                else:
                    for lane in range(LANES):
                        for part in range(4):
                            value = quaternions[rows[lane], op[1], part]
                            spare[4 * part + lane] = -value if undo and part else value
                    a, b = load(spare, 0, _FOUR), load(spare, 1, _FOUR)
                    _rotate(
                        work[k], size, op[2], a, b, load(spare, 2, _FOUR), load(spare, 3, _FOUR)
                    )
        for k in range(len(states)):
            block, flat = work[k], states[k].reshape(-1)
            for i in range(np.uint64(size)):
                for lane in range(used):
                    flat[np.uint64(starts[lane] + offsets[i])] = complex(
                        block[np.uint64(8 * i + lane)], block[np.uint64(8 * i + 4 + lane)]
                    )


@compiled
def correlate(states: Array, flips: Array, high: Array, low: Array, bins: Array) -> None:
    """Add conj(psi[i ^ flip]) psi[i], with a sign, to the bin of each amplitude i.

    The code of i is `high` of its upper bits, xor `low` of the others. Its lowest bit is the sign,
    and the rest is the bin. If `states` has a second entry, this is transposed instead: `bins`
    then holds an observable, which is applied to `psi` and added to that entry.
    """
    for row in range(states.shape[1]):
        psi, lam = states[0, row], states[-1, row]
        for f in range(len(flips)):
            own = bins[row, f]
            for upper in range(len(high)):
                start = upper * len(low)
                for lower in range(len(low)):
                    i, code = np.uint64(start + lower), high[upper] ^ low[lower]
                    j, place = np.uint64((start + lower) ^ flips[f]), np.uint64(code >> 1)
                    sign = 1.0 - 2.0 * (code & 1)
                    signed = complex(sign * psi[i].real, sign * psi[i].imag)
                    if len(states) == 2:
                        lam[j] += own[place] * signed
                    else:
                        own[place] += np.conj(psi[j]) * signed
