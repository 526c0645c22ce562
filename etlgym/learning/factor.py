"""O(N²) operations on the Cholesky factors of the joints' Gaussian processes, for compiled code.

With L Lᵀ = K + σ_w² I for each joint, over the first `size` samples:

    factor      every L, packed by columns: L[i, j] is at `column_start(j, joint, ...) + i`
    whitened    a row L⁻¹ y for each joint
    solved      a row L⁻¹ κ(x) for each joint, for the latest query x

Then μ = solved·whitened and σ² = σ_f² − solved·solved. Removing or appending a sample keeps
`solved` valid, so an update at the queried state needs no second triangular solve.

Columns have `room` rows, a little more than `size`, and the joints' columns j lie side by side.
So each operation makes one sequential pass over contiguous memory.
Inner loops run down a column with unsigned indices, which lets the compiler vectorise them.
A sum over samples adds the even and the odd terms separately. Keep that order: σ² is a small
difference of large numbers, so other rounding can flip a decision in a published episode.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64

from etlgym.base.compiled import inlined
from etlgym.base.records import Cube, Matrix, Vector

#: `room`, the number of allocated rows, grows by this much and is a multiple of it. A loop over
#: samples may run over all of them, since whole SIMD vectors are faster than a remainder loop.
GROWTH = 8

_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1.0 / math.factorial(order) for order in range(13, -1, -1))


@inlined
def exp(value: float) -> float:
    """eˣ for x ≤ 0, to rounding. Unlike the C library's, it vectorises and is the same everywhere.

    It is clamped at e⁻³⁰⁰, so that products do not become subnormal.
    """
    value = max(value, -300.0)
    exponent = np.rint(value * (1 / math.log(2.0)))
    reduced = (value - exponent * _LOG_2_HIGH) - exponent * _LOG_2_LOW
    series = 0.0
    for coefficient in _TAYLOR:
        series = series * reduced + coefficient
    power_of_two = np.int64((np.int64(exponent) + 1023) << 52).view(np.float64)
    return series * power_of_two


@inlined
def allocated_rows(size: int) -> int:
    return (size + GROWTH - 1) // GROWTH * GROWTH


@inlined
def column_start(column: Any, joint: Any, joints: int, room: int) -> Any:
    """Where row 0 of a column would be. Only its rows from the diagonal down are stored."""
    earlier_columns = column * room - column * (column - 1) // 2
    return joints * earlier_columns + joint * (room - column) - column


def factor_length(joints: int, room: int) -> int:
    return joints * room * (room + 1) // 2


@inlined
def grow(factor: Vector, joints: int, room: int) -> None:
    """Spread the columns from `room` rows to `room + GROWTH`, the last entry first."""
    for j in range(room - 1, -1, -1):
        for joint in range(joints - 1, -1, -1):
            old = column_start(j, joint, joints, room)
            new = column_start(j, joint, joints, room + GROWTH)
            for i in range(room - 1, j - 1, -1):
                factor[new + i] = factor[old + i]


@inlined
def covariances(
    points: Matrix, query: Vector, precision: Matrix, prior: Vector, room: int, out: Matrix
) -> None:
    """Each joint's κ(xᵢ, x) for each sample. `points` has a row for each axis of the state."""
    for joint in range(len(out)):
        for i in range(room):
            out[joint, i] = 0.0
    for a in range(0, len(points), 2):  # two axes in each pass
        b = a + 1
        query_a, query_b = query[a], query[b]
        for joint in range(len(out)):
            weight_a, weight_b = precision[joint, a], precision[joint, b]
            for i in range(room):
                distance = out[joint, i] + weight_a * (points[a, i] - query_a) ** 2
                out[joint, i] = distance + weight_b * (points[b, i] - query_b) ** 2
    for joint in range(len(out)):
        scale = prior[joint]
        for i in range(room):
            out[joint, i] = scale * exp(-0.5 * out[joint, i])


@inlined
def _four_columns(first: int, joint: int, joints: int, room: int) -> tuple[Any, Any, Any, Any]:
    return (
        uint64(column_start(first, joint, joints, room)),
        uint64(column_start(first + 1, joint, joints, room)),
        uint64(column_start(first + 2, joint, joints, room)),
        uint64(column_start(first + 3, joint, joints, room)),
    )


@inlined
def _solve_four(lower: Vector, solved: Matrix, sums: Cube, first: int, room: int) -> None:
    """Solve for four entries from `first` on. Joints are interleaved to pipeline divisions."""
    j, k, m, n = uint64(first), uint64(first + 1), uint64(first + 2), uint64(first + 3)
    for joint in range(len(solved)):
        a, b, c, d = _four_columns(first, joint, len(solved), room)
        values, even, odd = solved[joint], sums[0, joint], sums[1, joint]
        w = (values[j] - (even[j] + odd[j])) / lower[a + j]
        x = (values[k] - (even[k] + lower[a + k] * w + odd[k])) / lower[b + k]
        y = (values[m] - (even[m] + lower[a + m] * w + (odd[m] + lower[b + m] * x))) / lower[c + m]
        last_even = even[n] + lower[a + n] * w + lower[c + n] * y
        z = (values[n] - (last_even + (odd[n] + lower[b + n] * x))) / lower[d + n]
        values[j], values[k], values[m], values[n] = w, x, y, z


@inlined
def _add_four(lower: Vector, solved: Matrix, sums: Cube, first: int, room: int) -> None:
    """Add those four columns to the sums of all the rows below them, in one pass."""
    for joint in range(len(solved)):
        a, b, c, d = _four_columns(first, joint, len(solved), room)
        w, x = solved[joint, first], solved[joint, first + 1]
        y, z = solved[joint, first + 2], solved[joint, first + 3]
        for i in range(uint64(first + 4), uint64(room)):
            even = sums[0, joint, i] + lower[a + i] * w + lower[c + i] * y
            odd = sums[1, joint, i] + lower[b + i] * x + lower[d + i] * z
            sums[0, joint, i], sums[1, joint, i] = even, odd


@inlined
def solve(factor: Vector, solved: Matrix, size: int, room: int) -> None:
    """Replace each joint's κ(x) with L⁻¹ κ(x), by forward substitution, four columns at a time."""
    joints, blocked = len(solved), size - size % 4
    # For each row i, the sums of L[i, j]·solved[j] over the even and the odd columns so far.
    sums = np.zeros((2, joints, room))
    for first in range(0, blocked, 4):
        _solve_four(factor, solved, sums, first, room)
        _add_four(factor, solved, sums, first, room)
    for j in range(blocked, size):
        for joint in range(joints):
            start = column_start(j, joint, joints, room)
            residual = solved[joint, j] - (sums[0, joint, j] + sums[1, joint, j])
            solved[joint, j] = residual / factor[start + j]
            for i in range(j + 1, size):
                sums[j % 2, joint, i] += factor[start + i] * solved[joint, j]


@inlined
def moments(whitened: Vector, solved: Vector, prior: float, size: int) -> tuple[float, float]:
    """One joint's μ and σ². Rounding can take σ² below zero at a repeated point."""
    even_mean = odd_mean = even_square = odd_square = 0.0
    for pair in range(size // 2):
        even, odd = solved[2 * pair], solved[2 * pair + 1]
        even_mean += even * whitened[2 * pair]
        odd_mean += odd * whitened[2 * pair + 1]
        even_square, odd_square = even_square + even * even, odd_square + odd * odd
    if size % 2:
        even_mean += solved[size - 1] * whitened[size - 1]
        even_square += solved[size - 1] * solved[size - 1]
    return even_mean + odd_mean, max(prior - (even_square + odd_square), 0.0)


@inlined
def append(
    factor: Vector,
    whitened: Matrix,
    solved: Matrix,
    prior: Vector,
    noise_variance: float,
    label: Vector,
    size: int,
    room: int,
) -> None:
    """Add the latest query as sample `size`. The pivot is never below σ_w."""
    joints = len(solved)
    for j in range(size):
        for joint in range(joints):
            factor[column_start(j, joint, joints, room) + size] = solved[joint, j]
    for joint in range(joints):
        mean, variance = moments(whitened[joint], solved[joint], prior[joint], size)
        pivot = math.sqrt(variance + noise_variance)
        factor[column_start(size, joint, joints, room) + size] = pivot
        whitened[joint, size], solved[joint, size] = (label[joint] - mean) / pivot, variance / pivot


@inlined
def _rotated(entry: float, removed: float, cos: float, sin: float) -> tuple[float, float]:
    return cos * entry + sin * removed, cos * removed - sin * entry


@inlined
def _rotate_column(
    factor: Vector,
    old: int,
    new: int,
    removed: Vector,
    rows: tuple[int, int],
    cos: float,
    sin: float,
) -> None:
    """Rotate these rows of column `old` with `removed`, and store them one row up at `new`."""
    source, target = uint64(old + rows[0]), uint64(new + rows[0] - 1)
    for k in range(uint64(rows[1] - rows[0])):
        row = uint64(rows[0]) + k
        factor[target + k], removed[row] = _rotated(factor[source + k], removed[row], cos, sin)


@inlined
def remove(
    factor: Vector, whitened: Matrix, solved: Matrix, index: int, size: int, room: int
) -> None:
    """Forget sample `index`, by Givens rotations of its column of L into the later columns."""
    joints = len(solved)
    # The removed column, and its entries in the two vectors. Each rotation updates them.
    removed = np.empty((joints, size))
    removed_whitened, removed_solved = whitened[:, index].copy(), solved[:, index].copy()
    for joint in range(joints):
        for i in range(index + 1, size):
            removed[joint, i] = factor[column_start(index, joint, joints, room) + i]
        for j in range(index):
            start = column_start(j, joint, joints, room)
            for i in range(index + 1, size):
                factor[start + i - 1] = factor[start + i]
    for j in range(index + 1, size):
        for joint in range(joints):
            old = column_start(j, joint, joints, room)
            new = column_start(j - 1, joint, joints, room)
            diagonal, entry = factor[old + j], removed[joint, j]
            radius = math.sqrt(diagonal * diagonal + entry * entry)
            cos, sin = diagonal / radius, entry / radius
            factor[new + j - 1] = radius
            _rotate_column(factor, old, new, removed[joint], rows=(j + 1, size), cos=cos, sin=sin)
            whitened[joint, j - 1], removed_whitened[joint] = _rotated(
                whitened[joint, j], removed_whitened[joint], cos, sin
            )
            solved[joint, j - 1], removed_solved[joint] = _rotated(
                solved[joint, j], removed_solved[joint], cos, sin
            )
