"""`least_squares` for few endmembers, by block principal pivoting (Júdice and Pires, 1994).

On a given support, the abundances and the slacks of the others are affine in a pixel's
correlations. Pixels share few supports, so each one's solution is tabulated once. A pixel is solved
when nothing comes out negative; otherwise the negative entries change sides.
"""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.lanes import (
    DOUBLE_LANES,
    filled,
    load,
    negative_bits,
    store,
    total,
)
from napari_tvnmf.solvers.common.memory import aligned_empty
from napari_tvnmf.solvers.common.threads import kernel_part

STRUCK_OFF = np.uint32(2**32 - 1)

_MOST_EXCHANGES = 6
_LEAST_PIVOT = 1e-7
"""Relative to the diagonal. Below it, an explicit inverse loses too many digits."""


class Tableaus(NamedTuple):
    """The `tables` of the supports that are `known`, and the pixels' own `supports`, as bits.

    A table's rows are the response to each correlation, the constant, and ones on the support.
    There are none if the endmembers outnumber the lanes; hardly two pixels share a support then.
    """

    known: Array
    tables: Array
    supports: Array

    @classmethod
    def empty(cls, n_pixels: int, n: int) -> "Tableaus":
        count = 2**n if n <= DOUBLE_LANES else 0
        tables = aligned_empty((count, n + 2, DOUBLE_LANES), float)
        return cls(np.empty(count, bool), tables, np.empty(n_pixels, np.uint8))


@kernel_part
def pivot_pixels(
    gram: Array, targets: Array, simplex: bool, result: Array, tableaus: Tableaus, pending: Array
) -> int:
    """Solve from the supports that `result` comes in with. Return how many pixels are `pending`.

    Those have gone round in a circle, or met a support that is nearly singular.
    """
    known, tables, supports = tableaus
    count, n = len(result), len(gram)
    for code in range(len(known)):
        known[code] = False
    for pixel in range(count):
        positive = negative_bits(0 - load(result, (pixel, 0)))
        pending[pixel], supports[pixel] = pixel, positive & (len(known) - 1)
    for _ in range(_MOST_EXCHANGES if len(known) else 0):
        for index in range(count):
            pixel = pending[index]
            support = supports[pixel]
            if not known[support]:
                known[support] = True
                _tabulate(gram, support, simplex, tables[support])
            solved = load(tables, (support, n, 0))
            for k in range(n):
                solved += load(tables, (support, k, 0)) * targets[pixel, k]
            wrong = negative_bits(solved)
            solved *= load(tables, (support, n + 1, 0))
            store(result, (pixel, 0), solved)
            sound = abs(total(solved) - 1) < 1e-9 if simplex else total(solved) >= 0
            supports[pixel] = support ^ wrong
            pending[index] = pixel if (wrong != 0) | (not sound) else STRUCK_OFF
        count = close_up(pending, count)
    return count


@kernel_part
def close_up(listed: Array, count: int) -> int:
    """Move those of the first `count` that are not `STRUCK_OFF` to the front, and count them.

    It has no branch, since which entries stay cannot be predicted.
    """
    n_left = np.uint32(0)
    for index in range(count):
        listed[n_left] = entry = listed[index]
        n_left += np.uint32(entry != STRUCK_OFF)
    return int(n_left)


@kernel_part
def _tabulate(gram: Array, support: int, simplex: bool, rows: Array) -> None:
    """Gauss-Jordan exchanges on the support. A singular one gives NaN."""
    n = len(gram)
    for j in range(DOUBLE_LANES):
        rows[n + 1, j] = support >> j & 1
        for k in range(n):
            rows[k, j] = (gram[k, j] if j < n else 0) if support >> k & 1 else -(j == k)
    inside, of_ones = rows[n + 1], filled(0.0)
    for k in range(n):
        if inside[k]:
            inverse = 1 / rows[k, k] if rows[k, k] > _LEAST_PIVOT * gram[k, k] else np.nan
            rows[k, k] = 1
            pivot = load(rows, (k, 0)) * inverse
            for j in range(n):
                factor = rows[j, k] * inside[j]
                rows[j, k] = 0
                store(rows, (j, 0), load(rows, (j, 0)) - factor * pivot)
            store(rows, (k, 0), pivot)
    if simplex:
        # The multiplier of the sum to one is affine in the correlations too.
        for k in range(n):
            of_ones += load(rows, (k, 0))
        of_ones /= total(of_ones * load(inside, 0))
        for k in range(n):
            row = load(rows, (k, 0))
            store(rows, (k, 0), row - total(row * load(inside, 0)) * of_ones)
    store(rows, (n, 0), of_ones)
